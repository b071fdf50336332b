"""Osculating Keplerian elements (paper 1.3.4.2)."""

from typing import NamedTuple

import numpy as np

from dprep.orbit.frames import wrapped
from dprep.orbit.motion import GM
from dprep.records import Floats, Records
from dprep.rotations import cross, dot, unit

AVERAGED = 5


class Elements(NamedTuple):
    """In the order of the granule header; metres and radians."""

    semi_major_axis: float
    eccentricity: float
    inclination: float
    node: float
    perigee: float
    mean_anomaly: float
    epoch_tai93: float


def osculating(position: Floats, velocity: Floats) -> tuple[Floats, Floats]:
    """The six elements, by rows, and the argument of latitude. NaN for an orbit not closed."""
    r = position.T
    v = velocity.T
    with np.errstate(all="ignore"):
        radius = np.sqrt(dot(r, r))
        normal = unit(cross(r, v))
        a = 1 / (2 / radius - dot(v, v) / GM)
        e_cos = 1 - radius / a
        e_sin = dot(r, v) / np.sqrt(GM * a)
        e, eccentric = np.hypot(e_cos, e_sin), np.arctan2(e_sin, e_cos)
        true = np.arctan2(np.sqrt(1 - e * e) * e_sin, e_cos - e * e)
        latitude = np.arctan2(r[2], r[1] * normal[0] - r[0] * normal[1])
        node = np.arctan2(normal[0], -normal[1])
        inclination = np.arccos(normal[2])
    return np.array([a, e, inclination, node, latitude - true, eccentric - e_sin]), latitude


def averaged(good: Records) -> Elements | None:
    """The mean of the elements of the first five records, at the time of the first."""
    first = good[:AVERAGED]
    sets, _ = osculating(first["position"], first["velocity"])
    closed = np.isfinite(sets).all(axis=0)
    if not closed.any():
        return None
    sets = sets[:, closed]
    time = first["time"][closed]
    sets[5] -= np.sqrt(GM / sets[0] ** 3) * (time - time[0])
    # Perigee is ill defined on a near-circular orbit, but its sum with the anomaly is not.
    sets[5] += sets[4]
    sets[2:] = sets[2:, :1] + wrapped(sets[2:] - sets[2:, :1])
    a, e, inclination, node, perigee, latitude = sets.mean(axis=1).tolist()
    turn = 2 * np.pi
    angles = node % turn, perigee % turn, (latitude - perigee) % turn
    return Elements(a, e, inclination, *angles, float(time[0]))
