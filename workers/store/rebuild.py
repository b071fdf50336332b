"""Building the index again from the files, whenever Redis may have lost anything.

It goes newest first, in short steps, and the scheduler plans between them. Taking in may go on
too, since each receipt is written before the index hears of it.
"""

import math
import os
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import TypeVar

from dprep import segments
from dprep.archive.deliveries import Delivery
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.files.stored import Damaged, sha256
from dprep.orbit.numbering import Reference
from dprep.planning.counting import OrbitCount
from dprep.quality.paper.consistency import LONGEST_DELIVERY_DAYS
from dprep.segments import FAR
from dprep.settings.station import Settings
from dprep.streams import Pge, Stream
from workers.folder import state_files
from workers.folder.arrivals import Arrivals, Standing
from workers.folder.order_files import OrderFiles
from workers.folder.receipts import Receipts
from workers.folder.root import Root
from workers.log import log
from workers.store import Store
from workers.store.catalogue import LAYOUT
from workers.store.connection import Conflict, Connection
from workers.store.keys import Key
from workers.store.planning import Pass, planning
from workers.store.work_queues import PLANNING, Replan

T = TypeVar("T")
_STEP = 400
_LIVE_DAYS = 30  # the newest, which are planned while the rest is still being read


def identity(connection: Connection, settings: Settings) -> str:
    """Starts the epoch of an index that can be trusted on this server with these settings."""
    station = settings.station
    parameters = [stored.dumps(settings.of(pge)) for pge in Pge]
    decisive = parameters, station.wait_seconds, station.reach, station.provisional
    return f"{LAYOUT}{connection.server_run()} {sha256(repr(decisive).encode())[:12]} "


