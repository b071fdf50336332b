"""`Timeline`: position, velocity and attitude at any time, from Toolkit granules."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dprep import rotations, segments, terra, timescale
from dprep.errors import DprepError
from dprep.flags import Flag
from dprep.records import ATTITUDE, EPHEMERIS, ORBIT, Flags, Floats, Mask, Records, joined, picked
from dprep.segments import Span
from dprep.terra import Stream
from dprep.timeline.granules import GranuleFiles
from dprep.timeline.tables import LONGEST_GAP_SECONDS, NO_DATA, AttitudeTable, EphemerisTable

NO_VALUE = 1e50
Times = ArrayLike | datetime | list[Any]
Time = float | str | datetime | np.datetime64
PathLike = str | os.PathLike[str]

_BLOCK = 4096  # points at a time: the temporaries of a block fit the processor's cache
_MARGIN_SECONDS = LONGEST_GAP_SECONDS + 1
_ORBIT = (Stream.EPHEMERIS,)
_ATTITUDES = {
    "fdd": (Stream.FDD_ATTITUDE, Stream.EDOS_ATTITUDE),
    "edos": (Stream.EDOS_ATTITUDE, Stream.FDD_ATTITUDE),
    "fdd-only": (Stream.FDD_ATTITUDE,),
    "edos-only": (Stream.EDOS_ATTITUDE,),
    "none": (),
}
ATTITUDE_CHOICES = tuple(_ATTITUDES)
_POSITION, _VELOCITY, _EULER, _RATES = (slice(at, at + 3) for at in (0, 3, 6, 9))
_QUATERNION = slice(12, 16)


@dataclass(frozen=True)
class States:
    """The answer for n times. Where there is none, values are 1e50 and flags 0x1001."""

    tai93: Floats
    position: Floats  # (n, 3), metres, J2000
    velocity: Floats  # (n, 3), m/s
    euler: Floats  # (n, 3), radians: yaw, roll, pitch against the orbital frame
    rates: Floats  # (n, 3), rad/s: inertial, about the body's X, Y and Z
    quaternion: Floats  # (n, 4), body to J2000, scalar first
    ephemeris_flags: Flags
    attitude_flags: Flags
    usable: Mask

    def __len__(self) -> int:
        return len(self.tai93)


class Timeline:
    """Granule files and archive folders, native or HDF, read as one.

    `attitude` is `fdd` or `edos` to prefer that source, `fdd-only` or `edos-only` to use no
    other, or `none` for ephemeris alone. A point is usable if it has an answer and its flags
    share no bit with `ephemeris_mask` and `attitude_mask`, which may be changed at any time.
    """

    def __init__(
        self,
        paths: PathLike | Iterable[PathLike],
        *,
        attitude: Literal["fdd", "edos", "fdd-only", "edos-only", "none"] = "fdd",
        ephemeris_mask: int = Flag.TOOLKIT_DEFAULT,
        attitude_mask: int = Flag.TOOLKIT_DEFAULT,
    ) -> None:
        given = [Path(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
        if attitude not in _ATTITUDES:
            cause = f"attitude must be one of {', '.join(_ATTITUDES)}"
            raise DprepError("DPREP_E_BAD_INPUT_PARAM", cause)
        self.ephemeris_mask, self.attitude_mask = ephemeris_mask, attitude_mask
        self._files = GranuleFiles(given)
        self._orbit = _ORBIT if Stream.EPHEMERIS in self._files.streams else ()
        self._attitude = tuple(s for s in _ATTITUDES[attitude] if s in self._files.streams)
        if not (self._orbit or self._attitude):
            where = ", ".join(map(str, given[:3]))
            raise DprepError("DPREP_E_FILE_ACCESS", "no granule of the kind asked for", where)
        self._own = lru_cache(maxsize=8)(self._records_of)
        self._table = lru_cache(maxsize=4)(self._table_of)

    def at(self, times: Times) -> States:
        """States at TAI93 numbers, UTC strings, `datetime` or `datetime64`, in the order given."""
        tai93 = timescale.to_tai93(times)
        values, flags = np.empty((16, len(tai93))), np.empty((2, len(tai93)), np.uint32)
        in_order = bool((tai93[1:] >= tai93[:-1]).all())
        order = slice(None) if in_order else np.argsort(tai93)
        ordered = tai93[order]
        first, last = np.searchsorted(
            ordered, np.array([timescale.FIRST_DAY, timescale.LAST_DAY]) * 86400.0
        )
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
        usable = np.ones(len(tai93), bool)
        for streams, row, mask in (
            (self._orbit, flags[0], self.ephemeris_mask),
            (self._attitude, flags[1], self.attitude_mask),
        ):
            if streams:
                usable &= (row & np.uint32(int(mask) | Flag.NO_DATA)) == 0
        parts = (values[rows].T for rows in (_POSITION, _VELOCITY, _EULER, _RATES, _QUATERNION))
        position, velocity, euler, rates, quaternion = parts
        return States(
            tai93, position, velocity, euler, rates, quaternion, flags[0], flags[1], usable
        )

    def ephemeris_records(self, start: Time | None = None, end: Time | None = None) -> Records:
        """The stored records from `start` to `end` inclusive: time, position, velocity, flags."""
        return _public(list(self._by_segment(self._span(start, end), False)), EPHEMERIS)

    def attitude_records(self, start: Time | None = None, end: Time | None = None) -> Records:
        """The stored records from `start` to `end` inclusive: time, euler, rates, flags."""
        return _public(list(self._by_segment(self._span(start, end), True)), ATTITUDE)

    def orbits(self, start: Time | None = None, end: Time | None = None) -> Records:
        """The orbits that the span touches: number, ascending, descending, longitude."""
        span = self._span(start, end)
        found: dict[int, tuple[Any, ...]] = {}
        ends: dict[int, float] = {}
        for segment in self._segments(span):
            for granule in reversed(self._files.granules(self._orbit, segment)):
                closing = [*granule.orbits["ascending"][1:], granule.records["time"][-1] + 1e-3]
                for orbit, closes in zip(granule.orbits.tolist(), closing, strict=False):
                    # Keep what the granule that holds the descending node says of it.
                    if orbit[0] not in found or orbit[3] >= granule.records["time"][0]:
                        found[orbit[0]] = orbit
                    ends[orbit[0]] = max(closes, ends.get(orbit[0], closes))
        touched = [o for n, o in sorted(found.items()) if o[2] <= span.end and ends[n] > span.start]
        return _public([np.array(touched, ORBIT)], ORBIT)

    def _span(self, start: Time | None, end: Time | None) -> Span:
        first, last = (
            default if time is None else float(timescale.to_tai93([time])[0])
            for time, default in ((start, -np.inf), (end, np.inf))
        )
        if not first <= last:
            raise DprepError("DPREP_E_BAD_INPUT_PARAM", "the span ends before it starts")
        return Span(first, last)

    def _segments(self, span: Span) -> range:
        held = self._files.extent()
        if not held:
            return held
        whole = segments.span(held[0], held[-1])
        first, last = np.clip([span.start, span.end + _MARGIN_SECONDS], whole.start, whole.end - 1)
        return range(segments.containing(first), segments.containing(last) + 1)

    def _by_segment(self, span: Span, attitude: bool) -> Iterator[Records]:
        """The stored records of a span, a segment at a time."""
        streams, latest = self._attitude if attitude else self._orbit, -np.inf
        for segment in self._segments(span):
            if (records := self._own(streams, segment)) is not None:
                time = records["time"]
                part = picked(records, (time >= span.start) & (time <= span.end) & (time > latest))
                latest = time[-1]
                if len(part):
                    yield part

    def _records_of(self, streams: tuple[Stream, ...], segment: int) -> Records | None:
        """Of granules that overlap, the better takes its whole span."""
        parts: list[Records] = []
        for granule in self._files.granules(streams, segment):
            records = granule.records
            if not granule.is_ephemeris and granule.euler_order != terra.EULER_ORDER:
                records = records.copy()
                body = rotations.from_euler(records["euler"].T, granule.euler_order)
                records["euler"] = rotations.to_euler(body, terra.EULER_ORDER).T
            for better in parts:
                first, last = better["time"][[0, -1]]
                records = picked(records, (records["time"] < first) | (records["time"] > last))
            if len(records):
                parts.append(records)
        if len(parts) < 2:
            return parts[0] if parts else None
        records = joined(parts)
        return picked(records, np.argsort(records["time"]))

    def _table_of(
        self, streams: tuple[Stream, ...], segment: int, before: bool, after: bool
    ) -> Any:
        span, own = segments.span(segment), self._own(streams, segment)
        parts = [] if own is None else [own]
        if before and (records := self._own(streams, segment - 1)) is not None:
            stop = np.searchsorted(records["time"], parts[0]["time"][0] if parts else np.inf)
            start = np.searchsorted(records["time"], span.start - _MARGIN_SECONDS)
            parts.insert(0, records[start:stop])
        parts = [part for part in parts if len(part)]
        if after and (records := self._own(streams, segment + 1)) is not None:
            latest = parts[-1]["time"][-1] if parts else -np.inf
            time = records["time"]
            parts.append(picked(records, (time > latest) & (time <= span.end + _MARGIN_SECONDS)))
        if not sum(map(len, parts)):
            return None
        return (EphemerisTable if streams == _ORBIT else AttitudeTable)(joined(parts))

    def _table_for(self, streams: tuple[Stream, ...], segment: int, times: Floats) -> Any:
        """A neighbour is opened only for a time that lies near it and outside our own records."""
        span, own = segments.span(segment), self._own(streams, segment)
        first, last = (np.inf, -np.inf) if own is None else own["time"][[0, -1]]
        before = times[0] < min(first, span.start + _MARGIN_SECONDS)
        after = times[-1] > max(last, span.end - 2 * _MARGIN_SECONDS)
        return self._table(streams, segment, bool(before), bool(after))

    def _answer(self, segment: int, times: Floats, values: Floats, flags: Flags) -> None:
        orbit: EphemerisTable | None = self._table_for(self._orbit, segment, times)
        attitude: AttitudeTable | None = self._table_for(self._attitude, segment, times)
        if bool(orbit) != bool(self._orbit) or bool(attitude) != bool(self._attitude):
            values[:], flags[:] = NO_VALUE, NO_DATA
            return
        if not orbit:
            values[:6], values[_QUATERNION], flags[0] = NO_VALUE, NO_VALUE, NO_DATA
        if not attitude:
            values[6:], flags[1] = NO_VALUE, NO_DATA
        for start in range(0, len(times), _BLOCK):
            block = slice(start, start + _BLOCK)
            out, lost = values[:, block], np.zeros(len(times[block]), bool)
            if orbit:
                interval, into, flags[0, block], _ = orbit.locate(times[block])
                orbit.evaluate(interval, into, out[_POSITION], out[_VELOCITY])
                lost |= flags[0, block] == NO_DATA
            if attitude:
                at, into, flags[1, block], exact = attitude.locate(times[block])
                body = attitude.evaluate(at, into, out[_EULER], out[_RATES])
                out[_EULER, exact] = attitude.records["euler"][at[exact]].T
                lost |= flags[1, block] == NO_DATA
            if orbit and attitude:
                frame = rotations.orbital_frame(
                    out[_POSITION], out[_VELOCITY], orbit.near(interval)
                )
                rotations.multiply(frame, body, out[_QUATERNION])
            if lost.any():
                out[:, lost], flags[:, block][:, lost] = NO_VALUE, NO_DATA


def _public(parts: list[Records], kind: np.dtype[Any]) -> Records:
    names = [name for name in kind.names or () if name != "spare"]
    records = joined(parts) if parts else np.zeros(0, kind)
    return records[names].astype([(name, kind[name]) for name in names])
