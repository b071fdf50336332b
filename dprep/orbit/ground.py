"""From J2000 to the turning Earth and its WGS84 ellipsoid, as the Toolkit's CSC tools go.

Vectors have their components on the first axis.
"""

from functools import lru_cache

import erfa
import numpy as np

from dprep import rotations
from dprep.orbit import frames
from dprep.orbit.frames import KNOT_SECONDS, SPIN
from dprep.orbit.motion import EARTH_RADIUS
from dprep.records import Floats

_SQUASH = 1 / (1 - 1 / 298.257223563) ** 2  # the square of the equator's radius over the pole's
_LIGHT = 299792458.0


@lru_cache(maxsize=4096)
def _knot(index: int) -> Floats:
    """What is slow in the Earth's orientation, and its change until the next knot."""
    ends = np.array([index, index + 1]) * KNOT_SECONDS
    matrices, angle, pole = frames.orientation_parts(ends)
    angle[1] = angle[0] + (angle[1] - angle[0]) % (2 * np.pi)
    start, end = np.column_stack([matrices.reshape(2, 9), angle, pole.T])
    return np.array([start, end - start])


class Earth:
    """Its orientation at some times. NaN where that is not known."""

    def __init__(self, tai93: Floats) -> None:
        known = (tai93 > frames.known_from()) & (tai93 <= frames.known_until())
        index, share = np.divmod(np.where(known, tai93, 0) / KNOT_SECONDS, 1)
        knots, which = np.unique(index.astype(np.int64), return_inverse=True)
        table = np.array([_knot(one) for one in knots.tolist()]).reshape(-1, 2, 12)
        start, change = table.transpose(1, 2, 0).take(which, axis=2)
        now = start + change * np.where(known, share, np.nan)
        self._matrix, (angle, self._x, self._y) = now[:9].reshape(3, 3, -1), now[9:]
        self._cos, self._sin = np.cos(angle), np.sin(angle)

    def fixed(self, vectors: Floats) -> Floats:
        x, y, z = np.einsum("ijn,jn->in", self._matrix, vectors)
        x, y = x * self._cos + y * self._sin, y * self._cos - x * self._sin
        return np.array([x + self._x * z, y - self._y * z, z - self._x * x + self._y * y])

    def fixed_state(self, position: Floats, velocity: Floats) -> tuple[Floats, Floats]:
        carried = rotations.cross(SPIN * self._matrix[2], position)
        return self.fixed(position), self.fixed(velocity - carried)


def geodetic(position: Floats) -> Floats:
    """The latitude, longitude and height of Earth-fixed positions."""
    found, real = np.full(position.shape, np.nan), np.isfinite(position).all(axis=0)
    longitude, latitude, height = erfa.gc2gd(erfa.WGS84, position.T[real])
    found[:, real] = latitude, longitude, height
    return found


def sighted(tai93: Floats, position: Floats, velocity: Floats, look: Floats) -> Floats:
    """Where each line of sight, a unit vector in J2000, meets the ellipsoid: latitude, longitude
    and range, and the spacecraft's zenith angle and azimuth from there. NaN where it misses."""
    earth = Earth(tai93)
    origin, way = earth.fixed(position), earth.fixed(rotations.unit(look - velocity / _LIGHT))
    squash = np.array([[1.0], [1.0], [_SQUASH]])
    a, b = rotations.dot(way, way * squash), rotations.dot(origin, way * squash)
    c = rotations.dot(origin, origin * squash) - EARTH_RADIUS**2
    reach = (-b - np.sqrt(b * b - a * c)) / a
    reach[~(reach > 0)] = np.nan
    up = rotations.unit((origin + reach * way) * squash)
    level = np.hypot(up[0], up[1])
    # The light left that much earlier, when the Earth had not turned so far.
    longitude = frames.wrapped(np.arctan2(up[1], up[0]) + SPIN * reach / _LIGHT)
    height = -rotations.dot(up, way)
    east, north = up[1] * way[0] - up[0] * way[1], -way[2] - height * up[2]
    zenith = np.arctan2(np.hypot(east, north), height * level)
    return np.array([np.arctan2(up[2], level), longitude, reach, zenith, np.arctan2(east, north)])