class Rebuild:
    def __init__(self, store: Store, root: Root, settings: Settings, receipts: Receipts) -> None:
        self._store = store
        self._root = root
        self._settings = settings
        self._receipts = receipts
        self._connection = store.connection
        self._index = store.index
        self.epoch = identity(store.connection, settings) + secrets.token_hex(4)
        # The segments of replan jobs that came meanwhile, while those could not yet be planned.
        self.deferred: set[int] = set()
        self._touched: set[int] = set()
        self._last_ordinal = 0.0

    def steps(self) -> Iterator[bool]:
        """Yields after each: False if it only waits. Raises `Conflict` if Redis is wiped."""
        started = time.monotonic()
        self._empty()
        self._enter_orders()
        yield from self._enter_deliveries()
        yield from self._count(self._index.received(Stream.EPHEMERIS, -FAR, FAR))
        for batch in _batches(self._root.archive.recorded(), 20 * _STEP):
            self._touched.update(batch)
            yield True
        self._root.next_ordinal(above=self._last_ordinal)
        with self._pass() as current:
            current.set_floor(None)
            current.replan_later(Replan.INPUT, self.deferred)
        if self._touched:
            seconds = time.monotonic() - started
            log.info("Indexed %d segments from the files in %.1f s", len(self._touched), seconds)
        yield from self._review()

    def _review(self) -> Iterator[bool]:
        """Replan jobs for every segment, as fast as they are taken up, so that none is long due."""
        work = self._store.work
        held_up = 0
        for batch in _batches(sorted(self._touched, reverse=True), _STEP):
            with self._pass() as current:
                current.replan_later(Replan.LOOK, batch)
            while work.depths()[PLANNING] - held_up > _STEP:
                held_up = len(work.replans.errors())
                yield False
        self._connection.call("DEL", self._connection.key(Key.BUILDING))

    def _empty(self) -> None:
        key = self._connection.key
        with self._connection.together() as batch:
            batch.unlink(key(Key.EPOCH), key(Key.LOADED))
            batch.incr(key(Key.TURN))
        # With the index go any keys that `Key` does not list.
        lasting = tuple(key(one) for one in Key if not one.startswith(Key.INDEX))
        old = (
            one
            for one in self._connection.scan(f"{self._connection.prefix}:*")
            if not one.startswith(lasting)
        )
        for keys in _batches(old, 2000):
            self._connection.call("UNLINK", *keys)
        self._connection.call(
            "MSET", key(Key.EPOCH), self.epoch, key(Key.FLOOR), FAR, key(Key.BUILDING), 1
        )

    def _enter_orders(self) -> None:
        files = OrderFiles(self._root)
        for name in files.names():
            if order := files.mend(name):
                self._index.add_order(name, order)
                self._last_ordinal = max(self._last_ordinal, order.given)

    def _enter_deliveries(self) -> Iterator[bool]:
        digests = {digest[:16]: digest for digest in self._receipts.digests()}
        copies = sorted(self._raw_folders(), reverse=True)
        placed = {os.path.basename(folder) for _, folder in copies}
        self._enter([(0, name) for name in digests.keys() - placed], digests)
        live_from = (copies[0][0] if copies else 0) - _LIVE_DAYS * segments.PER_DAY
        complete_at: float = live_from - LONGEST_DELIVERY_DAYS * segments.PER_DAY
        for batch in _batches(copies, _STEP):
            self._enter(batch, digests)
            if batch[-1][0] < complete_at:
                complete_at = -math.inf
                yield from self._open_to_live_data(live_from)
            yield True

    def _raw_folders(self) -> Iterator[tuple[int, str]]:
        """Each with the first segment of the day on which its file starts."""
        for pge in Pge:
            top = self._root.raw / self._settings.craft.esdt.input(pge)
            for day in top.glob("[0-9][0-9][0-9][0-9]/[0-3][0-9][0-9]"):
                with suppress(DprepError):
                    segment = segments.from_stamp(f"{day.parent.name}{day.name}.0000")
                    yield from ((segment, f"{day}/{name}") for name in durable.visible(day))

    def _enter(self, copies: Sequence[tuple[int, str]], digests: Mapping[str, str]) -> None:
        batch = self._connection.batch()
        for _, folder in copies:
            try:
                digest = digests.get(os.path.basename(folder))
                found = self._receipts.mended(digest) if digest else self._unlisted(folder)
            except Damaged as error:
                self._index.note_damage({error.file: state_files.described(self._root, error)})
                continue
            if found:
                self._index.enter(batch, found)
                self._touched.update(found.segments)
                self._last_ordinal = max(self._last_ordinal, found.origin.rank[0])
        batch.execute()

    def _unlisted(self, folder: str) -> Delivery | None:
        """A raw copy with no receipt has lost it, if its arrival is recorded as in use."""
        for name in durable.visible(Path(folder)):
            for arrival in Arrivals(self._root).named(name):
                is_this_one = arrival.sha256.startswith(os.path.basename(folder))
                if is_this_one and arrival.standing is Standing.IN_USE:
                    return self._receipts.mended(arrival.sha256)
        return None

    def _open_to_live_data(self, first: int) -> Iterator[bool]:
        """Count on from the number that a recent run was given, as the anchor may be years back."""
        recent = self._index.received(Stream.EPHEMERIS, first, FAR)
        seed = self._seed_count(recent)
        if seed is None:
            return
        yield from self._count([segment for segment in recent if segment > seed])
        with self._pass() as current:
            current.set_floor(seed + 1)
            for stream in Stream:
                newest_first = self._index.received(stream, seed + 1, FAR)[::-1]
                current.replan_later(Replan.LOOK, newest_first)

    def _seed_count(self, recent: Sequence[int]) -> int | None:
        """Take the count from the first ledger that has a usable one. Returns its segment."""
        with self._pass() as current:
            catalogue = current.catalogue
            catalogue.prefetch(recent)
            planner = catalogue.planner()
            for segment in recent:
                slot = catalogue.ledger(segment).slot(Stream.EPHEMERIS)
                own = planner.source(Stream.EPHEMERIS, segment)
                if not (own and own.phase and slot.current and slot.orbit is not None):
                    continue
                if slot.current.source == own.key:
                    catalogue.set_count(
                        segment, OrbitCount(Reference(slot.orbit, own.phase), forward=True)
                    )
                    current.keep_count(segment)
                    return segment
        return None

    def _count(self, forwards: Sequence[int]) -> Iterator[bool]:
        """Forwards; then backwards for those that only a later anchor reaches."""
        unreached: list[int] = []
        for batch in _batches(forwards, _STEP):
            unreached += self._count_in_turn(batch)
            yield True
        for batch in _batches(reversed(unreached), _STEP):
            self._count_in_turn(batch)
            yield True

    def _count_in_turn(self, batch: Sequence[int]) -> list[int]:
        """Returns those of the segments that no earlier anchor reaches."""
        unreached = []
        with self._pass() as current:
            current.catalogue.prefetch(batch)
            planner = current.catalogue.planner()
            for segment in batch:
                if planner.recount_one(segment):
                    current.keep_count(segment)
                count = current.catalogue.count(segment)
                if not (count and count.forward):
                    unreached.append(segment)
        return unreached

    @contextmanager
    def _pass(self) -> Iterator[Pass]:
        with planning(self._store) as current:
            if current.catalogue.epoch != self.epoch:
                raise Conflict("the index was lost while it was being built")
            yield current


def _batches(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while batch := list(islice(iterator, size)):
        yield batch
