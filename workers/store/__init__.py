"""The one door to Redis. `keys.py` lists all that is kept there; none of it is the only copy."""

from dprep.settings.station import Settings
from workers.folder.receipts import Receipts
from workers.folder.root import Root
from workers.store.arrivals import IngestQueue
from workers.store.connection import Connection
from workers.store.index import Index
from workers.store.keys import Key
from workers.store.parts import Parts
from workers.store.work_queues import WorkQueues


class Store:
    """Nothing is contacted until it is used. Any method may raise `StoreError`."""

    def __init__(
        self, root: Root, settings: Settings, receipts: Receipts, *, is_impatient: bool
    ) -> None:
        self.connection = connection = Connection(root, settings.station.redis_url, is_impatient)
        self.work = WorkQueues(connection, settings.station.lease_seconds)
        self.parts = Parts(connection, settings.station.lease_seconds)
        self.arrivals = IngestQueue(connection, self.work.ingest)
        self.index = Index(connection, self.work, root, settings, receipts)

    def alarms(self) -> str:
        return str(self.connection.call("GET", self.connection.key(Key.ALARMS)) or "")

    def keep_alarms(self, text: bytes) -> None:
        self.connection.call("SET", self.connection.key(Key.ALARMS), text)
