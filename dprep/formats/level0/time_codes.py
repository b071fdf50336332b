"""The time codes of packets, to and from TAI93. Packets are an (n, bytes) array of uint8."""

import numpy as np

from dprep import timescale
from dprep.formats.level0 import numbers
from dprep.records import Floats, Integers, Mask, Records
from dprep.spacecraft.packet import CALENDAR, Number, TimeCode
from dprep.timescale import DAY

DAY_SEGMENTED = TimeCode(offset=6)  # as EDOS writes it in a construction record
_EPOCH = np.datetime64(timescale.EPOCH)


def dtype_of(code: TimeCode, order: str = ">") -> np.dtype[np.void]:
    """Of any code but `calendar`. A fraction is kept as bytes, since it may have three."""
    if code.code == "cds":
        names = ("day", "u2"), ("millisecond", "u4"), ("microsecond", "u2")
        return np.dtype([(name, order + kind) for name, kind in names])
    if code.code == "cuc":
        return np.dtype([("second", f"{order}u4"), ("fraction", "u1", (code.fine_bytes,))])
    return np.dtype([("second", f"{order}f8")])


def read(packets: Records, code: TimeCode, order: str) -> Floats:
    """NaN where a packet names no real time."""
    if code.code == "calendar":
        return _read_calendar(packets, code, order)
    weeks = numbers.read(packets, code.week, order)[:, 0].astype(np.int64) if code.week else 0
    return decode(_view(packets, code, order), code, order, weeks)


