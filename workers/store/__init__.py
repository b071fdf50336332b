"""The one door to Redis. `keys.py` lists all that is kept there; none of it is the only copy."""

from dprep.settings.station import Settings
from workers.folder.receipts import Receipts
from workers.folder.root import Root
from workers.store.arrivals import Arrivals
from workers.store.connection import Connection
from workers.store.index import Index
from workers.store.leases import Leases
from workers.store.notices import Notices
from workers.store.parts import Parts
from workers.store.queues import Queues


class Store:
    """Nothing is contacted until it is used. Any method may raise `StoreError`."""

    def __init__(self, root: Root, settings: Settings, receipts: Receipts) -> None:
        self.connection = connection = Connection(root, settings.station.redis_url)
        self.leases = Leases(connection, settings.station.lease_seconds)
        self.parts = Parts(connection)
        self.arrivals = Arrivals(connection, self.leases)
        self.index = Index(connection, root, settings, receipts)
        self.queues = Queues(connection, self.leases)
        self.notices = Notices(connection)
