"""TAI93 (SI seconds since 1993-01-01T00:00:00 UTC) to and from UTC and other scales.

A UTC instant is a day number (0 is 1993-01-01) and seconds into that day, which pass 86,400
in a leap second. `datetime` cannot hold that, so it serves only to name days.
"""

import re
from bisect import bisect_right
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import cache, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import astropy_iers_data
import numpy as np
from numpy.typing import NDArray

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.records import Floats, Integers, Mask

DAY = 86400
EPOCH = date(1993, 1, 1)
EPOCH_MJD = 48988
TAI_MINUS_UTC_AT_EPOCH = 27
# What each uniform scale's clock reads, less TAI's.
SCALE_OFFSETS = {"TAI": 0.0, "TT": 32.184, "GPS": -19.0, "A.1": 0.0343817}
FIRST_DAY = (date(1972, 1, 1) - EPOCH).days
LAST_DAY = (date(2200, 1, 1) - EPOCH).days
_NTP_EPOCH_DAY = (date(1900, 1, 1) - EPOCH).days
REAL_TIMES = (FIRST_DAY * float(DAY), LAST_DAY * float(DAY))

_ISO = re.compile(
    r"(?P<year>\d{4})(?:-?(?P<month>\d\d)-?(?P<day>\d\d)|-(?P<of_year>\d{3}))"
    r"(?:(?:T| +)(?P<hour>\d\d):?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d*)?))?"
    r"(?: ?(?P<sign>[-+])(?P<hours>[01]\d)(?::?(?P<minutes>[0-5]\d))?)?)?(?: "
    r"?(?:Z|UTC|GMT)|\+00:?00)?",
    re.IGNORECASE | re.ASCII,
)
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


@dataclass(frozen=True)
class LeapSeconds:
    days: tuple[int, ...]  # the first day on which each count holds
    counts: tuple[int, ...]  # leap seconds since the epoch
    expires_day: int

    def count_on(self, day: int) -> int:
        return self.counts[max(bisect_right(self.days, day) - 1, 0)]

    def first_other_leap(self, other: "LeapSeconds") -> int | None:
        """The first day on which the two give different counts."""
        days = sorted({*self.days, *other.days})
        return next((day for day in days if self.count_on(day) != other.count_on(day)), None)

    def first_difference(self, other: "LeapSeconds") -> int | None:
        """The first day of which the two do not say just the same."""
        if self == other:
            return None
        first_expiry = min(self.expires_day, other.expires_day)
        leap = self.first_other_leap(other)
        return first_expiry if leap is None else min(leap - 1, first_expiry)

    def may_have_missed(self, last_day: int) -> list[int]:
        """The days up to that one which may follow a leap second that is not listed."""
        return half_years(max(self.expires_day, self.days[-1]), last_day)


def half_years(after_day: int, last_day: int) -> list[int]:
    """Each 1 January and 1 July in that span: only those follow a leap second."""
    if last_day <= after_day:
        return []
    years = range(date_of(after_day).year, date_of(min(last_day, LAST_DAY)).year + 1)
    days = (day_of(date(year, month, 1)) for year in years for month in (1, 7))
    return [day for day in days if after_day < day <= last_day]


def parse_leap_seconds(text: str) -> LeapSeconds:
    """The IERS's `Leap_Second.dat`, or a `leap-seconds.list`. Raises `ValueError`."""
    rows = filter(None, (line.partition("#")[0].split() for line in text.splitlines()))
    leaps = [_leap_of(row) for row in rows]
    days = tuple(day for day, _ in leaps)
    counts = tuple(offset - TAI_MINUS_UTC_AT_EPOCH for _, offset in leaps)
    are_single = all(abs(later - earlier) == 1 for earlier, later in pairwise(counts))
    are_in_order = days[:1] == (FIRST_DAY,) and all(a < b < LAST_DAY for a, b in pairwise(days))
    if not (are_single and are_in_order and all(date_of(day).day == 1 for day in days)):
        raise ValueError("its lines are not single leap seconds, in order from 1972")
    return LeapSeconds(days, counts, _expiry_of(text))


def _leap_of(row: list[str]) -> tuple[int, int]:
    """The first day, and TAI - UTC."""
    if len(row) == 2:
        return _NTP_EPOCH_DAY + int(row[0]) // DAY, int(row[1])
    if len(row) == 5:
        return int(row[0].partition(".")[0]) - EPOCH_MJD, int(row[4])
    raise ValueError(f"{' '.join(row)[:40]!r} is no leap second")


