"""The law of an orbit: the residual of each step from one state to the next, and its limit.

Sizes and limits have two rows: metres of position, and m/s of velocity.
"""

from functools import cached_property

import numpy as np

from dprep import rotations
from dprep.orbit import motion
from dprep.quality import excursions
from dprep.quality.excursions import CLOSELY, LONGEST_COAST_SECONDS, MOST_LIMIT, MOSTLY, Runs
from dprep.records import Floats, Integers, Mask, magnitude

ROUNDING = np.array([1.0, 0.0015])  # the worst step of states that are held as 32-bit floats
LARGEST_UPDATE_METRES = 1100.0  # a navigation that is a kilometre out is still of use
_PLAIN_STEP_SECONDS = 1.6  # a longer step is a coast, and is allowed a coast's error
_THRUST_STEPS = 21  # so that ten bad steps cannot pass for thrust
_LEAST_THRUST = 1.5e-3  # m/s^2: five times the pull of the terms of gravity that we leave out
_CHANCE_SECONDS = 600.0  # two small updates this far apart may well cancel by chance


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


class OrbitSteps:
    """See `excursions.Steps`. `tolerance` has a column for each record, and `inputs` says which
    input each is from. Where `sources` changes, as from EDOS to FDD, some offset is expected."""

    def __init__(
        self,
        time: Floats,
        states: Floats,
        tolerance: Floats,
        inputs: Integers,
        sources: Integers,
        largest_burn: float,
    ) -> None:
        self.time, self._states, self._axis = time, states, motion.pole(time[len(time) // 2])
        self.seconds = seconds = np.diff(time)
        self.tolerance = np.maximum(tolerance[:, :-1], tolerance[:, 1:])
        self._one_source = np.diff(sources) == 0
        self.residual = residual = motion.residuals(time, states, self._axis, LONGEST_COAST_SECONDS)
        is_coast = seconds > motion.LONGEST_SHORT_STEP
        residual[:3] -= residual[3:] * (is_coast * seconds / 2)  # as if any burn were half way
        self.size = sizes(residual)
        self.pushed = self.size[1].copy()

        self.noise = self._noise(inputs[1:])
        # A navigation corrects itself in bursts, and over a longer step those add up.
        self._allowed = allowance(seconds) + 2 * self.noise * (seconds > _PLAIN_STEP_SECONDS)
        self._allowed[:, seconds > LONGEST_COAST_SECONDS] = np.inf
        self._limit = np.maximum(self.noise, excursions.LEAST_LIMIT * self.tolerance)
        self.thrust = self._thrust()
        self._is_thrust: Mask = magnitude(self.thrust.T) > 0
        if self._is_thrust.any():
            residual[3:] -= self.thrust * seconds
            self.size = sizes(residual)

        limit = self._limit + self._allowed
        limit[0] += self.pushed * seconds / 2  # for a burn at either end of its step
        self.over: Mask = self.size > limit
        self.jumps: Mask = either(self.over)
        self.is_burning: Mask = self._is_thrust | self.over[1]
        # In a long gap an update or a burn has had time to grow, as any change of orbit does.
        growth = 1 + 2 * seconds / LONGEST_COAST_SECONDS
        largest = np.array([LARGEST_UPDATE_METRES * growth + limit[0], largest_burn * growth])
        self.breaks = either(self.over & (self.size > largest))
        self.wild = self.breaks
        is_pushed = self._is_thrust | (self.pushed > self.noise[1])
        self.blind: Mask = (self._allowed[0] > 0) | (is_pushed & ~np.r_[False, is_pushed[:-1]])

    def clashes(self) -> Runs:
        """Position never jumps twice. Velocity does in a burn, but then the same way."""
        runs = excursions.successive(self.over[0])
        if kicks := excursions.successive(self.over[1]):
            a, b = np.array(kicks).T
            net = magnitude((self.residual[3:, a] + self.residual[3:, b]).T)
            detour = self.size[1, a] + self.size[1, b] - net
            back = detour > self._limit[1, a] + self._allowed[1, a] + self._allowed[1, b]
            runs += [run for run, turns_back in zip(kicks, back, strict=True) if turns_back]
        return runs

    def exceeds_noise(self, size: Floats) -> Mask:
        """In a gap, a burn counts as soon as a repair across it would be out of tolerance."""
        allowed = self.noise + self._allowed
        allowed[1] = np.minimum(allowed[1], self._limit[1])
        return either(size > allowed)

    def could_hide(self, jump: int) -> Mask:
        shows = either(self._allowed + self._limit < self.size[:, [jump]])
        hides: Mask = ~shows & (self._allowed[0] > 0)
        return hides

    def comes_back(self, first: Integers, last: Integers) -> Mask:
        seconds = self.time[last + 1] - self.time[first]
        ends = np.array([first, last])
        shown = np.logical_and.reduce(self.over[:, ends] | ~self.jumps[ends], axis=1)
        jump = np.where(self.over[:, ends], self.size[:, ends], np.inf).min(axis=1)
        # An offset may be fixed in space, or turn with the orbit as a wrong time does.
        left = np.array([
            [excursions.left_over(part, self.jumps, first, last) for part in np.split(residual, 2)]
            for residual in (self.residual, self._on_orbit_axes)
        ])  # fmt: skip
        back = left.min(axis=0) < self.noise[:, ends].max(axis=1) + CLOSELY * jump
        back = shown & (back | self._links(first, last, jump))
        worth = np.minimum(seconds / _CHANCE_SECONDS, MOST_LIMIT) * self._limit[0, first]
        of_position = back[0] & (jump[0] > worth)
        of_velocity = back[1] & ~self._is_borne_out(first, last, left[1, 1] < left[0, 1])
        expected = ~self._one_source[ends] & ~self.breaks[ends]
        faults: Mask = (of_position | of_velocity) & ~expected.any(axis=0)
        return faults

    def _links(self, first: Integers, last: Integers, jump: Floats) -> Mask:
        """Whether the record before, coasted forward, meets the record after. That tells
        something only of a jump that is not lost in the coast's own error."""
        seconds = self.time[last + 1] - self.time[first]
        allowed, links = allowance(seconds), np.zeros(jump.shape, bool)
        telling = np.isfinite(jump) & (jump > MOSTLY * allowed)
        at = np.flatnonzero(telling.any(axis=0) & (seconds <= LONGEST_COAST_SECONDS))
        start, end = self._states[:, first[at]], self._states[:, last[at] + 1]
        miss = sizes(motion.misses(seconds[at], start, end, self._axis))
        meets = (miss <= allowed[:, at] + self._limit[:, first[at]]).all(axis=0)
        links[:, at] = meets & telling[:, at] & (miss < MOSTLY * jump[:, at])
        return links

    def _is_borne_out(self, first: Integers, last: Integers, turning: Mask) -> Mask:
        """Two opposite burns move the positions between them, and a wrong velocity does not."""
        found = []
        for residual in (self.residual, self._on_orbit_axes):
            total = np.cumsum(residual[:3], axis=1)
            moved = total[:, last - 1] - total[:, first]
            unmoved = moved + residual[3:, first] * (self.time[last] - self.time[first + 1])
            found.append(magnitude(unmoved.T) - magnitude(moved.T))
        real: Mask = np.where(turning, found[1], found[0]) > MOST_LIMIT * self.tolerance[0, first]
        return real

    @cached_property
    def _on_orbit_axes(self) -> Floats:
        """The residuals as radial, along-track and cross-track components."""
        position, velocity = self._states[:3, 1:], self._states[3:, 1:]
        up, normal = rotations.unit(position), rotations.unit(rotations.cross(position, velocity))
        axes = up, rotations.cross(normal, up), normal
        parts = np.split(self.residual, 2)
        return np.array([rotations.dot(axis, part) for part in parts for axis in axes])

    def _noise(self, inputs: Integers) -> Floats:
        """From the change between residuals, which a steady fault or thrust does not raise."""
        noise = np.empty(self.size.shape)
        scatter = sizes(np.diff(self.residual, prepend=self.residual[:, :1])) / np.sqrt(2)
        edges = [0, *np.flatnonzero(np.diff(inputs)) + 1, len(inputs)]
        for own in map(slice, edges, edges[1:]):
            for row, tolerance in enumerate(self.tolerance[:, own.stop - 1]):
                least = min(ROUNDING[row], tolerance)
                noise[row, own] = max(excursions.noise_of(scatter[row, own], tolerance), least)
        return noise

    def _thrust(self) -> Floats:
        """In m/s^2, by a running median; zero where it is too weak to tell from noise."""
        least = np.maximum(
            _LEAST_THRUST * self.seconds, self.noise[1] / excursions.NOISE_MEDIANS * 2
        )
        thrust, half = np.zeros((3, len(least))), _THRUST_STEPS // 2
        pushed = np.flatnonzero(self.pushed > least)
        if (pushed[half // 2 :] - pushed[: -(half // 2)] < _THRUST_STEPS).any():
            from scipy.ndimage import median_filter

            for row, change in enumerate(self.residual[3:]):
                thrust[row] = median_filter(change / self.seconds, _THRUST_STEPS, mode="mirror")
            thrust *= magnitude(thrust.T) * self.seconds > least
            thrust *= self.seconds <= LONGEST_COAST_SECONDS
        return thrust
