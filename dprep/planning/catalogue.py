"""What is known about every segment. The station keeps this in Redis, and `process` in memory."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Sequence
from typing import Protocol

from dprep.archive.deliveries import Delivery, Piece
from dprep.archive.ledger import Ledger
from dprep.archive.orders import Order
from dprep.planning.counting import OrbitCount
from dprep.planning.sources import streams_fed
from dprep.streams import Stream


class Catalogue(Protocol):
    @property
    def orders(self) -> Sequence[Order]:
        """Oldest first."""

    def pieces(self, segment: int) -> tuple[Piece, ...]:
        """Of every delivery, in use or not."""

    def ledger(self, segment: int) -> Ledger: ...

    def count(self, segment: int) -> OrbitCount | None: ...

    def set_count(self, segment: int, count: OrbitCount | None) -> None: ...

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        """The nearest other received segment, earlier (-1) or later (+1)."""


class MemoryCatalogue:
    def __init__(self) -> None:
        self.orders: list[Order] = []
        self.received: dict[Stream, list[int]] = {stream: [] for stream in Stream}
        self.ledgers: dict[int, Ledger] = {}
        self._pieces: dict[int, tuple[Piece, ...]] = {}
        self._counts: dict[int, OrbitCount | None] = {}

    @property
    def segments(self) -> list[int]:
        return sorted({*self._pieces, *self.ledgers})

    def add(self, delivery: Delivery) -> None:
        for piece in delivery.pieces:
            earlier = self.pieces(piece.segment)
            self._pieces[piece.segment] = (*earlier, piece)
            for stream in set(streams_fed(piece)).difference(*map(streams_fed, earlier)):
                insort(self.received[stream], piece.segment)

    def pieces(self, segment: int) -> tuple[Piece, ...]:
        return self._pieces.get(segment, ())

    def ledger(self, segment: int) -> Ledger:
        return self.ledgers.get(segment) or Ledger(segment)

    def count(self, segment: int) -> OrbitCount | None:
        return self._counts.get(segment)

    def set_count(self, segment: int, count: OrbitCount | None) -> None:
        self._counts[segment] = count

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        received = self.received[stream]
        at = (
            bisect_right(received, segment) if direction > 0 else bisect_left(received, segment) - 1
        )
        return received[at] if 0 <= at < len(received) else None