def _expiry_of(text: str) -> int:
    if ntp := re.search(r"#@\s*(\d{9,10})\b", text):
        return _NTP_EPOCH_DAY + int(ntp[1]) // DAY
    # Not by strptime, which reads the month in the language of the caller's locale.
    if words := re.search(r"(?i)expires on:?\s+(\d+)\s+(\w{3})\w*\s+(\d{4})", text):
        return day_of(date(int(words[3]), _MONTHS.index(words[2].title()) + 1, int(words[1])))
    raise ValueError("it does not say when it expires")


@cache
def installed_leap_seconds() -> LeapSeconds:
    return parse_leap_seconds(Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text())


class _InUse:
    table: LeapSeconds | None = None


def leap_seconds() -> LeapSeconds:
    return _InUse.table or installed_leap_seconds()


def use_leap_seconds(table: LeapSeconds) -> None:
    """For the whole process."""
    _InUse.table = table


def leap_count_at(tai93: float) -> int:
    """Just after that time, so that a leap second which follows it counts."""
    return leap_seconds().count_on(day_and_seconds(tai93 + 60)[0])


def day_of(when: date) -> int:
    return (when - EPOCH).days


def date_of(day: int) -> date:
    return date.fromordinal(EPOCH.toordinal() + day)


def midnight(day: int) -> float:
    """TAI93 at the start of a UTC day."""
    return float(day * DAY + leap_seconds().count_on(day))


def midnights(days: Integers) -> Floats:
    if days.size and (first := int(days.min())) == days.max():  # as a segment's always are
        return np.full(days.shape, midnight(first))
    table = leap_seconds()
    row = np.maximum(np.searchsorted(table.days, days, side="right") - 1, 0)
    starts: Floats = days * float(DAY) + np.asarray(table.counts)[row]
    return starts


