"""From J2000 to the turning Earth and its WGS84 ellipsoid, as the Toolkit's CSC tools go.

Vectors have their components on the first axis.
"""

from functools import lru_cache

import erfa
import numpy as np

from dprep import rotations
from dprep.orbit import frames, iers
from dprep.orbit.frames import KNOT_SECONDS, SPIN
from dprep.records import Floats
from dprep.timescale import REAL_TIMES


@lru_cache(maxsize=4096)
def knot(index: int, table: iers.IersTable) -> Floats:
    """What is slow in the Earth's orientation, and its change until the next knot."""
    ends = np.array([index, index + 1]) * KNOT_SECONDS
    matrices, angle, pole = frames.orientation_parts(ends, table)
    angle[1] = angle[0] + (angle[1] - angle[0]) % (2 * np.pi)
    start, end = np.column_stack([matrices.reshape(2, 9), angle, pole.T])
    return np.array([start, end - start])


class Earth:
    """Its orientation at some times. NaN where a time is no real one."""

    def __init__(self, tai93: Floats, source: iers.IersTable) -> None:
        known = (tai93 > REAL_TIMES[0]) & (tai93 < REAL_TIMES[1])
        source.warn_if_old(tai93.max(initial=0, where=known))
        index, share = np.divmod(np.where(known, tai93, 0) / KNOT_SECONDS, 1)
        knots, which = np.unique(index.astype(np.int64), return_inverse=True)
        table = np.array([knot(one, source) for one in knots.tolist()]).reshape(-1, 2, 12)
        start, change = table.transpose(1, 2, 0).take(which, axis=2)
        now = start + change * np.where(known, share, np.nan)
        self._matrix = now[:9].reshape(3, 3, -1)
        (angle, self._x, self._y) = now[9:]
        self._cos = np.cos(angle)
        self._sin = np.sin(angle)

    def fixed(self, vectors: Floats) -> Floats:
        x, y, z = np.einsum("ijn,jn->in", self._matrix, vectors)
        x, y = x * self._cos + y * self._sin, y * self._cos - x * self._sin
        return np.array([x + self._x * z, y - self._y * z, z - self._x * x + self._y * y])

    def inertial(self, vectors: Floats) -> Floats:
        """The inverse of `fixed`."""
        x, y, z = vectors
        x, y, z = x - self._x * z, y + self._y * z, z + self._x * x - self._y * y
        x, y = x * self._cos - y * self._sin, y * self._cos + x * self._sin
        found: Floats = np.einsum("jin,jn->in", self._matrix, np.array([x, y, z]))
        return found

    def fixed_state(self, position: Floats, velocity: Floats) -> tuple[Floats, Floats]:
        carried = rotations.cross(SPIN * self._matrix[2], position)
        return self.fixed(position), self.fixed(velocity - carried)


def geodetic(position: Floats) -> Floats:
    """The latitude, longitude and height of Earth-fixed positions."""
    found = np.full(position.shape, np.nan)
    real = np.isfinite(position).all(axis=0)
    longitude, latitude, height = erfa.gc2gd(erfa.WGS84, position.T[real])
    found[:, real] = latitude, longitude, height
    return found


def position_of(latitude: Floats, longitude: Floats, height: Floats) -> Floats:
    """The inverse of `geodetic`, for arrays of one shape."""
    with np.errstate(invalid="ignore"):
        found: Floats = erfa.gd2gc(erfa.WGS84, longitude, latitude, height)
    return np.moveaxis(found, -1, 0)


def zenith_and_azimuth(latitude: Floats, longitude: Floats, way: Floats) -> tuple[Floats, Floats]:
    """Of an Earth-fixed direction, seen from there. The azimuth is east of north."""
    x, y, z = way
    cosine, sine = np.cos(longitude), np.sin(longitude)
    east = y * cosine - x * sine
    outwards = x * cosine + y * sine
    cosine, sine = np.cos(latitude), np.sin(latitude)
    north = z * cosine - outwards * sine
    up = z * sine + outwards * cosine
    return np.arctan2(np.hypot(east, north), up), np.arctan2(east, north)
