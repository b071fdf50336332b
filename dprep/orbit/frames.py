"""Frames and sidereal time, by the IAU 1976/1980 models that the Toolkit uses."""

from bisect import bisect_left
from functools import cache, lru_cache
from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np

from dprep import rotations, timescale
from dprep.records import Floats
from dprep.rotations import ARCSECOND
from dprep.timescale import DAY, EPOCH_MJD

EARTH_RATE = 7.2921158553e-5  # rad/s, against the equinox
SPIN = 7.292115146706979e-5  # rad/s, against the stars
CARRIED_DAYS = 7  # UT1 and the pole move a point of the orbit by up to 0.7 m a day
KNOT_SECONDS = 1800.0  # precession and nutation are straight lines over this, to 0.1 mm
_EPOCH_JD = EPOCH_MJD + 2400000.5
_TT_AT_EPOCH = timescale.TAI_MINUS_UTC_AT_EPOCH + timescale.SCALE_OFFSETS["TT"]


def true_of_date(tai93: Floats | float) -> Floats:
    """Matrices that take J2000 vectors to true of date."""
    matrices: Floats = erfa.pnm80(_EPOCH_JD, (tai93 + _TT_AT_EPOCH) / DAY)
    return matrices


@cache
def frame_bias() -> Floats:
    """The matrix that takes ICRF vectors to the mean equator and equinox of J2000."""
    bias: Floats = erfa.bp06(2451545.0, 0.0)[0]
    return bias


class _Table:
    """The IERS table has one fixed-width line a day, so one seek finds any of them."""

    def __init__(self) -> None:
        with Path(astropy_iers_data.IERS_A_FILE).open("rb") as file:
            first = file.readline()
            self._width, rows = len(first), file.seek(0, 2) // len(first)
        self.first_day = int(float(first[7:15])) - EPOCH_MJD
        days = range(self.first_day, self.first_day + rows)
        self.last_day = days[
            bisect_left(days, True, key=lambda day: not self.line(day)[58:68].strip()) - 1
        ]

    def line(self, day: int) -> bytes:
        with Path(astropy_iers_data.IERS_A_FILE).open("rb") as file:
            file.seek((day - self.first_day) * self._width)
            return file.readline()


_table = cache(_Table)


@lru_cache(maxsize=64)
def earth_orientation(day: int) -> tuple[float, float, float]:
    """UT1 - UTC and the pole's x and y at the start of a UTC day; past the table, its last."""
    line = _table().line(min(max(day, _table().first_day), _table().last_day))
    return float(line[58:68]), float(line[18:27]) * ARCSECOND, float(line[37:46]) * ARCSECOND


def known_from() -> float:
    return timescale.midnight(_table().first_day)


def known_until() -> float:
    """The TAI93 up to which the Earth's orientation is known well enough to use."""
    return timescale.midnight(_table().last_day + CARRIED_DAYS)


def too_late() -> str:
    last = timescale.date_of(_table().last_day)
    return (
        f"the IERS table ends on {last}, and its last values serve for {CARRIED_DAYS} days; "
        "upgrade astropy-iers-data, and process them again"
    )


def _ut1_and_pole(tai93: Floats) -> tuple[Floats, Floats, Floats]:
    """UT1 as a Julian date in two parts, and the pole's x and y by rows."""
    days, seconds = timescale.days_and_seconds(tai93)
    table = np.zeros((3, len(tai93)))
    for day in np.unique(days).tolist():
        today, tomorrow = earth_orientation(day), earth_orientation(day + 1)
        leap = timescale.midnight(day + 1) - timescale.midnight(day) - DAY
        start, these = np.array(today)[:, None], days == day
        change = np.array([tomorrow[0] - leap, *tomorrow[1:]])[:, None] - start
        table[:, these] = start + change * seconds[these] / DAY
    return _EPOCH_JD + days.astype(np.float64), (seconds + table[0]) / DAY, table[1:]


def sidereal_time(tai93: Floats) -> Floats:
    """Greenwich apparent sidereal time, in radians, for a few instants."""
    angle: Floats = erfa.gst94(*_ut1_and_pole(tai93)[:2])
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
    day, fraction, pole = _ut1_and_pole(tai93)
    turned = erfa.rz(erfa.gmst82(day, fraction), matrices)
    return erfa.pom00(*pole, 0.0) @ turned, SPIN * matrices[:, 2]


def orientation_parts(tai93: Floats) -> tuple[Floats, Floats, Floats]:
    """Matrices from J2000 to TEME; mean sidereal time; and the pole's x and y by rows."""
    day, fraction, pole = _ut1_and_pole(tai93)
    return _teme((tai93 + _TT_AT_EPOCH) / DAY), erfa.gmst82(day, fraction), pole


def _teme(tt_days: Floats) -> Floats:
    matrices: Floats = erfa.rz(erfa.eqeq94(_EPOCH_JD, tt_days), erfa.pnm80(_EPOCH_JD, tt_days))
    return matrices


def wrapped(angle: Floats) -> Floats:
    """Into -pi to pi."""
    inside: Floats = (angle + np.pi) % (2 * np.pi) - np.pi
    return inside


def tables_lacking(tai93: float) -> list[str]:
    """What the installed IERS tables cannot tell about an instant."""
    day = timescale.day_and_seconds(tai93)[0]
    lacking = []
    if day >= timescale.leap_seconds().expires_day:
        lacking.append("the leap-second table has expired, so its last count is used")
    if day >= _table().last_day:
        lacking.append("the IERS table ends too soon, so its last UT1 and pole are used")
    return lacking
