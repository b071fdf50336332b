"""States at any times, worked out from the granules' records as the Toolkit does.

An answer is sixteen rows of values and two of flags, with a column for each time.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from threading import RLock

import numpy as np

from dprep import rotations, segments
from dprep.flags import Flag, bits
from dprep.orbit.interpolation import (
    LONGEST_GAP_SECONDS,
    NO_DATA,
    SAME_TIME_SECONDS,
    AttitudeTable,
    EphemerisTable,
    IntervalTable,
)
from dprep.records import Flags, Floats, Integers, Mask, Records, joined, picked
from dprep.segments import Span
from dprep.streams import EULER_ORDER, Stream
from dprep.timeline.granules import GranuleFiles

NO_VALUE = 1e50
MARGIN_SECONDS = LONGEST_GAP_SECONDS + 1
POSITION, VELOCITY, EULER, RATES = (slice(at, at + 3) for at in (0, 3, 6, 9))
QUATERNION = slice(12, 16)
_BLOCK = 32768  # points at a time. With fewer, threads mostly wait for each other
Streams = tuple[Stream, ...]
_MASKED = bits(Flag.TOOLKIT_DEFAULT)


@dataclass(frozen=True)
class Tables:
    """Of one segment. A stream that the timeline does not have is None."""

    orbit: EphemerisTable | None
    attitude: AttitudeTable | None

    def __iter__(self) -> Iterator[IntervalTable | None]:
        return iter((self.orbit, self.attitude))

    def evaluate(self, places: Sequence[tuple[Integers, Floats]], out: Floats) -> None:
        """`places` is, for each table, the intervals and the seconds into them."""
        if self.orbit:
            self.orbit.evaluate(*places[0], out[POSITION], out[VELOCITY])
        else:
            out[:6] = NO_VALUE
        if self.attitude:
            body = self.attitude.evaluate(*places[1], out[EULER], out[RATES])
        else:
            out[6:] = NO_VALUE
        if self.orbit and self.attitude:
            frame = self.orbit.frame(places[0][0], out[POSITION], out[VELOCITY])
            rotations.multiply(frame, body, out[QUATERNION])
        else:
            out[QUATERNION] = NO_VALUE

    def locate(self, times: Floats, flags: Flags) -> list[tuple[Integers, Floats]]:
        places = []
        for row, table in zip(flags, self, strict=True):
            at, into, row[:], _ = table.locate(times) if table else (times, times, NO_DATA, None)
            places.append((at, into))
        return places  # type: ignore[return-value]

    def lost(self, flags: Flags) -> Mask:
        """Where either stream that is there has no data."""
        lost = np.zeros(flags.shape[1], bool)
        for row, table in zip(flags, self, strict=True):
            if table:
                lost |= row == NO_DATA
        return lost


class Interpolator:
    """`attitude` is in order of preference. At each time the first that is usable there serves."""

    def __init__(
        self, files: GranuleFiles, orbit: Streams, attitude: Streams, stored_velocity: bool
    ) -> None:
        self._files = files
        self._stored_velocity = stored_velocity
        self.orbit = orbit
        self.attitude = attitude
        self._stored = lru_cache(maxsize=12)(self._records_of)
        # Reading and making tables are many small steps, in which threads only hinder each other.
        self.preparing = RLock()

    def records(self, streams: Streams, segment: int) -> Records | None:
        """The stored records of a segment: at each time, those of the stream that serves it."""
        held = [one for one in streams if self._stored(one, segment) is not None]
        own = [self._stored(one, segment) for one in held]
        if len(own) < 2:
            return own[0] if own else None
        preferred, other = own
        assert preferred is not None and other is not None
        flags_of_preferred = self._flags_at(held[0], segment, other["time"])
        stands_in = _is_better(IntervalTable(other).own_flags, flags_of_preferred)
        if not stands_in.any():
            return preferred
        flags_of_other = self._flags_at(held[1], segment, preferred["time"])
        gives_way = _is_better(flags_of_other, IntervalTable(preferred).own_flags)
        records = joined([picked(other, stands_in), picked(preferred, ~gives_way)])
        return picked(records, np.unique(records["time"], return_index=True)[1])

    def serving(self, streams: Streams, segment: int) -> Streams:
        """Those that may give a record of the segment."""
        held = tuple(one for one in streams if self._stored(one, segment) is not None)
        is_one_enough = self.records(streams, segment) is self._first_held(streams, segment)
        return held[:1] if is_one_enough else held

    def tables(self, segment: int, span: Span) -> Tables | None:
        """Of the segment's own records, with its preferred attitude. None if a stream lacks it."""
        return self._tables_of(*self._own_records(segment, span))

    def may_give_way(self, attitude_flags: Flags) -> Mask:
        """Where another source of attitude may serve in place of the one that gave those flags."""
        found: Mask = (attitude_flags & _MASKED != 0) & (len(self.attitude) > 1)
        return found

    def count(self, segment: int, span: Span) -> int:
        """Of the records in those tables."""
        return sum(len(one) for one in self._own_records(segment, span) if one is not None)

    def _own_records(self, segment: int, span: Span) -> list[Records | None]:
        held = (self._first_held(one, segment) for one in (self.orbit, self.attitude))
        with self.preparing:
            return [None if one is None else _around(one, span) for one in held]

    def exact(self, segment: int, times: Floats) -> tuple[Floats, Flags]:
        """At sorted times of one segment."""
        values, flags = _blank(len(times))
        if len(times):
            self.answer(segment, times, values, flags)
        return values, flags

    def answer(self, segment: int, times: Floats, values: Floats, flags: Flags) -> None:
        """The same, into the arrays that are given."""
        self._answer_with(self.attitude[:1], segment, times, values, flags)
        at = np.flatnonzero(self.may_give_way(flags[1]))
        if len(at) == len(times) and (flags[1] == NO_DATA).all():
            self._answer_with(self.attitude[1:], segment, times, values, flags)
        elif len(at):
            other_values, other_flags = _blank(len(at))
            self._answer_with(self.attitude[1:], segment, times[at], other_values, other_flags)
            is_better = _is_better(other_flags[1], flags[1, at])
            values[:, at[is_better]] = other_values[:, is_better]
            flags[:, at[is_better]] = other_flags[:, is_better]

    def _answer_with(
        self, attitude: Streams, segment: int, times: Floats, values: Floats, flags: Flags
    ) -> None:
        """`attitude` is one stream, or none."""
        near = (
            self._near(one[0], segment, times) if one else None for one in (self.orbit, attitude)
        )
        with self.preparing:
            tables = self._tables_of(*near)
        if tables is None:
            values[:] = NO_VALUE
            flags[:] = NO_DATA
            return
        size = math.ceil(len(times) / math.ceil(len(times) / _BLOCK))  # so that none is small
        for start in range(0, len(times), size):
            block = slice(start, start + size)
            tables.evaluate(tables.locate(times[block], flags[:, block]), values[:, block])
        if (lost := tables.lost(flags)).any():
            values[:, lost] = NO_VALUE
            flags[:, lost] = NO_DATA

    def _tables_of(self, orbit: Records | None, attitude: Records | None) -> Tables | None:
        if (orbit is None and self.orbit) or (attitude is None and self.attitude):
            return None
        return Tables(
            None if orbit is None else EphemerisTable(orbit, self._stored_velocity),
            None if attitude is None else AttitudeTable(attitude),
        )

    def _first_held(self, streams: Streams, segment: int) -> Records | None:
        held = (self._stored(one, segment) for one in streams)
        return next((one for one in held if one is not None), None)

    def _flags_at(self, stream: Stream, segment: int, times: Floats) -> Flags:
        records = self._near(stream, segment, times)
        assert records is not None, "the stream holds that segment"
        return IntervalTable(records).locate(times)[2]

    def _records_of(self, stream: Stream, segment: int) -> Records | None:
        """Of granules that overlap, the better takes its whole span."""
        parts: list[Records] = []
        for granule in self._files.granules(stream, segment):
            records = granule.marked_records()
            if not granule.is_ephemeris and granule.euler_order != EULER_ORDER:
                records = records.copy()
                body = rotations.from_euler(records["euler"].T, granule.euler_order)
                records["euler"] = rotations.to_euler(body, EULER_ORDER).T
            for better in parts:
                first, last = better["time"][[0, -1]]
                records = picked(records, (records["time"] < first) | (records["time"] > last))
            if len(records):
                parts.append(records)
        if len(parts) < 2:
            return parts[0] if parts else None
        records = joined(parts)
        return picked(records, np.argsort(records["time"]))

    def _near(self, stream: Stream, segment: int, times: Floats) -> Records | None:
        """The records on either side of each time. A neighbour is opened only for a time that
        lies near it and outside our own records."""
        span = segments.span(segment)
        own = self._stored(stream, segment)
        parts = []
        (first, last) = (np.inf, -np.inf) if own is None else own["time"][[0, -1]]
        opens_before = times[0] < min(first, span.start + MARGIN_SECONDS)
        if opens_before and (records := self._stored(stream, segment - 1)) is not None:
            bounds = records["time"].searchsorted([span.start - MARGIN_SECONDS, first])
            parts.append(records[slice(*bounds)])
        own = None if own is None else _around(own, Span(times[0], times[-1]))
        if own is not None and len(times) < len(own) // 4:
            after = own["time"].searchsorted(times + SAME_TIME_SECONDS, "right")
            own = picked(own, np.unique(np.r_[after - 1, after].clip(0, len(own) - 1)))
        parts = [part for part in (*parts, own) if part is not None and len(part)]
        opens_after = times[-1] > max(last, span.end - 2 * MARGIN_SECONDS)
        if opens_after and (records := self._stored(stream, segment + 1)) is not None:
            reach = [parts[-1]["time"][-1] if parts else -np.inf, span.end + MARGIN_SECONDS]
            parts.append(records[slice(*records["time"].searchsorted(reach, "right"))])
        return joined(parts) if sum(map(len, parts)) else None


def _blank(count: int) -> tuple[Floats, Flags]:
    return np.empty((16, count)), np.empty((2, count), np.uint32)


def _around(records: Records, span: Span) -> Records:
    """Those of the span, and two more on each side."""
    first, last = (bisect_left(records["time"], one) for one in (span.start, span.end))
    return records[max(first - 2, 0) : last + 2]


def _is_better(flags: Flags, others: Flags) -> Mask:
    """A usable answer beats one that the default mask drops, and that beats none."""
    is_usable = (flags & _MASKED == 0) & (others & _MASKED != 0)
    found: Mask = is_usable | ((flags != NO_DATA) & (others == NO_DATA))
    return found
