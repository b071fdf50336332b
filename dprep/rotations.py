"""Quaternions, scalar first, with components on the first axis so that each is contiguous.

Euler sequences are intrinsic: order (3, 1, 2) is qz(first) qx(second) qy(third).
"""

from collections.abc import Sequence

import numpy as np

from dprep.records import Floats, Mask
from dprep.streams import EULER_ORDER

Order = Sequence[int]
ARCSECOND = np.pi / 648000
_FEWEST_BY_ONE_PART = 1000


def multiply(p: Floats, q: Floats, out: Floats | None = None) -> Floats:
    if out is None:
        out = np.empty(np.broadcast(p, q).shape)
    out[0] = p[0] * q[0] - p[1] * q[1] - p[2] * q[2] - p[3] * q[3]
    out[1] = p[0] * q[1] + p[1] * q[0] + p[2] * q[3] - p[3] * q[2]
    out[2] = p[0] * q[2] - p[1] * q[3] + p[2] * q[0] + p[3] * q[1]
    out[3] = p[0] * q[3] + p[1] * q[2] - p[2] * q[1] + p[3] * q[0]
    return out


def inverse(q: Floats) -> Floats:
    return np.concatenate([q[:1], -q[1:]])


def sign_flips(quaternions: Floats) -> Mask:
    """Which rows to negate, so that a series never jumps from q to -q, the same attitude."""
    jumps = np.zeros(len(quaternions), bool)
    np.less(dot(quaternions[1:].T, quaternions[:-1].T), 0, out=jumps[1:])
    flips: Mask = np.logical_xor.accumulate(jumps) if jumps.any() else jumps
    return flips


def cross(a: Floats, b: Floats) -> Floats:
    out = np.empty(np.broadcast(a, b).shape)
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        np.multiply(a[j], b[k], out=out[i])
        out[i] -= a[k] * b[j]
    return out


def dot(a: Floats, b: Floats) -> Floats:
    product: Floats = np.einsum("ij,ij->j", a, b)
    return product


def unit(a: Floats) -> Floats:
    return a * (1 / np.sqrt(dot(a, a)))


def rotate(q: Floats, vectors: Floats) -> Floats:
    twice = cross(q[1:], vectors)
    twice *= 2
    across = cross(q[1:], twice)
    turned: Floats = np.multiply(twice, q[0], out=twice)
    turned += vectors
    turned += across
    return turned


def rotation_vector(q: Floats) -> Floats:
    """Axis times angle, the short way round."""
    sine = np.sqrt(dot(q[1:], q[1:]))
    angle = np.copysign(2 * np.arctan2(sine, np.abs(q[0])), q[0])
    vector: Floats = q[1:] * (angle / np.maximum(sine, 1e-300))
    return vector


def turns(q: Floats) -> Floats:
    """The rotation vector of each step from one quaternion to the next, on the body's axes."""
    return rotation_vector(multiply(inverse(q[:, :-1]), q[:, 1:]))


def rates_of(times: Floats, q: Floats) -> Floats:
    """Body rates from the steps on either side of a record; by a gap of over two, from one."""
    if len(times) < 2:
        return np.zeros((3, len(times)))
    seconds = np.diff(times)
    usual = np.median(seconds)
    seconds = np.where(seconds > 0, seconds, np.inf)
    mean = np.pad(turns(q) / seconds, ((0, 0), (1, 1)))
    weight = np.pad(np.where(seconds <= 3.5 * usual, 1, 1e-18) / seconds, 1)
    total = np.maximum(weight[:-1] + weight[1:], 1e-300)
    rates: Floats = (mean[:, :-1] * weight[:-1] + mean[:, 1:] * weight[1:]) / total
    return rates


def from_euler(angles: Floats, order: Order) -> Floats:
    return from_half_angles(np.cos(angles / 2), np.sin(angles / 2), order)


def from_half_angles(cosine: Floats, sine: Floats, order: Order) -> Floats:
    q = np.zeros((4, cosine.shape[1]))
    q[0] = cosine[0]
    q[order[0]] = sine[0]
    for c, s, i in zip(cosine[1:], sine[1:], order[1:], strict=True):
        j = i % 3 + 1
        k = (i + 1) % 3 + 1
        q[0], q[i] = q[0] * c - q[i] * s, q[i] * c + q[0] * s
        q[j], q[k] = q[j] * c + q[k] * s, q[k] * c - q[j] * s
    return q


