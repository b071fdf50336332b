"""Which deliveries a stream takes for one segment: joining pieces, and FDD against EDOS."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from dprep import segments
from dprep.archive.deliveries import Extent, Piece, SourceKey
from dprep.orbit.phase import Phase
from dprep.segments import Cadence
from dprep.settings.station import Settings
from dprep.streams import Pge, Stream


@dataclass(frozen=True)
class Source:
    """The pieces of one kind that make up a segment's input, from the lowest rank up."""

    segment: int
    pge: Pge
    pieces: tuple[Piece, ...]
    overruled: tuple[tuple[Extent, ...], ...]  # for each piece, the spans that later ones take
    arrived: float  # when the first of this kind came
    ordinal: float  # the same by the counter that also orders an operator's decisions
    in_use: frozenset[str] = frozenset()  # short checksums of all of this kind, needed or not
    # Earlier deliveries that add no time of their own. Reading them may yet give a sound packet
    # for a damaged one, or attitude for a gap.
    spares: tuple[Piece, ...] = ()

    @cached_property
    def key(self) -> SourceKey:
        return SourceKey(self.segment, tuple(piece.origin.short_sha256 for piece in self.copies))

    @property
    def copies(self) -> list[Piece]:
        """The pieces and the spares, from the lowest rank up."""
        return sorted((*self.pieces, *self.spares), key=lambda one: one.origin.rank)

    @property
    def name(self) -> str:
        """For a message: its latest delivery, or the segment if that never came."""
        return self.pieces[-1].origin.name if self.pieces else segments.iso(self.segment)

    @property
    def phase(self) -> Phase | None:
        known = [piece for piece in reversed(self.pieces) if piece.phase]
        return max(known, key=lambda p: sum(b - a for a, b in p.runs)).phase if known else None

    @property
    def is_inertial(self) -> bool:
        return any(piece.form.is_inertial for piece in self.pieces)

    def shortfall(self, cadence: Cadence) -> tuple[float, bool]:
        """The seconds of the segment that it lacks, and whether by a long gap."""
        interval = cadence.interval
        span = segments.span(self.segment)
        runs = self._runs()
        held = sum(((last - first) / step + 1) * min(step, interval) for first, last, step in runs)
        longest_step = (cadence.long_gap + 0.5) * interval
        lacking_at_start = runs[0][0] - span.start + cadence.epsilon
        lacking_at_end = span.end - runs[-1][1] - interval / 2
        has_long_gap = (
            max(lacking_at_start, lacking_at_end) > cadence.long_gap * interval
            or any(step > longest_step for *_, step in runs)
            or any(later[0] - earlier[1] > longest_step for earlier, later in pairwise(runs))
        )
        return span.seconds - held, has_long_gap

    @cached_property
    def is_whole(self) -> bool:
        """Whether it lacks no record, so that more of it need not be expected."""
        span = segments.span(self.segment)
        reached = span.start - max(piece.step for piece in self.pieces) / 4
        for first, last, step in self._runs():
            if first - reached > 1.5 * step:
                return False
            reached = max(reached, last)
        return span.end - reached <= 1.25 * step

    def _runs(self) -> list[tuple[float, float, float]]:
        """What each piece gives, in time order: first and last time, and the step between."""
        return sorted(
            (*run, piece.step)
            for piece, taken in zip(self.pieces, self.overruled, strict=True)
            for run in _without(piece.runs, taken)
        )


def joined(pge: Pge, stream: Stream, pieces: Iterable[Piece]) -> Source | None:
    """Where deliveries overlap, the later is used.

    Level 0 is merged: earlier deliveries fill its gaps. A file of FDD's is one solution, and takes
    its whole span in the segment, gaps included.
    """
    ours = [one for one in pieces if one.pge is pge and stream in one.form.streams]
    if not ours:
        return None
    latest_first = sorted(ours, key=lambda one: one.origin.rank, reverse=True)
    merges = pge is Pge.EDOS
    kept: list[Piece] = []
    overruled: list[tuple[Extent, ...]] = []
    spares: list[Piece] = []
    taken: tuple[Extent, ...] = ()
    for piece in latest_first:
        if merges and kept:
            # Only reading them shows whether the pieces between have the latest one's clock.
            is_needed = bool(
                kept[0].doubtful or _without(piece.runs, _widened(kept[0].runs, piece))
            )
        else:
            is_needed = bool(_without(piece.runs, taken))
        if is_needed:
            kept.append(piece)
            overruled.append(taken)
            whole_span = (piece.runs[0][0], piece.runs[-1][1])
            taken = _union(taken + _widened(piece.runs if merges else (whole_span,), piece))
        elif merges or (pge is Pge.FDD_ATTITUDE and _lies_in_a_gap(piece, kept)):
            spares.append(piece)
    return Source(
        segment=ours[0].segment,
        pge=pge,
        pieces=tuple(reversed(kept)),
        overruled=tuple(reversed(overruled)),
        arrived=min(piece.origin.arrived for piece in ours),
        ordinal=latest_first[-1].origin.rank[0],
        in_use=frozenset(piece.origin.short_sha256 for piece in ours),
        spares=tuple(reversed(spares)),
    )


def _lies_in_a_gap(piece: Piece, later: Iterable[Piece]) -> bool:
    return bool(_without(piece.runs, (run for one in later for run in _widened(one.runs, one))))


def feeds(piece: Piece, stream: Stream) -> bool:
    """Whether this piece makes its segment a received one in that stream."""
    return not piece.padding and stream in piece.form.streams


def select(stream: Stream, pieces: tuple[Piece, ...], settings: Settings) -> Source | None:
    if not any(feeds(piece, stream) for piece in pieces):
        return None
    if stream is not Stream.EPHEMERIS:
        return joined(stream.fed_by[0], stream, pieces)
    edos = joined(Pge.EDOS, stream, pieces)
    fdd = joined(Pge.FDD_EPHEMERIS, stream, pieces)
    if not (edos and fdd):
        return edos or fdd
    lacking, long_gap = fdd.shortfall(settings.fdd_ephemeris.ephemeris_cadence)
    edos_lacking, _ = edos.shortfall(settings.edos.ephemeris_cadence)
    return fdd if not long_gap or lacking <= edos_lacking + 0.5 else edos


def _widened(runs: Iterable[Extent], piece: Piece) -> tuple[Extent, ...]:
    margin = min(piece.step, 1.024) / 2
    return tuple((first - margin, last + margin) for first, last in runs)


def _union(spans: Iterable[Extent]) -> tuple[Extent, ...]:
    united: list[Extent] = []
    for start, end in sorted(spans):
        if united and start <= united[-1][1]:
            united[-1] = united[-1][0], max(end, united[-1][1])
        else:
            united.append((start, end))
    return tuple(united)


def _without(runs: Iterable[Extent], taken: Iterable[Extent]) -> list[Extent]:
    """What is left of `runs`, which are in order, outside the `taken` spans."""
    spans = sorted(taken)
    left = []
    at = 0
    for first, last in runs:
        while at < len(spans) and spans[at][0] <= last:
            start, end = spans[at]
            if first <= start:
                left.append((first, start))
            first = max(first, end)
            if end > last:
                break  # it may reach the next run too
            at += 1
        if first <= last:
            left.append((first, last))
    return left


def streams_fed(piece: Piece) -> list[Stream]:
    return [stream for stream in Stream if feeds(piece, stream)]
