"""States at any times, worked out from the granules' records as the Toolkit does.

An answer is sixteen rows of values and two of flags, with a column for each time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from dprep import rotations, segments
from dprep.orbit.interpolation import (
    LONGEST_GAP_SECONDS,
    NO_DATA,
    AttitudeTable,
    EphemerisTable,
    Table,
)
from dprep.records import Flags, Floats, Integers, Mask, Records, joined, picked
from dprep.streams import EULER_ORDER, Stream
from dprep.timeline.granules import GranuleFiles
from dprep.timescale import REAL_TIMES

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

    def __iter__(self) -> Iterator[Table | None]:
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
        self._files, self._stored_velocity = files, stored_velocity
        self.orbit, self.attitude = orbit, attitude
        self.records = lru_cache(maxsize=8)(self._records_of)
        self._table = lru_cache(maxsize=4)(self._table_of)

    def at(self, tai93: Floats) -> tuple[Floats, Flags]:
        values, flags = np.empty((16, len(tai93))), np.empty((2, len(tai93)), np.uint32)
        in_order = bool((tai93[1:] >= tai93[:-1]).all())
        order = slice(None) if in_order else np.argsort(tai93)
        ordered = tai93[order]
        first, last = np.searchsorted(ordered, REAL_TIMES)
        for wild in (slice(first), slice(last, None)):
            values[:, wild], flags[:, wild] = NO_VALUE, NO_DATA
        real = slice(first, last)
        with np.errstate(all="ignore"):  # flagged records may hold anything
            for segment, part in segments.split(ordered[real]):
                self._answer(
                    segment, ordered[real][part], values[:, real][:, part], flags[:, real][:, part]
                )
        if not in_order:
            back = np.empty(len(tai93), np.int64)
            back[order] = np.arange(len(tai93))
            for row in (*values, *flags):
                row[:] = row.take(back)
        return values, flags

    def tables(self, segment: int, times: Floats | None = None) -> Tables | None:
        """For those sorted times, or else of the segment's own records. None if a stream
        lacks it."""
        orbit, attitude = (
            self._table_for(one, segment, times) for one in (self.orbit, self.attitude)
        )
        whole = bool(orbit) == bool(self.orbit) and bool(attitude) == bool(self.attitude)
        return Tables(orbit, attitude) if whole else None

    def _answer(self, segment: int, times: Floats, values: Floats, flags: Flags) -> None:
        if not (tables := self.tables(segment, times)):
            values[:], flags[:] = NO_VALUE, NO_DATA
            return
        for start in range(0, len(times), _BLOCK):
            block = slice(start, start + _BLOCK)
            tables.evaluate(tables.locate(times[block], flags[:, block]), values[:, block])
            if (lost := tables.lost(flags[:, block])).any():
                values[:, block][:, lost], flags[:, block][:, lost] = NO_VALUE, NO_DATA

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

    def _table_of(self, streams: Streams, segment: int, before: bool, after: bool) -> Any:
        span, own = segments.span(segment), self.records(streams, segment)
        parts = [] if own is None else [own]
        if before and (records := self.records(streams, segment - 1)) is not None:
            stop = np.searchsorted(records["time"], parts[0]["time"][0] if parts else np.inf)
            start = np.searchsorted(records["time"], span.start - MARGIN_SECONDS)
            parts.insert(0, records[start:stop])
        parts = [part for part in parts if len(part)]
        if after and (records := self.records(streams, segment + 1)) is not None:
            latest = parts[-1]["time"][-1] if parts else -np.inf
            time = records["time"]
            parts.append(picked(records, (time > latest) & (time <= span.end + MARGIN_SECONDS)))
        if not sum(map(len, parts)):
            return None
        if streams == self.orbit:
            return EphemerisTable(joined(parts), self._stored_velocity)
        return AttitudeTable(joined(parts))

    def _table_for(self, streams: Streams, segment: int, times: Floats | None) -> Any:
        """A neighbour is opened only for a time that lies near it and outside our own records."""
        if times is None:
            return self._table(streams, segment, False, False)
        span, own = segments.span(segment), self.records(streams, segment)
        first, last = (np.inf, -np.inf) if own is None else own["time"][[0, -1]]
        before = times[0] < min(first, span.start + MARGIN_SECONDS)
        after = times[-1] > max(last, span.end - 2 * MARGIN_SECONDS)
        return self._table(streams, segment, bool(before), bool(after))