def to_euler(q: Floats, order: Order, out: Floats | None = None) -> Floats:
    """Angles of unit quaternions, read from five elements of the rotation matrix."""
    i, j, last = order
    k = 6 - i - j
    w = q[0]
    a = q[i]
    b = q[j]
    sign = 1 if j == i % 3 + 1 else -1
    c = q[k] if sign == 1 else -q[k]
    if out is None:
        out = np.empty((3, q.shape[1]))
    if last == i:
        np.arctan2(a * b + w * c, w * b - a * c, out=out[0])
        out[1] = 2 * np.arctan2(np.hypot(b, c), np.hypot(w, a))
        np.arctan2(a * b - w * c, w * b + a * c, out=out[2])
    else:
        rest = 0.5 - b * b
        np.arctan2(w * a - b * c, rest - a * a, out=out[0])
        np.arcsin(np.clip(2 * (w * b + a * c), -1, 1), out=out[1])
        np.arctan2(w * c - a * b, rest - c * c, out=out[2])
        out[2] *= sign
    locked = np.abs(out[1] - np.pi / 2 if last == i else out[1]) > np.pi / 2 - 1e-5
    if locked.any():
        # The first and last axes are one here, and only the sum or difference of their angles
        # is defined. Those are read from the quaternion itself, where no digits cancel.
        w, a, b, c = (part[locked] for part in (w, a, b, c))
        w, a, b, c = (w, a, b, c) if last == i else (w + b, a + c, w - b, a - c)
        total, apart = np.arctan2(a, w), np.arctan2(c, b)
        tilt = 2 * np.arctan2(np.hypot(b, c), np.hypot(w, a))
        outer = np.array([total + apart, (total - apart) * (1 if last == i else sign)])
        out[::2, locked] = (outer + np.pi) % (2 * np.pi) - np.pi
        out[1, locked] = tilt if last == i else np.pi / 2 - tilt
    return out


def from_axes(x: Floats, y: Floats, z: Floats, near: Floats | None = None) -> Floats:
    """The rotation whose matrix has columns x, y, z.

    The matrix gives 4qq', any product of which with a vector is a multiple of q. `near` is a
    quaternion known to be close, which saves choosing the best row for each point.
    """
    outer = np.empty((4, 4, x.shape[1]))
    plus = x[0] + y[1]
    minus = x[0] - y[1]
    up = 1 + z[2]
    down = 1 - z[2]
    np.add(up, plus, out=outer[0, 0])
    np.add(down, minus, out=outer[1, 1])
    np.subtract(down, minus, out=outer[2, 2])
    np.subtract(up, plus, out=outer[3, 3])
    for i, j, k, a, b in ((1, 2, 3, y[2], z[1]), (2, 3, 1, z[0], x[2]), (3, 1, 2, x[1], y[0])):
        outer[i, 0] = np.subtract(a, b, out=outer[0, i])
        outer[k, j] = np.add(a, b, out=outer[j, k])
    if near is None:
        best = np.einsum("iin->in", outer).argmax(axis=0)
        return unit(np.take_along_axis(outer, best[None, None], axis=0)[0])
    return unit(np.einsum("ijn,jn->in", outer, near))


def orbital_axes(position: Floats, velocity: Floats) -> tuple[Floats, Floats, Floats]:
    """z is to the Earth's centre, and y against the orbit's normal."""
    z = position * (-1 / np.sqrt(dot(position, position)))
    y = unit(cross(z, velocity))
    return cross(y, z), y, z


def orbital_frame(position: Floats, velocity: Floats) -> Floats:
    """Orbital axes to J2000."""
    return from_axes(*orbital_axes(position, velocity))


def from_many_axes(x: Floats, y: Floats, z: Floats) -> Floats:
    """As `from_axes`, but sooner for a series that turns slowly."""
    if x.shape[1] < _FEWEST_BY_ONE_PART:
        return from_axes(x, y, z)
    q = _by_one_part(x, y, z)
    if q is None:
        middle = x.shape[1] // 2
        halves = np.s_[:, :middle], np.s_[:, middle:]
        q = np.hstack([from_many_axes(x[half], y[half], z[half]) for half in halves])
    return q


def _by_one_part(x: Floats, y: Floats, z: Floats) -> Floats | None:
    """None unless one part of the quaternion is large in all."""
    for part, signs in enumerate(((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))):
        ends = [0, -1]
        if np.dot(signs, [x[0, ends], y[1, ends], z[2, ends]]).min() < -0.6:
            continue
        square = 1 + signs[0] * x[0] + signs[1] * y[1] + signs[2] * z[2]  # 4 times the part's
        if not square.min() > 0.3:
            continue
        q = np.empty((4, len(square)))
        q[part] = square
        for axis, a, b in ((1, y[2], z[1]), (2, z[0], x[2]), (3, x[1], y[0])):
            if part in (0, axis):
                np.subtract(a, b, out=q[axis - part])
            else:
                np.add(a, b, out=q[6 - axis - part])
        q *= 0.5 / np.sqrt(square)
        return q
    return None


def axes_of(quaternions: Floats) -> Floats:
    """Roll, pitch and yaw of rows of quaternions, as rows."""
    return to_euler(unit(quaternions.T), EULER_ORDER)[[1, 2, 0]].T


def quaternions_of(axes: Floats) -> Floats:
    """The inverse of `axes_of`."""
    return from_euler(axes.T[[2, 0, 1]], EULER_ORDER).T


def is_unit(quaternions: Floats, tolerance: float = 1e-4) -> Mask:
    """For rows of quaternions: whether the sum of squares is near enough to 1."""
    return np.abs(dot(quaternions.T, quaternions.T) - 1) <= tolerance
