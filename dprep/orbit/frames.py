"""J2000 to true of date (IAU 1976/1980) and Greenwich sidereal time, as the Toolkit has them."""

from functools import cache, lru_cache
from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np

from dprep import timescale
from dprep.records import Floats
from dprep.timescale import DAY, EPOCH_MJD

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


@lru_cache(maxsize=64)
def ut1_minus_utc(day: int) -> float | None:
    """The IERS value at the start of a UTC day, or None outside the table."""
    # The table has one fixed-width line a day, so one seek finds any of them.
    with Path(astropy_iers_data.IERS_A_FILE).open("rb") as table:
        first = table.readline()
        row = day + EPOCH_MJD - int(float(first[7:15]))
        table.seek(max(row, 0) * len(first))
        line = table.readline()
    found = line[58:68].strip() and float(line[7:15]) == day + EPOCH_MJD
    return float(line[58:68]) if found else None


def sidereal_time(tai93: Floats) -> Floats:
    """Greenwich apparent sidereal time, in radians, for a few instants."""
    days, ut1 = np.empty((2, len(tai93)))
    for at, time in enumerate(tai93.tolist()):
        day, seconds = timescale.day_and_seconds(time)
        today, tomorrow = ut1_minus_utc(day), ut1_minus_utc(day + 1)
        days[at], ut1[at] = day, seconds
        if today is not None and tomorrow is not None:
            leap = timescale.midnight(day + 1) - timescale.midnight(day) - DAY
            ut1[at] += today + (tomorrow - leap - today) * seconds / DAY
    angle: Floats = erfa.gst94(_EPOCH_JD + days, ut1 / DAY)
    return angle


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
    if ut1_minus_utc(day + 1) is None:
        lacking.append("the UT1 table does not reach this day, so UT1 is taken as UTC")
    return lacking
