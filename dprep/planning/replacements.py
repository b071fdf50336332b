"""Whether FDD ephemeris may take the place of EDOS's: it must be the same orbit.

The verdict comes from the tracks noted on arrival, so it follows the inputs and not their order.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from dprep import segments
from dprep.archive.deliveries import Piece, Sample, Track
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.orbit import frames, motion
from dprep.planning import sources
from dprep.planning.arcs import DRIFT_METRES_A_SECOND, LIMIT_METRES, not_in_doubt
from dprep.streams import Pge, Stream
from dprep.timescale import iso

_SEGMENTS_AROUND = 2  # on each side, in which a break puts a segment's EDOS data in doubt
_EQUALLY_NEAR_SECONDS = 600
_CLOCKS = {18: "GPS", 37: "TAI", 69: "TT"}


@dataclass(frozen=True)
class Comparison:
    metres: float
    gap_seconds: float  # of the coast; 0 where the two overlap
    reference: Sample  # EDOS's state, and the other's at the same time
    other: Sample

    @property
    def limit(self) -> float:
        return LIMIT_METRES + DRIFT_METRES_A_SECOND * self.gap_seconds

    @property
    def agrees(self) -> bool:
        return self.metres <= self.limit


@lru_cache(maxsize=512)
def compare(edos: Track, other: Track) -> Comparison | None:
    """By the median distance where they overlap, and else by a coast between their nearest."""
    theirs = {sample[0]: sample for sample in other.samples}
    pairs = [
        (math.dist(one[1:4], theirs[one[0]][1:4]), one) for one in edos.samples if one[0] in theirs
    ]
    if pairs:
        metres, reference = sorted(pairs)[len(pairs) // 2]
        return Comparison(metres, 0, reference, theirs[reference[0]])
    near = [
        (abs(b[0] - a[0]), a, b)
        for a in (*edos.samples, *edos.ends)
        for b in (*other.samples, *other.ends)
    ]
    if not near:
        return None
    gap, start, end = min(near)
    there = _coasted(start, end[0] - start[0])
    return Comparison(math.dist(there[1:4], end[1:4]), gap, there, end)


def refusal(found: Iterable[Comparison | None]) -> str:
    """Why the nearest evidence refuses a replacement; empty if it does not, or there is none."""
    ranked = sorted(filter(None, found), key=lambda one: one.gap_seconds)
    if not ranked:
        return ""
    best = ranked[0]
    reach = ranked[0].gap_seconds + _EQUALLY_NEAR_SECONDS
    if any(one.agrees for one in ranked if one.gap_seconds <= reach):
        return ""
    what = "the EDOS data of the same times"
    if best.gap_seconds:
        what = f"the nearest EDOS data, coasted over {best.gap_seconds:.0f} s"
    return (
        f"it is {best.metres / 1e3:.3f} km from {what}, at {iso(best.other[0])}, "
        f"and the limit is {best.limit / 1e3:.1f} km{_likely_cause(best)}"
    )


@dataclass(frozen=True)
class ReplacementCheck:
    """Weighs replacements against the EDOS data that a planner knows."""

    pieces: Callable[[int], Sequence[Piece]]
    nearest_edos: Callable[[int, int], int | None]
    reach: int

    def refusal(self, piece: Piece) -> str:
        """Why this piece of FDD ephemeris may not be used; empty if it may."""
        assert piece.track, "ephemeris has one"
        if arcs := self.arcs_not_in_doubt(piece.segment):
            comparisons = [compare(arc, piece.track) for arc in arcs]
            if any(one and one.agrees for one in comparisons):
                return ""
            if not any(self._mends_a_break(piece, way) for way in (-1, 1)):
                return refusal(comparisons)
        own = self._against(piece, piece.segment)
        if own and not own.gap_seconds:
            found: list[Comparison | None] = [own]
        else:
            found = [own, *(self._against(piece, at) for at in self._witnesses(piece.segment))]
        why = refusal(found)
        return "" if why and any(self._mends_a_break(piece, way) for way in (-1, 1)) else why

    def arcs_not_in_doubt(self, segment: int) -> list[Track] | None:
        """None unless a break lies within an EDOS segment near by. Those at seams come later."""
        around = range(segment - _SEGMENTS_AROUND, segment + _SEGMENTS_AROUND + 1)
        tracks = tuple(filter(None, map(self._edos, around)))
        if not any(not_in_doubt((track,)) for track in tracks):
            return None
        return not_in_doubt(tracks)

    def _edos(self, segment: int) -> Track | None:
        source = sources.joined(Pge.EDOS, Stream.EPHEMERIS, self.pieces(segment))
        tracks = [piece.track for piece in source.pieces if piece.track] if source else []
        if len(tracks) < 2:
            return tracks[0] if tracks else None
        samples = {sample[0]: sample for track in tracks for sample in track.samples}
        ends = sorted(end for track in tracks for end in track.ends)
        return Track(tuple(samples.values()), (*ends[:1], *ends[-1:]))

    def _part(self, piece: Piece, segment: int) -> Piece | None:
        """The same delivery's piece in another segment."""
        same = (one for one in self.pieces(segment) if one.origin.sha256 == piece.origin.sha256)
        return next((one for one in same if one.pge is piece.pge), None)

    def _against(self, piece: Piece, segment: int) -> Comparison | None:
        first, last = map(segments.containing, piece.covers)
        nearest = self._part(piece, min(max(segment, first), last)) or piece
        edos = self._edos(segment)
        return compare(edos, nearest.track) if edos and nearest.track else None

    def _breaks(self, segment: int, way: int) -> bool:
        """Whether a segment's EDOS data fails to join that of the next one."""
        earlier, later = (self._edos(at) for at in sorted((segment, segment + way)))
        seam = compare(earlier, later) if earlier and later else None
        return bool(seam and not seam.agrees)

    def _witnesses(self, segment: int) -> Iterator[int]:
        """The nearest EDOS segment on each side that joins its own neighbour beyond."""
        for way in (-1, 1):
            at = self.nearest_edos(segment, way)
            if at is not None and self._breaks(at, way):
                at += way
            if at is not None and abs(at - segment) <= self.reach:
                yield at

    def _mends_a_break(self, piece: Piece, way: int) -> bool:
        """Whether it joins EDOS data that the EDOS data beneath it does not."""
        at = piece.segment
        while self._part(piece, at) and abs(at - piece.segment) <= self.reach:
            beyond = self._against(piece, at + way)
            if beyond and beyond.agrees:
                return self._breaks(at, way)
            at += way
        return False


