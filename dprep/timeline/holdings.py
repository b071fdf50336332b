"""What a timeline holds: its granules, and the segments and stored records of a span.

`Timeline` and the exports both go through this. It is no part of the public API.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from dprep import segments, timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.records import Floats, Mask, Records, picked
from dprep.segments import Span
from dprep.streams import Stream
from dprep.timeline.granules import GranuleFiles
from dprep.timeline.interpolation import MARGIN_SECONDS, Interpolator
from dprep.timeline.times import as_date, from_unix, to_tai93

_LIKE_A_DATE = 1e7, 3e7  # numbers such as 20210410
_LIKE_UNIX_TIME = 7.2e8, 7e9  # from 1993 to 2199


class Holdings:
    def __init__(
        self, files: GranuleFiles, attitude_wanted: tuple[Stream, ...], *, stored_velocity: bool
    ) -> None:
        self.files = files
        # The streams that are there, in order of preference. Either may be empty.
        self.orbit = (Stream.EPHEMERIS,) if Stream.EPHEMERIS in files.streams else ()
        self.attitude = tuple(stream for stream in attitude_wanted if stream in files.streams)
        self.interpolator = Interpolator(files, self.orbit, self.attitude, stored_velocity)

    def span(self, start: Any, end: Any) -> Span:
        """Of two times in any usual form. None leaves that end open."""
        bounds = [
            -np.inf if start is None else to_tai93([start])[0],
            np.inf if end is None else to_tai93([end])[0],
        ]
        first, last = self.as_meant(np.array(bounds), np.isfinite(bounds)).tolist()
        if not first <= last:
            raise DprepError(Code.E_BAD_INPUT_PARAM, "the span ends before it starts")
        return Span(first, last)

    def segments(self, span: Span) -> range:
        """Those that are held, and may have a record of the span."""
        held = self.files.extent()
        if not held:
            return held
        whole = segments.span(held[0], held[-1])
        first, last = np.clip([span.start, span.end + MARGIN_SECONDS], whole.start, whole.end - 1)
        return range(segments.containing(first), segments.containing(last) + 1)

    def records(self, span: Span, streams: tuple[Stream, ...]) -> Iterator[Records]:
        """The stored records of a span, a segment at a time. `streams` is `orbit` or `attitude`."""
        latest = -np.inf
        for segment in self.segments(span):
            records = self.interpolator.records(streams, segment)
            if records is None:
                continue
            time = records["time"]
            part = picked(records, (time >= span.start) & (time <= span.end) & (time > latest))
            latest = time[-1]
            if len(part):
                yield part

    def granule_names(self, segment: int) -> list[str]:
        streams = self.orbit + self.interpolator.serving(self.attitude, segment)
        return [path.name for one in streams for path in self.files.paths(one, segment)]

    def as_meant(self, tai93: Floats, outside: Mask) -> Floats:
        """Of numbers that lie outside the data, 20210410 is a date, and Unix time is an error."""
        doubtful = np.unique(tai93[outside])
        self._refuse_unix_times(_between(doubtful, *_LIKE_UNIX_TIME))
        meant = tai93
        like_dates = _between(doubtful, *_LIKE_A_DATE)
        for number in like_dates[like_dates == like_dates.round()].tolist():
            day = as_date(number)
            if day is not None:
                meant = np.where(tai93 == number, day, meant)
        return meant

    def _refuse_unix_times(self, numbers: Floats) -> None:
        if_unix = from_unix(numbers)
        for segment, part in segments.split(if_unix):
            number = numbers[part][0]
            if not self._has_data(segment, if_unix[part]):
                continue
            # In an archive of over 23 years, a time in a gap may also be some Unix time's number.
            if segments.containing(number) not in self.files.extent():
                cause = (
                    f"{number:.0f} lies outside the data as TAI93 (seconds since 1993), but "
                    f"inside it as Unix time, {timescale.iso(if_unix[part][0])}; give UTC or TAI93"
                )
                raise DprepError(Code.E_BAD_TIME_CONVERSION, cause)

    def _has_data(self, segment: int, times: Floats) -> bool:
        records = None
        with suppress(DprepError):  # a granule that was not asked for need not be readable
            records = self.interpolator.records(self.orbit or self.attitude, segment)
        if records is None:
            return False
        first, last = records["time"][[0, -1]]
        return bool(((times >= first - 2) & (times <= last + 2)).any())


def _between(numbers: Floats, low: float, high: float) -> Floats:
    return numbers[(numbers > low) & (numbers < high)]
