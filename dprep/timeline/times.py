"""Times as callers hold them, as TAI93. astropy, Skyfield and pandas are known by their shape."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from dprep import timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.records import Floats, Records
from dprep.timescale import DAY, EPOCH


class _OfAstropy(Protocol):
    jd1: Any


class _OfSkyfield(Protocol):
    tai_fraction: Any


Time = float | str | date | np.datetime64 | _OfAstropy | _OfSkyfield
Times = Time | Sequence[Time] | ArrayLike

CODE = Code.E_BAD_TIME_CONVERSION
_EPOCH_JD = timescale.EPOCH_MJD + 2400000.5
# As TAI93, the numbers between these are three weeks of 1993.
_FIRST_DATE = 1972_01_01
_LAST_DATE = 2199_12_31


def to_tai93(times: Any) -> Floats:
    """A flat array. A time that is masked, or `NaT`, gives NaN."""
    if type(times) is np.ndarray and times.dtype == np.float64:
        return times if times.ndim == 1 else times.ravel()
    if isinstance(times, float):
        return np.array([times])
    if isinstance(times, np.ma.MaskedArray):
        return _of_masked(times)
    if hasattr(times, "jd1"):  # astropy
        masked = np.ravel(times.mask)
        return np.where(masked, np.nan, _of_julian_date(times.tai.jd1, times.tai.jd2))
    if hasattr(times, "tai_fraction"):  # Skyfield
        return _of_julian_date(times.whole, times.tai_fraction)
    if isinstance(times, list | tuple) and not _are_of_one_plain_type(times):
        return np.concatenate([to_tai93(one) for one in times])
    if isinstance(times, datetime):
        return _of_array(np.array([_datetime64(times)]))
    if isinstance(times, date):
        return np.array([timescale.midnight(timescale.day_of(times))])
    if getattr(getattr(times, "dtype", None), "tz", None):  # a pandas column with a time zone
        return _of_array(times.to_numpy("M8[ns]"))
    given = np.asarray(times)
    if given.dtype == object and not given.ndim and given.item() is times:
        raise DprepError(CODE, f"{repr(times)[:60]} is not a time")
    return _of_array(given.ravel())


def shape_of(times: Any) -> tuple[int, ...]:
    """Empty unless they have more than one axis."""
    shape: tuple[int, ...] = getattr(times, "shape", ())
    if type(times) is list and times and type(times[0]) is list:
        with suppress(ValueError):  # ragged lists are taken end to end
            shape = np.shape(times)
    return shape if len(shape) > 1 else ()


def as_date(number: float) -> float | None:
    """The TAI93 of a number like 20210410, if it is a date."""
    if _FIRST_DATE <= number <= _LAST_DATE and number == int(number):
        with suppress(DprepError):
            return timescale.parse(str(int(number)))
    return None


def from_unix(seconds: Floats) -> Floats:
    return timescale.from_elapsed(timescale.day_of(date(1970, 1, 1)), seconds)


def _of_masked(times: Any) -> Floats:
    is_given = ~np.ma.getmaskarray(times).ravel()
    tai93 = np.full(times.size, np.nan)
    tai93[is_given] = to_tai93(np.ma.getdata(times).ravel()[is_given])
    return tai93


def _are_of_one_plain_type(times: Iterable[Any]) -> bool:
    """Whether NumPy would make an array of them without converting any."""
    kinds = set(map(type, times))
    are_plain = all(issubclass(kind, str | int | float | np.generic) for kind in kinds)
    return are_plain and len(kinds) <= 1


def _of_julian_date(whole: Any, fraction: Any) -> Floats:
    days, part = (np.ravel(np.asarray(one, np.float64)) for one in (whole, fraction))
    tai93: Floats = (days - _EPOCH_JD) * DAY - timescale.TAI_MINUS_UTC_AT_EPOCH + part * DAY
    return tai93


def _datetime64(time: Any) -> Any:
    if hasattr(time, "to_datetime64"):  # pandas keeps nanoseconds, and has a NaT
        return time.to_datetime64()
    return np.datetime64(time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time)


def _of_array(given: Records) -> Floats:
    kind = given.dtype.kind
    if not given.size:
        return np.zeros(0)
    if kind == "f" and given.itemsize < 8:
        cause = f"a {given.dtype} holds today's TAI93 only to about a minute; keep times as float64"
        raise DprepError(CODE, cause)
    if kind in "fiu":
        tai93 = given.astype(np.float64)
        for number in np.unique(tai93[(tai93 >= _FIRST_DATE) & (tai93 <= _LAST_DATE)]).tolist():
            if kind != "f" and (day := as_date(number)) is not None:
                tai93[given == number] = day
        return tai93
    if kind in "US":
        return timescale.parse_many(given)
    if kind == "M":
        given = given.astype("M8[ns]") if np.datetime_data(given.dtype)[0] == "generic" else given
        days = given.astype("M8[D]")
        seconds = (given - days) / np.timedelta64(1, "s")  # NaN for NaT
        numbers = np.where(np.isnat(days), 0, (days - np.datetime64(EPOCH)).astype(np.int64))
        return timescale.from_clock(numbers, seconds)
    if kind in "OT":
        return to_tai93(given.tolist())
    what = "a length of time" if kind == "m" else f"a {given.dtype}"
    raise DprepError(CODE, f"{what} is not a time; give an instant")