def in_unlisted_leap_second(packets: Records, code: TimeCode, order: str) -> Mask:
    """Which packets bear the time 23:59:60 of a day that may yet prove to have had one."""
    if code.code != "cds" or code.scale != "utc":
        return np.zeros(len(packets), bool)
    values = _view(packets, code, order)
    next_days = values["day"].astype(np.int64) + timescale.calendar_day(code.epoch) + 1
    is_possible = np.isin(next_days, timescale.leap_seconds().may_have_missed(timescale.LAST_DAY))
    found: Mask = is_possible & (values["millisecond"] // 1000 == DAY)
    return found


def write(packets: Records, code: TimeCode, order: str, tai93: Floats) -> None:
    if code.code == "calendar":
        _write_calendar(packets, code, order, tai93)
        return
    values = encode(tai93, code, order)
    if code.week:
        weeks, values["second"] = np.divmod(values["second"], 7 * DAY)
        numbers.write(packets, code.week, order, weeks[:, None])
    _view(packets, code, order)[:] = values


def decode(
    values: Records, code: TimeCode = DAY_SEGMENTED, order: str = ">", weeks: Integers | int = 0
) -> Floats:
    epoch = timescale.calendar_day(code.epoch)
    if code.code == "cds":
        days = values["day"].astype(np.int64) + epoch
        seconds = values["millisecond"] / 1e3 + values["microsecond"] / 1e6
        wrong = (values["microsecond"] > 999) | _is_past_the_day(days, seconds)
    else:
        wrong = ~(np.abs(values["second"]) < 1e11)
        whole, seconds = np.divmod(np.where(wrong, 0.0, values["second"]), DAY)
        days = whole.astype(np.int64) + epoch + 7 * weeks
        if code.code == "cuc":
            seconds += values["fraction"] @ _byte_weights(code, order)
    tai93 = timescale.from_clock(days, seconds, code.scale.upper())
    tai93[wrong] = np.nan
    return tai93


def encode(tai93: Floats, code: TimeCode = DAY_SEGMENTED, order: str = ">") -> Records:
    days, seconds = _clock(tai93, code)
    days -= timescale.calendar_day(code.epoch)
    values = np.zeros(len(tai93), dtype_of(code, order))
    if code.code == "cds":
        values["day"] = days
        microseconds = np.rint(seconds * 1e6).astype(np.int64)
        values["millisecond"], values["microsecond"] = np.divmod(microseconds, 1000)
    elif code.code == "cuc":
        ticks = np.rint(seconds * 256.0**code.fine_bytes)
        whole, fraction = np.divmod(ticks / 256.0**code.fine_bytes, 1)
        values["second"] = days * DAY + whole
        values["fraction"] = fraction[:, None] // _byte_weights(code, order) % 256
    else:
        values["second"] = days * DAY + seconds
    return values


def _view(packets: Records, code: TimeCode, order: str) -> Records:
    start = code.offset or 0
    return packets[:, start : start + code.size].view(dtype_of(code, order))[:, 0]


def _byte_weights(code: TimeCode, order: str) -> Floats:
    """The seconds that one count of each byte of a fraction is worth."""
    weights: Floats = 256.0 ** -np.arange(1.0, code.fine_bytes + 1)
    return weights if order == ">" else weights[::-1]


def _is_past_the_day(days: Integers, seconds: Floats) -> Mask:
    past = seconds >= DAY
    late = np.flatnonzero(past)
    if late.size:  # a day with a leap second is longer
        length = timescale.midnights(days[late] + 1) - timescale.midnights(days[late])
        past[late] = seconds[late] >= length
    return past


def _clock(tai93: Floats, code: TimeCode) -> tuple[Integers, Floats]:
    """The day and the seconds into it, in the code's own scale."""
    scale = code.scale.upper()
    if scale == "UTC":
        days, _ = timescale.days_and_seconds(tai93 + 5e-7)
    else:
        lead = timescale.SCALE_OFFSETS[scale] + timescale.TAI_MINUS_UTC_AT_EPOCH
        days = ((tai93 + lead + 5e-7) // DAY).astype(np.int64)
    return days, tai93 - timescale.from_clock(days, np.zeros(len(days)), scale)


def _new_year(years: Integers) -> Integers:
    """The day on which each year begins."""
    days: Integers = ((years - 1970).astype("M8[Y]").astype("M8[D]") - _EPOCH).astype(np.int64)
    return days


def _read_calendar(packets: Records, code: TimeCode, order: str) -> Floats:
    parts = np.zeros((len(CALENDAR), len(packets)))
    for row, name in zip(parts, CALENDAR, strict=True):
        number: Number | None = getattr(code, name)
        if number:
            numbers.scaled(packets, number, order, row[:, None])
    year, day, hour, minute, second, microsecond = parts
    is_last_minute = (hour == 23) & (minute == 59)
    is_real = (parts >= 0).all(axis=0) & (year >= 1900) & (year < 2200) & (day >= 1) & (day <= 366)
    is_real &= (hour < 24) & (minute < 60) & (second < 60 + is_last_minute) & (microsecond < 1e6)

    years = np.where(is_real, year, 2000).astype(np.int64)
    days = _new_year(years) + np.where(is_real, day, 1).astype(np.int64) - 1
    seconds = np.where(is_real, hour * 3600 + minute * 60 + second + microsecond / 1e6, 0.0)
    is_real &= (days < _new_year(years + 1)) & ~_is_past_the_day(days, seconds)
    return np.where(is_real, timescale.from_clock(days, seconds, code.scale.upper()), np.nan)


def _write_calendar(packets: Records, code: TimeCode, order: str, tai93: Floats) -> None:
    days, seconds = _clock(tai93, code)
    seconds = np.maximum(seconds.round(6), 0)
    years = (_EPOCH + days).astype("M8[Y]").astype(np.int64) + 1970
    minutes = np.minimum(seconds // 60, 1439)  # a leap second stays in the last minute
    second = seconds - 60 * minutes
    whole = np.floor(second) if code.microsecond else second
    values = (years, days - _new_year(years) + 1, *np.divmod(minutes, 60), whole, second % 1 * 1e6)
    for name, value in zip(CALENDAR, values, strict=True):
        if number := getattr(code, name):
            numbers.write(packets, number, order, value[:, None].astype(np.float64))
