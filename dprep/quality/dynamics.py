"""The dynamics check: every state against the laws of motion. docs/quality.md has the rules."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dprep import rotations
from dprep.orbit import motion
from dprep.quality import excursions
from dprep.quality.excursions import LONGEST_COAST_SECONDS
from dprep.quality.steps import ROUNDING, OrbitSteps, sizes
from dprep.records import Floats, Integers, Mask, Records, magnitude
from dprep.settings.parameters import EphemerisParameters, FddEphemerisParameters

# Over 20 minutes a healthy navigation's positions part from its velocities by up to 140 m. Twice
# that, which is so many default tolerances, is a drift.
DRIFT_SECONDS, DRIFT_TOLERANCES = 1200.0, 60.0
_LONGEST_SUMMED_SECONDS = 60.0  # a longer step's residual is mostly the error of its coast
_THRUST_CHANGE = 1e-3  # m/s^2; over a repair of a minute it would cost the default tolerance


class Jump(NamedTuple):
    before: float  # the times of the records on either side
    after: float
    metres: float
    metres_a_second: float


@dataclass(frozen=True)
class Verdict:
    faulty: Mask
    # The start and end of each step that holds real motion: a lasting change, or one of thrust.
    manoeuvres: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    breaks: tuple[Jump, ...] = ()
    updates: tuple[Jump, ...] = ()  # the jumps of position that are taken as real

    def disturbs(self, start: Floats, end: Floats) -> Mask:
        """Whether a manoeuvre lies in each span of time."""
        begins, ends = self.manoeuvres
        return np.searchsorted(begins, end, "left") > np.searchsorted(ends, start, "right")


def is_smooth(records: Records, p: EphemerisParameters) -> bool:
    """Whether every step is within rounding, with no drift, so that there is nothing to find."""
    if len(records) < 2:
        return True
    with np.errstate(all="ignore"):
        time, states = np.ascontiguousarray(records["time"]), motion.states_of(records)
        seconds = np.diff(time)
        if ((seconds > motion.LONGEST_SHORT_STEP) & (seconds <= LONGEST_COAST_SECONDS)).any():
            return False
        residual = motion.residuals(time, states, motion.pole(time[0]), LONGEST_COAST_SECONDS)
        least = np.minimum(ROUNDING, excursions.LEAST_LIMIT * np.array(p.tolerances))
        if not (sizes(residual).max(axis=1) <= least).all():
            return False
    # If no twelfth of the time has a twenty-fourth of a drift, no run of inputs has a whole one.
    starts = np.unique(
        time[:-1].searchsorted(np.arange(time[0], time[-2] + 1e-6, DRIFT_SECONDS / 12))
    )
    moved = magnitude(np.add.reduceat(residual[:3], starts.clip(0, len(time) - 2), axis=1).T)
    return bool(moved.max() < DRIFT_TOLERANCES * p.tolerance_metres / 24)


def analyse(
    records: Records, tested: Mask, inputs: Integers, parameters: Sequence[EphemerisParameters]
) -> Verdict:
    """Only `tested` records take part. `inputs` gives each record's place in `parameters`."""
    at = np.flatnonzero(tested)
    time, states = records["time"][at], motion.states_of(records).take(at, axis=1)
    inputs, tolerances = inputs[at], np.array([p.tolerances for p in parameters]).T
    sources = np.array([parameters.index(p) for p in parameters])
    largest_burn = max(p.largest_burn_metres_a_second for p in parameters)

    def steps_of(kept: Integers) -> OrbitSteps:
        which, own = inputs[kept], states.take(kept, axis=1)
        tolerance = tolerances.take(which, axis=1)
        return OrbitSteps(time[kept], own, tolerance, which, sources[which], largest_burn)

    faulty = np.zeros(len(records), bool)
    faulty[at], kept, steps = excursions.sift(len(at), steps_of)
    if steps is None:
        return Verdict(faulty)
    faulty[at[kept]] |= _drifting(steps)
    # An orbit that FDD has computed with simpler gravity than ours seems to be one endless burn.
    is_computed = isinstance(parameters[0], FddEphemerisParameters) and not sources.any()
    if not (is_computed and steps.is_burning.all()):
        faulty[at[kept]] |= _overdriven(steps, largest_burn)
    updates = steps.over[0] & ~steps.breaks
    return Verdict(faulty, _manoeuvres(steps), _told(steps, steps.breaks), _told(steps, updates))


