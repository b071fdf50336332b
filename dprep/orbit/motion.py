"""The laws of motion: two-body and J2 gravity, and coasting under it.

A state is six rows, position and then velocity, with a column for each record.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from dprep import rotations, timescale
from dprep.orbit import frames
from dprep.records import Floats, Records

GM = 3.986004415e14  # m^3/s^2
EARTH_RADIUS = 6378137.0
J2 = 1.08262668e-3
LONGEST_SHORT_STEP = 10.0  # seconds; up to this a formula stands in for a coast
_DEEPEST = 6e6  # metres; gravity stops growing here, or a nonsensical state would stall a coast


def states_of(records: Records) -> Floats:
    states = np.empty((6, len(records)))
    states[:3] = records["position"].T
    states[3:] = records["velocity"].T
    return states


@lru_cache(maxsize=32)
def _pole_of_day(day: int) -> Floats:
    return np.array(frames.true_of_date(float(day * timescale.DAY))[2])


def pole(tai93: float) -> Floats:
    """The Earth's axis in J2000, near enough for its gravity."""
    return _pole_of_day(int(tai93 // timescale.DAY))


def gravity(position: Floats, axis: Floats) -> Floats:
    inverse = 1 / np.maximum(rotations.dot(position, position), _DEEPEST**2)
    central = -GM * inverse * np.sqrt(inverse)
    height = axis @ position
    oblate = (1.5 * J2 * EARTH_RADIUS**2) * inverse * central
    pull: Floats = position * (central + oblate * (1 - 5 * height * height * inverse))
    pull += axis[:, None] * (2 * oblate * height)
    return pull


def _change_of_one(state: list[float], axis: list[float]) -> list[float]:
    """Its velocity and `gravity`, in plain numbers, which take a tenth of an array's time."""
    x, y, z = state[:3]
    ax, ay, az = axis
    inverse = 1 / max(x * x + y * y + z * z, _DEEPEST**2)
    central = -GM * inverse * math.sqrt(inverse)
    height = ax * x + ay * y + az * z
    oblate = (1.5 * J2 * EARTH_RADIUS**2) * inverse * central
    inwards = central + oblate * (1 - 5 * height * height * inverse)
    polar = 2 * oblate * height
    return [
        *state[3:],
        x * inwards + ax * polar,
        y * inwards + ay * polar,
        z * inwards + az * polar,
    ]


def shifted(states: Floats, seconds: Floats, axis: Floats) -> Floats:
    """The states a second or so away, by a Taylor series."""
    change = gravity(states[:3], axis) * seconds
    return np.vstack([states[:3] + (states[3:] + change / 2) * seconds, states[3:] + change])


def _flight(states: Floats, seconds: Floats, axis: Floats, **options: Any) -> Any:
    """All columns at once, each over its own time, which runs from 0 to 1."""
    from scipy.integrate import solve_ivp

    def change(_: float, flat: Floats) -> Floats:
        if len(flat) == 6:
            return seconds * _change_of_one(flat.tolist(), axis.tolist())
        now = flat.reshape(6, -1)
        return (np.vstack([now[3:], gravity(now[:3], axis)]) * seconds).ravel()

    first = min(100 / max(np.abs(seconds).max(), 1e-9), 1)
    return solve_ivp(
        change, (0, 1), states.ravel(), "DOP853", rtol=1e-10, atol=1e-6, first_step=first, **options
    )


def coast(states: Floats, seconds: Floats, axis: Floats) -> Floats:
    """Where each state is after its own number of seconds, which may be negative."""
    if not states.size or np.abs(seconds).max() <= 2.5:
        return shifted(states, seconds, axis)
    ends: Floats = _flight(states, seconds, axis).y[:, -1].reshape(6, -1)
    return ends


def path(state: Floats, seconds: Floats, axis: Floats) -> Floats:
    """Where one state is after each of `seconds`, which run away from zero in one direction."""
    share = seconds / seconds[-1]
    states: Floats = _flight(state[:, None], seconds[-1:], axis, t_eval=share).y
    return states


def crossings(
    state: Floats, seconds: float, axis: Floats, ascending: bool
) -> tuple[Floats, Floats]:
    """The seconds to each equator crossing of one kind that a coast meets, and its position."""

    def height(_: float, flat: Floats) -> float:
        return float(axis @ flat[:3])

    height.direction = 1 if ascending == (seconds > 0) else -1  # type: ignore[attr-defined]
    flight = _flight(state, np.array([seconds]), axis, events=height)
    return flight.t_events[0] * seconds, flight.y_events[0].reshape(-1, 6)[:, :3]


def misses(seconds: Floats, start: Floats, end: Floats, axis: Floats) -> Floats:
    """By how much each `end` state differs from where its `start` would have coasted to."""
    pulls = gravity(start[:3], axis), gravity(end[:3], axis)
    return _misses(seconds, start, end, *pulls, axis)


def residuals(time: Floats, states: Floats, axis: Floats, longest: float) -> Floats:
    """The miss of each step from one record to the next; zero over more than `longest` seconds."""
    seconds = np.diff(time)
    pull = gravity(states[:3], axis)
    unknown = np.flatnonzero(seconds > longest)
    seconds[unknown] = 0
    found = _misses(seconds, states[:, :-1], states[:, 1:], pull[:, :-1], pull[:, 1:], axis)
    found[:, unknown] = 0
    return found


def _misses(
    seconds: Floats, start: Floats, end: Floats, before: Floats, after: Floats, axis: Floats
) -> Floats:
    # The trapezium rule, with its next term for the curve of the orbit.
    miss = end - start
    curve = seconds * seconds / 12
    miss[:3] -= (start[3:] + end[3:]) * (seconds / 2) - (after - before) * curve
    miss[3:] -= (before + after) * (seconds / 2 * (1 + 1.1e-6 * curve))
    far = np.flatnonzero(seconds > LONGEST_SHORT_STEP)
    if far.size:
        miss[:, far] = end[:, far] - coast(start[:, far], seconds[far], axis)
    return miss


def orbit_normal(states: Floats) -> Floats:
    """(3, n): unit vectors across the track."""
    return rotations.unit(rotations.cross(states[:3], states[3:]))


def on_orbit_axes(changes: Floats, states: Floats) -> Floats:
    """(6, n): changes of position and velocity, as radial, along-track and cross-track parts."""
    up = rotations.unit(states[:3])
    normal = orbit_normal(states)
    axes = up, rotations.cross(normal, up), normal
    parts = changes[:3], changes[3:]
    return np.array([rotations.dot(axis, part) for part in parts for axis in axes])
