"""What is known about every segment. The station keeps this in Redis, and `process` in memory."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from dprep.archive.deliveries import Delivery, Piece
from dprep.archive.ledger import Ledger
from dprep.archive.orders import Order
from dprep.planning.counting import Count
from dprep.planning.sources import streams_fed
from dprep.terra import Stream


@dataclass(slots=True)
class Entry:
    ledger: Ledger
    pieces: tuple[Piece, ...] = ()
    count: Count | None = None


class Catalogue(Protocol):
    @property
    def orders(self) -> Sequence[Order]:
        """Oldest first."""

    def entry(self, segment: int) -> Entry: ...

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        """The nearest other received segment, earlier (-1) or later (+1)."""


class MemoryCatalogue:
    def __init__(self) -> None:
        self.orders: list[Order] = []
        self.entries: dict[int, Entry] = {}
        self.received: dict[Stream, list[int]] = {stream: [] for stream in Stream}

    def add(self, delivery: Delivery) -> None:
        for piece in delivery.pieces:
            entry = self.entries.setdefault(piece.segment, Entry(Ledger(piece.segment)))
            known = {stream for earlier in entry.pieces for stream in streams_fed(earlier)}
            entry.pieces += (piece,)
            for stream in set(streams_fed(piece)) - known:
                insort(self.received[stream], piece.segment)

    def entry(self, segment: int) -> Entry:
        return self.entries.get(segment) or Entry(Ledger(segment))

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        received = self.received[stream]
        at = (
            bisect_right(received, segment) if direction > 0 else bisect_left(received, segment) - 1
        )
        return received[at] if 0 <= at < len(received) else None
