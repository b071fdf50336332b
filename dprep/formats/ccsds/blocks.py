"""What OEM and AEM share: blocks of metadata and rows, gathered into records a batch at a time."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dprep import timescale
from dprep.errors import DprepError
from dprep.quality import consistency
from dprep.records import Floats, Records, joined
from dprep.spacecraft import known

CODE = "DPREP_E_FDD_DATA_ERROR"
TIME_SYSTEMS = ("UTC", "TAI", "TT", "GPS")
INERTIAL_FRAMES = {"EME2000": "j2000", "J2000": "j2000", "ICRF": "icrf", "GCRF": "icrf"}
_TIMES = ("START_TIME", "STOP_TIME", "USEABLE_START_TIME", "USEABLE_STOP_TIME")
_BATCH_ROWS = 10_000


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
            raise DprepError("DPREP_E_UNKNOWN_SATELLITE", cause + advice)

    def checked_rows(self, time: Floats, epsilon: float) -> slice:
        """Its rows, checked against its header, less a closing one that all but repeats a time."""
        start, stop = self.rows.start, self.rows.stop
        if start == stop:
            raise self.fault("it has no data", cut=True)
        if stop - start > 1 and 0 < time[stop - 1] - time[stop - 2] <= epsilon:
            stop -= 1
        consistency.check_times(time[start:stop], epsilon)
        stated = [self.time(self.get(key)) for key in _TIMES[:2]]
        for at, (epoch, outermost) in enumerate(
            zip(self.covariance_epochs, (min, max), strict=False)
        ):
            found = time[(start, stop - 1)[at]]
            if abs(outermost(self.time(epoch), found) - stated[at]) <= epsilon:
                stated[at] = found  # the header covers the covariance section too
        consistency.check_header_times(time[self.rows], stated[0], stated[1], epsilon)
        return slice(start, stop)

    def useable(self, time: Floats, epsilon: float) -> slice:
        start, stop = (self.metadata.get(key) for key in _TIMES[2:])
        first = np.searchsorted(time, self.time(start) - epsilon) if start else 0
        last = np.searchsorted(time, self.time(stop) + epsilon, "right") if stop else len(time)
        return slice(int(first), int(last))


# Given a block: how many numbers a row may have, and what makes records of the first so many.
Reader = Callable[[Block], tuple[tuple[int, ...], Callable[[Floats, Floats], Records]]]


class Gatherer:
    """Takes a message's blocks and rows in order. Like blocks are parsed together, so that ten
    thousand short ones cost little more than one long one."""

    def __init__(self, kind: str, versions: Sequence[str], reader: Reader) -> None:
        self.kind, self._versions, self._reader = kind, versions, reader
        self.blocks: list[Block] = []
        self.holds_other_kind = False  # an NDM may have both an OEM and an AEM
        self._like: dict[str, str] | None = None
        self._rows: list[str] = []
        self._lines: list[int] = []
        self._buffer, self._count = bytearray(), 0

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
        self._rows, self._lines = [], []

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
            raise DprepError(
                "DPREP_E_CANT_READ_RECORD", cause, cut=line == self._lines[-1]
            ) from None


def chained(parts: list[Records], epsilon: float) -> Records:
    """The records of all blocks. Where one starts at the time the last ended, it has that time."""
    parts = [part for part in parts if len(part)]
    if not parts:
        raise DprepError(CODE, "no record lies in the useable span")
    for at, following in enumerate(parts[1:]):
        if abs(following["time"][0] - parts[at]["time"][-1]) <= epsilon:
            parts[at] = parts[at][:-1]
    records = joined(parts) if len(parts) > 1 else parts[0]
    consistency.check_times(records["time"], epsilon)
    return records
