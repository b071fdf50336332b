"""Frames and sidereal time, by the IAU 1976/1980 models that the Toolkit uses."""

from functools import cache

import erfa
import numpy as np

from dprep import rotations, timescale
from dprep.orbit import iers
from dprep.records import Floats
from dprep.timescale import DAY, EPOCH_MJD

EARTH_RATE = 7.2921158553e-5  # rad/s, against the equinox
SPIN = 7.292115146706979e-5  # rad/s, against the stars
KNOT_SECONDS = 1800.0  # precession and nutation are straight lines over this, to 0.1 mm
_EPOCH_JD = EPOCH_MJD + 2400000.5
_TT_AT_EPOCH = timescale.TAI_MINUS_UTC_AT_EPOCH + timescale.SCALE_OFFSETS["TT"]


def terrestrial_time(tai93: Floats) -> tuple[float, Floats]:
    """As a Julian date in two parts."""
    return _EPOCH_JD, (tai93 + _TT_AT_EPOCH) / DAY


def true_of_date(tai93: Floats | float) -> Floats:
    """Matrices that take J2000 vectors to true of date."""
    matrices: Floats = erfa.pnm80(_EPOCH_JD, (tai93 + _TT_AT_EPOCH) / DAY)
    return matrices


@cache
def frame_bias() -> Floats:
    """The matrix that takes ICRF vectors to the mean equator and equinox of J2000."""
    bias: Floats = erfa.bp06(2451545.0, 0.0)[0]
    return bias


def _ut1_and_pole(tai93: Floats, source: iers.IersTable) -> tuple[Floats, Floats, Floats]:
    """UT1 as a Julian date in two parts, and the pole's x and y by rows."""
    days, seconds = timescale.days_and_seconds(tai93)
    table = np.zeros((3, len(tai93)))
    for day in np.unique(days).tolist():
        today = source.orientation(day)
        tomorrow = source.orientation(day + 1)
        leap = timescale.midnight(day + 1) - timescale.midnight(day) - DAY
        start = np.array(today)[:, None]
        these = days == day
        change = np.array([tomorrow[0] - leap, *tomorrow[1:]])[:, None] - start
        table[:, these] = start + change * seconds[these] / DAY
    return _EPOCH_JD + days.astype(np.float64), (seconds + table[0]) / DAY, table[1:]


def sidereal_time(tai93: Floats) -> Floats:
    """Greenwich apparent sidereal time, in radians, for a few instants."""
    angle: Floats = erfa.gst94(*_ut1_and_pole(tai93, iers.current())[:2])
    return angle


def to_j2000(
    frame: str, tai93: Floats, position: Floats, velocity: Floats
) -> tuple[Floats, Floats]:
    """States of shape (n, 3), from a frame as a spacecraft's description names it."""
    if frame == "j2000":
        return position, velocity
    with np.errstate(all="ignore"):  # a bad record may hold anything
        matrices, spin = _orientation(frame, tai93)
        position = np.einsum("nji,nj->ni", matrices, position)
        return position, np.einsum("nji,nj->ni", matrices, velocity) + np.cross(spin, position)


def from_j2000(
    frame: str, tai93: Floats, position: Floats, velocity: Floats
) -> tuple[Floats, Floats]:
    if frame == "j2000":
        return position, velocity
    matrices, spin = _orientation(frame, tai93)
    velocity = velocity - np.cross(spin, position)
    return np.einsum("nij,nj->ni", matrices, position), np.einsum("nij,nj->ni", matrices, velocity)


def rotation_to_j2000(frame: str, tai93: Floats) -> Floats:
    """Quaternions, (4, n), that take vectors from the frame to J2000."""
    matrices, _ = _orientation(frame, tai93)
    return rotations.from_axes(*matrices.transpose(1, 2, 0))


def _orientation(frame: str, tai93: Floats) -> tuple[Floats, Floats]:
    """Matrices from J2000 to the frame, and the frame's angular velocity in J2000."""
    still = np.zeros(3)
    if frame == "icrf":
        return np.broadcast_to(frame_bias().T, (len(tai93), 3, 3)), still
    # The knots are on a fixed grid, so a state's value does not depend on the file that holds it.
    index, share = np.divmod(tai93 / KNOT_SECONDS, 1)
    knots, which = np.unique(index, return_inverse=True)
    tt = ((knots + np.arange(2)[:, None]) * KNOT_SECONDS + _TT_AT_EPOCH) / DAY
    if frame == "mean-of-date":
        ends = erfa.pmat76(_EPOCH_JD, tt)
    else:  # mean sidereal time is counted from TEME
        ends = erfa.pnm80(_EPOCH_JD, tt) if frame == "true-of-date" else _teme(tt)
    matrices = ends[0][which] + (ends[1] - ends[0])[which] * share[:, None, None]
    if frame != "earth-fixed":
        return matrices, still
    day, fraction, pole = _ut1_and_pole(tai93, iers.current())
    turned = erfa.rz(erfa.gmst82(day, fraction), matrices)
    return erfa.pom00(*pole, 0.0) @ turned, SPIN * matrices[:, 2]


def orientation_parts(tai93: Floats, table: iers.IersTable) -> tuple[Floats, Floats, Floats]:
    """Matrices from J2000 to TEME; mean sidereal time; and the pole's x and y by rows."""
    day, fraction, pole = _ut1_and_pole(tai93, table)
    return _teme((tai93 + _TT_AT_EPOCH) / DAY), erfa.gmst82(day, fraction), pole


def _teme(tt_days: Floats) -> Floats:
    matrices: Floats = erfa.rz(erfa.eqeq94(_EPOCH_JD, tt_days), erfa.pnm80(_EPOCH_JD, tt_days))
    return matrices


def wrapped(angle: Floats) -> Floats:
    """Into -pi to pi."""
    inside: Floats = (angle + np.pi) % (2 * np.pi) - np.pi
    return inside
