"""States at any times, worked out from the granules' records as the Toolkit does.

An answer is sixteen rows of values and two of flags, with a column for each time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dprep import rotations, segments
from dprep.orbit.interpolation import (
    LONGEST_GAP_SECONDS,
    NO_DATA,
    SAME_TIME_SECONDS,
    AttitudeTable,
    EphemerisTable,
    IntervalTable,
)
from dprep.records import Flags, Floats, Integers, Mask, Records, joined, picked
from dprep.streams import EULER_ORDER, Stream
from dprep.timeline.granules import GranuleFiles

NO_VALUE = 1e50
MARGIN_SECONDS = LONGEST_GAP_SECONDS + 1
POSITION, VELOCITY, EULER, RATES = (slice(at, at + 3) for at in (0, 3, 6, 9))
QUATERNION = slice(12, 16)
_BLOCK = 4096  # points at a time: the temporaries of a block fit the processor's cache
Streams = tuple[Stream, ...]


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
            exact = np.flatnonzero(places[1][1] == 0)
            out[EULER, exact] = self.attitude.records["euler"][places[1][0][exact]].T
        else:
            out[6:] = NO_VALUE
        if self.orbit and self.attitude:
            frame = rotations.orbital_frame(
                out[POSITION], out[VELOCITY], self.orbit.near(places[0][0])
            )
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
        lost: Mask = (flags[[bool(table) for table in self]] == NO_DATA).any(axis=0)
        return lost


class Interpolator:
    def __init__(
        self, files: GranuleFiles, orbit: Streams, attitude: Streams, stored_velocity: bool
    ) -> None:
        self._files = files
        self._stored_velocity = stored_velocity
        self.orbit = orbit
        self.attitude = attitude
        self.records = lru_cache(maxsize=8)(self._records_of)

    def tables(self, segment: int, times: Floats | None = None) -> Tables | None:
        """For those sorted times, or else of the segment's own records. None if a stream
        lacks it."""
        orbit, attitude = (self._near(one, segment, times) for one in (self.orbit, self.attitude))
        if (orbit is None and self.orbit) or (attitude is None and self.attitude):
            return None
        return Tables(
            None if orbit is None else EphemerisTable(orbit, self._stored_velocity),
            None if attitude is None else AttitudeTable(attitude),
        )

    def count(self, segment: int) -> int:
        """Of its records, in both streams."""
        held = (self.records(one, segment) for one in (self.orbit, self.attitude))
        return sum(len(one) for one in held if one is not None)

    def answer(self, segment: int, times: Floats) -> tuple[Floats, Flags]:
        """At sorted times of one segment."""
        values = np.full((16, len(times)), NO_VALUE)
        flags = np.full((2, len(times)), NO_DATA)
        if tables := self.tables(segment, times):
            for start in range(0, len(times), _BLOCK):
                block = slice(start, start + _BLOCK)
                tables.evaluate(tables.locate(times[block], flags[:, block]), values[:, block])
            if (lost := tables.lost(flags)).any():
                values[:, lost] = NO_VALUE
                flags[:, lost] = NO_DATA
        return values, flags

    def _records_of(self, streams: Streams, segment: int) -> Records | None:
        """Of granules that overlap, the better takes its whole span."""
        parts: list[Records] = []
        for granule in self._files.granules(streams, segment):
            records = granule.records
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

    def _near(self, streams: Streams, segment: int, times: Floats | None) -> Records | None:
        """The records on either side of each time. A neighbour is opened only for a time that
        lies near it and outside our own records."""
        span = segments.span(segment)
        own = self.records(streams, segment)
        if times is None:
            return own
        parts = []
        (first, last) = (np.inf, -np.inf) if own is None else own["time"][[0, -1]]
        opens_before = times[0] < min(first, span.start + MARGIN_SECONDS)
        if opens_before and (records := self.records(streams, segment - 1)) is not None:
            bounds = records["time"].searchsorted([span.start - MARGIN_SECONDS, first])
            parts.append(records[slice(*bounds)])
        if own is not None and len(times) < len(own) // 4:
            after = own["time"].searchsorted(times + SAME_TIME_SECONDS, "right")
            own = picked(own, np.unique(np.r_[after - 1, after].clip(0, len(own) - 1)))
        parts = [part for part in (*parts, own) if part is not None and len(part)]
        opens_after = times[-1] > max(last, span.end - 2 * MARGIN_SECONDS)
        if opens_after and (records := self.records(streams, segment + 1)) is not None:
            reach = [parts[-1]["time"][-1] if parts else -np.inf, span.end + MARGIN_SECONDS]
            parts.append(records[slice(*records["time"].searchsorted(reach, "right"))])
        return joined(parts) if sum(map(len, parts)) else None
