"""`Timeline`: position, velocity and attitude at any time, from Toolkit granules."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dprep import segments
from dprep.codes import Code
from dprep.errors import DprepError, counted
from dprep.files import places
from dprep.flags import Flag
from dprep.formats.toolkit.granule import Granule
from dprep.orbit import iers
from dprep.orbit.interpolation import NO_DATA
from dprep.records import ATTITUDE, EPHEMERIS, ORBIT, Floats, Records, joined
from dprep.segments import Span
from dprep.streams import Stream
from dprep.timeline import location, overpasses
from dprep.timeline.columns import Table
from dprep.timeline.earth_tables import EarthTables, homes_of
from dprep.timeline.granules import GranuleFiles
from dprep.timeline.holdings import Holdings
from dprep.timeline.interpolation import (
    EULER,
    MARGIN_SECONDS,
    POSITION,
    QUATERNION,
    RATES,
    VELOCITY,
)
from dprep.timeline.location import Location
from dprep.timeline.polynomials import Polynomials
from dprep.timeline.states import States
from dprep.timeline.times import Time, Times, shape_of, to_tai93

PathLike = str | os.PathLike[str]

VELOCITY_CHOICES = ("derivative", "stored")
_FILL = np.dtype([("start", "f8"), ("end", "f8"), ("bound_metres", "f8")])
_POSITION, _VELOCITY, _EULER, _RATES, _QUATERNION = (
    np.s_[:, columns] for columns in (POSITION, VELOCITY, EULER, RATES, QUATERNION)
)
_EPHEMERIS_FLAGS, _ATTITUDE_FLAGS = np.s_[::2], np.s_[1::2]
_FLAGS = np.dtype(np.uint32)
_LONGEST_FILL_SECONDS = 14_400
_ATTITUDES = {
    "fdd": (Stream.FDD_ATTITUDE, Stream.EDOS_ATTITUDE),
    "edos": (Stream.EDOS_ATTITUDE, Stream.FDD_ATTITUDE),
    "fdd-only": (Stream.FDD_ATTITUDE,),
    "edos-only": (Stream.EDOS_ATTITUDE,),
    "none": (),
}
ATTITUDE_CHOICES = tuple(_ATTITUDES)


class _Fill(NamedTuple):
    start: float
    end: float
    bound_metres: float


class Timeline:
    """Granule files and archive folders, native or HDF, read as one.

    `attitude` is `fdd` or `edos` to prefer that source at each time, `fdd-only` or `edos-only` to
    use no other, or `none` for ephemeris alone. A point is usable if it has an answer and its flags
    share no bit with `ephemeris_mask` and `attitude_mask`, which may be changed at any time.
    `velocity` is `derivative`, that of the position's curve as in the Toolkit, or `stored`.
    A path may be a URL, which `fsspec` opens with `storage_options`.
    """

    def __init__(
        self,
        paths: PathLike | Iterable[PathLike],
        *,
        attitude: Literal["fdd", "edos", "fdd-only", "edos-only", "none"] = "fdd",
        ephemeris_mask: int = Flag.TOOLKIT_DEFAULT,
        attitude_mask: int = Flag.TOOLKIT_DEFAULT,
        velocity: Literal["derivative", "stored"] = "derivative",
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(paths, str | os.PathLike):
            paths = [paths]
        given = [places.place_of(path, storage_options) for path in paths]
        for name, value, choices in (
            ("attitude", attitude, ATTITUDE_CHOICES),
            ("velocity", velocity, VELOCITY_CHOICES),
        ):
            if value not in choices:
                raise DprepError(
                    Code.E_BAD_INPUT_PARAM, f"{name} must be one of {', '.join(choices)}"
                )
        self.ephemeris_mask = ephemeris_mask
        self.attitude_mask = attitude_mask
        if os.environ.get(iers.VARIABLE):
            iers.refresh()
        self._arguments = {
            "paths": [os.path.abspath(one) if isinstance(one, Path) else one.url for one in given],
            "attitude": attitude,
            "velocity": velocity,
            "storage_options": storage_options,
        }
        self._tables = EarthTables(homes_of(given))
        self.holdings = Holdings(
            GranuleFiles(given), _ATTITUDES[attitude], stored_velocity=velocity == "stored"
        )
        if not (self.holdings.orbit or self.holdings.attitude):
            where = ", ".join(map(str, given[:3]))
            raise DprepError(Code.E_FILE_ACCESS, "no granule of the kind asked for", where)
        self._polynomials = Polynomials(self.holdings.interpolator)
        self._source = location.Source(self._of_any_sign, self._at_once, self._tables)
        self._mask_word = lru_cache(maxsize=4)(self._mask_word_of)

    def at(self, times: Times) -> States:
        """States at TAI93 numbers, or UTC times in any usual form, in the order given."""
        tai93 = to_tai93(times)
        return self._states(tai93, *self._polynomials.at(tai93))

    def _of_any_sign(self, tai93: Floats) -> States:
        return self._states(tai93, *self._polynomials.at(tai93, keeps_sign=False))

    def _at_once(self, tai93: Floats) -> States:
        """With no table kept, and no thread started."""
        values, words = self._polynomials.bulk.at(tai93, by_columns=True)
        return self._states(tai93, values, words, may_lack=True)

    def _states(self, tai93: Floats, values: Floats, words: Records, may_lack: bool) -> States:
        flags = words.view(_FLAGS)  # those of ephemeris and of attitude, by turns
        if may_lack:
            leading = _EPHEMERIS_FLAGS if self.holdings.orbit else _ATTITUDE_FLAGS
            is_outside = flags[leading] == NO_DATA
            if is_outside.any():
                meant = self.holdings.as_meant(tai93, is_outside)
                if not np.array_equal(meant, tai93, equal_nan=True):
                    return self.at(meant)
        mask = self._mask_word(self.ephemeris_mask, self.attitude_mask)
        fields = {
            "tai93": tai93,
            "position": values[_POSITION],
            "velocity": values[_VELOCITY],
            "euler": values[_EULER],
            "rates": values[_RATES],
            "quaternion": values[_QUATERNION],
            "ephemeris_flags": flags[_EPHEMERIS_FLAGS],
            "attitude_flags": flags[_ATTITUDE_FLAGS],
            "usable": np.logical_not(words & mask),
            "tables": self._tables,
        }
        # Not by the frozen class's own `__init__`, which would be a fifth of a small query.
        states = object.__new__(States)
        object.__setattr__(states, "__dict__", fields)
        return states

    def locate(self, times: Times, look: ArrayLike, height: ArrayLike | None = None) -> Location:
        """Where lines of sight meet the Earth, or a surface `height` metres above its ellipsoid.

        `look` is vectors in the body's frame, of any length, along its last axis. Times, looks
        and heights broadcast: (lines, 1) times with (pixels, 3) looks give (lines, pixels).
        """
        return location.located(self._source, to_tai93(times), shape_of(times), look, height)

    def look_at(
        self, times: Times, latitude: ArrayLike, longitude: ArrayLike, height: ArrayLike = 0.0
    ) -> Floats:
        """The inverse of `locate`: unit vectors in the body's frame, along the last axis.

        All four broadcast. NaN where the time is not usable, or the point is past the horizon.
        """
        place = _place(latitude, longitude, height)
        return location.looks_at(self.at(times), shape_of(times), place)

    def overpasses(
        self,
        latitude: float,
        longitude: float,
        start: Time | None = None,
        end: Time | None = None,
        *,
        min_elevation: float = 0.0,
        height: float = 0.0,
    ) -> Table:
        """Each pass over a site, at its closest approach: time, range, elevation, zenith, azimuth,
        solar_zenith, solar_azimuth. It needs no attitude."""
        site = overpasses.Site(*_place(latitude, longitude, height))
        lowest = location.radians(min_elevation, "min_elevation", np.pi / 2)
        if not all(one.ndim == 0 and np.isfinite(one) for one in (*site, lowest)):
            cause = "give one number each for latitude, longitude, height and min_elevation"
            raise DprepError(Code.E_BAD_INPUT_PARAM, cause)
        span = self.holdings.span(start, end)
        orbit = self._orbit_alone
        orbit.ephemeris_mask = self.ephemeris_mask
        found = overpasses.find(orbit._at_once, orbit.holdings.segments(span), site, float(lowest))
        return found[(found["time"] >= span.start) & (found["time"] <= span.end)].view(Table)

    @cached_property
    def _orbit_alone(self) -> "Timeline":
        arguments: dict[str, Any] = self._arguments | {"attitude": "none", "velocity": "stored"}
        return Timeline(**arguments)

    def __repr__(self) -> str:
        """By the granules' names, with none opened."""
        files = self.holdings.files
        wanted = {"ephemeris": self.holdings.orbit, "attitude": self.holdings.attitude}
        held = {name: files.held_segments(streams) for name, streams in wanted.items()}
        every = sorted({at for one in held.values() for at in one})
        if not every:
            return f"<Timeline of {files.spacecraft}, with no granule>"
        count = every[-1] - every[0] + 1
        coverage = ", ".join(
            f"{name} in {len(one)} ({len(one) / count:.0%})" for name, one in held.items()
        )
        span = segments.span(every[0], every[-1])
        return f"<Timeline of {files.spacecraft}, {span}: {counted(count, 'segment')}, {coverage}>"

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the paths and the choices, and nothing that has been read."""
        masks = {"ephemeris_mask": self.ephemeris_mask, "attitude_mask": self.attitude_mask}
        return self._arguments | masks

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Timeline.__init__(self, **arguments)

    def ephemeris_records(self, start: Time | None = None, end: Time | None = None) -> Table:
        """The stored records from `start` to `end` inclusive: time, position, velocity, flags."""
        parts = self.holdings.records(self.holdings.span(start, end), self.holdings.orbit)
        return _public(list(parts), EPHEMERIS)

    def attitude_records(self, start: Time | None = None, end: Time | None = None) -> Table:
        """The stored records from `start` to `end` inclusive: time, euler, rates, flags."""
        parts = self.holdings.records(self.holdings.span(start, end), self.holdings.attitude)
        return _public(list(parts), ATTITUDE)

    def orbits(self, start: Time | None = None, end: Time | None = None) -> Table:
        """The orbits that the span touches: number, ascending, descending, longitude."""
        span = self.holdings.span(start, end)
        found: dict[int, Any] = {}  # the record of each orbit, by its number
        ends: dict[int, float] = {}  # how far each is seen to reach
        for segment in self.holdings.segments(span):
            for granule in reversed(self._ephemeris_granules(segment)):
                time = granule.records["time"]
                closing = [*granule.orbits["ascending"][1:], time[-1] + 1e-3]
                for orbit, closes in zip(granule.orbits, closing, strict=False):
                    number = int(orbit["number"])
                    # Keep what the granule that holds the descending node says of it.
                    if number not in found or orbit["descending"] >= time[0]:
                        found[number] = orbit
                    ends[number] = max(closes, ends.get(number, closes))
        touched = [
            found[number].tolist()
            for number in sorted(found)
            if found[number]["ascending"] <= span.end and ends[number] > span.start
        ]
        return _public([np.array(touched, ORBIT)], ORBIT)

    def fills(self, start: Time | None = None, end: Time | None = None) -> Table:
        """The long gaps that orbit determination has filled: start, end, bound_metres.

        The times are those of a fill's first and last records, in TAI93.
        """
        span = self.holdings.span(start, end)
        wider = Span(span.start - _LONGEST_FILL_SECONDS, span.end + _LONGEST_FILL_SECONDS)
        found: list[_Fill] = []
        ended_in_fill = False
        for segment in self.holdings.segments(wider):
            granules = self._ephemeris_granules(segment)
            if not granules:
                continue
            records = granules[0].records
            for rows, bound in granules[0].fills():
                first, last = records["time"][[rows.start, rows.stop - 1]].tolist()
                if found and first <= found[-1].end:
                    continue  # its granule serves more than one segment
                crosses_seam = ended_in_fill and rows.start == 0
                if crosses_seam and first - found[-1].end < MARGIN_SECONDS:
                    earlier = found.pop()
                    found.append(_Fill(earlier.start, last, max(bound, earlier.bound_metres)))
                else:
                    found.append(_Fill(first, last, bound))
            ended_in_fill = bool(records["flags"][-1] & Flag.FILLED)
        touched = [tuple(one) for one in found if one.start <= span.end and one.end >= span.start]
        return np.array(touched, _FILL).view(Table)

    def _ephemeris_granules(self, segment: int) -> list[Granule]:
        return self.holdings.files.granules(Stream.EPHEMERIS, segment)

    def _mask_word_of(self, ephemeris_mask: int, attitude_mask: int) -> Records:
        """Both masks as one number. That of a stream which is not there rules nothing out."""
        pairs = (self.holdings.orbit, ephemeris_mask), (self.holdings.attitude, attitude_mask)
        masks = [int(mask) | Flag.NO_DATA if streams else 0 for streams, mask in pairs]
        return np.array(masks, np.uint32).view(np.uint64).reshape(())


def _place(
    latitude: ArrayLike, longitude: ArrayLike, height: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    return (
        location.radians(latitude, "latitude", np.pi / 2),
        location.radians(longitude, "longitude", 2 * np.pi),
        location.numbers(height, "height"),
    )


def _public(parts: list[Records], kind: np.dtype[Any]) -> Table:
    names = [name for name in kind.names or () if name != "spare"]
    records = joined(parts) if parts else np.zeros(0, kind)
    return records[names].astype([(name, kind[name]) for name in names]).view(Table)