def day_and_seconds(tai93: float) -> tuple[int, float]:
    day = int(tai93 // DAY)
    if tai93 >= midnight(day + 1):  # leap seconds move a midnight either way
        day += 1
    elif tai93 < midnight(day):
        day -= 1
    return day, tai93 - midnight(day)


def days_and_seconds(tai93: Floats) -> tuple[Integers, Floats]:
    days = (tai93 // DAY).astype(np.int64)
    days += (tai93 >= midnights(days + 1)).astype(np.int64) - (tai93 < midnights(days))
    return days, tai93 - midnights(days)


def from_clock(days: Integers, seconds: Floats, scale: str = "UTC") -> Floats:
    """TAI93 of clock readings in UTC or in one of `SCALE_OFFSETS`."""
    if scale == "UTC":
        return midnights(days) + seconds
    tai93: Floats = days * float(DAY) + (seconds - SCALE_OFFSETS[scale] - TAI_MINUS_UTC_AT_EPOCH)
    return tai93


def from_elapsed(day: int, elapsed: Floats, scale: str = "UTC") -> Floats:
    """TAI93 of clock seconds counted from the start of `day`, at 86,400 to every day."""
    days, seconds = np.divmod(elapsed, DAY)
    return from_clock(day + days.astype(np.int64), seconds, scale)


def _matched(text: str) -> tuple[int, re.Match[str]]:
    match = _ISO.fullmatch(text.strip())
    if not match:
        raise ValueError("write it like 2021-04-09T02:00:00Z")
    year = int(match["year"])
    if not match["of_year"]:
        return day_of(date(year, int(match["month"]), int(match["day"]))), match
    day = day_of(date(year, 1, 1)) + int(match["of_year"]) - 1
    if date_of(day).year != year:
        raise ValueError("no such day of the year")
    return day, match


@lru_cache(maxsize=16)
def calendar_day(text: str) -> int:
    """The day of a date in any year, such as the epoch of a time code. ValueError if it is none."""
    return _matched(text)[0]


def parse(text: str, scale: str = "UTC") -> float:
    """TAI93 of `2021-04-09T02:00:00.5Z`, `2021-099T04:00+02:00`, `20210409` and the like."""
    try:
        day, seconds = _clock_reading(text, scale)
    except (ValueError, OverflowError) as error:
        cause = f"{text[:40]!r} is not a time: {error}"
        raise DprepError(Code.E_BAD_TIME_CONVERSION, cause) from None
    return float(from_clock(np.array(day), np.array(seconds), scale))


def _clock_reading(text: str, scale: str) -> tuple[int, float]:
    """The day and the seconds into it, with any time zone taken out."""
    day, match = _matched(text)
    hour, minute, second = (float(match[name] or 0) for name in ("hour", "minute", "second"))
    zone_minutes = 60 * float(match["hours"] or 0) + float(match["minutes"] or 0)
    if match["sign"] == "-":
        zone_minutes = -zone_minutes
    days_moved, minute_of_day = divmod(int(60 * hour + minute - zone_minutes), 1440)
    day += days_moved
    if not FIRST_DAY <= day < LAST_DAY:
        raise ValueError("the year is outside 1972-2199")

    minute_length = 60.0
    if scale == "UTC" and minute_of_day == 1439:
        minute_length += midnight(day + 1) - midnight(day) - DAY  # any leap second
    if hour > 23 or minute > 59 or second >= minute_length:
        raise ValueError("no such time of day")
    return day, minute_of_day * 60 + second


def parse_many(texts: NDArray[Any], scale: str = "UTC") -> Floats:
    """`parse` for a whole column. Calendar dates go through NumPy, and only oddities singly."""
    plain = np.strings.rstrip(np.strings.upper(texts.astype("U")), "Z")
    dates, _, clocks = np.strings.partition(plain, "T")
    is_regular, seconds = _regular_clocks(clocks)
    distinct_dates, which = np.unique(dates[is_regular], return_inverse=True)
    days = np.array([day_and_seconds(parse(str(one)))[0] for one in distinct_dates], np.int64)
    tai93 = np.empty(len(texts))
    tai93[is_regular] = from_clock(days[which], seconds, scale)
    tai93[~is_regular] = [parse(str(text), scale) for text in plain[~is_regular]]
    return tai93


def _regular_clocks(clocks: NDArray[Any]) -> tuple[Mask, Floats]:
    """Which are HH:MM:SS with any decimals, and not in a leap second; and the seconds of those."""
    characters = clocks.astype("U8").view(np.uint32).reshape(-1, 8).astype(np.int64)
    digits = characters[:, [0, 1, 3, 4, 6, 7]] - ord("0")
    hour, minute, second = (digits[:, 0::2] * 10 + digits[:, 1::2]).T
    whole, _, decimals = np.strings.partition(clocks, ".")

    is_regular = ((digits >= 0) & (digits <= 9)).all(axis=1)
    is_regular &= (characters[:, [2, 5]] == ord(":")).all(axis=1)
    is_regular &= (hour < 24) & (minute < 60) & (second < 60)
    is_regular &= np.strings.str_len(whole) == 8
    is_regular &= np.strings.isdecimal(np.strings.add("0", decimals))
    fraction = np.strings.add("0.", decimals[is_regular]).astype(np.float64)
    return is_regular, (hour * 3600 + minute * 60 + second)[is_regular] + fraction


def iso(tai93: float, decimals: int = 0) -> str:
    """ISO 8601 UTC. With no decimals the second is truncated; otherwise it is rounded."""
    day, seconds = day_and_seconds(round(float(tai93), decimals or 6))
    minutes = min(int(seconds // 60), 1439)
    second = seconds - minutes * 60
    tail = f"{second:0{decimals + 3}.{decimals}f}" if decimals else f"{int(second):02d}"
    return f"{date_of(day)}T{minutes // 60:02d}:{minutes % 60:02d}:{tail}Z"


def iso_many(tai93: Floats) -> NDArray[np.str_]:
    """ISO 8601 UTC to the microsecond, without the Z."""
    days, seconds = days_and_seconds(tai93)
    micro = np.rint(seconds * 1e6).astype(np.int64)
    stamps = np.datetime64(EPOCH, "us") + (days * (DAY * 10**6) + micro).astype("m8[us]")
    texts: NDArray[np.str_] = np.datetime_as_string(stamps)
    late = micro >= DAY * 10**6
    texts[late] = [iso(time, 6)[:-1] for time in tai93[late]]
    return texts


def wall_iso(unix_seconds: float) -> str:
    """ISO 8601 UTC of a reading of the computer's clock."""
    return datetime.fromtimestamp(unix_seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
