"""The residual of each step from one state to the next, and which of them are jumps.

Sizes and limits have two rows: metres of position, and m/s of velocity.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dprep import rotations
from dprep.orbit import motion
from dprep.records import Floats, Integers, Mask, magnitude

FLOORS = np.array([1.0, 0.0015])
LONGEST_COAST_SECONDS = 1500.0  # over a longer gap the states on either side say nothing
PLAIN_STEP_SECONDS = 1.6  # a longer step is a coast, and is allowed a coast's error
_NOISIEST = np.array([20.0, 0.05])  # a residual over this is never noise, however common
_THRUST_STEPS = 21
_LEAST_THRUST, _MOST_THRUST = 5e-4, 0.5  # m/s^2


def sizes(residuals: Floats) -> Floats:
    vectors = residuals.reshape(2, 3, -1)
    lengths: Floats = np.sqrt(np.einsum("qin,qin->qn", vectors, vectors))
    return lengths


def allowance(seconds: Floats) -> Floats:
    """What a coast may miss by, for want of the finer terms of the Earth's gravity."""
    t = np.where(seconds > PLAIN_STEP_SECONDS, seconds, 0)
    return np.array([0.04 * t + 0.0002 * t * t, 0.0005 * t])


def noise_limits(size: Floats, capped: bool = True) -> Floats:
    """Six times the median residual of one input."""
    limits = FLOORS.copy()
    for row, values in enumerate(size[:, :: max(size.shape[1] // 1000, 1)]):
        usual = values[values < _NOISIEST[row]] if capped else values
        if len(usual) > max(len(values) // 10, 2):
            limits[row] = max(
                6 * np.partition(usual, len(usual) // 2)[len(usual) // 2], FLOORS[row]
            )
    return np.minimum(limits, _NOISIEST) if capped else limits


@dataclass(frozen=True)
class Steps:
    """Step k leads from record k to record k + 1."""

    time: Floats
    states: Floats
    axis: Floats
    seconds: Floats
    residual: Floats  # with thrust taken out
    thrust: Floats  # m/s^2
    size: Floats
    noise: Floats  # the limit of each step, before a coast's allowance
    over: Mask  # for position and for velocity: is the step a jump?

    @classmethod
    def of(cls, time: Floats, states: Floats, axis: Floats, noise: Floats) -> Self:
        """`noise` has the limits of each record."""
        seconds, noise = np.diff(time), np.maximum(noise[:, :-1], noise[:, 1:])
        residual = motion.residuals(time, states, axis, LONGEST_COAST_SECONDS)
        limit, size = noise + allowance(seconds), sizes(residual)
        thrust = np.zeros((3, len(seconds)))
        pushed = np.flatnonzero(size[1] > limit[1])
        if (pushed[6:] - pushed[:-6] < _THRUST_STEPS).any():
            thrust = _thrust(residual[3:] / seconds) * (seconds <= LONGEST_COAST_SECONDS)
            residual[3:] -= thrust * seconds
            residual[:3] -= thrust * (seconds > motion.LONGEST_SHORT_STEP) * seconds**2 / 2
            size = sizes(residual)
        return cls(time, states, axis, seconds, residual, thrust, size, noise, size > limit)

    @cached_property
    def jumps(self) -> Integers:
        return np.flatnonzero(self.over[0] | self.over[1])

    @cached_property
    def breaks(self) -> Integers:
        """Jumps larger than any navigation update, or than any burn within the step."""
        at = self.jumps
        t = np.where(self.seconds[at] > PLAIN_STEP_SECONDS, self.seconds[at], 0)
        growth = 1 + 2 * t / LONGEST_COAST_SECONDS  # of a disturbance, along an orbit
        largest = np.array([(1100 + 5.5 * t) * growth, 5.5 * growth + 0.002 * t]) + allowance(t)
        return np.compress((self.size[:, at] > largest).any(axis=0), at)

    def on_orbit_axes(self, at: Integers) -> Floats:
        """Those residuals as radial, along-track and cross-track components."""
        position, velocity = self.states[:3, at], self.states[3:, at]
        up, normal = rotations.unit(position), rotations.unit(rotations.cross(position, velocity))
        axes = np.array([up, rotations.cross(normal, up), normal])
        vectors = self.residual[:, at].reshape(2, 3, -1)
        turned: Floats = np.einsum("ain,qin->qan", axes, vectors).reshape(6, -1)
        return turned


def _thrust(acceleration: Floats) -> Floats:
    from scipy.ndimage import median_filter

    # Or beside a long fault the median would be pushed up to whatever spike is near.
    possible = acceleration * (magnitude(acceleration.T) <= 2 * _MOST_THRUST)
    thrust = np.array([median_filter(row, _THRUST_STEPS, mode="mirror") for row in possible])
    size = magnitude(thrust.T)
    steady: Floats = thrust * ((size > _LEAST_THRUST) & (size <= _MOST_THRUST))
    return steady
