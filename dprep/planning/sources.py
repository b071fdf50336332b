"""Which deliveries a stream takes for one segment: joining pieces, and FDD against EDOS."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from dprep import segments
from dprep.archive.deliveries import Extent, Piece
from dprep.orbit.phase import Phase
from dprep.segments import Cadence
from dprep.settings.station import Settings
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Form, Pge, Stream


@dataclass(frozen=True)
class Source:
    """The pieces of one kind that make up a segment's input, from the lowest rank up."""

    segment: int
    pge: Pge
    pieces: tuple[Piece, ...]
    overruled: tuple[tuple[Extent, ...], ...]  # for each piece, the spans that later ones take
    arrived: float  # when the first of this kind came
    ordinal: float  # the same by the counter that also orders an operator's decisions

    @cached_property
    def key(self) -> str:
        """Equal keys mean equal records."""
        return f"{self.segment}:" + "+".join(piece.origin.sha256[:24] for piece in self.pieces)

    def urs(self, craft: Spacecraft) -> tuple[str, ...]:
        return tuple(craft.ur(self.pge, piece.origin.name) for piece in reversed(self.pieces))

    @property
    def phase(self) -> Phase | None:
        known = [piece for piece in reversed(self.pieces) if piece.phase]
        return max(known, key=lambda p: sum(b - a for a, b in p.runs)).phase if known else None

    @property
    def is_inertial(self) -> bool:
        return any(piece.form is Form.AEM for piece in self.pieces)

    def shortfall(self, cadence: Cadence) -> tuple[float, bool]:
        """The seconds of the segment that it lacks, and whether by a long gap."""
        interval, span = cadence.interval, segments.span(self.segment)
        longest = (cadence.long_gap + 0.5) * interval
        runs = sorted(
            (*run, piece.step)
            for piece, taken in zip(self.pieces, self.overruled, strict=True)
            for run in _without(piece.runs, taken)
        )
        held = sum(((b - a) / step + 1) * min(step, interval) for a, b, step in runs)
        edges = max(
            runs[0][0] - span.start + cadence.epsilon, span.end - runs[-1][1] - interval / 2
        )
        long = (
            edges > cadence.long_gap * interval
            or any(step > longest for *_, step in runs)
            or any(b[0] - a[1] > longest for a, b in pairwise(runs))
        )
        return span.seconds - held, long


def joined(pge: Pge, pieces: Iterable[Piece]) -> Source | None:
    """Where spans overlap, the later delivery takes its whole span in the segment, gaps
    included."""
    ranked = sorted((p for p in pieces if p.pge is pge), key=lambda p: p.origin.rank)
    if not ranked:
        return None
    kept: list[Piece] = []
    overruled: list[tuple[Extent, ...]] = []
    taken: tuple[Extent, ...] = ()
    for piece in reversed(ranked):
        if _without(piece.runs, taken):
            kept.insert(0, piece)
            overruled.insert(0, taken)
            margin = min(piece.step, 1.024) / 2
            taken += ((piece.runs[0][0] - margin, piece.runs[-1][1] + margin),)
    arrived = min(piece.origin.arrived for piece in ranked)
    return Source(
        ranked[0].segment, pge, tuple(kept), tuple(overruled), arrived, ranked[0].origin.rank[0]
    )


def feeds(piece: Piece, stream: Stream) -> bool:
    """Whether this piece makes its segment a received one in that stream."""
    return not piece.padding and piece.pge in stream.fed_by


def streams_fed(piece: Piece) -> list[Stream]:
    return [stream for stream in Stream if feeds(piece, stream)]


def select(stream: Stream, pieces: tuple[Piece, ...], settings: Settings) -> Source | None:
    if not any(feeds(piece, stream) for piece in pieces):
        return None
    if stream is not Stream.EPHEMERIS:
        return joined(stream.fed_by[0], pieces)
    edos, fdd = joined(Pge.EDOS, pieces), joined(Pge.FDD_EPHEMERIS, pieces)
    if not (edos and fdd):
        return edos or fdd
    lacking, long_gap = fdd.shortfall(settings.fdd_ephemeris.ephemeris_cadence)
    edos_lacking, _ = edos.shortfall(settings.edos.ephemeris_cadence)
    return fdd if not long_gap or lacking <= edos_lacking + 0.5 else edos


def _without(runs: Iterable[Extent], taken: Iterable[Extent]) -> list[Extent]:
    left = list(runs)
    for start, end in taken:
        parts = (part for a, b in left for part in ((a, min(b, start)), (max(a, end), b)))
        left = [(a, b) for a, b in parts if a <= b]
    return left
