"""What CCSDS orbit and attitude messages share in text (KVN) form: blocks of metadata and rows."""

import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from dprep import terra, text, timescale
from dprep.errors import DprepError
from dprep.quality import consistency
from dprep.records import Floats, Mask, Records, joined

CODE = "DPREP_E_FDD_DATA_ERROR"
TIME_SYSTEMS = ("UTC", "TAI", "TT", "GPS")
J2000_FRAMES = ("EME2000", "J2000")
ICRF_FRAMES = ("ICRF", "GCRF")
_VERSION = re.compile(r"^[ \t]*CCSDS_([AO]EM)_VERS[ \t]*=[ \t]*(\S*)", re.IGNORECASE | re.MULTILINE)
_WORDY_LINE = re.compile(r"^[ \t]*([A-Za-z].*)$", re.MULTILINE)
_PART = re.compile(r"(?s:.{1,2000000}).*\n?")


@dataclass(frozen=True)
class Block:
    metadata: dict[str, str]  # keys and values in upper case
    rows: str

    def get(self, key: str) -> str:
        if key not in self.metadata:
            raise DprepError(CODE, f"{key} is missing from the metadata")
        return self.metadata[key]

    def one_of(self, key: str, allowed: Sequence[str]) -> str:
        if (value := self.get(key)) not in allowed:
            raise DprepError(CODE, f"{key} {value[:40]} is not supported; use {', '.join(allowed)}")
        return value

    def time(self, key: str) -> float:
        return timescale.parse(self.get(key), self.one_of("TIME_SYSTEM", TIME_SYSTEMS))

    def check_object(self, names: Iterable[str]) -> None:
        given = [self.metadata.get(key, "") for key in ("OBJECT_NAME", "OBJECT_ID")]
        if not set(given) & {name.upper() for name in names}:
            raise DprepError(
                "DPREP_E_UNKNOWN_SATELLITE",
                f"it is for {given[0][:40]} ({given[1][:40]}), which is not in object_names",
            )

    def table(self, columns: int, epsilon: float) -> tuple[Floats, Floats, Mask]:
        """The time and first `columns` numbers of each row, and which rows are meant for use."""
        scale = self.one_of("TIME_SYSTEM", TIME_SYSTEMS)
        if not self.rows.strip():
            raise DprepError(CODE, "a block has no data", cut=True)
        # A part at a time: as NumPy text, a ten-day file would take gigabytes.
        parts = [
            _parsed(part[0], columns, scale)
            for part in _PART.finditer(self.rows)
            if part[0].strip()
        ]
        times, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        consistency.check_times(times, epsilon)
        start, stop = self.time("START_TIME"), self.time("STOP_TIME")
        consistency.check_header_times(times, start, stop, epsilon)
        self._check_last_number()
        if "USEABLE_START_TIME" in self.metadata:
            start = self.time("USEABLE_START_TIME")
        if "USEABLE_STOP_TIME" in self.metadata:
            stop = self.time("USEABLE_STOP_TIME")
        return times, values, (times >= start - epsilon) & (times <= stop + epsilon)

    def _check_last_number(self) -> None:
        """A file cut inside its very last number still parses, but that number changes form."""
        if self.rows[-1].isspace():
            return
        forms = [
            re.sub(r"\d", "0", line.split()[-1].partition(".")[2]).replace("-", "+")
            for line in self.rows[-4000:].split("\n")[1:]
            if line.strip()
        ]
        if len(forms) > 2 and len(set(forms[:-1])) == 1 and len(forms[-1]) < len(forms[0]):
            raise DprepError("DPREP_E_CANT_READ_RECORD", "cut off in the last line", cut=True)


