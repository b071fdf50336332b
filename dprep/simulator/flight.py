"""A sun-synchronous orbit and a steady attitude in closed form, so any time stands alone."""

import numpy as np

from dprep import rotations, terra
from dprep.orbit.elements import EARTH_RADIUS, GM, J2
from dprep.records import Floats

_AXIS, _ECCENTRICITY, _INCLINATION = 7_077_760.0, 0.0012, np.radians(98.2)
_LAUNCH_TAI93 = 219_700_000.0
_K = J2 * (EARTH_RADIUS / _AXIS) ** 2 / 2
_COS, _SIN = np.cos(_INCLINATION), np.sin(_INCLINATION)
_MOTION = np.sqrt(GM / _AXIS**3)
_LATITUDE_RATE = _MOTION * (1 + 3 * _K * (3 - 4 * _SIN**2))
_NODE_RATE = -3 * _K * _MOTION * _COS


def orbit_number(tai93: float) -> int:
    """The simulated spacecraft's own count; within seconds of a node it may be one off."""
    return int((tai93 - _LAUNCH_TAI93) * _LATITUDE_RATE // (2 * np.pi))


def states(tai93: Floats) -> tuple[Floats, Floats]:
    """Position and velocity in J2000, as (n, 3), with J2's secular and short-period terms."""
    # An imaginary step in time gives the exact derivative as the imaginary part.
    step = 1e-20
    time = tai93 - _LAUNCH_TAI93 + 1j * step
    mean = _LATITUDE_RATE * time
    sine, cosine = np.sin(mean), np.cos(mean)  # the perigee is frozen over the north pole
    sine2, cosine2 = 2 * sine * cosine, cosine * cosine - sine * sine
    radius = _AXIS * (
        1 - _ECCENTRICITY * sine - 1.5 * _K * (3 * _COS**2 - 1) + _K / 2 * _SIN**2 * cosine2
    )
    latitude = mean - 2 * _ECCENTRICITY * cosine - _K / 4 * (7 * _COS**2 - 1) * sine2
    node = 1.1 + _NODE_RATE * time + 1.5 * _K * _COS * sine2
    tilt = 1.5 * _K * _COS * _SIN * cosine2
    along, across = radius * np.cos(latitude), radius * np.sin(latitude)
    level, up = across * (_COS - _SIN * tilt), across * (_SIN + _COS * tilt)
    c, s = np.cos(node), np.sin(node)
    position = np.column_stack([along * c - level * s, along * s + level * c, up])
    return position.real, position.imag / step


def attitude(tai93: Floats, position: Floats, velocity: Floats) -> tuple[Floats, Floats, Floats]:
    """Roll, pitch and yaw, inertial body rates and the body-to-J2000 quaternion, by columns."""
    speeds = 2 * np.pi / np.array([[1483.0], [2966.0], [5933.0]])
    angle = speeds * tai93 + np.array([[0.0], [1.0], [2.0]])
    axes, rates = 3e-5 * np.sin(angle), 3e-5 * speeds * np.cos(angle)
    r, v = position.T, velocity.T
    momentum = rotations.cross(r, v)
    rates[1] -= np.sqrt(rotations.dot(momentum, momentum)) / rotations.dot(r, r)
    body = rotations.from_euler(axes[[2, 0, 1]], terra.EULER_ORDER)
    return axes.T, rates.T, rotations.multiply(rotations.orbital_frame(r, v), body).T
