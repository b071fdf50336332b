"""The text encoding of CCSDS messages: `KEY = value` lines and rows of numbers."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

import numpy as np

from dprep import timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.ccsds.blocks import CODE, Block, BlockCollector
from dprep.records import Floats

_VERSION = re.compile(r"^[ \t]*CCSDS_([AO]EM)_VERS[ \t]*=[ \t]*(\S*)", re.IGNORECASE | re.MULTILINE)
_MARKER = re.compile(r"(META|DATA|COVARIANCE)_(START|STOP)")
_TAKES_ROWS = ("META_STOP", "DATA_START")


def kind_of(head: str) -> str | None:
    """`OEM`, `AEM` or None."""
    match = _VERSION.search(head)
    return match[1].upper() if match else None


def read(pieces: Iterable[str], collector: BlockCollector) -> None:
    reader = _Reader(collector)
    lines_read = 0
    tail = ""
    for piece in pieces:
        tail = (tail + piece[-4000:])[-4000:]
        lines = piece.removesuffix("\n").split("\n")
        for number, line in enumerate(map(str.strip, lines), lines_read + 1):
            if not line:
                continue
            if reader.section in _TAKES_ROWS and not line[0].isalpha():
                collector.add(number, line)
            elif not reader.take(number, line.upper()):
                is_last = number == lines_read + len(lines)
                cause = f"line {number} is unexpected: {line.upper()[:60]!r}"
                raise DprepError(CODE, cause, cut=is_last)
        lines_read += len(lines)
    if reader.section not in ("META_STOP", "DATA_STOP", "COVARIANCE_STOP"):
        raise DprepError(CODE, f"the file is cut off after {reader.section}", cut=True)
    if reader.section == "META_STOP":
        _check_last_number(tail)


class _Reader:
    """Follows the lines that are not rows of data."""

    def __init__(self, collector: BlockCollector) -> None:
        self.section = "HEADER"  # or the last marker, such as META_START
        self._collector = collector
        self._block = Block(0, "")

    def take(self, number: int, line: str) -> bool:
        """False if the line has no place here."""
        if line.startswith("COMMENT"):
            return True
        if _MARKER.fullmatch(line):
            return self._take_marker(number, line)
        key, equals, value = (part.strip() for part in line.partition("="))
        if self.section == "COVARIANCE_START":
            if key == "EPOCH":
                first = (self._block.covariance_epochs or [value])[0]
                self._block.covariance_epochs = [first, value]
            return bool(equals) or not line[0].isalpha()
        if self.section == "META_START" and equals:
            self._block.note(key, value)
        if self.section == "HEADER" and key == "ORIGINATOR":
            self._collector.originator = value
        if self.section == "HEADER" and _VERSION.match(line):
            self._block.version = value
        return bool(equals) and self.section in ("HEADER", "META_START")

    def _take_marker(self, number: int, marker: str) -> bool:
        if marker == "META_START":
            if self.section in ("DATA_START", "META_START"):
                return False
            self._block = Block(number, self._block.version)
        elif marker == "META_STOP":
            if self.section != "META_START":
                return False
            self._collector.open(self._block)
        elif self.section in ("HEADER", "META_START"):
            return False
        self.section = marker
        return True


def _check_last_number(tail: str) -> None:
    """A file cut inside its very last number still parses, but that number changes form."""
    if tail[-1].isspace():
        return
    forms = [
        re.sub(r"\d", "0", line.split()[-1].partition(".")[2]).replace("-", "+")
        for line in tail.upper().rpartition("META_STOP")[2].split("\n")[1:]
        if line.strip()[:1].isdigit()
    ]
    if len(forms) > 2 and len(set(forms[:-1])) == 1 and len(forms[-1]) < len(forms[0]):
        raise DprepError(Code.E_CANT_READ_RECORD, "cut off in the last line", cut=True)


def header(kind: str, originator: str = "DPREP", version: str = "1.0") -> str:
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S")
    return f"CCSDS_{kind}_VERS = {version}\nCREATION_DATE = {now}\nORIGINATOR = {originator}\n"


def metadata(
    names: Sequence[str], times: Floats, before: dict[str, str], after: dict[str, str]
) -> str:
    """A metadata section in UTC, with more keys before and after its times."""
    start, stop = timescale.iso_many(times[[0, -1]])
    items = {
        "OBJECT_NAME": names[0],
        "OBJECT_ID": names[1],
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
