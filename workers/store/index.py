"""Adding deliveries and orders to the index, and asking it about many segments at once."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from dprep.archive.deliveries import Delivery
from dprep.archive.orders import AboutDelivery, AboutSegments, Boot, Order, Resend, UndoBoot
from dprep.errors import printable
from dprep.files import stored
from dprep.planning.segment_state import State
from dprep.planning.sources import streams_fed
from dprep.segments import FAR
from dprep.settings.station import Settings
from dprep.streams import Stream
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

    def remove(self, digest: str, touched: Sequence[int]) -> None:
        """Its segments stay among the received; the planner steps over one with no input."""
        batch = self._connection.batch(atomic=True)
        for segment in touched:
            batch.hdel(self._key(Key.INPUTS, segment), digest)
        self._work.replan(batch, Replan.INPUT, touched)
        self._work.notify(batch, touched)
        batch.execute()

    def deliveries_in(self, wanted: range) -> list[Delivery]:
        """Those with a piece in any of the segments, the latest first."""
        catalogue = self.catalogue(wanted)
        digests = {digest for segment in wanted for digest in catalogue.digests(segment)}
        found = filter(None, map(self._receipts.read_if_valid, digests))
        return sorted(found, key=lambda one: one.origin.rank, reverse=True)

    def order_names(self) -> set[str]:
        return set(self._connection.call("HKEYS", self._key(Key.ORDERS)))

    def add_order(self, name: str, order: Order) -> None:
        batch = self._connection.batch(atomic=True)
        batch.hset(self._key(Key.ORDERS), name, stored.dumps(order).decode())
        match order:
            case Boot():
                self._work.replan(batch, Replan.INPUT, [order.segment])
            case UndoBoot():
                self._work.replan(batch, Replan.INPUT, [order.boot.segment])
            case AboutDelivery():
                self._work.replan(batch, Replan.INPUT, order.segments)
                self._work.notify(batch, order.segments)  # an earlier version may be on offer
                # `restore` may have issued its receipt just now.
                if delivery := self._receipts.read_if_valid(order.sha256):
                    self.enter(batch, delivery)
            case Resend():
                self._work.notify(batch, self._segments_of(order))
            case AboutSegments():
                self._work.replan(batch, Replan.LOOK, sorted(self._segments_of(order)))
        batch.execute()

    def _segments_of(self, order: AboutSegments) -> set[int]:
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

    def latest_having(self, stream: Stream, state: str, most: int, within: range) -> list[int]:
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