def rough_steps(records: Records, p: EphemerisParameters) -> tuple[Mask, Mask]:
    """For coarse records: which steps are jumps, and which of those a cubic may still cross."""
    radius, speed = magnitude(records["position"]), magnitude(records["velocity"])
    sane = np.flatnonzero((radius > motion.EARTH_RADIUS) & (radius < 1e9) & (speed < 2e4))
    jumps, small = np.ones(len(records) - 1, bool), np.zeros(len(records) - 1, bool)
    for start in range(0, len(sane) - 1, 5000):  # the Earth's axis moves, and memory is bounded
        at = sane[start : start + 5001]
        same, part = np.zeros(len(at), np.int64), records[at]
        tolerance = np.array(p.tolerances)[:, None] + same
        steps = OrbitSteps(part["time"], motion.states_of(part), tolerance, same, same, np.inf)
        whole = np.diff(at) == 1
        jumps[at[:-1][whole]] = steps.jumps[whole]
        # A cubic passes within half of an offset, and within a quarter of what a burn moves.
        within = (steps.size[0] / 2 < p.tolerance_metres) & (steps.size[1] * steps.seconds / 4 < 1)
        small[at[:-1][whole]] = within[whole]
    return jumps, small


def _drifting(steps: OrbitSteps) -> Mask:
    """Where positions keep parting from their velocities, though no one step is a jump."""
    time, counted = steps.time, ~steps.over[0] & (steps.seconds <= _LONGEST_SUMMED_SECONDS)
    moved, limit = steps.residual[:3] * counted, DRIFT_TOLERANCES * steps.tolerance[0]
    total = np.pad(np.cumsum(moved, axis=1), ((0, 0), (1, 0)))
    opens = np.maximum(np.minimum(time[1:] - DRIFT_SECONDS / 2, time[-1] - DRIFT_SECONDS), time[0])
    low, high = time.searchsorted(opens), time.searchsorted(opens + DRIFT_SECONDS, "right") - 1
    sums = total.take(high, axis=1) - total.take(low, axis=1)
    drifting = np.zeros(len(time), bool)
    for first, stop in excursions.stretches(magnitude(sums.T) > limit):
        # A window is wider than the drift in it. Keep the span that most exceeds half the limit.
        span = np.arange(low[first], high[stop - 1])
        way = rotations.unit(sums[:, span.clip(first, stop - 1)])
        excused = (limit * steps.seconds * counted)[span] / DRIFT_SECONDS / 2
        level = np.r_[0, np.cumsum(rotations.dot(moved[:, span], way) - excused)]
        end = int((level - np.minimum.accumulate(level)).argmax())
        begin, end = span[0] + level[: end + 1].argmin(), span[0] + end
        # So near an end of the data, it cannot be seen to start or stop.
        begin *= time[begin] - time[0] > DRIFT_SECONDS / 4
        drifting[begin : end + 1 if time[-1] - time[end] > DRIFT_SECONDS / 4 else None] = True
    return drifting


def _overdriven(steps: OrbitSteps, largest_burn: float) -> Mask:
    """Where "thrust" adds up to more than a burn can."""
    burns = excursions.stretches(steps.is_burning & ~steps.breaks)
    too_much = [(a, b) for a, b in burns if steps.pushed[a:b].sum() > largest_burn and b > a + 1]
    return excursions.within(too_much, len(steps.time))


def _manoeuvres(steps: OrbitSteps) -> Floats:
    """Also those under the tolerance, which no fit through them would follow."""
    around = np.pad(steps.residual, ((0, 0), (1, 1)))
    lasting = np.minimum(sizes(around[:, :-2] + steps.residual + around[:, 2:]), steps.size)
    real = steps.jumps | steps.exceeds_noise(lasting)
    changes = magnitude(np.diff(steps.thrust).T) > _THRUST_CHANGE
    real[:-1] |= changes
    real[1:] |= changes
    at = np.flatnonzero(real)
    return np.array([steps.time[at], steps.time[at + 1]])


def _told(steps: OrbitSteps, which: Mask) -> tuple[Jump, ...]:
    at = np.flatnonzero(which)
    rows = np.vstack([steps.time[at], steps.time[at + 1], steps.size[:, at]])
    return tuple(Jump(*row) for row in rows.T.tolist())
