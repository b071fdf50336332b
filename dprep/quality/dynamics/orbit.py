"""The dynamics check: every state against the laws of motion. docs/quality.md has the rules."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dprep import rotations
from dprep.orbit import motion
from dprep.quality.dynamics import excursions
from dprep.quality.dynamics.excursions import LONGEST_COAST_SECONDS
from dprep.quality.dynamics.orbit_steps import (
    POSITION,
    ROUNDING,
    VELOCITY,
    Orbit,
    OrbitSteps,
    noise_limits,
    sizes,
    steps_of,
)
from dprep.records import Floats, Integers, Mask, Records, magnitude, picked, stretches_of
from dprep.settings.parameters import EphemerisParameters, FddEphemerisParameters

# Over 20 minutes a healthy navigation's positions part from its velocities by up to 140 m. Twice
# that, which is so many default tolerances, is a drift.
DRIFT_SECONDS = 1200.0
DRIFT_TOLERANCES = 60.0
_LONGEST_SUMMED_SECONDS = 60.0  # a longer step's residual is mostly the error of its coast
_THRUST_CHANGE = 1e-3  # m/s^2; over a repair of a minute it would cost the default tolerance


class Jump(NamedTuple):
    before: float  # the times of the records on either side
    after: float
    metres: float
    metres_a_second: float


@dataclass(frozen=True)
class OrbitVerdict:
    faulty: Mask
    # (2, n): the start and end of each step that holds a burn, or an update out of the routine.
    manoeuvres: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    # The same, with the navigation's routine updates.
    uneven: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    breaks: tuple[Jump, ...] = ()
    updates: tuple[Jump, ...] = ()  # the jumps of position that are taken as real

    def has_manoeuvre(self, start: Floats, end: Floats) -> Mask:
        """For each span of time."""
        return _overlaps(self.manoeuvres, start, end)

    def is_uneven(self, start: Floats, end: Floats) -> Mask:
        """For each span of time."""
        return _overlaps(self.uneven, start, end)


def _overlaps(spans: Floats, start: Floats, end: Floats) -> Mask:
    begins, ends = spans
    return np.searchsorted(begins, end, "left") > np.searchsorted(ends, start, "right")


def is_smooth(records: Records, p: EphemerisParameters) -> bool:
    """Whether every step is within rounding, with no drift, so that there is nothing to find."""
    if len(records) < 2:
        return True
    with np.errstate(all="ignore"):
        time = np.ascontiguousarray(records["time"])
        states = motion.states_of(records)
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
    records: Records,
    tested: Mask,
    inputs: Integers,
    parameters: Sequence[EphemerisParameters],
    products: Sequence[int] = (),
) -> OrbitVerdict:
    """Only `tested` records take part. `inputs` gives each record's place in `parameters`, and
    `products` has the places of those inputs that are products of ours."""
    at = np.flatnonzero(tested)
    orbit = _orbit_of(picked(records, at), inputs[at], parameters, products)
    largest_burn = max(p.largest_burn_metres_a_second for p in parameters)

    def steps_between(kept: Integers) -> OrbitSteps:
        return steps_of(orbit.take(kept), largest_burn)

    faulty = np.zeros(len(records), bool)
    faulty[at], kept, steps = excursions.find_faults(len(at), steps_between)
    if steps is None:
        return OrbitVerdict(faulty)
    faulty[at[kept]] |= _drifting(steps) | _stubs(steps)
    # An orbit that FDD has computed with simpler gravity than ours seems to be one endless burn.
    is_computed = all(isinstance(p, FddEphemerisParameters) for p in parameters)
    if not (is_computed and steps.is_burning.all()):
        faulty[at[kept]] |= _overdriven(steps, largest_burn)
    changes_thrust = _changes_thrust(steps)
    is_real_motion = _lasting_changes(steps) | changes_thrust
    return OrbitVerdict(
        faulty,
        manoeuvres=_spans(steps, is_real_motion & ~(steps.is_routine_update & ~changes_thrust)),
        uneven=_spans(steps, is_real_motion),
        breaks=_jumps_at(steps, steps.breaks),
        updates=_jumps_at(steps, steps.over[POSITION] & ~steps.breaks),
    )


def _orbit_of(
    records: Records,
    inputs: Integers,
    parameters: Sequence[EphemerisParameters],
    products: Sequence[int] = (),
) -> Orbit:
    time = records["time"].copy()
    states = motion.states_of(records)
    tolerance = np.array([p.tolerances for p in parameters]).T.take(inputs, axis=1)
    update_tolerance = np.array([p.update_tolerances for p in parameters]).T.take(inputs, axis=1)
    sources = np.array([parameters.index(p) for p in parameters])[inputs]
    # A product has been smoothed, and so says nothing of the noise of a delivery.
    is_product = np.isin(inputs, products)
    noise = noise_limits(time, states, tolerance, inputs, np.where(is_product, -1, sources))
    return Orbit(time, states, tolerance, update_tolerance, noise, sources)


def rough_steps(records: Records, p: EphemerisParameters) -> tuple[Mask, Mask]:
    """For coarse records: which steps are jumps, and which of those a cubic may still cross."""
    radius = magnitude(records["position"])
    speed = magnitude(records["velocity"])
    sane = np.flatnonzero((radius > motion.EARTH_RADIUS) & (radius < 1e9) & (speed < 2e4))
    jumps = np.ones(len(records) - 1, bool)
    small = np.zeros(len(records) - 1, bool)
    for start in range(0, len(sane) - 1, 5000):  # the Earth's axis moves, and memory is bounded
        at = sane[start : start + 5001]
        orbit = _orbit_of(records[at], np.zeros(len(at), np.int64), [p])
        steps = steps_of(orbit, largest_burn=np.inf)
        are_adjacent = np.diff(at) == 1
        jumps[at[:-1][are_adjacent]] = steps.jumps[are_adjacent]
        # A cubic passes within half of an offset, and within a quarter of what a burn moves.
        is_small_offset = steps.size[POSITION] / 2 < p.tolerance_metres
        is_small_burn = steps.size[VELOCITY] * steps.seconds / 4 < 1
        small[at[:-1][are_adjacent]] = (is_small_offset & is_small_burn)[are_adjacent]
    return jumps, small


def _drifting(steps: OrbitSteps) -> Mask:
    """The records at which positions keep parting from velocities, though no step is a jump."""
    time = steps.time
    is_counted = ~steps.over[POSITION] & (steps.seconds <= _LONGEST_SUMMED_SECONDS)
    moved = steps.residual[:3] * is_counted  # (3, steps), metres
    limit = DRIFT_TOLERANCES * steps.tolerance[POSITION]

    # Add up the residuals in a window round each step, kept inside the data.
    opens = np.minimum(time[1:] - DRIFT_SECONDS / 2, time[-1] - DRIFT_SECONDS)
    opens = np.maximum(opens, time[0])
    window_first = time.searchsorted(opens)
    window_last = time.searchsorted(opens + DRIFT_SECONDS, "right") - 1
    total = np.pad(np.cumsum(moved, axis=1), ((0, 0), (1, 0)))
    drift = total.take(window_last, axis=1) - total.take(window_first, axis=1)

    drifting = np.zeros(len(time), bool)
    for first, stop in stretches_of(magnitude(drift.T) > limit):
        # A window is wider than the drift in it. Keep the span that most exceeds half the limit.
        span = np.arange(window_first[first], window_last[stop - 1])
        direction = rotations.unit(drift[:, span.clip(first, stop - 1)])
        half_limit = (limit * steps.seconds * is_counted)[span] / DRIFT_SECONDS / 2
        begin, end = _largest_rise(rotations.dot(moved[:, span], direction) - half_limit)
        begin += span[0]
        end += span[0]
        # So near an end of the data, it cannot be seen to start or stop.
        if time[begin] - time[0] <= DRIFT_SECONDS / 4:
            begin = 0
        if time[-1] - time[end] <= DRIFT_SECONDS / 4:
            end = len(time) - 1
        drifting[begin : end + 1] = True
    return drifting


def _stubs(steps: OrbitSteps) -> Mask:
    time = steps.time
    found = np.zeros(len(time), bool)
    for at in np.flatnonzero(steps.breaks).tolist():
        since, until = excursions.reach_of(steps, at)
        found |= excursions.in_stub(time, since, time[at], time[at + 1], until)
    return found


def _largest_rise(changes: Floats) -> tuple[int, int]:
    """The start and the stop of the run of `changes` whose sum is the greatest."""
    level = np.r_[0, np.cumsum(changes)]
    stop = int((level - np.minimum.accumulate(level)).argmax())
    return int(level[: stop + 1].argmin()), stop


def _overdriven(steps: OrbitSteps, largest_burn: float) -> Mask:
    """Where "thrust" adds up to more than a burn can."""
    burns = stretches_of(steps.is_burning & ~steps.breaks)
    too_much = [(a, b) for a, b in burns if steps.pushed[a:b].sum() > largest_burn and b > a + 1]
    return excursions.within(too_much, len(steps.time))


def _lasting_changes(steps: OrbitSteps) -> Mask:
    """Also those under the tolerance, which no fit through them would follow."""
    around = np.pad(steps.residual, ((0, 0), (1, 1)))
    with_neighbours = sizes(around[:, :-2] + steps.residual + around[:, 2:])
    return steps.jumps | steps.exceeds_noise(np.minimum(with_neighbours, steps.size))


def _changes_thrust(steps: OrbitSteps) -> Mask:
    changes = magnitude(np.diff(steps.thrust).T) > _THRUST_CHANGE
    beside_a_change: Mask = np.r_[changes, False] | np.r_[False, changes]
    return beside_a_change


def _spans(steps: OrbitSteps, which: Mask) -> Floats:
    at = np.flatnonzero(which)
    return np.array([steps.time[at], steps.time[at + 1]])


def _jumps_at(steps: OrbitSteps, which: Mask) -> tuple[Jump, ...]:
    at = np.flatnonzero(which)
    rows = np.vstack([steps.time[at], steps.time[at + 1], steps.size[:, at]])
    return tuple(Jump(*row) for row in rows.T.tolist())
