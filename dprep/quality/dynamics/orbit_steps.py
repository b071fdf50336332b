"""The law of an orbit: the residual of each step from one state to the next, and its limit.

Sizes and limits have two rows: metres of position, and m/s of velocity.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from dprep.orbit import motion
from dprep.quality.dynamics import excursions, noise
from dprep.quality.dynamics.excursions import (
    LEFT_AFTER_COAST,
    LEFT_WHEN_CANCELLED,
    LONGEST_COAST_SECONDS,
    MOST_LIMIT,
    Runs,
)
from dprep.records import Floats, Integers, Mask, magnitude

POSITION, VELOCITY = 0, 1  # the rows of sizes and limits
ROUNDING = np.array([1.0, 0.0015])  # the worst step of states that are held as 32-bit floats
_LEAST_BREAK_METRES = 100.0  # no navigation by GPS that we have seen jumps by a thirtieth of this
_WILD_METRES = 1100.0  # no navigation at all is this far out
_HEAVY_TAILS = 9.0  # deviations of scatter: the worst steps of a real navigation that is quiet
_PLAIN_STEP_SECONDS = 1.6  # a longer step is a coast, and is allowed a coast's error
_THRUST_STEPS = 21  # so that ten bad steps cannot pass for thrust
_LEAST_THRUST = 1.5e-3  # m/s^2: five times the pull of the terms of gravity that we leave out
_SMALL_UPDATE = 6.0  # tolerances
_LEFT_WHEN_EXACT = 0.01  # of a jump
_CHANCE_SECONDS = 600.0  # two small updates this far apart may well cancel by chance
_LONGEST_WITNESS_SECONDS = 10_800.0  # a coast so long still tells of a jump of over 24 km


def sizes(residuals: Floats) -> Floats:
    vectors = residuals.reshape(2, 3, -1)
    lengths: Floats = np.sqrt(np.einsum("qin,qin->qn", vectors, vectors))
    return lengths


def either(rows: Mask) -> Mask:
    found: Mask = rows[0] | rows[1]
    return found


def allowance(seconds: Floats) -> Floats:
    """What a coast may miss by: gravity beyond J2 pulls by up to 0.4 mm/s^2, and the velocity
    that it starts from may be 4 cm/s from the rate of the positions."""
    t = np.where(seconds > _PLAIN_STEP_SECONDS, seconds, 0)
    return np.array([0.04 * t + 0.0002 * t * t, 0.0005 * t])


@dataclass(frozen=True)
class Orbit:
    """Delivered states, with a column for each record."""

    time: Floats
    states: Floats  # (6, n): position and velocity
    tolerance: Floats  # (2, n)
    update_tolerance: Floats  # (2, n)
    noise: Floats  # (6, n): the most that it adds to a step, on each of the orbit's axes
    sources: Integers  # where this changes, as from EDOS to FDD, some offset is expected

    def take(self, which: Integers) -> "Orbit":
        return Orbit(*(getattr(self, one.name).take(which, axis=-1) for one in fields(self)))


def noise_limits(
    time: Floats, states: Floats, tolerance: Floats, inputs: Integers, sources: Integers
) -> Floats:
    """For `Orbit.noise`. `inputs` says which input each record is from."""
    if len(time) < 3:
        return np.repeat(tolerance, 3, axis=0)
    scatter = noise.orbit_scatter(time, states)
    limits = np.empty(states.shape)
    for row, most in ((POSITION, noise.MOST_OF_POSITION), (VELOCITY, noise.MOST_OF_VELOCITY)):
        axes = slice(3 * row, 3 * row + 3)
        found = noise.deviations(scatter[axes], inputs, sources, tolerance[row].min() / 2)
        with_tails = np.minimum(_HEAVY_TAILS * found.usual, MOST_LIMIT * tolerance[row])
        can_judge = (found.usual <= noise.ORBIT_GAIN * most * tolerance[row]).all(axis=0)
        measured = np.maximum(with_tails, noise.DEVIATIONS * found.local * can_judge)
        limits[axes] = np.maximum(measured, np.minimum(ROUNDING[row], tolerance[row]))
    return limits


def _coast_residuals(orbit: Orbit, axis: Floats) -> Floats:
    """(6, steps): by how much each state misses a coast from the one before."""
    seconds = np.diff(orbit.time)
    residual = motion.residuals(orbit.time, orbit.states, axis, LONGEST_COAST_SECONDS)
    # In a long step, take any burn to lie half way, and allow for how far it then moves.
    is_long = seconds > motion.LONGEST_SHORT_STEP
    residual[:3] -= residual[3:] * (is_long * seconds / 2)
    return residual


def _lasting_thrust(
    velocity_residual: Floats, seconds: Floats, noise_of_velocity: Floats
) -> Floats:
    """(3, steps) in m/s^2, by a running median; zero where it is too weak to tell from noise."""
    least_change = np.maximum(_LEAST_THRUST * seconds, noise_of_velocity / 3)
    thrust = np.zeros((3, len(seconds)))
    # The median is slow, and can find nothing unless some steps near together are pushed.
    pushed = np.flatnonzero(magnitude(velocity_residual.T) > least_change)
    some = _THRUST_STEPS // 4
    if not (pushed[some:] - pushed[:-some] < _THRUST_STEPS).any():
        return thrust
    from scipy.ndimage import median_filter

    for row, change in enumerate(velocity_residual):
        thrust[row] = median_filter(change / seconds, _THRUST_STEPS, mode="mirror")
    thrust *= magnitude(thrust.T) * seconds > least_change
    thrust *= seconds <= LONGEST_COAST_SECONDS
    return thrust


def _limits(residual: Floats, states: Floats, noise_on_axes: Floats, tolerance: Floats) -> Floats:
    """(2, steps): what noise may add to each residual, in that residual's own direction."""
    on_axes = np.maximum(noise_on_axes, excursions.LEAST_LIMIT * tolerance[:, None])
    if (on_axes == on_axes[:, :1]).all():
        return on_axes[:, 0].copy()
    residuals = motion.on_orbit_axes(residual, states[:, 1:]).reshape(2, 3, -1)
    return np.array(list(map(noise.limit_along, residuals, on_axes)))


