"""Finding the long gaps near a segment, and filling them, for `edos.fill_seconds`.

A fill depends only on its gap and the segments about it, and never on which segment asks. So
every granule that holds a part of it holds a part of the same one.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from dprep import segments
from dprep.filling import fill
from dprep.filling.fill import Refusal
from dprep.flags import Flag, bits, with_summary_bits
from dprep.pge.checks import Checked, check_ephemeris
from dprep.pge.gap_sides import best_fill
from dprep.pge.run import Input, Run
from dprep.quality.findings import LongGap
from dprep.records import EPHEMERIS, Records, joined, picked
from dprep.segments import Span
from dprep.settings.station import Settings
from dprep.streams import Pge

# In segments: a neighbour, a gap of four hours, three hours beyond it, and their neighbour.
REACH = 6
_UNUSABLE = bits(Flag.SAFE_MODE, Flag.DYNAMICS_FAILED, Flag.RED_LOW, Flag.RED_HIGH)


@dataclass(frozen=True)
class _Usable:
    """Of one segment, after its own checks and repair."""

    segment: int
    source: Input
    records: Records
    cuts: list[Span]  # its burns, large updates and breaks


@dataclass(frozen=True)
class _Between:
    """The deliveries of a segment's neighbours, which decide what is usable at its edges."""

    before: tuple[str, ...] | None
    after: tuple[str, ...] | None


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
        near = (
            one for one in self._gaps if one.start < self._near.end and one.end > self._near.start
        )
        return dict(self._filled(gap) for gap in near if not self._is_fdds_own(gap))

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
        lacks_earlier = self._falls_short(
            run.preceding.times[0] if run.preceding else None, self._near.start
        )
        lacks_later = self._falls_short(
            run.following.times[-1] if run.following else None, self._near.end
        )
        if lacks_earlier or lacks_later:
            self.was_consulted = True  # what arrives on that side may yet close a gap
        has_earlier = any(at < self._segment - 1 for at in self._received)
        has_later = any(at > self._segment + 1 for at in self._received)
        return (lacks_earlier and has_earlier) or (lacks_later and has_later)

    def _falls_short(self, reached: float | None, edge: float) -> bool:
        """Whether a neighbour's data ends a long gap before its far edge."""
        return reached is None or abs(reached - edge) > self._shortest_seconds

    @cached_property
    def _usable(self) -> list[_Usable]:
        within_reach = (at for at in self._received if abs(at - self._segment) < REACH)
        return [self._usable_in(segment) for segment in sorted(within_reach)]

    def _usable_in(self, segment: int) -> _Usable:
        """Worked out once for the runs of all the segments around."""
        own = self._load(segment)
        before = self._load(segment - 1) if segment - 1 in self._received else None
        after = self._load(segment + 1) if segment + 1 in self._received else None
        run = Run(self._settings.craft, segments.span(segment), own, before, after)
        key = _Between(before.deliveries if before else None, after.deliveries if after else None)
        return own.once(key, partial(_usable_of, segment, run, self._settings))

    @cached_property
    def _records(self) -> Records:
        return joined([np.zeros(0, EPHEMERIS), *(one.records for one in self._usable)])

    @cached_property
    def _gaps(self) -> list[Span]:
        """Each from the record before it to the record after."""
        time = self._records["time"]
        before = np.flatnonzero(np.diff(time) > self._shortest_seconds)
        return list(map(Span, time[before].tolist(), time[before + 1].tolist()))

    def _is_fdds_own(self, gap: Span) -> bool:
        from_fdd = {one.segment for one in self._usable if one.source.pge is not Pge.EDOS}
        return from_fdd.issuperset(segments.touching(gap))

    def _filled(self, gap: Span) -> tuple[LongGap, Records]:
        edos = self._settings.edos
        cuts = [cut for one in self._usable for cut in one.cuts] + self._changes_of_source()
        try:
            if gap.seconds > edos.fill_seconds + 2 * edos.interval_seconds:
                raise Refusal(f"it is longer than edos.fill_seconds, {edos.fill_seconds:g}")
            made = best_fill(self._records, gap, cuts, self._gaps, edos.interval_seconds)
        except Refusal as refusal:
            return LongGap(gap.start, gap.end, refusal=str(refusal)), np.zeros(0, EPHEMERIS)
        return LongGap(gap.start, gap.end, made.bound_metres), made.records

    def _changes_of_source(self) -> list[Span]:
        held = [one for one in self._usable if len(one.records)]
        return [
            Span(earlier.records["time"][-1], later.records["time"][0])
            for earlier, later in pairwise(held)
            if earlier.source.pge is not later.source.pge
        ]


def _usable_of(segment: int, run: Run, settings: Settings) -> _Usable:
    checked = check_ephemeris(run, settings)
    records = checked.published.records
    cuts = [Span(one.before, one.after) for one in checked.window.breaks]
    if checked.window.verdict:
        cuts += map(Span, *checked.window.verdict.manoeuvres.tolist())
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