def _coasted(sample: Sample, seconds: float) -> Sample:
    state = motion.coast(np.array(sample[1:])[:, None], np.array([seconds]), motion.pole(sample[0]))
    coasted: Any = (sample[0] + seconds, *state[:, 0].tolist())
    return coasted  # type: ignore[no-any-return]


def _likely_cause(found: Comparison) -> str:
    ours = np.array(found.reference[1:])
    theirs = np.array(found.other[1:])
    if not motion.EARTH_RADIUS < np.linalg.norm(theirs[:3]) < 1e8:
        return "; its states are not of any orbit, and may be zeros or in other units"
    near = min(found.limit, found.metres / 10)
    for frame in ("true-of-date", "mean-of-date", "earth-fixed"):
        turned, _ = frames.to_j2000(
            frame, np.array(found.other[:1]), theirs[None, :3], theirs[None, 3:]
        )
        if math.dist(turned[0], ours[:3]) < near:
            return f"; it fits if its frame is {frame.replace('-of-', ' of ')}, and not as labelled"
    normal = np.cross(ours[:3], ours[3:])
    sine = np.cross(ours[:3], theirs[:3]) @ normal / np.linalg.norm(normal)
    ahead = math.atan2(sine, ours[:3] @ theirs[:3]) * (ours[:3] @ ours[:3]) / np.linalg.norm(normal)
    if math.dist(_coasted(found.reference, ahead)[1:4], theirs[:3]) < found.metres / 10:
        cause = (
            f"; it fits with a time offset: its times are {abs(ahead):.2f} "
            f"s {'early' if ahead > 0 else 'late'}"
        )
        clock = _CLOCKS.get(round(abs(ahead)))
        return f"{cause}, as if {clock} were mistaken for UTC" if clock else cause
    return "; it seems to be another orbit" if found.metres > 5e4 else ""


def refusal_of(file: str, why: str) -> DprepError:
    return DprepError(Code.E_FDD_DATA_ERROR, f"refused as a replacement: {why}", file)
