"""Finding the long gaps near a segment, and the records on their sides, for `edos.fill_seconds`.

A fill depends only on its gap and the segments about it, and never on which segment asks. So
every granule that holds a part of it holds a part of the same one.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import pairwise

import numpy as np

from dprep import segments
from dprep.filling import fill
from dprep.filling.fill import Fill, Refusal, TooLittleData
from dprep.flags import Flag, bits, with_summary_bits
from dprep.pge.checks import Checked, check_ephemeris
from dprep.pge.run import Input, Run
from dprep.quality.findings import LongGap
from dprep.records import EPHEMERIS, Records, joined, picked
from dprep.segments import Span
from dprep.settings.station import Settings
from dprep.streams import Pge

# In segments: a neighbour, a gap of four hours, three hours beyond it, and their neighbour.
REACH = 6
_UNUSABLE = bits(Flag.SAFE_MODE, Flag.DYNAMICS_FAILED, Flag.RED_LOW, Flag.RED_HIGH)
_LONGEST_SHORTENED_SIDE_SECONDS = 1800.0


@dataclass(frozen=True)
class _Usable:
    """Of one segment, after its own checks and repair."""

    segment: int
    source: Input
    records: Records
    cuts: list[tuple[float, float]]  # the spans of its burns, large updates and breaks


class Filler:
    """For one run. `received` is the segments within reach that have ephemeris to `load`."""

    def __init__(
        self,
        segment: int,
        received: Collection[int],
        load: Callable[[int], Input],
        settings: Settings,
    ) -> None:
        self._segment = segment
        self._received = received
        self._load = load
        self._settings = settings
        self._near = segments.span(segment - 1, segment + 1)
        self._shortest_seconds = (
            settings.edos.ephemeris_long_gap + 0.5
        ) * settings.edos.interval_seconds
        self.was_consulted = False  # if so, the run depends on every segment within reach

    def gaps_near(self, run: Run | None, checked: Checked | None) -> dict[LongGap, Records]:
        """The long gaps in the segment and its neighbours, each with any records that fill it.

        A segment that never came has no run. One that is whole and sound reads nothing more.
        """
        if run and checked and not self._may_have_gap(run, checked):
            return {}
        self.was_consulted = True
        time = self._records["time"]
        found = {}
        for at in np.flatnonzero(np.diff(time) > self._shortest_seconds).tolist():
            is_near = time[at] < self._near.end and time[at + 1] > self._near.start
            if is_near and not self._is_fdds_own(Span(time[at], time[at + 1])):
                gap, records = self._filled(at)
                found[gap] = records
        return found

    def orbit_near(self, fills: Collection[Records]) -> Records:
        """The usable and filled records of the segment and its neighbours, as if all were data."""
        records = joined([self._records, *fills])
        records["flags"][len(self._records) :] = 0
        records = picked(records, np.argsort(records["time"]))
        return records[slice(*records["time"].searchsorted([self._near.start, self._near.end]))]

    def urs_of(self, gap: LongGap) -> tuple[str, ...]:
        """Of the segments that its sides may be taken from."""
        reach = fill.LONGEST_SIDE_SECONDS
        touched = segments.touching(Span(gap.start - reach, gap.end + reach))
        return tuple(ur for one in self._usable if one.segment in touched for ur in one.source.urs)

    def _may_have_gap(self, run: Run, checked: Checked) -> bool:
        own = checked.repaired
        if own.gaps.long.any() or (own.granule["flags"] & _UNUSABLE).any():
            return True
        if checked.window.has_poor_neighbour:
            return True
        for way, neighbour in ((-1, run.preceding), (1, run.following)):
            far_edge = self._near.start if way < 0 else self._near.end
            reached = neighbour.times[0 if way < 0 else -1] if neighbour else np.inf
            if abs(reached - far_edge) > self._shortest_seconds:
                self.was_consulted = True  # what arrives on that side may yet close a gap
                if any(way * (at - self._segment) > 1 for at in self._received):
                    return True
        return False

    @cached_property
    def _usable(self) -> list[_Usable]:
        found = []
        for segment in sorted(at for at in self._received if abs(at - self._segment) < REACH):
            before, own, after = (
                self._load(at) if at in self._received else None
                for at in (segment - 1, segment, segment + 1)
            )
            assert own
            run = Run(self._settings.craft, segments.span(segment), own, before, after)
            key = f"usable between {[one and one.deliveries for one in (before, after)]}"
            found.append(own.once(key, partial(_usable_of, segment, run, self._settings)))
        return found

    @cached_property
    def _records(self) -> Records:
        return joined([np.zeros(0, EPHEMERIS), *(one.records for one in self._usable)])

    def _is_fdds_own(self, gap: Span) -> bool:
        from_fdd = {one.segment for one in self._usable if one.source.pge is not Pge.EDOS}
        return from_fdd.issuperset(segments.touching(gap))

    def _filled(self, at: int) -> tuple[LongGap, Records]:
        """The gap after record `at`."""
        p = self._settings.edos
        start, end = self._records["time"][at : at + 2].tolist()
        try:
            if end - start > p.fill_seconds + 2 * p.interval_seconds:
                raise Refusal(f"it is longer than edos.fill_seconds, {p.fill_seconds:g}")
            made = self._best_fill(start, end)
        except Refusal as refusal:
            return LongGap(start, end, refusal=str(refusal)), np.zeros(0, EPHEMERIS)
        return LongGap(start, end, made.bound_metres), made.records

    def _best_fill(self, start: float, end: float) -> Fill:
        cuts = [cut for one in self._usable for cut in one.cuts] + self._changes_of_source()
        try:
            made = self._fill_between(start, end, cuts)
        except TooLittleData:
            # What cut a side so short may be an update that the fit can bear. If not, it fails.
            return self._fill_between(start, end, [])
        except Refusal:
            # The burn may lie in another gap, on one of its sides.
            time = self._records["time"]
            at = np.flatnonzero(np.diff(time) > self._shortest_seconds)
            room = _LONGEST_SHORTENED_SIDE_SECONDS
            at = at[(time[at + 1] < start - room) | (time[at] > end + room)]
            return self._fill_between(
                start, end, [*cuts, *zip(time[at], time[at + 1], strict=True)]
            )
        with suppress(Refusal):  # longer sides may be worth more than such an update costs
            return min(made, self._fill_between(start, end, []), key=lambda one: one.bound_metres)
        return made

    def _changes_of_source(self) -> list[tuple[float, float]]:
        held = [one for one in self._usable if len(one.records)]
        return [
            (earlier.records["time"][-1], later.records["time"][0])
            for earlier, later in pairwise(held)
            if earlier.source.pge is not later.source.pge
        ]

    def _fill_between(self, start: float, end: float, cuts: list[tuple[float, float]]) -> Fill:
        first = max([start - fill.LONGEST_SIDE_SECONDS, *(b for _, b in cuts if b <= start)])
        last = min([end + fill.LONGEST_SIDE_SECONDS, *(a for a, _ in cuts if a >= end)])
        time = self._records["time"]
        before = self._records[time.searchsorted(first) : time.searchsorted(start, "right")]
        after = self._records[time.searchsorted(end) : time.searchsorted(last, "right")]
        made = _fill_once(before.tobytes(), after.tobytes(), self._settings.edos.interval_seconds)
        if isinstance(made, Refusal):
            raise made
        return made


@lru_cache(maxsize=8)
def _fill_once(before: bytes, after: bytes, interval: float) -> Fill | Refusal:
    """Each granule near a gap asks for its fill, and so does their attitude."""
    try:
        return fill.fill(
            np.frombuffer(before, EPHEMERIS), np.frombuffer(after, EPHEMERIS), interval
        )
    except Refusal as refusal:
        return refusal
    except np.linalg.LinAlgError:
        return Refusal("the fit does not converge")


def _usable_of(segment: int, run: Run, settings: Settings) -> _Usable:
    checked = check_ephemeris(run, settings)
    records = checked.published.records
    cuts = [(one.before, one.after) for one in checked.window.breaks]
    if checked.window.verdict:
        cuts += zip(*checked.window.verdict.manoeuvres.tolist(), strict=True)
    return _Usable(segment, run.current, picked(records, records["flags"] & _UNUSABLE == 0), cuts)


def with_fills(granule: Records, span: Span, gaps: dict[LongGap, Records]) -> Records:
    """The granule with its part of each fill, in place of any unusable records."""
    parts = []
    granule = granule.copy()
    for gap, filled in gaps.items():
        if len(filled):
            granule = picked(granule, ~gap.holds(granule["time"]))
            granule["flags"][granule["time"] == gap.start] |= bits(Flag.LONG_GAP_FOLLOWS)
            granule["flags"][granule["time"] == gap.end] |= bits(Flag.LONG_GAP_PRECEDES)
            parts.append(filled[slice(*filled["time"].searchsorted([span.start, span.end]))])
    records = joined([granule, *parts])
    records["flags"] = with_summary_bits(records["flags"])
    return picked(records, np.argsort(records["time"]))
