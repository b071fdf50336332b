"""A Toolkit granule in memory, and its name. `native` and `hdf` are its two encodings."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dprep import segments, timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.flags import Flag, bits
from dprep.records import (
    ATTITUDE,
    EPHEMERIS,
    ORBIT,
    POST_AFTER,
    POST_BEFORE,
    Floats,
    Records,
    joined,
    picked,
    stretches_of,
    usable_share,
    values_of,
)
from dprep.spacecraft.description import ESDT_PATTERN
from dprep.streams import FDD, Stream

UR_BYTES = 256
HEADER_BYTES = 512
LONGEST_DAYS = 400
MOST_FILL_BOUNDS = 24
_SHORTEST_STEP_SECONDS = 1e-6
_POST_FLAGS = bits(Flag.PLATFORM_FATAL, Flag.NO_DATA, Flag.OVERALL)
_COMMON: list[Any] = [
    ("spacecraftId", "S24"),
    ("asciiTimeRange", "S48"),
    ("source", "S32"),
    ("version", "S8"),
    ("startTime", "f8"),
    ("endTime", "f8"),
    ("interval", "f4"),
    ("nURs", "i4"),
    ("nRecords", "i4"),
]
_QA: list[Any] = [("qaParameters", "f4", 16), ("qaStatistics", "f4", 4)]
EPHEMERIS_HEADER = np.dtype(
    [
        *_COMMON,
        ("nOrbits", "i4"),
        ("orbitNumberStart", "i4"),
        ("orbitNumberEnd", "i4"),
        ("keplerRefFrame", "S8"),
        ("keplerElements", "f8", 6),
        ("keplerEpochTai", "f8"),
        *_QA,
        ("orbitalPeriod", "f8"),
        ("descNodePropagation", "f8"),
        ("fddReplacement", "i4"),
    ]
)
ATTITUDE_HEADER = np.dtype([*_COMMON, ("eulerAngleOrder", "i4", 3), *_QA])
EPHEMERIS_QA_IDS = (5000, 5001, *range(5004, 5009), 5025, *range(5030, 5034), 5053, 5054, 5057, 0)
ATTITUDE_QA_IDS = (*range(5009, 5022), 5036, 5037, 5057)

_NAME = re.compile(rf"({ESDT_PATTERN})\." r"[A-Z](\d{7}\.\d{4})\.(\d{3})\.(\d{13})(?:\.hdf)?")


@dataclass(frozen=True)
class Granule:
    header: Records  # no dimensions: one record of EPHEMERIS_HEADER or ATTITUDE_HEADER
    urs: tuple[str, ...]
    records: Records
    orbits: Records = field(default_factory=lambda: np.zeros(0, ORBIT))
    fill_bounds: tuple[float, ...] = ()  # in metres, for each run of filled records
    # The times of the rows of NaN that keep the Toolkit from interpolating. They are no records.
    posts: tuple[float, ...] = ()
    # The records that hold NaN, with the values that they came with. Only HDF stores these.
    withheld: Records | None = None

    def with_posts(self) -> "Granule":
        """As a file has it: with a row for each post, counted in the header."""
        if not self.posts:
            return self
        posts = np.zeros(len(self.posts), self.records.dtype)
        posts["time"] = self.posts
        posts["flags"] = _POST_FLAGS
        values_of(posts)[:] = np.nan
        rows = joined([self.records, posts])
        return self._holding(picked(rows, np.argsort(rows["time"])), posts=())

    def without_posts(self) -> "Granule":
        """The inverse of `with_posts`."""
        rows = self.records
        is_post = (rows["flags"] == _POST_FLAGS) & np.isnan(values_of(rows)[:, 0])
        if is_post.all() or not is_post.any():
            return self
        return self._holding(picked(rows, ~is_post), posts=tuple(rows["time"][is_post].tolist()))

    def _holding(self, rows: Records, posts: tuple[float, ...]) -> "Granule":
        header = self.header.copy()
        header["startTime"], header["endTime"] = rows["time"][[0, -1]]
        header["nRecords"] = len(rows)
        return replace(self, header=header, records=rows, posts=posts)

    def marked_records(self) -> Records:
        """With `POST_BEFORE` and `POST_AFTER` in the spare word of those beside a post."""
        if not (self.posts or self.records["spare"].any()):
            return self.records
        records = self.records.copy()
        after_posts = records["time"].searchsorted(self.posts)
        marks = np.zeros(len(records) + 2, np.uint32)
        marks[after_posts] |= POST_AFTER
        marks[after_posts + 1] |= POST_BEFORE
        records["spare"] = marks[1:-1]
        return records

    def as_delivered(self) -> "Granule":
        """With the withheld values back in their records, for a person to look at."""
        if self.withheld is None:
            return self
        records = self.records.copy()
        at = records["time"].searchsorted(self.withheld["time"]).clip(0, len(records) - 1)
        values_of(records)[at] = values_of(self.withheld)
        return replace(self, records=records, withheld=None)

    @property
    def usable(self) -> int:
        """How many records the Toolkit's default mask keeps."""
        return int(np.count_nonzero(self.records["flags"] & bits(Flag.TOOLKIT_DEFAULT) == 0))

    @property
    def percent_usable(self) -> float:
        """Of the records that its segments should have."""
        first, last = self.records["time"][[0, -1]]
        seconds = max(round((last - first) / segments.SECONDS), 1) * segments.SECONDS
        interval = float(self.header["interval"]) or seconds / len(self.records)
        nominal = math.ceil(seconds / interval - 1e-3)
        _, percent_missing, _, _ = self.header["qaStatistics"].tolist()
        return usable_share(self.usable, len(self.records), nominal, has_gap=percent_missing > 0)

    def fills(self) -> list[tuple[slice, float]]:
        """Each run of filled records, with its bound. NaN if the file does not give one."""
        is_filled = self.records["flags"] & bits(Flag.FILLED) != 0
        bounds = self.fill_bounds or (math.nan,)
        return [
            (slice(first, stop), bounds[min(at, len(bounds) - 1)])
            for at, (first, stop) in enumerate(stretches_of(is_filled))
        ]

    def packed_fill_bounds(self) -> Floats:
        """As many as a header has room for. The last also stands for any further fills."""
        bounds = np.array(self.fill_bounds[:MOST_FILL_BOUNDS])
        bounds[-1:] = max(self.fill_bounds[len(bounds) - 1 :], default=0.0)
        return bounds

    @property
    def is_ephemeris(self) -> bool:
        return bool(self.header.dtype == EPHEMERIS_HEADER)

    @property
    def source(self) -> str:
        return self.text("source")

    @property
    def toolkit_id(self) -> str:
        return self.text("spacecraftId")

    @property
    def stream(self) -> Stream:
        if self.is_ephemeris:
            return Stream.EPHEMERIS
        return Stream.FDD_ATTITUDE if self.source == FDD else Stream.EDOS_ATTITUDE

    @property
    def euler_order(self) -> tuple[int, ...]:
        return tuple(self.header["eulerAngleOrder"].tolist())

    def text(self, name: str) -> str:
        return text_of(self.header[name].item())

    def packed_urs(self) -> bytes:
        return b"".join(
            ur.encode("ascii", "replace")[: UR_BYTES - 1].ljust(UR_BYTES, b"\0") for ur in self.urs
        )

    def checked(self) -> "Granule":
        """Itself, if it is fit to be interpolated."""
        time = self.records["time"]
        if not (len(time) and np.abs(time).max() < 6e9 and (np.diff(time) > 0).all()):
            cause = "the granule's records are not in time order, or there are none"
            raise DprepError(Code.E_RECORD_ORDER_ERROR, cause)
        steps = np.diff(time)
        (earliest, latest) = timescale.REAL_TIMES
        if time[0] < earliest or time[-1] > latest or (steps < _SHORTEST_STEP_SECONDS).any():
            cause = "the granule's times are before 1972, or under a microsecond apart"
            raise DprepError(Code.E_RECORD_ORDER_ERROR, cause)
        if time[-1] - time[0] > LONGEST_DAYS * timescale.DAY:
            cause = f"the granule's times span more than the limit of {LONGEST_DAYS} days"
            raise DprepError(Code.E_RECORD_ORDER_ERROR, cause)
        if not self.is_ephemeris:
            order = self.euler_order
            if not set(order) <= {1, 2, 3} or order[1] in order[::2]:
                raise DprepError(Code.E_FILE_ACCESS, f"{order} is not an Euler order")
        return self


def record_type(header: Records) -> np.dtype[Any]:
    return EPHEMERIS if header.dtype == EPHEMERIS_HEADER else ATTITUDE


def text_of(field: bytes) -> str:
    return field.split(b"\0")[0].decode("ascii", "replace").strip()


def unpacked_urs(data: bytes) -> tuple[str, ...]:
    return tuple(text_of(data[at : at + UR_BYTES]) for at in range(0, len(data), UR_BYTES))


class GranuleName(NamedTuple):
    """The parts of a local granule ID (paper 1.3.6)."""

    esdt: str
    segment: int
    version: str
    produced: str  # YYYYDDDHHMMSS


def local_id(esdt: str, platform: str, stamp: str, version: str, produced: str) -> str:
    return f"{esdt}.{platform.upper()}{stamp}.{version}.{produced}"


def parse_name(name: str) -> GranuleName | None:
    match = _NAME.fullmatch(name)
    if not match:
        return None
    try:
        return GranuleName(match[1], segments.from_stamp(match[2]), match[3], match[4])
    except DprepError:
        return None
