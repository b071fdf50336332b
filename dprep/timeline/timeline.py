"""`Timeline`: position, velocity and attitude at any time, from Toolkit granules."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dprep import segments, timescale
from dprep.errors import BAD_SETTING, DprepError
from dprep.flags import Flag
from dprep.orbit import iers
from dprep.orbit.interpolation import NO_DATA
from dprep.records import ATTITUDE, EPHEMERIS, ORBIT, Floats, Mask, Records, joined, picked
from dprep.segments import Span
from dprep.streams import Stream
from dprep.timeline.granules import GranuleFiles
from dprep.timeline.interpolation import (
    EULER,
    MARGIN_SECONDS,
    POSITION,
    QUATERNION,
    RATES,
    VELOCITY,
    Interpolator,
)
from dprep.timeline.location import Location, located
from dprep.timeline.polynomials import Polynomials
from dprep.timeline.states import States
from dprep.timeline.times import as_date, from_unix, shape_of, to_tai93

Times = Any
Time = Any
PathLike = str | os.PathLike[str]

VELOCITY_CHOICES = ("derivative", "stored")
_ORBIT = (Stream.EPHEMERIS,)
_FILL = np.dtype([("start", "f8"), ("end", "f8"), ("bound_metres", "f8")])
_LONGEST_FILL_SECONDS = 14_400
_ATTITUDES = {
    "fdd": (Stream.FDD_ATTITUDE, Stream.EDOS_ATTITUDE),
    "edos": (Stream.EDOS_ATTITUDE, Stream.FDD_ATTITUDE),
    "fdd-only": (Stream.FDD_ATTITUDE,),
    "edos-only": (Stream.EDOS_ATTITUDE,),
    "none": (),
}
ATTITUDE_CHOICES = tuple(_ATTITUDES)


class Timeline:
    """Granule files and archive folders, native or HDF, read as one.

    `attitude` is `fdd` or `edos` to prefer that source, `fdd-only` or `edos-only` to use no
    other, or `none` for ephemeris alone. A point is usable if it has an answer and its flags
    share no bit with `ephemeris_mask` and `attitude_mask`, which may be changed at any time.
    `velocity` is `derivative`, that of the position's curve as in the Toolkit, or `stored`.
    """

    def __init__(
        self,
        paths: PathLike | Iterable[PathLike],
        *,
        attitude: Literal["fdd", "edos", "fdd-only", "edos-only", "none"] = "fdd",
        ephemeris_mask: int = Flag.TOOLKIT_DEFAULT,
        attitude_mask: int = Flag.TOOLKIT_DEFAULT,
        velocity: Literal["derivative", "stored"] = "derivative",
    ) -> None:
        given = [Path(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
        for name, value, choices in (
            ("attitude", attitude, ATTITUDE_CHOICES),
            ("velocity", velocity, VELOCITY_CHOICES),
        ):
            if value not in choices:
                raise DprepError(BAD_SETTING, f"{name} must be one of {', '.join(choices)}")
        self.ephemeris_mask = ephemeris_mask
        self.attitude_mask = attitude_mask
        if os.environ.get(iers.VARIABLE):
            iers.refresh()
        whole_paths = [os.path.abspath(path) for path in given]
        self._arguments = {"paths": whole_paths, "attitude": attitude, "velocity": velocity}
        self._files = GranuleFiles(given)
        self._orbit = _ORBIT if Stream.EPHEMERIS in self._files.streams else ()
        self._attitude = tuple(s for s in _ATTITUDES[attitude] if s in self._files.streams)
        if not (self._orbit or self._attitude):
            where = ", ".join(map(str, given[:3]))
            raise DprepError("DPREP_E_FILE_ACCESS", "no granule of the kind asked for", where)
        self._interpolator = Interpolator(
            self._files, self._orbit, self._attitude, velocity == "stored"
        )
        self._polynomials = Polynomials(self._interpolator)
        self._mask_word = lru_cache(maxsize=4)(self._mask_word_of)

    def at(self, times: Times) -> States:
        """States at TAI93 numbers, or UTC times in any usual form, in the order given."""
        tai93 = to_tai93(times)
        values, words, may_lack = self._polynomials.at(tai93)
        if may_lack and (lost := words.view(np.uint32)[int(not self._orbit) :: 2] == NO_DATA).any():
            meant = self._as_meant(tai93, lost)
            if not np.array_equal(meant, tai93, equal_nan=True):
                return self.at(meant)
        flags = words.view(np.uint32)
        states = object.__new__(States)
        # Not by the frozen class's own `__init__`, which would be a fifth of a small query.
        states.__dict__.update(
            tai93=tai93,
            position=values[:, POSITION],
            velocity=values[:, VELOCITY],
            euler=values[:, EULER],
            rates=values[:, RATES],
            quaternion=values[:, QUATERNION],
            ephemeris_flags=flags[::2],
            attitude_flags=flags[1::2],
            usable=np.logical_not(words & self._mask_word(self.ephemeris_mask, self.attitude_mask)),
        )
        return states

    def locate(self, times: Times, look: Any, height: Any = None) -> Location:
        """Where lines of sight meet the Earth, or a surface `height` metres above its ellipsoid.

        `look` is vectors in the body's frame, of any length, along its last axis. Times, looks
        and heights broadcast: (lines, 1) times with (pixels, 3) looks give (lines, pixels).
        """
        return located(self.at(times), look, height, shape_of(times))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the paths and the choices, and nothing that has been read."""
        masks = {"ephemeris_mask": self.ephemeris_mask, "attitude_mask": self.attitude_mask}
        return self._arguments | masks

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Timeline.__init__(self, **arguments)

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

    def fills(self, start: Time | None = None, end: Time | None = None) -> Records:
        """The long gaps that orbit determination has filled: start, end, bound_metres.

        The times are those of a fill's first and last records, in TAI93.
        """
        span = self._span(start, end)
        whole = Span(span.start - _LONGEST_FILL_SECONDS, span.end + _LONGEST_FILL_SECONDS)
        found: list[tuple[float, float, float]] = []
        ended_in_fill = False
        for segment in self._segments(whole):
            for granule in self._files.granules(self._orbit, segment)[:1]:
                time = granule.records["time"]
                for rows, bound in granule.fills():
                    first = float(time[rows.start])
                    last = float(time[rows.stop - 1])
                    if found and first <= found[-1][1]:
                        continue  # its granule serves more than one segment
                    if ended_in_fill and not rows.start and first - found[-1][1] < MARGIN_SECONDS:
                        first, _, earlier_bound = found.pop()
                        bound = max(bound, earlier_bound)
                    found.append((first, last, bound))
                ended_in_fill = bool(granule.records["flags"][-1] & Flag.FILLED)
        touched = [one for one in found if one[0] <= span.end and one[1] >= span.start]
        return np.array(touched, _FILL).view(np.recarray)

    def _granule_names(self, segment: int) -> list[str]:
        both = (self._orbit, self._attitude)
        return [path.name for streams in both for path in self._files.paths(streams, segment)]

    def _mask_word_of(self, ephemeris_mask: int, attitude_mask: int) -> Records:
        """Both masks as one number. That of a stream which is not there rules nothing out."""
        pairs = (self._orbit, ephemeris_mask), (self._attitude, attitude_mask)
        masks = [int(mask) | Flag.NO_DATA if streams else 0 for streams, mask in pairs]
        return np.array(masks, np.uint32).view(np.uint64).reshape(())

    def _as_meant(self, tai93: Floats, outside: Mask) -> Floats:
        """Of numbers that lie outside the data, 20210410 is a date, and Unix time is an error."""
        doubtful = np.unique(tai93[outside])
        meant = tai93
        for number in doubtful[
            (doubtful > 1e7) & (doubtful < 3e7) & (doubtful == doubtful.round())
        ].tolist():
            if (day := as_date(number)) is not None:
                meant = np.where(tai93 == number, day, meant)
        # No Unix time of the Toolkit's years is as small as 1993's, or as large as 2199's.
        doubtful = doubtful[(doubtful > 7.2e8) & (doubtful < 7e9)]
        for segment, part in segments.split(unix := from_unix(doubtful)):
            if self._has_data(segment, unix[part]) and not self._spans(doubtful[part][0]):
                cause = (
                    f"{doubtful[part][0]:.0f} lies outside the data as "
                    "TAI93 (seconds since 1993), but "
                    f"inside it as Unix time, {timescale.iso(unix[part][0])}; give UTC or TAI93"
                )
                raise DprepError("DPREP_E_BAD_TIME_CONVERSION", cause)
        return meant

    def _has_data(self, segment: int, times: Floats) -> bool:
        records = None
        with suppress(DprepError):  # a granule that was not asked for need not be readable
            records = self._interpolator.records(self._orbit or self._attitude, segment)
        if records is None:
            return False
        first, last = records["time"][[0, -1]]
        return bool(((times >= first - 2) & (times <= last + 2)).any())

    def _spans(self, tai93: float) -> bool:
        """In an archive of over 23 years, a time in a gap may also be some Unix time's number."""
        return segments.containing(tai93) in self._files.extent()

    def _span(self, start: Time | None, end: Time | None) -> Span:
        bounds = [
            -np.inf if start is None else to_tai93([start])[0],
            np.inf if end is None else to_tai93([end])[0],
        ]
        first, last = self._as_meant(np.array(bounds), np.isfinite(bounds)).tolist()
        if not first <= last:
            raise DprepError("DPREP_E_BAD_INPUT_PARAM", "the span ends before it starts")
        return Span(first, last)

    def _segments(self, span: Span) -> range:
        held = self._files.extent()
        if not held:
            return held
        whole = segments.span(held[0], held[-1])
        first, last = np.clip([span.start, span.end + MARGIN_SECONDS], whole.start, whole.end - 1)
        return range(segments.containing(first), segments.containing(last) + 1)

    def _by_segment(self, span: Span, attitude: bool) -> Iterator[Records]:
        """The stored records of a span, a segment at a time."""
        streams = self._attitude if attitude else self._orbit
        latest = -np.inf
        for segment in self._segments(span):
            if (records := self._interpolator.records(streams, segment)) is not None:
                time = records["time"]
                part = picked(records, (time >= span.start) & (time <= span.end) & (time > latest))
                latest = time[-1]
                if len(part):
                    yield part


def _public(parts: list[Records], kind: np.dtype[Any]) -> Records:
    names = [name for name in kind.names or () if name != "spare"]
    records = joined(parts) if parts else np.zeros(0, kind)
    return records[names].astype([(name, kind[name]) for name in names])