def _parsed(lines: str, columns: int, scale: str) -> tuple[Floats, Floats]:
    kind = [("time", "U40"), ("values", "f8", (columns,))]
    try:
        table = np.loadtxt(
            io.StringIO(lines), kind, usecols=range(columns + 1), ndmin=1, comments=None
        )
    except ValueError as error:
        near = f"the lines from {lines.split(maxsplit=1)[0][:30]} on"
        cause = f"a data line must be a time and {columns} numbers; in {near}: {str(error)[:160]}"
        raise DprepError("DPREP_E_CANT_READ_RECORD", cause, cut=True) from None
    return timescale.parse_many(table["time"], scale), table["values"].copy()


def kind_of(head: bytes) -> str | None:
    """`OEM`, `AEM` or None."""
    match = _VERSION.search(text.decode(head))
    return match[1].upper() if match else None


def blocks(data: bytes, versions: Sequence[str]) -> list[Block]:
    message = text.decode(data)
    match = _VERSION.search(message)
    if not match or match[2] not in versions:
        raise DprepError(CODE, f"the CCSDS version must be one of {', '.join(versions)}")
    found: list[tuple[dict[str, str], list[str]]] = []
    state = "HEADER"
    parts = _WORDY_LINE.split(message)  # rows, a line that starts with a word, rows, ...
    for line, rows in zip(parts[1::2], parts[2::2], strict=True):
        line = line.strip().upper()
        key, equals, value = (part.strip() for part in line.partition("="))
        if line.startswith("COMMENT"):
            pass
        elif line == "META_START" and state != "DATA_START":
            found.append(({}, []))
            state = line
        elif found and re.fullmatch(r"(META|DATA|COVARIANCE)_(START|STOP)", line):
            state = line
        elif equals and state == "META_START":
            found[-1][0][key] = value
        elif not (equals and state in ("HEADER", "COVARIANCE_START")):
            raise DprepError(CODE, f"unexpected line {line[:60]!r}", cut=not rows)
        if state in ("META_STOP", "DATA_START"):
            found[-1][1].append(rows)
        elif rows.strip() and state != "COVARIANCE_START":
            raise DprepError(CODE, f"unexpected line {rows.strip()[:60]!r}")
    if state not in ("META_STOP", "DATA_STOP", "COVARIANCE_STOP"):
        raise DprepError(CODE, f"the file is cut off after {state}", cut=True)
    return [Block(metadata, "".join(rows)) for metadata, rows in found]


def chained(parts: list[Records], epsilon: float) -> Records:
    """The records of all blocks. Where one starts at the time the last ended, it has that time."""
    parts = [part for part in parts if len(part)]
    if not parts:
        raise DprepError(CODE, "no record lies in the useable span")
    for at, following in enumerate(parts[1:]):
        if abs(following["time"][0] - parts[at]["time"][-1]) <= epsilon:
            parts[at] = parts[at][:-1]
    records = joined(parts)
    consistency.check_times(records["time"], epsilon)
    return records


def header(kind: str) -> str:
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S")
    return f"CCSDS_{kind}_VERS = 2.0\nCREATION_DATE = {now}\nORIGINATOR = DPREP\n"


def metadata(times: Floats, before: dict[str, str], after: dict[str, str]) -> str:
    """A metadata section for Terra in UTC, with more keys before and after its times."""
    start, stop = timescale.iso_many(times[[0, -1]])
    items = {
        "OBJECT_NAME": terra.OBJECT_NAMES[0],
        "OBJECT_ID": terra.OBJECT_NAMES[1],
        "CENTER_NAME": "EARTH",
        **before,
        "TIME_SYSTEM": "UTC",
        "START_TIME": start,
        "STOP_TIME": stop,
        **after,
    }
    return "\nMETA_START\n" + "".join(f"{k} = {v}\n" for k, v in items.items()) + "META_STOP\n\n"


def rows(times: Floats, values: Floats, decimals: int) -> str:
    form = "%s" + f" %.{decimals}f" * values.shape[1] + "\n"
    cells = np.column_stack([timescale.iso_many(times).astype(object), values.astype(object)])
    return str(form * len(times) % tuple(cells.ravel()))
