"""The two-hour grid. A segment is an integer: twelve to a UTC day, 0 at 1993-01-01T00:00."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dprep import timescale
from dprep.records import Floats

SECONDS = 7200
PER_DAY = 12
FAR = 10**7  # beyond any segment
ALL = range(-FAR, FAR)


class Cadence(NamedTuple):
    interval: float  # nominal seconds between records
    long_gap: int  # the fewest missing records that make a long gap
    epsilon: float


class Span(NamedTuple):
    """A half-open interval of TAI93."""

    start: float
    end: float

    @property
    def seconds(self) -> float:
        return self.end - self.start

    def __str__(self) -> str:
        return f"{timescale.iso(self.start)} to {timescale.iso(self.end)}"


def containing(tai93: float) -> int:
    day, seconds = timescale.day_and_seconds(float(tai93))
    return day * PER_DAY + min(int(seconds // SECONDS), PER_DAY - 1)


def start(segment: int) -> float:
    day, slot = divmod(segment, PER_DAY)
    return timescale.midnight(day) + slot * SECONDS


def span(first: int, last: int | None = None) -> Span:
    """The bounds of one segment, or of a run of them."""
    return Span(start(first), start((first if last is None else last) + 1))


def touching(interval: Span) -> range:
    """The segments that share any time with `interval`; one, if it is an instant."""
    return range(
        containing(interval.start), containing(max(interval.start, interval.end - 1e-6)) + 1
    )


def iso(segment: int) -> str:
    return timescale.iso(start(segment))


def in_brief(first: int, last: int | None = None) -> str:
    """Such as `2021-04-09 02:00-04:00`, for one segment or a run of them."""
    last = first if last is None else last
    begins = iso(first)
    ends = iso(last + 1)
    end_date = f"{ends[:10]} " if last // PER_DAY != first // PER_DAY else ""
    return f"{begins[:10]} {begins[11:16]}\N{EN DASH}{end_date}{ends[11:16]}"


def around(middles: Iterable[int], reach: int) -> set[int]:
    """Those segments, and all within `reach` of any of them."""
    return {segment + step for segment in middles for step in range(-reach, reach + 1)}


def runs_of(ascending: Iterable[int]) -> list[tuple[int, int]]:
    """The first and last of each run of consecutive segments."""
    runs: list[tuple[int, int]] = []
    for segment in ascending:
        if runs and runs[-1][1] == segment - 1:
            runs[-1] = runs[-1][0], segment
        else:
            runs.append((segment, segment))
    return runs


@lru_cache(maxsize=256)
def stamp(segment: int) -> str:
    """`YYYYDDD.HHMM`, as in a local granule ID."""
    day, slot = divmod(segment, PER_DAY)
    return f"{timescale.date_of(day):%Y%j}.{slot * 2:02d}00"


@lru_cache(maxsize=1024)
def from_stamp(text: str) -> int:
    return containing(timescale.parse(f"{text[:4]}-{text[4:7]}T{text[8:10]}:{text[10:12]}"))


def folder(segment: int) -> str:
    """`YYYY/DDD`."""
    text = stamp(segment)
    return f"{text[:4]}/{text[4:7]}"


def split(times: Floats) -> Iterator[tuple[int, slice]]:
    """Each segment that holds any of the sorted `times`, with the slice that it holds."""
    at = 0
    while at < len(times):
        segment = containing(times[at])
        stop = int(np.searchsorted(times, start(segment + 1)))
        yield segment, slice(at, stop)
        at = stop
