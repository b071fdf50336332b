"""Adding deliveries and orders to the index, and asking it about many segments at once."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from dprep.archive.deliveries import Delivery
from dprep.archive.orders import Order
from dprep.errors import printable
from dprep.files import stored
from dprep.files.stored import sha256
from dprep.intake import datasets
from dprep.planning.segment_state import State
from dprep.planning.sources import streams_fed
from dprep.segments import FAR
from dprep.settings.station import Settings
from dprep.streams import Pge, Stream
from workers.folder.receipts import Receipts
from workers.folder.root import Root
from workers.store.catalogue import StoredCatalogue, ask_nearest
from workers.store.connection import Batch, Connection
from workers.store.keys import Key
from workers.store.work_queues import Replan, WorkQueues


class Index:
    def __init__(
        self,
        connection: Connection,
        work: WorkQueues,
        root: Root,
        settings: Settings,
        receipts: Receipts,
    ) -> None:
        self._connection = connection
        self._key = connection.key
        self._work = work
        self._root = root
        self._settings = settings
        self._receipts = receipts

    def catalogue(self, wanted: Iterable[int] = ()) -> StoredCatalogue:
        return StoredCatalogue(self._connection, self._root, self._settings, self._receipts, wanted)

    def add(self, delivery: Delivery) -> None:
        batch = self._connection.batch(atomic=True)
        self.enter(batch, delivery)
        batch.hdel(self._key(Key.DAMAGED), str(self._receipts.path(delivery.origin.sha256)))
        self._work.replan(batch, Replan.INPUT, delivery.segments)
        batch.execute()

    def enter(self, batch: Batch, delivery: Delivery) -> None:
        """Add it with no replan job."""
        for piece in delivery.pieces:
            batch.hset(self._key(Key.INPUTS, piece.segment), delivery.origin.sha256, "")
            for stream in streams_fed(piece):
                batch.zadd(self._key(Key.RECEIVED, stream), {str(piece.segment): piece.segment})
        names = datasets.keys(delivery) if delivery.pge is Pge.EDOS else [delivery.origin.name]
        for name in names:
            self.enter_name(batch, name, delivery.segments[0])

    def remove(self, digest: str, touched: Sequence[int]) -> None:
        """Its segments stay among the received; the planner steps over one with no input."""
        batch = self._connection.batch(atomic=True)
        for segment in touched:
            batch.hdel(self._key(Key.INPUTS, segment), digest)
        self._work.replan(batch, Replan.INPUT, touched)
        self._work.notify(batch, touched)
        batch.execute()

    def add_name(self, name: str, segment: int) -> None:
        """Of a raw file that has no receipt, such as a construction record."""
        batch = self._connection.batch()
        self.enter_name(batch, name, segment)
        batch.execute()

    def enter_name(self, batch: Batch, name: str, segment: int) -> None:
        bucket, mark = self._bucket(name)
        batch.hset(bucket, f"{mark}{segment}", "")

    def segments_named(self, name: str) -> list[int]:
        """Where files of that name start, in any letter case; the latest few."""
        bucket, mark = self._bucket(name)
        fields = self._connection.call("HKEYS", bucket)
        found = (int(field.removeprefix(mark)) for field in fields if field.startswith(mark))
        return sorted(found, reverse=True)[:24]

    def deliveries_named(self, name: str) -> list[Delivery]:
        """The latest first. `name` may also be a data set's `time_key`."""
        places = self.segments_named(name)
        catalogue = self.catalogue(places) if places else None
        digests = {digest for at in places if catalogue for digest in catalogue.digests(at)}
        found = filter(None, map(self._receipts.read_if_valid, digests))
        named = (one for one in found if name.upper() in datasets.keys(one))
        return sorted(named, key=lambda one: one.origin.rank, reverse=True)

    def order_names(self) -> set[str]:
        return set(self._connection.call("HKEYS", self._key(Key.ORDERS)))

    def add_order(self, name: str, order: Order) -> None:
        batch = self._connection.batch(atomic=True)
        batch.hset(self._key(Key.ORDERS), name, stored.dumps(order).decode())
        if order.kind in ("anchor", "withdraw", "restore"):
            self._work.replan(batch, Replan.INPUT, range(order.first, order.last + 1))
            if order.kind != "anchor":  # an earlier version may be on offer
                self._work.notify(batch, range(order.first, order.last + 1))
            for digest in order.subjects:  # `restore` may have issued its receipt just now
                if delivery := self._receipts.read_if_valid(digest):
                    self.enter(batch, delivery)
        elif order.kind in ("release", "reprocess", "resend", "cancel"):
            found = self._segments_of(order)
            if order.kind == "resend":
                self._work.notify(batch, found)
            else:
                self._work.replan(batch, Replan.LOOK, sorted(found))
            if order.kind == "reprocess" and found:  # under new rules, its input may be another
                self._work.replan(batch, Replan.INPUT, sorted(found), bulk=True)
        batch.execute()

    def _segments_of(self, order: Order) -> set[int]:
        """Those in its range that have an input or a state. A filled segment has only a state."""
        found: set[int] = set()
        for stream in order.streams:
            found.update(self.received(stream, order.first, order.last))
            for state in State:
                key = self._key(Key.STATE, stream, state)
                found.update(self._between(key, order.first, order.last))
        return found

    def note_damage(self, found: Mapping[str, str], mended: Collection[str] = ()) -> None:
        batch = self._connection.batch()
        for path, text in found.items():
            batch.hset(self._key(Key.DAMAGED), printable(path), printable(text))
        for path in mended:
            batch.hdel(self._key(Key.DAMAGED), path)
        batch.execute()

    def received(self, stream: Stream, first: int, last: int) -> list[int]:
        return self._between(self._key(Key.RECEIVED, stream), first, last)

    def having(
        self, stream: Stream, state: State, most: int, first: int = -FAR, last: int = FAR
    ) -> list[int]:
        """The earliest segments in a state."""
        return self._between(self._key(Key.STATE, stream, state), first, last, most)

    def latest_having(self, stream: Stream, state: State, most: int, within: range) -> list[int]:
        key = self._key(Key.STATE, stream, state)
        bounds = within.stop - 1, within.start, "LIMIT", 0, most
        return list(map(int, self._connection.call("ZREVRANGEBYSCORE", key, *bounds)))

    def count_shown(self, stream: Stream, within: range) -> int:
        """How many of those segments are in any state."""
        batch = self._connection.batch(atomic=True)
        for state in State:
            batch.zcount(self._key(Key.STATE, stream, state), within.start, within.stop - 1)
        return sum(batch.execute())

    def counts(self) -> dict[Stream, dict[State, int]]:
        batch = self._connection.batch(atomic=True)
        for stream in Stream:
            for state in State:
                batch.zcard(self._key(Key.STATE, stream, state))
        answers = iter(batch.execute())
        return {stream: {state: next(answers) for state in State} for stream in Stream}

    def nearest_shown(self, stream: Stream, segment: int, direction: int) -> int | None:
        """The nearest other segment that is in any state."""
        batch = self._connection.batch(atomic=True)
        for state in State:
            ask_nearest(batch, self._key(Key.STATE, stream, state), segment, direction)
        found = [int(answer[0]) for answer in batch.execute() if answer]
        return min(found, key=lambda at: abs(at - segment), default=None)

    def _between(self, key: str, first: int, last: int, most: int = -1) -> list[int]:
        return list(
            map(int, self._connection.call("ZRANGEBYSCORE", key, first, last, "LIMIT", 0, most))
        )

    def _bucket(self, name: str) -> tuple[str, str]:
        """Redis packs a hash of few short fields tightly, so the names are spread over 4,096."""
        digest = sha256(name.upper().encode())
        return self._key(Key.NAMES, digest[:3]), digest[3:13]
