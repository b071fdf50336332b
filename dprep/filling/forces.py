"""The forces on the spacecraft. Vectors are (3, n), in metres and seconds.

Gravity is EGM2008 to degree and order 40. Drag, sunlight, the Sun and the Moon are not
modelled: nine fitted accelerations absorb them.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dprep import rotations
from dprep.orbit import motion
from dprep.records import Floats

DEGREE = 40
GM = 3.986004415e14  # m^3/s^2
RADIUS = 6378136.3  # metres; the model's own
FITTED_ACCELERATIONS = 9

Complexes = NDArray[np.complex128]


@cache
def _coefficients() -> Complexes:
    """C - iS, by degree and order."""
    rows = np.loadtxt(Path(__file__).with_name("egm2008.txt"))
    table = np.zeros((DEGREE + 1, DEGREE + 1), complex)
    table[0, 0] = 1
    table[rows[:, 0].astype(int), rows[:, 1].astype(int)] = rows[:, 2] - 1j * rows[:, 3]
    return table


def earth_fixed_gravity(position: Floats) -> Floats:
    """By Cunningham's recursion, fully normalised (Montenbruck and Gill, section 3.2).

    The harmonics V + iW of one degree are an array with a row for each order. The pull of a
    degree's coefficients needs the harmonics of the degree above.
    """
    radius_squared = rotations.dot(position, position)
    x, y, z = position * (RADIUS / radius_squared)
    equatorial = x + 1j * y
    ratio_squared = RADIUS**2 / radius_squared

    two_below = np.zeros((0, len(x)), complex)
    below = np.sqrt(ratio_squared)[None].astype(complex)
    sideways = np.zeros(len(x), complex)  # x + iy of the pull
    upwards = np.zeros(len(x))
    for degree in range(1, DEGREE + 2):
        from_below, from_two_below, from_diagonal = _recursion_factors(degree)
        harmonics = np.empty((degree + 1, len(x)), complex)
        harmonics[:degree] = below * (from_below[:, None] * z)
        harmonics[: degree - 1] -= two_below * (from_two_below[:, None] * ratio_squared)
        harmonics[degree] = from_diagonal * equatorial * below[degree - 1]

        higher_order, lower_order, same_order = _pull_weights(degree - 1) @ harmonics
        sideways += np.conj(lower_order) - higher_order
        upwards -= same_order.real
        two_below = below
        below = harmonics
    pull: Floats = np.array([sideways.real, sideways.imag, upwards])
    return pull * (GM / RADIUS**2)


@cache
def _recursion_factors(n: int) -> tuple[Floats, Floats, float]:
    m = np.arange(n)
    from_below = np.sqrt((2 * n - 1) * (2 * n + 1) / ((n - m) * (n + m)))
    m = m[:-1]
    from_two_below = np.sqrt(
        (2 * n + 1) * (n + m - 1) * (n - m - 1) / ((2 * n - 3) * (n + m) * (n - m))
    )
    from_diagonal = np.sqrt((2 * n + 1) / (2 * n) * (2 if n == 1 else 1))
    return from_below, from_two_below, float(from_diagonal)


@cache
def _pull_weights(n: int) -> Complexes:
    """Degree n's coefficients, each placed under the harmonic of order m + 1, m - 1 and m."""
    m = np.arange(n + 1)
    scaled = _coefficients()[n, : n + 1] * np.sqrt((2 * n + 1) / (2 * n + 3))
    higher = scaled * np.sqrt((n + m + 1) * (n + m + 2) * np.where(m == 0, 2, 1)) / 2
    lower = scaled * np.sqrt((n - m + 1) * (n - m + 2) * np.where(m == 1, 2, 1)) / 2
    weights = np.zeros((3, n + 2), complex)
    weights[0, 1:] = higher
    weights[1, :n] = lower[1:]
    weights[2, : n + 1] = scaled * np.sqrt((n + m + 1) * (n - m + 1))
    return weights


def gravity(position: Floats, earth_to_j2000: Floats) -> Floats:
    """In J2000. `earth_to_j2000` is a quaternion for each position."""
    fixed = rotations.rotate(rotations.inverse(earth_to_j2000), position)
    return rotations.rotate(earth_to_j2000, earth_fixed_gravity(fixed))


def gravity_gradient(position: Floats, pole: Floats) -> Floats:
    """(n, 3, 3), of two-body and J2 gravity. The rest would change it by a part in 10,000."""
    columns = [
        motion.gravity(position + step[:, None], pole)
        - motion.gravity(position - step[:, None], pole)
        for step in np.eye(3)
    ]
    return np.array(columns).transpose(2, 1, 0) / 2


def orbit_axes(position: Floats, velocity: Floats) -> Floats:
    """(3, 3, n): the radial, along-track and cross-track unit vectors."""
    radial = rotations.unit(position)
    across = rotations.unit(rotations.cross(position, velocity))
    return np.array([radial, rotations.cross(across, radial), across])


def fitted_shapes(axes: Floats) -> Floats:
    """(9, 3, n): on each axis a constant, and a sine and a cosine once an orbit, of 1 m/s^2."""
    radial = axes[0]
    middle = axes[..., axes.shape[-1] // 2]
    waves = [np.ones(radial.shape[1]), middle[0] @ radial, middle[1] @ radial]
    return np.array([axis * wave for axis in axes for wave in waves])
