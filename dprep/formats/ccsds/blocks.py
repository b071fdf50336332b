"""What OEM and AEM share: blocks of metadata and rows, gathered into records a batch at a time."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dprep import timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.decoded import FilePart
from dprep.records import Floats, Records
from dprep.spacecraft import known

CODE = Code.E_FDD_DATA_ERROR
TIME_SYSTEMS = ("UTC", "TAI", "TT", "GPS")
INERTIAL_FRAMES = {
    **dict.fromkeys(("EME2000", "J2000"), "j2000"),
    # SANA's registry numbers these two by their realisation.
    **{f"{name}{number}": "icrf" for name in ("ICRF", "GCRF") for number in ("", 1, 2, 3)},
}
_TIMES = ("START_TIME", "STOP_TIME", "USEABLE_START_TIME", "USEABLE_STOP_TIME")
_BATCH_ROWS = 10_000
MOST_NAMES = 500
MOST_BLOCKS = 200_000


@dataclass(slots=True)
class Block:
    line: int
    version: str
    metadata: dict[str, str] = field(default_factory=dict)  # keys and values in upper case
    covariance_epochs: list[str] = field(default_factory=list)
    rows: slice = field(default_factory=lambda: slice(0, 0))  # its place among the records

    def fault(self, cause: str, cut: bool = False) -> DprepError:
        return DprepError(CODE, f"the block at line {self.line}: {cause}", cut=cut)

    def get(self, key: str) -> str:
        if key not in self.metadata:
            raise self.fault(f"{key} is missing from the metadata")
        return self.metadata[key]

    def one_of(self, key: str, allowed: Collection[str]) -> str:
        if (value := self.get(key)) not in allowed:
            raise self.fault(f"{key} {value[:40]} is not supported; use {', '.join(allowed)}")
        return value

    def time(self, text: str) -> float:
        return timescale.parse(text, self.one_of("TIME_SYSTEM", TIME_SYSTEMS))

    def check_object(self, names: Iterable[str]) -> None:
        given = [self.metadata.get(key, "") for key in ("OBJECT_NAME", "OBJECT_ID")]

        def among(names: Iterable[str]) -> bool:
            return not set(given).isdisjoint(name.upper() for name in names)

        if not among(names):
            cause = f"it is for {given[0][:40]} ({given[1][:40]}), which is not in object_names"
            advice = known.advice(lambda one: among(one.object_names))
            raise DprepError(Code.E_UNKNOWN_SATELLITE, cause + advice)

    def part(self, **more: Any) -> FilePart:
        """Once its rows have been gathered."""
        if self.rows.start == self.rows.stop:
            raise self.fault("it has no data", cut=True)
        start, stop = (self.time(self.get(key)) for key in _TIMES[:2])
        first, last = (self.metadata.get(key) for key in _TIMES[2:])
        return FilePart(
            self.rows,
            (start, stop),
            covariances=tuple(map(self.time, self.covariance_epochs)),
            useable=(self.time(first) if first else -np.inf, self.time(last) if last else np.inf),
            **more,
        )

    def note(self, key: str, value: str) -> None:
        self.metadata[key] = value
        if len(self.metadata) > MOST_NAMES:
            raise self.fault(f"its metadata is past the limit of {MOST_NAMES} keys")


# Given a block: how many numbers a row may have, and what makes records of the first so many.
Reader = Callable[[Block], tuple[tuple[int, ...], Callable[[Floats, Floats], Records]]]


class BlockCollector:
    """Takes a message's blocks and rows in order. Like blocks are parsed together, so that ten
    thousand short ones cost little more than one long one."""

    def __init__(self, kind: str, versions: Sequence[str], reader: Reader) -> None:
        self.kind = kind
        self._versions = versions
        self._reader = reader
        self.blocks: list[Block] = []
        self.holds_other_kind = False
        self.originator = ""  # an NDM may have both an OEM and an AEM
        self._like: dict[str, str] | None = None
        self._rows: list[str] = []
        self._lines: list[int] = []
        self._buffer = bytearray()
        self._count = 0

    def open(self, block: Block) -> None:
        if block.version not in self._versions:
            raise DprepError(CODE, f"the CCSDS version must be one of {', '.join(self._versions)}")
        like = {key: value for key, value in block.metadata.items() if key not in _TIMES}
        if like | {"": block.version} != self._like:
            self._convert()
            self._like = like | {"": block.version}
            self._widths, self._records_of = self._reader(block)
            self._scale = block.one_of("TIME_SYSTEM", TIME_SYSTEMS)
        self._close_block()
        block.rows = slice(self._count, self._count)
        self.blocks.append(block)
        if len(self.blocks) > MOST_BLOCKS:
            raise block.fault(f"the file is past the limit of {MOST_BLOCKS:,} blocks; split it")

    def add(self, line: int, row: str) -> None:
        if len(self._rows) >= _BATCH_ROWS:
            self._convert()
        self._rows.append(row)
        self._lines.append(line)
        self._count += 1

    def records(self) -> Records:
        """Of every row. Each block's `rows` then says which are its own."""
        self._convert()
        self._close_block()
        if not self._count:
            raise DprepError(CODE, f"it holds no {self.kind} data", cut=True)
        return np.frombuffer(self._buffer, self._type)

    def _close_block(self) -> None:
        if self.blocks:
            self.blocks[-1].rows = slice(self.blocks[-1].rows.start, self._count)

    def _convert(self) -> None:
        if not self._rows:
            return
        try:
            times, values = self._parsed(self._rows, len(self._rows[0].split()) - 1)
        except (ValueError, DprepError):
            rows = [self._sound(*one) for one in zip(self._lines, self._rows, strict=True)]
            times, values = self._parsed(rows, self._widths[0])
        with np.errstate(all="ignore"):
            records = self._records_of(times, values)
        self._type = records.dtype
        self._buffer += records.tobytes()
        self._rows = []
        self._lines = []

    def _parsed(self, rows: list[str], width: int) -> tuple[Floats, Floats]:
        if width not in self._widths:
            raise ValueError(width)
        kind = [("time", "U40"), ("values", "f8", (width,))]
        table = np.loadtxt(rows, kind, ndmin=1, comments=None)
        times = timescale.parse_many(table["time"], self._scale)
        return times, table["values"][:, : self._widths[0]].copy()

    def _sound(self, line: int, row: str) -> str:
        """The columns of a row that we use, or the error that names its line."""
        stamp, *numbers = row.split()
        try:
            if len(numbers) not in self._widths:
                raise ValueError(f"it has {len(numbers)} items after the first")
            timescale.parse(stamp[:40], self._scale)
            return " ".join([stamp, *[repr(float(one)) for one in numbers][: self._widths[0]]])
        except DprepError as error:
            raise DprepError(error.code, f"line {line}: {error.cause}") from None
        except ValueError as error:
            widths = " or ".join(map(str, self._widths))
            cause = f"line {line} must be a time and {widths} numbers: {str(error)[:100]}"
            raise DprepError(Code.E_CANT_READ_RECORD, cause, cut=line == self._lines[-1]) from None


def is_earth_fixed(frame: str) -> bool:
    """The versions of the ITRF differ by centimetres, from each other and from WGS84."""
    return bool(re.fullmatch(r"ITRF[-_ ]?(\d{2,4})?|ECEF|ECF|WGS[-_ ]?84", frame))
