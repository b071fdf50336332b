"""Each run of bad records, told for the operator: when, how far out, and by what test."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dprep.flags import BAD, Flag, bits, in_range
from dprep.orbit import motion
from dprep.quality.dynamics.orbit import Jump
from dprep.quality.dynamics.orbit_steps import sizes
from dprep.quality.dynamics.pointing import Break
from dprep.records import Floats, Integers, Mask, Records, stretches_of
from dprep.rotations import ARCSECOND
from dprep.timescale import iso

MOST = 50
_IN_DOUBT = "either side may be wrong"
_LONGEST_COAST_SECONDS = 400  # further from a good record, a fault's size is not known
_LARGEST_MISS = 1e3  # radians, in place of an infinite one


@dataclass(frozen=True)
class Finding:
    start: float  # TAI93 of its first record, or of the record before a break
    end: float
    records: int
    test: str
    metres: float | None  # the most that we see of its distance from the orbit
    metres_a_second: float | None
    outcome: str
    arcsec: float | None = None  # for attitude: its largest jump
    arcsec_a_second: float | None = None  # and how far its rates are from its own change

    @property
    def size(self) -> str:
        """Empty if it is not known."""
        if self.metres is not None:
            return f"{self.metres:.1f} m and {self.metres_a_second:.4f} m/s"
        parts = (self.arcsec, "arcsec"), (self.arcsec_a_second, "arcsec/s")
        return " and ".join(f"{value:.0f} {unit}" for value, unit in parts if value and value >= 1)

    def __str__(self) -> str:
        count = {0: "A break", 1: "1 record"}.get(self.records, f"{self.records} records")
        size = f" {self.size} out," if self.size else ""
        return f"{count} at {iso(self.start, 3)}:{size} caught by the {self.test}; {self.outcome}"


@dataclass(frozen=True)
class LongGap:
    """What became of a gap that orbit determination was asked to fill."""

    start: float  # TAI93 of the usable record before it
    end: float  # and of the one after
    bound_metres: float | None = None  # None if it stays open
    refusal: str = ""

    def __str__(self) -> str:
        gap = f"The gap from {iso(self.start, 3)} to {iso(self.end, 3)}"
        if self.bound_metres is None:
            return f"{gap} stays open: {self.refusal}"
        return f"{gap} is filled by orbit determination, within a bound of {self.bound_metres} m"

    def holds(self, time: Floats) -> Mask:
        return (time > self.start) & (time < self.end)


def after_fills(finding: Finding, filled: Iterable[LongGap]) -> Finding:
    is_replaced = any(gap.start <= finding.start and finding.end <= gap.end for gap in filled)
    return replace(finding, outcome="replaced by a fill") if is_replaced else finding


def of_attitude(records: Records, angles: Floats, rates: Floats) -> tuple[Finding, ...]:
    """The first runs that are unusable. `angles` and `rates` are each record's misses."""
    time = records["time"]
    flags = records["flags"]
    is_unusable = flags & bits(Flag.DYNAMICS_FAILED, Flag.SAFE_MODE) != 0
    return tuple(
        Finding(
            start=float(time[first]),
            end=float(time[stop - 1]),
            records=stop - first,
            test=_test(int(flags[first])),
            metres=None,
            metres_a_second=None,
            outcome="left flagged",
            arcsec=_largest_in_arcsec(angles[first:stop]),
            arcsec_a_second=_largest_in_arcsec(rates[first:stop]),
        )
        for first, stop in stretches_of(is_unusable)[:MOST]
    )


def of_unusable(time: Floats, is_unusable: Mask, test: str) -> tuple[Finding, ...]:
    """The first runs that a `test` has caught, which gives no size."""
    if not is_unusable.any():
        return ()
    return tuple(
        Finding(float(time[a]), float(time[b - 1]), b - a, test, None, None, "left flagged")
        for a, b in stretches_of(is_unusable)[:MOST]
    )


def of_step(step: Break, *, is_settled: bool) -> Finding:
    return Finding(
        start=step.before,
        end=step.after,
        records=0,
        test="dynamics check",
        metres=None,
        metres_a_second=None,
        outcome="the side that is off target is flagged" if is_settled else _IN_DOUBT,
        arcsec=round(step.radians / ARCSECOND, 1),
    )


def _largest_in_arcsec(radians: Floats) -> float:
    return round(min(float(radians.max()), _LARGEST_MISS) / ARCSECOND, 1)


def of_runs(records: Records, own: slice, mended: Records) -> list[Finding]:
    """The first runs among `records[own]`, as they were before the repair that gave `mended`."""
    is_bad = (records["flags"] & BAD) != 0
    if not is_bad[own].any():
        return []
    time = records["time"]
    firsts, stops = np.array(stretches_of(is_bad[own])[:MOST]).T + own.start
    lasts = stops - 1
    samples = np.array([firsts, (firsts + lasts) // 2, lasts])
    distances = _distances(records, np.flatnonzero(~is_bad), samples)
    flags_after_repair = mended["flags"][np.searchsorted(mended["time"], time[firsts])]

    found = []
    for run, (first, last) in enumerate(zip(firsts.tolist(), lasts.tolist(), strict=True)):
        metres, metres_a_second = distances[:, run].tolist()
        has_size = min(metres, metres_a_second) >= 0
        found.append(
            Finding(
                start=float(time[first]),
                end=float(time[last]),
                records=last - first + 1,
                test=_test(int(records["flags"][first])),
                metres=round(metres, 4) if has_size else None,
                metres_a_second=round(metres_a_second, 4) if has_size else None,
                outcome="left flagged" if flags_after_repair[run] & BAD else "repaired",
            )
        )
    return found


def of_break(jump: Jump) -> Finding:
    return Finding(
        start=jump.before,
        end=jump.after,
        records=0,
        test="dynamics check",
        metres=round(jump.metres, 4),
        metres_a_second=round(jump.metres_a_second, 4),
        outcome=_IN_DOUBT,
    )


def _test(word: int) -> str:
    if not in_range(np.array([word], np.uint32))[0]:
        return "range check"
    tests = {
        Flag.SAFE_MODE: "safe-mode flag",
        Flag.DYNAMICS_FAILED: "dynamics check",
        Flag.QA_FAILED: "count of records in its window",
    }
    return next((name for flag, name in tests.items() if word & flag), "limit check")


def _distances(records: Records, good: Integers, samples: Integers) -> Floats:
    """(2, runs): how far each run is from a coast of the nearest good record, in m and m/s.

    `samples` has a column of record numbers for each run. -1 stands for a distance not known.
    """
    if not len(good):
        return np.full((2, samples.shape[1]), -1.0)
    time = records["time"]
    sampled = samples.ravel()
    place = np.searchsorted(good, sampled)
    before = good[np.maximum(place - 1, 0)]
    after = good[np.minimum(place, len(good) - 1)]
    is_after_nearer = np.abs(time[after] - time[sampled]) < np.abs(time[before] - time[sampled])
    nearest = np.where(is_after_nearer, after, before)

    seconds = time[sampled] - time[nearest]
    is_near = np.abs(seconds) <= _LONGEST_COAST_SECONDS
    good_states = motion.states_of(records[nearest[is_near]])
    coasted = motion.coast(good_states, seconds[is_near], motion.pole(time[0]))
    distance = np.full((2, samples.size), -1.0)
    with np.errstate(all="ignore"):
        misses = sizes(motion.states_of(records[sampled[is_near]]) - coasted)
        distance[:, is_near] = np.nan_to_num(misses, nan=-1, posinf=-1)
    furthest: Floats = distance.reshape(2, *samples.shape).max(axis=1)
    return furthest
