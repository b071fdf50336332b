"""`sighting.many` for large arrays that broadcast, such as lines of time against pixels of look.

What depends on the time alone is worked out once for each time. Vectors have their components on
the first axis.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import erfa
import numpy as np

from dprep import rotations
from dprep.orbit import sighting
from dprep.orbit.frames import SPIN
from dprep.orbit.iers import IersTable
from dprep.orbit.motion import EARTH_RADIUS
from dprep.orbit.sighting import LIGHT, POLAR_RADIUS, STRETCH
from dprep.records import Floats, product_on_one_core

_ECCENTRICITY_SQUARED = 1 - STRETCH**-2
_BRIEF_SECONDS = 60.0  # over which all but the Earth's spin is a straight line, to 0.03 mm
_MANY = 1000  # points, for which a way with more steps but less work for each is quicker

Turn = Callable[[Floats], Floats]


class Rays(NamedTuple):
    """Lines of sight, on axes that are the Earth's but for a turn about its own."""

    origin: Floats
    way: Floats
    eastwards: Floats | float  # radians, to add to a longitude on those axes


def rays(
    tai93: Floats, state: tuple[Floats, Floats, Floats], look: Floats, table: IersTable
) -> Rays:
    """`state` is position, velocity and quaternion, each with the shape of the times, and `look`
    is of unit length."""
    position, velocity, quaternion = state
    if tai93.size >= math.prod(np.broadcast_shapes(tai93.shape, look.shape[1:])):
        is_brief = tai93.size >= _MANY and np.ptp(tai93) <= _BRIEF_SECONDS
        turned, eastwards = (_to_halted_earth if is_brief else _to_earth)(tai93, table)
        way = rotations.rotate(quaternion, look)
        way -= velocity * (1 / LIGHT)
        return Rays(turned(position), turned(way), eastwards)
    # Each time has many looks, so it is the body's axes that are turned.
    turned, eastwards = _to_earth(tai93, table)
    axes = turned(
        rotations.rotate(quaternion[:, None], np.eye(3).reshape(3, 3, *(1,) * tai93.ndim))
    )
    way = turned(velocity / -LIGHT)
    for axis in range(3):
        way = way + axes[:, axis] * look[axis]
    return Rays(turned(position), way, eastwards)


def _matrices(tai93: Floats, table: IersTable) -> Floats:
    """(3, 3, ...) from J2000 to the Earth's axes."""
    matrices = sighting.to_stretched(tai93.ravel(), table).reshape(3, 3, *tai93.shape)
    matrices[2] /= STRETCH
    return matrices


def _to_earth(tai93: Floats, table: IersTable) -> tuple[Turn, Floats | float]:
    return partial(np.einsum, "ij...,j...->i...", _matrices(tai93, table)), 0.0


def _to_halted_earth(tai93: Floats, table: IersTable) -> tuple[Turn, Floats | float]:
    """To an Earth that has spun as far as the last time at all of them. The ellipsoid is the same
    however far it has spun, so only longitudes change, and no time needs a matrix of its own."""
    last = tai93.max()
    seconds_early = last - tai93
    longest = max(seconds_early.max(), 1.0)
    at_first, at_last = np.moveaxis(_matrices(np.array([last - longest, last]), table), 2, 0)
    change = (erfa.rz(SPIN * longest, at_first) - at_last) / longest
    both = np.vstack([at_last, change])

    def turned(vectors: Floats) -> Floats:
        products = product_on_one_core(both, vectors.reshape(3, -1)).reshape(2, *vectors.shape)
        found: Floats = products[0]
        products[1] *= seconds_early
        found += products[1]
        return found

    return turned, seconds_early * SPIN


def meet(rays: Rays, height: Floats | None, out: Floats) -> None:
    """Fill in latitude, longitude, range, zenith and azimuth. A range of NaN or less is a miss."""
    origin, way, eastwards = rays
    along = _distance(origin, way, 0.0 if height is None else height)
    point = origin + along * way
    if height is None:
        point[2] *= STRETCH**2  # which makes it the normal there
    else:
        # A surface of one height is not quite an ellipsoid, so one step along the ray mends that.
        up = _normal(point, height)
        up /= np.sqrt(_dot(up, up))
        reached = _dot(up, point) - EARTH_RADIUS * np.sqrt(1 - _ECCENTRICITY_SQUARED * up[2] ** 2)
        along -= (reached - height) / _dot(up, way)
        point = _normal(origin + along * way, height)
    x, y, z = point
    dx, dy, dz = way
    level_squared = x * x + y * y
    level = np.sqrt(level_squared)
    outwards = x * dx + y * dy
    east = (y * dx - x * dy) * np.sqrt(level_squared + z * z)
    north = z * outwards - level_squared * dz

    latitude, longitude, reach, zenith, azimuth = out
    np.multiply(along, np.sqrt(_dot(way, way)), out=reach)
    np.arctan(z / level, out=latitude)
    _angle_of(y, x, longitude)
    longitude += reach * (SPIN / LIGHT)  # the light left when the Earth had not turned so far
    longitude += eastwards
    np.subtract(longitude, math.tau, out=longitude, where=longitude > math.pi)
    _angle_of(np.sqrt(east * east + north * north), -(outwards + z * dz) * level, zenith)
    _angle_of(east, north, azimuth)


def _angle_of(y: Floats, x: Floats, out: Floats) -> None:
    """`np.arctan2`, which on many points takes twice as long as `np.arctan`."""
    if out.size < _MANY:
        np.arctan2(y, x, out=out)
        return
    np.arctan(y / x, out=out)
    if not x.min() > 0:
        np.add(out, np.copysign(math.pi, y), out=out, where=x < 0)
        np.arctan2(y, x, out=out, where=x == 0)


def _dot(a: Floats, b: Floats) -> Floats:
    product: Floats = np.einsum("i...,i...->...", a, b)
    return product


def _distance(origin: Floats, way: Floats, height: Floats | float) -> Floats:
    """To the ellipsoid whose axes are longer by `height`, in lengths of `way`."""
    radius = EARTH_RADIUS + height
    stretch = (radius / (POLAR_RADIUS + height)) ** 2

    def product(a: Floats, b: Floats) -> Floats:
        found: Floats = a[0] * b[0] + a[1] * b[1] + a[2] * stretch * b[2]
        return found

    a = product(way, way)
    half_b = product(origin, way)
    c = product(origin, origin) - radius * radius
    distance: Floats = (half_b + np.sqrt(half_b * half_b - a * c)) / -a
    return distance


def _normal(point: Floats, about: Floats) -> Floats:
    """Of any length, at points whose height is `about` that: one step of the usual iteration."""
    x, y, z = point
    level_squared = x * x + y * y
    raised = z * ((EARTH_RADIUS + about) / (POLAR_RADIUS + about)) ** 2
    sine_squared = raised * raised / (level_squared + raised * raised)
    curvature = EARTH_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * sine_squared)
    raised = z / (1 - _ECCENTRICITY_SQUARED * curvature / (curvature + about))
    return np.array([x, y, raised])
