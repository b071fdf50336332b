"""The index as the planner reads it. Redis says which deliveries a segment has, and what the
scheduler last concluded; the receipts and ledgers themselves are read from their files."""

import errno
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from dprep.archive.deliveries import Piece
from dprep.archive.ledger import Ledger
from dprep.archive.orders import Order, StoredOrder
from dprep.archive.recovery import ledger_of
from dprep.files import stored
from dprep.files.stored import Damaged
from dprep.orbit.numbering import Reference
from dprep.planning.counting import OrbitCount
from dprep.planning.planner import Hole, Planner
from dprep.planning.rules import Decision
from dprep.planning.sources import feeds
from dprep.settings.station import Settings
from dprep.streams import Stream
from workers.folder import state_files
from workers.folder.receipts import Receipts
from workers.folder.root import Root
from workers.store.connection import Batch, Conflict, Connection
from workers.store.keys import Key
from workers.store.views import View

LAYOUT = "4 "  # starts the epoch of an index that has today's keys


@dataclass
class _Entry:
    digests: list[str]
    count: Any  # as stored
    views: dict[Stream, View]
    revision: int  # the least that its ledger can have


class StoredCatalogue:
    """One look at the index. It keeps what it has read, so make a new one to look again."""

    def __init__(
        self,
        connection: Connection,
        root: Root,
        settings: Settings,
        receipts: Receipts,
        wanted: Iterable[int],
    ) -> None:
        self._connection = connection
        self._key = connection.key
        self._root = root
        self._archive = root.archive
        self._settings = settings
        self._receipts = receipts
        self._entries: dict[int, _Entry] = {}
        self._pieces: dict[int, tuple[Piece, ...]] = {}
        self._ledgers: dict[int, Ledger] = {}
        self._counts: dict[int, OrbitCount | None] = {}
        self._nearest: dict[tuple[Stream, int, int], int | None] = {}
        batch = connection.batch()
        batch.mget([self._key(key) for key in (Key.EPOCH, Key.FLOOR, Key.CLOCK, Key.BUILDING)])
        batch.hvals(self._key(Key.ORDERS))
        batch.hgetall(self._key(Key.DAMAGED))
        (epoch, floor, clock, building), texts, damaged = self._fetch(wanted, batch)
        self.epoch: str = epoch if epoch and epoch.startswith(LAYOUT) else ""
        # The first segment that may be planned: any in a whole index, and none with no index.
        self.floor = -math.inf if self.epoch else math.inf
        if floor:
            self.floor = float(floor)
        self.clock = float(clock or 0)
        self.orders = _orders(tuple(texts))
        self.is_building = bool(building)
        self.damaged: dict[str, str] = damaged  # with what this look has found

    @property
    def is_whole(self) -> bool:
        return self.floor == -math.inf

    def planner(self) -> Planner:
        return _CautiousPlanner(self, self._settings, self.clock)

    def prefetch(self, wanted: Iterable[int]) -> None:
        self._fetch(wanted, self._connection.batch())

    def digests(self, segment: int) -> list[str]:
        return self._entry(segment).digests

    def views(self, segment: int) -> dict[Stream, View]:
        return self._entry(segment).views

    def pieces(self, segment: int) -> tuple[Piece, ...]:
        if segment not in self._pieces:
            found: list[Piece] = []
            for digest in self.digests(segment):
                try:
                    if not (self.damaged and str(self._receipts.path(digest)) in self.damaged):
                        found += self._receipts.pieces(digest, segment) or ()
                except Damaged as error:
                    self.damaged[error.file] = state_files.described(self._root, error)
            self._pieces[segment] = tuple(found)
        return self._pieces[segment]

    def ledger(self, segment: int) -> Ledger:
        if segment not in self._ledgers:
            try:
                self._ledgers[segment] = self._fresh(self._archive.ledger(segment))
            except Damaged as error:
                self.damaged[error.file] = state_files.described(self._root, error)
                self.recover_ledger(segment)
        return self._ledgers[segment]

    def recover_ledger(self, segment: int) -> Ledger:
        """Read it afresh, and from the products if its file is damaged or gone."""
        self._ledgers[segment] = self._fresh(
            ledger_of(self._archive, segment, self._settings.craft)
        )
        return self._ledgers[segment]

    def _fresh(self, ledger: Ledger) -> Ledger:
        if ledger.revision < self._entry(ledger.segment).revision:
            path = str(self._archive.ledger_path(ledger.segment))
            raise OSError(errno.ESTALE, "this host does not yet see the latest copy", path)
        return ledger

    def check_nothing_lost(self, segment: int) -> None:
        """Before a product is withdrawn or its data asked for: the files outrank the index."""
        known = {digest[:24] for digest in self.digests(segment)}
        for slot in self.ledger(segment).slots.values():
            for start in set(slot.current.rests_on if slot.current else ()) - known:
                # A new delivery may have been entered, and made into products, since we looked.
                now = self._connection.call("HKEYS", self._key(Key.INPUTS, segment))
                if any(self._receipts.digests(start)) and not any(d.startswith(start) for d in now):
                    self._connection.call("DEL", self._key(Key.EPOCH))
                    raise Conflict("the index has lost a delivery, and is to be built again")

    def count(self, segment: int) -> OrbitCount | None:
        if segment not in self._counts:
            self._counts[segment] = self._unpacked(segment, self._entry(segment).count)
        return self._counts[segment]

    def set_count(self, segment: int, count: OrbitCount | None) -> None:
        self._counts[segment] = count
        self._entry(segment).count = self._packed(segment, count)

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        beside = segment + direction
        if beside in self._entries and any(feeds(one, stream) for one in self.pieces(beside)):
            return beside
        question = stream, segment, direction
        if question not in self._nearest:
            batch = self._connection.batch()
            ask_nearest(batch, self._key(Key.RECEIVED, stream), segment, direction)
            (found,) = batch.execute()
            self._nearest[question] = int(found[0]) if found else None
        return self._nearest[question]

    def plan_text(self, segment: int) -> str:
        """What to store of a segment's count and views, as they now stand here."""
        entry = self._entry(segment)
        views = [entry.views[s].packed() if s in entry.views else 0 for s in Stream]
        return json.dumps([entry.count, *views], separators=(",", ":"))

    def _packed(self, segment: int, count: OrbitCount | None) -> Any:
        """Nearly every count is a number on the phase of one of the segment's own pieces."""
        if count and isinstance(count.origin, Reference) and not count.warning:
            for piece in self.pieces(segment):
                if piece.phase == count.origin.phase:
                    flags = int(count.forward), int(count.boots)
                    return [count.origin.number, *flags, piece.origin.sha256[:10]]
        return stored.dumps(count).decode() if count else 0

    def _unpacked(self, segment: int, packed: Any) -> OrbitCount | None:
        if not isinstance(packed, list):
            return stored.loads(OrbitCount, packed) if packed else None
        number, forward, boots, digest = packed
        for piece in self.pieces(segment):
            if piece.phase and piece.origin.sha256.startswith(digest):
                return OrbitCount(Reference(number, piece.phase), bool(forward), bool(boots))
        return None

    def _entry(self, segment: int) -> _Entry:
        if segment not in self._entries:
            self.prefetch([segment])
        return self._entries[segment]

    def _fetch(self, wanted: Iterable[int], batch: Batch) -> list[Any]:
        """Read the entries that are not yet known, in one round trip with all that `batch` holds.

        Returns the answers to what it held.
        """
        absent = sorted({at for at in wanted if at not in self._entries})
        if not absent:
            return batch.execute()
        asked_before = len(batch)
        batch.mget([self._key(Key.PLAN, segment) for segment in absent])
        batch.mget([self._key(Key.REVISION, segment) for segment in absent])
        for segment in absent:
            batch.hkeys(self._key(Key.INPUTS, segment))
        answers = batch.execute()
        plans, revisions, *inputs = answers[asked_before:]
        for segment, plan, revision, digests in zip(absent, plans, revisions, inputs, strict=True):
            count, *packed = json.loads(plan or "[0]")
            views = {s: View.unpacked(one) for s, one in zip(Stream, packed, strict=False) if one}
            self._entries[segment] = _Entry(digests, count, views, int(revision or 0))
        return answers[:asked_before]


