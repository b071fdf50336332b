"""A segment's ephemeris between what matters of its neighbours', through the checks and repair.

The neighbours go through the same steps as the segment itself, so two granules always agree
about the boundary between them.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from dprep.flags import BAD, BREAKS_LAWS, Flag, bits, with_summary_bits
from dprep.orbit import iers, nodes
from dprep.orbit.interpolation import gives_no_answer
from dprep.pge.run import Input, Run
from dprep.quality.dynamics import noise, orbit
from dprep.quality.dynamics.noise import Noise
from dprep.quality.dynamics.orbit import Jump, OrbitVerdict
from dprep.quality.paper import gaps, spikes, suspects
from dprep.quality.paper.gaps import Gaps
from dprep.quality.paper.limits import range_flags
from dprep.quality.repair import short_gaps, smoothing
from dprep.records import (
    EPHEMERIS,
    Flags,
    Floats,
    Mask,
    Records,
    ephemeris_records,
    joined,
    magnitude,
    picked,
)
from dprep.settings.parameters import EphemerisParameters
from dprep.settings.station import Settings
from dprep.streams import Pge

# The `edge` of a neighbour: its record that is next to our segment.
_FIRST_RECORD = 0
_LAST_RECORD = -1


class Window:
    def __init__(self, run: Run, settings: Settings) -> None:
        """`checks.py` calls the passes. The first, `check_dynamics`, gathers the records."""
        self._run = run
        self._settings = settings
        self._inputs = run.preceding, run.current, run.following
        self.verdict: OrbitVerdict | None = None  # None with the dynamics check off
        self.records: Records = np.zeros(0, EPHEMERIS)
        self.own = slice(0, 0)  # the segment's own records among them
        self.has_poor_neighbour = False  # with a long stretch that has no good record
        self._from_edos = np.zeros(0, bool)
        self._original = np.zeros(0, bool)  # from EDOS, and not repaired by an earlier run

    def check_dynamics(self) -> None:
        """It needs the whole of both neighbours. Only what the other passes need is kept."""
        run = self._run
        flags: list[Flags | None] = [None, None, None]
        if self.parameters(run.current).dynamics_check:
            self.verdict, flags = self._judge_motion()
        before = self._excerpt(run.preceding, flags[0], _LAST_RECORD)
        own = self._states(run.current.records, flags[1])
        after = self._excerpt(run.following, flags[2], _FIRST_RECORD)
        self.records = joined([before, own, after])
        self.own = slice(len(before), len(before) + len(own))
        from_edos = [one is not None and one.pge is Pge.EDOS for one in self._inputs]
        self._from_edos = np.repeat(from_edos, [len(before), len(own), len(after)])
        self._original = self._from_edos & (self.records["flags"] & bits(Flag.REPAIRED) == 0)

    def parameters(self, one: Input) -> EphemerisParameters:
        if one.pge is Pge.EDOS:
            return self._settings.edos
        return self._settings.of_replacement(one.is_on_board)

    def smooths(self, one: Input) -> bool:
        return self._settings.edos.smooth_positions and self.parameters(one).dynamics_check

    def noise(self, one: Input) -> tuple[Noise, ...]:
        """Of its position and its velocity. Nothing is measured with the dynamics check off."""
        p = self.parameters(one)
        if not p.dynamics_check:
            return ()
        return one.once("orbit's noise", partial(noise.of_orbit, one.records, p, one.pge.section))

    @property
    def breaks(self) -> list[Jump]:
        return self._ours(self.verdict.breaks if self.verdict else ())

    @property
    def updates(self) -> list[Jump]:
        return self._ours(self.verdict.updates if self.verdict else ())

    def _ours(self, jumps: tuple[Jump, ...]) -> list[Jump]:
        """Those within the segment or at its seams."""
        first, last = self._run.current.times[[0, -1]]
        return [one for one in jumps if one.before <= last and one.after >= first]

    @cached_property
    def _magnitudes(self) -> Floats:
        return _sizes(self.records)

    def check_ranges(self) -> None:
        flags = self.records["flags"].copy()
        for p, these in (
            (self._settings.edos, self._from_edos),
            (self._settings.fdd_ephemeris, ~self._from_edos),
        ):
            if not these.any():
                continue
            beyond = these * _range_flags(self._magnitudes, p)
            flags |= beyond
            if self.verdict:  # with that check on, the Toolkit's default mask must drop these too
                flags |= (beyond != 0) * bits(Flag.DYNAMICS_FAILED)
        self.records["flags"] = flags

    def check_limits(self) -> None:
        p = self._settings.edos
        flags = self.records["flags"].copy()
        tested = np.flatnonzero(self._original & (flags & BAD == 0))
        times = self.records["time"][tested]
        among_updates = self.verdict is not None and p.update_tolerance_metres > 0
        magnitudes = self._magnitudes.take(tested, 1)
        found = spikes.analyse(times, magnitudes, p, among_updates=among_updates).flags
        if self.verdict and self.verdict.uneven.size:
            # No quadratic follows a burn or an update, and the finer check has passed these.
            reach = (p.window_max // 2 + 2) * p.interval_seconds
            found[self.verdict.is_uneven(times - reach, times + reach)] &= bits(Flag.QA_FAILED)
        flags[tested] |= found
        self.records["flags"] = flags

    def flag_gaps(self) -> Gaps:
        run = self._run
        seams = self._seam(run.preceding, _LAST_RECORD), self._seam(run.following, _FIRST_RECORD)
        cadence = self.parameters(run.current).ephemeris_cadence
        found = gaps.find(run.current.times, run.span, cadence, *seams)
        self.records["flags"][self.own] |= found.flags()
        return found

    def repair(self, found: Gaps) -> "Repaired":
        mended = short_gaps.repair(self.records, self._original, self._settings.edos, self.verdict)
        filled = np.pad(mended.filled, 1)[self.own.start : self.own.stop + 1]
        # Records that fill a gap across a boundary go to the granule after it.
        time = self.records["time"]
        bounds = [time[self.own.start - 1] if self.own.start else -np.inf, time[self.own.stop - 1]]
        first, last = np.searchsorted(mended.records["time"], bounds, side="right")
        granule = mended.records[first:last]
        granule["flags"] = with_summary_bits(granule["flags"])
        left = replace(found, lacking=np.where(filled, 0, found.lacking))
        return Repaired(mended.records, slice(int(first), int(last)), left)

    def _judge_motion(self) -> tuple[OrbitVerdict, list[Flags | None]]:
        """The verdict, and the flags that it gives each of the three inputs."""
        is_checked = [bool(one and self.parameters(one).dynamics_check) for one in self._inputs]
        inputs = [one for one, on in zip(self._inputs, is_checked, strict=True) if one and on]
        if self._is_smooth(inputs):
            return OrbitVerdict(np.zeros(0, bool)), [None, None, None]

        states = [self._states(one.records) for one in inputs]
        parameters = [self.parameters(one) for one in inputs]
        records = joined(states)
        which = np.repeat(np.arange(len(states)), [len(one) for one in states])
        beyond = [_range_flags(_sizes(one), p) for one, p in zip(states, parameters, strict=True)]
        is_in_range = np.concatenate(beyond) == 0
        is_safe_mode = records["flags"] & bits(Flag.SAFE_MODE) != 0
        # What was delivered is judged, and never our own interpolation of it.
        delivered = records["flags"] & bits(Flag.REPAIRED) == 0
        products = [at for at, one in enumerate(inputs) if one.is_product]

        def judged(tested: Mask) -> OrbitVerdict:
            return orbit.analyse(records, tested, which, parameters, products)

        tested = delivered & is_in_range & ~gives_no_answer(records)
        verdict = judged(tested & ~is_safe_mode)
        faulty = verdict.faulty
        if is_safe_mode.any():  # those condemn no other record, but one that is wrong is withheld
            faulty = faulty | (judged(tested).faulty & is_safe_mode)
        if delivered.any() and not delivered.all():  # the rest go with the records beside them
            faulty = np.interp(records["time"], records["time"][delivered], faulty[delivered]) > 0
        flags = [faulty[which == at] * BREAKS_LAWS for at in range(len(states))]
        return verdict, [flags.pop(0) if on else None for on in is_checked]

    def _is_smooth(self, inputs: list[Input]) -> bool:
        """The quick test that spares a clean segment the whole analysis."""
        for one in inputs:
            if not one.once(
                "is smooth", partial(orbit.is_smooth, one.records, self.parameters(one))
            ):
                return False
        for earlier, later in pairwise(inputs):
            seam = joined([self._states(earlier.records[-1:]), self._states(later.records[:1])])
            if not orbit.is_smooth(seam, self.parameters(self._run.current)):
                return False
        return True

    def _states(self, records: Records, flags: Flags | None = None) -> Records:
        """As ephemeris records; those from packets are flagged for safe mode."""
        if records.dtype == EPHEMERIS:
            states = records if flags is None else records.copy()
        else:
            states = ephemeris_records(records["time"], records["position"], records["velocity"])
            is_safe_mode = records["flags"] & self._settings.edos.safe_mode_mask != 0
            states["flags"][is_safe_mode] = Flag.SAFE_MODE
            layout = self._run.craft.packet.ephemeris
            if layout and layout.frame == "earth-fixed":
                states["flags"][iers.current().is_past(states["time"])] |= BREAKS_LAWS
        if flags is not None:
            states["flags"] |= flags
        return states

    def _excerpt(self, neighbour: Input | None, flags: Flags | None, edge: int) -> Records:
        """What matters of a neighbour: the records near our boundary and near its nodes."""
        if neighbour is None:
            return np.zeros(0, EPHEMERIS)
        records = neighbour.records
        p = self._settings.edos
        # As far as one record's fate can depend on another: a repair, a window and a burst.
        reach = (
            p.ephemeris_long_gap + 2 * short_gaps.SIDE + p.window_max // 2 + suspects.LONGEST_BURST
        )
        coarse = max(reach // 4, 1)
        if self._may_hide_a_node(neighbour, flags, coarse):
            self.has_poor_neighbour = True
            return self._states(records, flags)
        wanted = np.zeros(len(records), bool)
        from_our_side = wanted[::-1] if edge == _LAST_RECORD else wanted  # a view of it
        from_our_side[: 2 * reach] = True
        if edge == _LAST_RECORD and self.smooths(neighbour):
            interval = self.parameters(neighbour).interval_seconds
            from_our_side[: round(smoothing.REACH_SECONDS / interval) + reach] = True
        from_our_side[-coarse - reach :] = True  # where the coarse look could miss a node
        for at in (nodes.sign_changes(records[::coarse]) * coarse).tolist():
            wanted[max(at - reach, 0) : at + coarse + reach] = True
        return self._states(picked(records, wanted), None if flags is None else flags[wanted])

    def _may_hide_a_node(self, one: Input, flags: Flags | None, coarse: int) -> bool:
        """Whether it has a long stretch with no good record, by a look at one in `coarse`."""
        sample = self._states(one.records[::coarse], None if flags is None else flags[::coarse])
        sizes = _sizes(sample)
        bad = ((sample["flags"] & BAD) | _range_flags(sizes, self.parameters(one))) != 0
        usual = coarse * self._settings.edos.interval_seconds
        wide = np.diff(sample["time"]) > usual + nodes.WIDEST_BRACKET_SECONDS / 2
        return bool(wide.any() or (bad[1:] & bad[:-1]).any())

    def _seam(self, neighbour: Input | None, edge: int) -> gaps.Seam | None:
        if neighbour is None:
            return None
        if neighbour.pge is self._run.current.pge:
            return gaps.Seam(neighbour.times[edge])
        edos = self._settings.edos
        fdd = self._settings.fdd_ephemeris
        allowance = edos.interval_seconds + fdd.interval_seconds
        return gaps.Seam(neighbour.times[edge], edos.ephemeris_cadence, allowance)


@dataclass(frozen=True)
class Repaired:
    records: Records  # of the whole window
    own: slice  # the part of them that is published
    gaps: Gaps  # less what has been filled

    @property
    def before(self) -> Records:
        return self.records[: self.own.start]

    @property
    def granule(self) -> Records:
        return self.records[self.own]

    @property
    def after(self) -> Records:
        return self.records[self.own.stop :]


def good_of(records: Records) -> Records:
    good = (records["flags"] & BAD) == 0
    return records if good.all() else picked(records, good)


def _sizes(records: Records) -> Floats:
    return np.array([magnitude(records["position"]), magnitude(records["velocity"])])


def _range_flags(sizes: Floats, p: EphemerisParameters) -> Flags:
    of_radius = range_flags(sizes[0], p.radius_min, p.radius_max)
    return of_radius | range_flags(sizes[1], p.speed_min, p.speed_max)
