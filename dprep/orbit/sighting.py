"""Where a line of sight meets the Earth, with the aberration and travel time of light.

The Earth-fixed z axis is stretched so that the ellipsoid is a sphere. `one` and `many` are the
same sums: NumPy costs a microsecond a step however few the points, so one point takes floats.
"""

import math
from functools import lru_cache

import erfa
import numpy as np

from dprep import rotations
from dprep.orbit import ground, iers
from dprep.orbit.frames import KNOT_SECONDS, SPIN
from dprep.orbit.motion import EARTH_RADIUS
from dprep.records import Floats, Mask, product_on_one_core
from dprep.timescale import REAL_TIMES

POLAR_RADIUS = EARTH_RADIUS * (1 - 1 / 298.257223563)
STRETCH = EARTH_RADIUS / POLAR_RADIUS
LIGHT = 299792458.0
_MISS = (math.nan,) * 5
Vector = tuple[float, float, float]
_LARGEST_COMPONENT = 2.0  # of a quaternion; anything larger stands for no value


# NumPy takes a third longer over a small array with a float than with an array of no dimensions.
_ZERO = np.array(0.0)
_STRETCH_ARRAY = np.array(STRETCH)
_LARGEST_ARRAY = np.array(_LARGEST_COMPONENT)
_SPIN_A_METRE = np.array(SPIN / LIGHT)
_RADIUS_SQUARED = np.array(EARTH_RADIUS**2)


def _rotation_weights() -> Floats:
    """(3, 48): a turned vector is these times each product of q[a], q[b] and its component j."""
    weights = np.zeros((3, 4, 4, 3))
    unit = np.eye(4)
    for a, b, j in np.ndindex(4, 4, 3):
        left = rotations.multiply(unit[a, :, None], unit[j + 1, :, None])
        weights[:, a, b, j] = rotations.multiply(left, rotations.inverse(unit[b, :, None]))[1:, 0]
    return weights


_TURN = _rotation_weights().transpose(0, 3, 1, 2).reshape(9, 16)
_SUM_OVER_LIGHT = np.full(3, LIGHT**-2)
_ROW_SUMS = np.kron(np.eye(3), np.ones(3))
_BOTH_ROW_SUMS = np.kron(np.eye(6), np.ones(3))
# Of a ray's origin o and direction d: d.d, -o.d, o.o, and d.d before it was stretched.
_RAY_SUMS = np.kron([[0, 0, 0, 1], [0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1]], np.ones(3))
_RAY_SUMS[3, -1] = STRETCH**-2
# Of the products of a stretched point with itself, and with the stretched direction. The normal
# there, "up", is the point stretched once more.
_NONE = np.zeros((3, 3))
_LEVEL = np.diag([1, 1, 0])
_ANGLE_SUMS = np.array(
    [
        (_LEVEL, _NONE),  # 0: the square of up's level part
        (np.diag([1, 1, STRETCH**2]), _NONE),  # 1: the square of up
        (_NONE, [[0, -1, 0], [1, 0, 0], [0, 0, 0]]),  # 2: the way back, eastwards
        (_NONE, _LEVEL),  # 3: the way, outwards from the axis
        (_NONE, -np.eye(3)),  # 4: the way back, upwards
        (_LEVEL / STRETCH, _NONE),  # 5: as 0, to go with the direction's stretched z
    ]
).reshape(6, 18)


@lru_cache(maxsize=4096)
def _orientation(index: int, table: iers.IersTable) -> tuple[float, Floats]:
    """Between two knots: the Earth's rate, and the matrix from J2000 to the stretched axes.

    That is (9, 6), to be taken times 1, cos, sin, and each of those times the angle turned.
    """
    start, change = ground.knot(index, table)
    turned = change[9]
    parts = np.array([np.diag([0, 0, 1]), np.diag([1, 1, 0]), [[0, 1, 0], [-1, 0, 0], [0, 0, 0]]])
    ends = []
    for values in (start, start + change):
        polar = np.diag([1, 1, STRETCH]) @ erfa.pom00(*values[10:], 0.0)
        ends.append((polar @ parts @ erfa.rz(start[9], values[:9].reshape(3, 3))).reshape(3, 9))
    matrix = np.vstack([ends[0], (ends[1] - ends[0]) / turned]).T.copy()

    return float(turned / KNOT_SECONDS), matrix