class _CautiousPlanner(Planner):
    """A planner that leaves alone whatever rests on a damaged receipt.

    A receipt that cannot be read is no evidence that its delivery never came.
    """

    catalogue: StoredCatalogue

    def decision(self, stream: Stream, segment: int) -> Decision | None:
        if self._rests_on_damaged_receipt(stream, segment):
            return None
        return super().decision(stream, segment)

    def orphans(self, segment: int) -> list[Stream]:
        found = [
            stream
            for stream in super().orphans(segment)
            if not self._rests_on_damaged_receipt(stream, segment)
        ]
        if found:
            self.catalogue.check_nothing_lost(segment)
        return found

    def hole_before(self, stream: Stream, segment: int) -> Hole | None:
        if self._rests_on_damaged_receipt(stream, segment):
            return None
        return super().hole_before(stream, segment)

    def _rests_on_damaged_receipt(self, stream: Stream, segment: int) -> bool:
        own = self.source(stream, segment)  # reading it may be what finds the damage
        if not self.catalogue.damaged:
            return False
        damaged_names = {Path(path).stem for path in self.catalogue.damaged}
        unreadable = {name[:24] for name in damaged_names - self._withdrawn if len(name) == 64}

        # With no new input of its own, a run would only lose a neighbour. That is not worth it.
        product = self.catalogue.ledger(segment).slot(stream).current
        has_same_input = own and product and own.key == product.source
        bearing_on_it = [segment - 1, segment, segment + 1] if has_same_input else [segment]
        for at in bearing_on_it:
            made = self.catalogue.ledger(at).slot(stream).current
            if made and unreadable.intersection(made.rests_on):
                return True
        return False


def ask_nearest(batch: Batch, key: str, segment: int, direction: int) -> None:
    """Of a sorted set: the first member beyond `segment`, earlier (-1) or later (+1)."""
    if direction > 0:
        batch.zrangebyscore(key, f"({segment}", "+inf", start=0, num=1)
    else:
        batch.zrevrangebyscore(key, f"({segment}", "-inf", start=0, num=1)


@lru_cache(maxsize=1)
def _orders(texts: tuple[str, ...]) -> list[Order]:
    return sorted(
        (stored.loads(StoredOrder, text).root for text in texts), key=lambda order: order.given
    )
