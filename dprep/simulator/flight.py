"""A sun-synchronous orbit and a steady attitude in closed form, so any time stands alone."""

import numpy as np

from dprep import rotations, timescale
from dprep.orbit.motion import EARTH_RADIUS, GM, J2
from dprep.records import Floats
from dprep.spacecraft.description import NominalOrbit
from dprep.streams import EULER_ORDER

_ECCENTRICITY = 0.0012


class Flight:
    def __init__(self, orbit: NominalOrbit) -> None:
        self._axis = orbit.semi_major_axis_metres
        self._launch = timescale.parse(orbit.launch)
        inclination = np.radians(orbit.inclination_degrees)
        self._cos = np.cos(inclination)
        self._sin = np.sin(inclination)
        self._k = J2 * (EARTH_RADIUS / self._axis) ** 2 / 2
        motion = np.sqrt(GM / self._axis**3)
        self._latitude_rate = motion * (1 + 3 * self._k * (3 - 4 * self._sin**2))
        self._node_rate = -3 * self._k * motion * self._cos

    def orbit_number(self, tai93: float) -> int:
        """The simulated spacecraft's own count; within seconds of a node it may be one off."""
        return int((tai93 - self._launch) * self._latitude_rate // (2 * np.pi))

    def states(self, tai93: Floats) -> tuple[Floats, Floats]:
        """Position and velocity in J2000, as (n, 3), with J2's secular and short-period terms."""
        k = self._k
        cos = self._cos
        sin = self._sin
        # An imaginary step in time gives the exact derivative as the imaginary part.
        step = 1e-20
        time = tai93 - self._launch + 1j * step
        mean = self._latitude_rate * time
        sine, cosine = np.sin(mean), np.cos(mean)  # the perigee is frozen over the north pole
        sine2 = 2 * sine * cosine
        cosine2 = cosine * cosine - sine * sine
        radius = self._axis * (
            1 - _ECCENTRICITY * sine - 1.5 * k * (3 * cos**2 - 1) + k / 2 * sin**2 * cosine2
        )
        latitude = mean - 2 * _ECCENTRICITY * cosine - k / 4 * (7 * cos**2 - 1) * sine2
        node = 1.1 + self._node_rate * time + 1.5 * k * cos * sine2
        tilt = 1.5 * k * cos * sin * cosine2
        along, across = radius * np.cos(latitude), radius * np.sin(latitude)
        level, up = across * (cos - sin * tilt), across * (sin + cos * tilt)
        c, s = np.cos(node), np.sin(node)
        position = np.column_stack([along * c - level * s, along * s + level * c, up])
        return position.real, position.imag / step


def attitude(
    tai93: Floats, position: Floats, velocity: Floats, roll_error: Floats | float = 0.0
) -> tuple[Floats, Floats, Floats]:
    """Roll, pitch and yaw, inertial body rates and the body-to-J2000 quaternion, by columns."""
    speeds = 2 * np.pi / np.array([[1483.0], [2966.0], [5933.0]])
    angle = speeds * tai93 + np.array([[0.0], [1.0], [2.0]])
    axes = 3e-5 * np.sin(angle)
    rates = 3e-5 * speeds * np.cos(angle)
    axes[0] += roll_error
    r = position.T
    v = velocity.T
    momentum = rotations.cross(r, v)
    rates[1] -= np.sqrt(rotations.dot(momentum, momentum)) / rotations.dot(r, r)
    body = rotations.from_euler(axes[[2, 0, 1]], EULER_ORDER)
    return axes.T, rates.T, rotations.multiply(rotations.orbital_frame(r, v), body).T
