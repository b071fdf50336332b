"""`sighting.many` for large arrays that broadcast, such as lines of time against pixels of look.

What depends on the time alone is worked out once for each time. Vectors have their components on
the first axis.
"""

import math

import numpy as np

from dprep import rotations
from dprep.orbit import sighting
from dprep.orbit.frames import SPIN
from dprep.orbit.iers import IersTable
from dprep.orbit.motion import EARTH_RADIUS
from dprep.orbit.sighting import LIGHT, POLAR_RADIUS, STRETCH
from dprep.records import Floats

_ECCENTRICITY_SQUARED = 1 - STRETCH**-2


def rays(
    tai93: Floats, state: tuple[Floats, Floats, Floats], look: Floats, table: IersTable
) -> tuple[Floats, Floats]:
    """Origins and directions on the Earth's axes. `state` is position, velocity and quaternion,
    each with the shape of the times, and `look` is of unit length."""
    position, velocity, quaternion = state
    matrix = sighting.to_stretched(tai93.ravel(), table).reshape(3, 3, *tai93.shape)
    matrix[2] /= STRETCH

    def turned(vectors: Floats) -> Floats:
        found: Floats = np.einsum("ij...,j...->i...", matrix, vectors)
        return found

    if tai93.size >= math.prod(np.broadcast_shapes(tai93.shape, look.shape[1:])):
        return turned(position), turned(rotations.rotate(quaternion, look) - velocity / LIGHT)
    # Each time has many looks, so it is the body's axes that are turned.
    way = turned(velocity / -LIGHT)
    for axis, along in zip(np.eye(3), look, strict=True):
        axis = axis.reshape(3, *(1,) * tai93.ndim)
        way = way + turned(rotations.rotate(quaternion, axis)) * along
    return turned(position), way


def meet(origin: Floats, way: Floats, height: Floats | None, out: Floats) -> None:
    """Fill in latitude, longitude, range, zenith and azimuth. A range of NaN or less is a miss."""
    along = _distance(origin, way, 0.0 if height is None else height)
    point = origin + along * way
    if height is None:
        point[2] *= STRETCH**2  # which makes it the normal there
    else:
        # A surface of one height is not quite an ellipsoid, so one step along the ray mends that.
        up, reached = _normal_and_height(point, height)
        along -= (reached - height) / _dot(up, way)
        point, _ = _normal_and_height(origin + along * way, height)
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
    # The light left when the Earth had not turned so far.
    np.add(np.arctan2(y, x), reach * (SPIN / LIGHT), out=longitude)
    np.subtract(longitude, math.tau, out=longitude, where=longitude > math.pi)
    np.arctan2(np.sqrt(east * east + north * north), -(outwards + z * dz) * level, out=zenith)
    np.arctan2(east, north, out=azimuth)


def _dot(a: Floats, b: Floats) -> Floats:
    product: Floats = a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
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


def _normal_and_height(point: Floats, about: Floats) -> tuple[Floats, Floats]:
    """Of points whose height is `about` that, by one step of the usual iteration."""
    x, y, z = point
    level_squared = x * x + y * y
    raised = z * ((EARTH_RADIUS + about) / (POLAR_RADIUS + about)) ** 2
    sine_squared = raised * raised / (level_squared + raised * raised)
    curvature = EARTH_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * sine_squared)
    raised = z / (1 - _ECCENTRICITY_SQUARED * curvature / (curvature + about))
    up = np.array([x, y, raised]) / np.sqrt(level_squared + raised * raised)
    return up, _dot(up, point) - EARTH_RADIUS * np.sqrt(1 - _ECCENTRICITY_SQUARED * up[2] * up[2])
