"""States and records as pandas holds them: a row for each time, indexed by UTC."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dprep import extras, timescale
from dprep.records import Floats, Records
from dprep.timescale import DAY

COMPONENTS = {
    "position": ("x", "y", "z"),
    "velocity": ("vx", "vy", "vz"),
    "euler": ("yaw", "roll", "pitch"),
    "rates": ("x_rate", "y_rate", "z_rate"),
    "quaternion": ("q0", "q1", "q2", "q3"),
}
_LAST_MILLISECOND = DAY - 1e-3


class Table(np.recarray):  # type: ignore[type-arg,unused-ignore]
    """A structured array, whose first field of floats is a time."""

    def to_dataframe(self) -> Any:
        fields = {name: np.asarray(self[name]) for name in self.dtype.names or ()}
        return dataframe(next(one for one in fields.values() if one.dtype.kind == "f"), fields)


def dataframe(tai93: Floats, fields: Mapping[str, Records]) -> Any:
    """A vector gets a column for each component."""
    pandas = extras.load("pandas")
    columns: dict[str, Records] = {}
    for name, values in fields.items():
        if name in COMPONENTS:
            columns |= dict(zip(COMPONENTS[name], values.T, strict=True))
        else:
            columns[name] = values
    return pandas.DataFrame(columns, pandas.DatetimeIndex(utc(tai93), tz="UTC", name="utc"))


def utc(tai93: Floats) -> Records:
    """As `datetime64`, which has no 23:59:60. So that an index keeps rising, a leap second is
    squeezed into the last millisecond of its day."""
    is_real = (tai93 > timescale.REAL_TIMES[0]) & (tai93 < timescale.REAL_TIMES[1])
    days, seconds = timescale.days_and_seconds(np.where(is_real, tai93, 0.0))
    has_leap = timescale.midnights(days + 1) - timescale.midnights(days) > DAY
    squeezed = _LAST_MILLISECOND + (seconds - _LAST_MILLISECOND) * 0.998e-3
    seconds = np.where(has_leap & (seconds > _LAST_MILLISECOND), squeezed, seconds)
    microseconds = days * (DAY * 1_000_000) + np.rint(seconds * 1e6).astype(np.int64)
    times = np.datetime64(timescale.EPOCH) + microseconds.astype("m8[us]")
    return np.where(is_real, times, np.datetime64("NaT", "us")).astype("M8[ns]")