def _allowed_for_gaps(seconds: Floats, step_noise: Floats, tolerance: Floats) -> Floats:
    """(2, steps): zero for a plain step, and infinite for one too long to coast."""
    is_gap = seconds > _PLAIN_STEP_SECONDS
    # A navigation corrects itself in bursts, and over a longer step those add up.
    allowed = allowance(seconds) + 2 * step_noise * is_gap
    beyond_tolerance = np.maximum(step_noise[VELOCITY] - tolerance[VELOCITY], 0)
    allowed[POSITION] += beyond_tolerance * seconds * is_gap / 2
    allowed[:, seconds > LONGEST_COAST_SECONDS] = np.inf
    return allowed


def _of_either_end(values: Floats) -> Floats:
    """For each step, the larger value of its two records."""
    return np.maximum(values[:, :-1], values[:, 1:])


def steps_of(orbit: Orbit, largest_burn: float) -> "OrbitSteps":
    """`largest_burn` is in m/s."""
    seconds = np.diff(orbit.time)
    axis = motion.pole(orbit.time[len(orbit.time) // 2])
    tolerance = _of_either_end(orbit.tolerance)
    noise_on_axes = _of_either_end(orbit.noise).reshape(2, 3, -1)
    step_noise = np.sqrt(np.square(noise_on_axes).mean(axis=1))

    residual = _coast_residuals(orbit, axis)
    pushed = magnitude(residual[3:].T)
    thrust = _lasting_thrust(residual[3:], seconds, step_noise[VELOCITY])
    residual[3:] -= thrust * seconds  # it is real motion
    return OrbitSteps(
        time=orbit.time,
        seconds=seconds,
        states=orbit.states,
        axis=axis,
        is_one_source=np.diff(orbit.sources) == 0,
        tolerance=tolerance,
        update_tolerance=orbit.update_tolerance,
        largest_burn=largest_burn,
        noise=step_noise,
        pushed=pushed,
        thrust=thrust,
        residual=residual,
        size=sizes(residual),
        limit=_limits(residual, orbit.states, noise_on_axes, tolerance),
        allowed=_allowed_for_gaps(seconds, step_noise, tolerance),
    )


@dataclass(frozen=True)
class OrbitSteps:
    """What the law makes of each step. See `excursions.Steps`.

    Sizes and limits are (2, steps), in metres and m/s.
    """

    time: Floats  # of the records, as are `states` and `update_tolerance`
    seconds: Floats
    states: Floats
    axis: Floats  # the Earth's
    is_one_source: Mask
    tolerance: Floats
    update_tolerance: Floats
    largest_burn: float
    noise: Floats
    pushed: Floats  # m/s, before any thrust is allowed for
    thrust: Floats  # (3, steps)
    residual: Floats  # (6, steps), less the thrust
    size: Floats  # of that
    limit: Floats  # for noise
    allowed: Floats  # beside that, for a gap

    @cached_property
    def over(self) -> Mask:
        """(2, steps): whether each size is beyond all that is allowed for."""
        is_over: Mask = self.size > self._whole_limit
        return is_over

    @cached_property
    def jumps(self) -> Mask:
        """A navigation that makes routine updates makes small ones by the dozen. Those are none."""
        smallest = np.minimum(self.update_tolerance[:, 1:], _SMALL_UPDATE * self.tolerance)
        return either(self.over & (self.size > smallest))

    @cached_property
    def is_routine_update(self) -> Mask:
        is_small = self.size <= self.update_tolerance[:, 1:]
        is_update: Mask = is_small[POSITION] & is_small[VELOCITY]
        return is_update

    @cached_property
    def is_burning(self) -> Mask:
        burns: Mask = self._is_thrust | (self.over[VELOCITY] & ~self.is_routine_update)
        return burns

    @cached_property
    def breaks(self) -> Mask:
        """The jumps that no update of the navigation, and no burn, could make."""
        return self._beyond(self._break_metres)

    @cached_property
    def wild(self) -> Mask:
        return self._beyond(np.maximum(self._break_metres, _WILD_METRES))

    @cached_property
    def blind(self) -> Mask:
        """Where a fault could begin or end unseen: in a gap, or as thrust starts."""
        is_pushed = self._is_thrust | (self.pushed > self.noise[VELOCITY])
        push_starts = is_pushed & ~np.r_[False, is_pushed[:-1]]
        is_blind: Mask = (self.allowed[POSITION] > 0) | push_starts
        return is_blind

    @cached_property
    def _is_thrust(self) -> Mask:
        return magnitude(self.thrust.T) > 0

    @cached_property
    def _whole_limit(self) -> Floats:
        limit = self.limit + self.allowed
        limit[POSITION] += self.pushed * self.seconds / 2  # a burn may lie at either end
        return limit

    @cached_property
    def _break_metres(self) -> Floats:
        routine_metres = _of_either_end(self.update_tolerance)[POSITION]
        metres: Floats = np.maximum(2 * routine_metres, _LEAST_BREAK_METRES)
        return metres

    @cached_property
    def _on_orbit_axes(self) -> Floats:
        """The residuals as radial, along-track and cross-track components."""
        return motion.on_orbit_axes(self.residual, self.states[:, 1:])

    def _beyond(self, metres: Floats) -> Mask:
        """The jumps that are larger than an update of so many `metres`, or than a burn.

        In a long gap either has had time to grow, as any change of orbit does.
        """
        growth = 1 + 2 * self.seconds / LONGEST_COAST_SECONDS
        is_gap = self.seconds > _PLAIN_STEP_SECONDS
        of_position = metres * growth + self._whole_limit[POSITION] * is_gap
        largest = np.array([of_position, self.largest_burn * growth])
        return either(self.over & (self.size > largest))

    def clashes(self) -> Runs:
        """Two jumps in a row. They are real only if they go the same way.

        Velocity does that in a burn. Position does when a routine update was interpolated across.
        """
        runs = []
        for row in (POSITION, VELOCITY):
            if pairs := excursions.successive(self.over[row]):
                first, second = np.array(pairs).T
                is_fault = self._turns_back(row, first, second)
                if row == POSITION:
                    is_fault |= ~(self.is_routine_update[first] & self.is_routine_update[second])
                runs += [run for run, faulty in zip(pairs, is_fault, strict=True) if faulty]
        return runs

    def _turns_back(self, row: int, first: Integers, second: Integers) -> Mask:
        residual = self.residual[3 * row : 3 * row + 3]
        net = magnitude((residual[:, first] + residual[:, second]).T)
        detour = self.size[row, first] + self.size[row, second] - net
        limit = self.limit[row, first] + self.allowed[row, first] + self.allowed[row, second]
        turns: Mask = detour > limit
        return turns

    def exceeds_noise(self, size: Floats) -> Mask:
        """In a gap, a burn counts as soon as a repair across it would be out of tolerance."""
        allowed = self.noise + self.allowed
        allowed[VELOCITY] = np.minimum(allowed[VELOCITY], self.limit[VELOCITY])
        return either(size > allowed)

    def could_hide(self, jump: int) -> Mask:
        shows = either(self.allowed + self.limit < self.size[:, [jump]])
        hides: Mask = ~shows & (self.allowed[POSITION] > 0)
        return hides

    def comes_back(self, first: Integers, last: Integers) -> Mask:
        """For each pair of steps: whether the records between them are a fault."""
        ends = np.array([first, last])
        # (2, pairs): the smaller jump of the two ends, and whether every end that jumps shows it.
        jump = np.where(self.over[:, ends], self.size[:, ends], np.inf).min(axis=1)
        is_shown = (self.over[:, ends] | ~self.jumps[ends]).all(axis=1)

        # An offset may be fixed in space, or turn with the orbit as a wrong time does.
        left_in_space = self._left_over(self.residual, first, last)
        left_on_orbit_axes = self._left_over(self._on_orbit_axes, first, last)
        left = np.minimum(left_in_space, left_on_orbit_axes)
        noise = self.noise[:, ends].max(axis=1)
        of_coast = np.where(self.breaks, self.allowed, 0)[:, ends].sum(axis=1)  # of one in a gap
        of_coast = np.minimum(of_coast, LEFT_AFTER_COAST * jump)
        cancels = left < noise + of_coast + LEFT_WHEN_CANCELLED * jump
        returns = is_shown & (cancels | self._sides_meet(first, last, jump))
        returns &= ~self._may_be_two_updates(first, last, left, noise)

        is_beyond_chance = jump[POSITION] > self._jump_by_chance(first, last)
        wrong_position = returns[POSITION] & is_beyond_chance
        turns_with_orbit = left_on_orbit_axes[VELOCITY] < left_in_space[VELOCITY]
        wrong_velocity = returns[VELOCITY] & ~self._are_two_burns(first, last, turns_with_orbit)

        is_expected = (~self.is_one_source[ends] & ~self.wild[ends]).any(axis=0)
        is_fault: Mask = (wrong_position | wrong_velocity) & ~is_expected
        return is_fault

    def _may_be_two_updates(
        self, first: Integers, last: Integers, left: Floats, noise: Floats
    ) -> Mask:
        """Routine updates often all but cancel. A fault of their size must come back exactly, and
        must be short unless it jumps at both ends and the flight shows next to no updates."""
        ends = np.array([first, last])
        is_update = self.is_routine_update[ends] | ~self.jumps[ends]
        is_exact = (left < noise + _LEFT_WHEN_EXACT * self.size[:, first]).all(axis=0)
        is_short = last - first <= excursions.FEW_RECORDS
        has_few_updates = np.count_nonzero(either(self.over)) <= excursions.FEW_JUMPS
        jumps_at_both_ends = self.jumps[ends].all(axis=0)
        stands_out = is_exact & (is_short | (has_few_updates & jumps_at_both_ends))
        may_be: Mask = is_update.all(axis=0) & ~stands_out
        return may_be

    def _left_over(self, residual: Floats, first: Integers, last: Integers) -> Floats:
        """(2, pairs): what is left of position and of velocity when the two steps are added."""
        parts = residual[:3], residual[3:]
        return np.array([excursions.left_over(part, self.jumps, first, last) for part in parts])

    def _jump_by_chance(self, first: Integers, last: Integers) -> Floats:
        """The largest updates that may well cancel by chance. It grows as they lie apart."""
        seconds = self.time[last + 1] - self.time[first]
        limits = np.minimum(seconds / _CHANCE_SECONDS, MOST_LIMIT)
        metres: Floats = limits * self.limit[POSITION, first]
        return metres

    def _sides_meet(self, first: Integers, last: Integers, jump: Floats) -> Mask:
        """Whether the record before a run, coasted forward, meets the record after it.

        That tells something only of a jump that is not lost in the coast's own error.
        """
        seconds = self.time[last + 1] - self.time[first]
        allowed = allowance(seconds)
        is_long = seconds > LONGEST_COAST_SECONDS
        is_telling = np.isfinite(jump) & (jump > np.where(is_long, 1, LEFT_AFTER_COAST) * allowed)
        # Over a long run the sides would meet too if the fault had ended at a step within it.
        ends_so_far = np.cumsum(self.breaks | (self.jumps & self.blind))
        may_end_sooner = ends_so_far[last - 1] > ends_so_far[first]
        is_too_long = (seconds > _LONGEST_WITNESS_SECONDS) | (is_long & may_end_sooner)
        at = np.flatnonzero(is_telling.any(axis=0) & ~is_too_long)
        before = self.states[:, first[at]]
        after = self.states[:, last[at] + 1]
        miss = sizes(motion.misses(seconds[at], before, after, self.axis))
        is_near = (miss <= allowed[:, at] + self.limit[:, first[at]]).all(axis=0)
        meet = np.zeros(jump.shape, bool)
        meet[:, at] = is_near & is_telling[:, at] & (miss < LEFT_AFTER_COAST * jump[:, at])
        return meet

    def _are_two_burns(self, first: Integers, last: Integers, turns_with_orbit: Mask) -> Mask:
        """Two opposite burns move the positions between them, and a wrong velocity does not."""
        seconds = self.time[last] - self.time[first + 1]
        evidence = []  # metres by which a burn explains the positions better than a fault does
        for residual in (self.residual, self._on_orbit_axes):
            total = np.cumsum(residual[:3], axis=1)
            miss_if_burn = total[:, last - 1] - total[:, first]
            miss_if_fault = miss_if_burn + residual[3:, first] * seconds
            evidence.append(magnitude(miss_if_fault.T) - magnitude(miss_if_burn.T))
        metres = np.where(turns_with_orbit, evidence[1], evidence[0])
        are_burns: Mask = metres > MOST_LIMIT * self.tolerance[POSITION, first]
        return are_burns