def one(
    tai93: float, state: list[float], look: list[float], table: iers.IersTable
) -> tuple[float, ...]:
    """Latitude, longitude, range, zenith and azimuth. `state` is position, velocity, quaternion."""
    sight = _sight_in_j2000(state, look)
    if sight is None:
        return _MISS
    matrix = _one_to_stretched(tai93, table)
    ox, oy, oz = _turned(matrix, *state[:3])  # the ray's origin
    dx, dy, dz = _turned(matrix, *sight)  # and its direction

    # Where it meets the sphere: a t^2 + 2 b t + c = 0.
    a = dx * dx + dy * dy + dz * dz
    b = ox * dx + oy * dy + oz * dz
    c = ox * ox + oy * oy + oz * oz - EARTH_RADIUS * EARTH_RADIUS
    if not (b < 0 < c and b * b >= a * c):
        return _MISS
    along = (-b - math.sqrt(b * b - a * c)) / a
    up = ox + along * dx, oy + along * dy, (oz + along * dz) * STRETCH
    return _one_angles(up, (dx, dy, dz / STRETCH), along * math.hypot(*sight))


def _sight_in_j2000(state: list[float], look: list[float]) -> Vector | None:
    """The look, turned by the attitude and less aberration. None if either has no value."""
    vx, vy, vz, w, i, j, k = state[3:]
    x, y, z = look
    size = math.hypot(x, y, z)
    if not (w < _LARGEST_COMPONENT and 0 < size < math.inf):
        return None
    # Twice the cross product of the quaternion's vector part and the look.
    tx = 2 * (j * z - k * y)
    ty = 2 * (k * x - i * z)
    tz = 2 * (i * y - j * x)
    return (
        (x + w * tx + j * tz - k * ty) / size - vx / LIGHT,
        (y + w * ty + k * tx - i * tz) / size - vy / LIGHT,
        (z + w * tz + i * ty - j * tx) / size - vz / LIGHT,
    )


def _one_to_stretched(tai93: float, table: iers.IersTable) -> list[float]:
    """The matrix from J2000, row after row."""
    index, seconds = divmod(tai93, KNOT_SECONDS)
    table.warn_if_old(tai93)
    rate, matrix = _orientation(int(index), table)
    angle = rate * seconds
    cos, sin = math.cos(angle), math.sin(angle)
    elements: list[float] = matrix.dot((1.0, cos, sin, angle, angle * cos, angle * sin)).tolist()
    return elements


def _turned(matrix: list[float], x: float, y: float, z: float) -> Vector:
    return (
        matrix[0] * x + matrix[1] * y + matrix[2] * z,
        matrix[3] * x + matrix[4] * y + matrix[5] * z,
        matrix[6] * x + matrix[7] * y + matrix[8] * z,
    )


def _one_angles(up: Vector, direction: Vector, reach: float) -> tuple[float, ...]:
    """`up` is the normal where the ray meets the Earth. Both are on the Earth-fixed axes."""
    ux, uy, uz = up
    dx, dy, dz = direction
    level = math.hypot(ux, uy)
    outwards = ux * dx + uy * dy
    east = (uy * dx - ux * dy) * math.hypot(level, uz)
    north = uz * outwards - level * level * dz
    zenith = math.atan2(math.hypot(east, north), -(outwards + uz * dz) * level)
    # The light left when the Earth had not turned so far.
    longitude = math.remainder(math.atan2(uy, ux) + reach * (SPIN / LIGHT), math.tau)
    return math.atan2(uz, level), longitude, reach, zenith, math.atan2(east, north)


