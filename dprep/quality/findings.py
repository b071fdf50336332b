"""Each run of bad records, told for the operator: when, how far out, and by what test."""

from dataclasses import dataclass

import numpy as np

from dprep.flags import BAD, Flag, bits, in_range
from dprep.orbit import motion
from dprep.quality.dynamics import excursions
from dprep.quality.dynamics.orbit import Jump
from dprep.quality.dynamics.orbit_steps import sizes
from dprep.records import Floats, Integers, Mask, Records
from dprep.rotations import ARCSECOND
from dprep.timescale import iso

MOST = 50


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
        count = f"{self.records} record{'s' * (self.records != 1)}" if self.records else "A break"
        size = self.size and f" {self.size} out,"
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


def of_attitude(records: Records, angles: Floats, rates: Floats) -> tuple[Finding, ...]:
    """The first runs that are unusable. `angles` and `rates` are each record's misses."""
    time, flags = records["time"], records["flags"]
    runs = excursions.stretches(flags & bits(Flag.DYNAMICS_FAILED, Flag.SAFE_MODE) != 0)
    return tuple(
        Finding(
            float(time[a]), float(time[b - 1]), b - a, _test(int(flags[a])), None, None,
            "left flagged",
            *(round(min(float(one[a:b].max()), 1e3) / ARCSECOND, 1) for one in (angles, rates)),
        )
        for a, b in runs[:MOST]
    )  # fmt: skip


def of_runs(records: Records, own: slice, mended: Records) -> list[Finding]:
    """The first runs among `records[own]`, as they were before the repair that gave `mended`."""
    bad = (records["flags"] & BAD) != 0
    if not bad[own].any():
        return []
    edges = np.flatnonzero(np.diff(bad[own], prepend=False, append=False)) + own.start
    first = edges[0::2][:MOST]
    last = edges[1::2][:MOST] - 1
    size = _distances(records, np.flatnonzero(~bad), np.array([first, (first + last) // 2, last]))
    after = mended["flags"][np.searchsorted(mended["time"], records["time"][first])]
    return [
        Finding(
            float(records["time"][start]),
            float(records["time"][end]),
            end - start + 1,
            _test(int(records["flags"][start])),
            *([round(value, 4) for value in both] if min(both) >= 0 else (None, None)),
            "left flagged" if flags & BAD else "repaired",
        )  # type: ignore[call-arg]
        for start, end, both, flags in zip(
            first.tolist(), last.tolist(), size.T.tolist(), after, strict=True
        )
    ]


def of_break(one: Jump) -> Finding:
    size = round(one.metres, 4), round(one.metres_a_second, 4)
    return Finding(one.before, one.after, 0, "dynamics check", *size, "either side may be wrong")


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
    """For each column of samples, the furthest from a coast of the nearest good record; or -1."""
    size = np.full((2, samples.size), -1.0)
    if len(good):
        at = samples.ravel()
        time = records["time"]
        sides = good[(np.searchsorted(good, at) - np.array([[1], [0]])).clip(0, len(good) - 1)]
        nearest = sides[np.abs(time[sides] - time[at]).argmin(axis=0), np.arange(len(at))]
        near = np.abs(time[at] - time[nearest]) <= 400
        at, nearest = at[near], nearest[near]
        coasted = motion.coast(
            motion.states_of(records[nearest]), time[at] - time[nearest], motion.pole(time[0])
        )
        with np.errstate(all="ignore"):
            size[:, near] = np.nan_to_num(
                sizes(motion.states_of(records[at]) - coasted), nan=-1, posinf=-1
            )
    furthest: Floats = size.reshape(2, *samples.shape).max(axis=1)
    return furthest