def many(tai93: Floats, state: Floats, look: Floats, table: iers.IersTable) -> tuple[Floats, Mask]:
    """The same as (5, n), and where it hits. `state` is (10, n), and `look` (3, n) or (3, 1).

    A product of vectors is all their terms at once, and then a constant matrix that sums them.
    `state` is written over.
    """
    count = len(tai93)
    way = state[3:6]
    quaternion = state[6:]
    to_j2000 = _TURN.dot((quaternion[:, None] * quaternion).reshape(16, count))
    turned = _ROW_SUMS.dot((to_j2000.reshape(3, 3, count) * look).reshape(9, count))
    way *= np.sqrt(_SUM_OVER_LIGHT.dot(turned * turned))  # the velocity, as aberration
    np.subtract(turned, way, way)
    terms = to_stretched(tai93, table) * state[:6].reshape(2, 1, 3, count)
    ray = _BOTH_ROW_SUMS.dot(terms.reshape(18, count)).reshape(2, 3, count)  # origin, direction

    along, length = _distance_to_sphere(ray)
    ray[0] += along * ray[1]
    reach = along * length
    found = _angles(ray, reach)
    is_hit = (reach > _ZERO) & (quaternion[0] < _LARGEST_ARRAY)
    if np.count_nonzero(is_hit) < count:
        found[:, ~is_hit] = np.nan
    return found, is_hit


def to_stretched(tai93: Floats, table: iers.IersTable) -> Floats:
    """(3, 3, n) matrices from J2000."""
    first = tai93.item(0)
    start = first - first % KNOT_SECONDS
    seconds = tai93 - start
    is_real = REAL_TIMES[0] < first < REAL_TIMES[1]
    least, most = seconds.item(seconds.argmin()), seconds.item(seconds.argmax())
    if is_real and least >= 0 and most < KNOT_SECONDS:  # between two knots
        table.warn_if_old(first)
        rate, matrix = _orientation(int(start / KNOT_SECONDS), table)
        return product_on_one_core(matrix, _waves(seconds * rate)).reshape(3, 3, -1)

    real = np.where((tai93 > REAL_TIMES[0]) & (tai93 < REAL_TIMES[1]), tai93, 0.0)
    table.warn_if_old(real.max())
    index, seconds = np.divmod(real, KNOT_SECONDS)
    knots, which = np.unique(index, return_inverse=True)
    rates, matrices = zip(*(_orientation(int(knot), table) for knot in knots), strict=True)
    waves = _waves(seconds * np.array(rates)[which])
    return np.asarray(np.einsum("nij,jn->in", np.array(matrices)[which], waves)).reshape(3, 3, -1)


def _waves(angle: Floats) -> Floats:
    waves = np.empty((6, len(angle)))
    waves[0] = 1
    np.cos(angle, waves[1])
    np.sin(angle, waves[2])
    np.multiply(waves[:3], angle, waves[3:])
    return waves


def _distance_to_sphere(ray: Floats) -> tuple[Floats, Floats]:
    """In lengths of the ray's direction, and that length. NaN for a miss; negative from inside."""
    sums = _RAY_SUMS.dot((ray[:, None] * ray).reshape(12, -1))
    a, half_b = sums[0], sums[1]
    root = np.sqrt(half_b * half_b - a * (sums[2] - _RADIUS_SQUARED))
    return (half_b - root) / a, np.sqrt(sums[3])


def _angles(ray: Floats, reach: Floats) -> Floats:
    """`ray` is the point that is met and the direction of sight, both stretched."""
    point = ray[0]
    sums = _ANGLE_SUMS.dot((point[:, None] * ray[:, None]).reshape(18, -1))
    roots = np.sqrt(sums[:2])
    level = roots[0]
    up = point[2] * _STRETCH_ARRAY
    east = sums[2] * roots[1]
    north = up * sums[3] - sums[5] * ray[1, 2]

    found = np.empty((5, len(reach)))
    np.arctan2(up, level, found[0])
    # The light left when the Earth had not turned so far.
    longitude = np.add(np.arctan2(point[1], point[0]), reach * _SPIN_A_METRE, found[1])
    if not longitude.item(longitude.argmax()) <= math.pi:  # sooner than `max`
        longitude[longitude > math.pi] -= math.tau
    found[2] = reach
    np.arctan2(np.hypot(east, north), sums[4] * level, found[3])
    np.arctan2(east, north, found[4])
    return found
