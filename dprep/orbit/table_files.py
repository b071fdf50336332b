"""The files of Earth orientation and of leap seconds, and the folder in which they are kept.

A table lies at `KIND/DATE_CHECKSUM/NAME`. The date is that up to which it can be relied on, so
the best is found with none opened.
"""

import os
import re
from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from enum import StrEnum
from functools import cached_property
from pathlib import Path

from dprep import timescale
from dprep.files import durable, text
from dprep.files.stored import sha256
from dprep.timescale import EPOCH_MJD, LeapSeconds

FOLDER = "raw/tables"  # under a station's ROOT, or an output folder's `.dprep`
_DEEPEST_PRODUCT = 5  # archive/ESDT/YYYY/DDD/NAME
LARGEST_BYTES = 32 << 20
# The columns of a line of finals2000A.
_MJD = slice(7, 15)
_KIND = slice(57, 58)
_VALUES = slice(58, 68), slice(18, 27), slice(37, 46)  # UT1 - UTC in seconds; x and y in arcsec
_ERRORS = slice(68, 78), slice(27, 36), slice(46, 55)
_UT1 = _VALUES[0]
_FINALS_LINE = re.compile(r"(?mi)^[ \d]{6} \d{5}\.00 [IP] [ -]\d?\.\d{6}")
_LEAP_LINE = re.compile(r"(?m)^[ \t]*(2272060800\s+10\b|41317\.0\s+1\s+1\s+1972\s+10\b)")
_RETURN_AS_NEWLINE = bytes.maketrans(b"\r", b"\n")
_NOT_TEXT = bytes([0, *range(128, 256)])
Values = tuple[float, float, float]


class TableKind(StrEnum):
    IERS = "iers"
    LEAP_SECONDS = "leap-seconds"

    @property
    def label(self) -> str:
        return "an IERS finals2000A table" if self is TableKind.IERS else "a table of leap seconds"


def kind_of(head: bytes) -> TableKind | None:
    """By a file's first kilobytes."""
    plain = head.translate(_RETURN_AS_NEWLINE, _NOT_TEXT).decode("ascii")
    if _FINALS_LINE.search(plain[:2000]):
        return TableKind.IERS
    return TableKind.LEAP_SECONDS if _LEAP_LINE.search(plain) else None


class Finals:
    """One finals2000A table, with a line for each day. Raises `ValueError` if it is none."""

    def __init__(self, name: str, data: bytes, *, is_trusted: bool = False) -> None:
        self.name = name
        self.data = data
        lines = data.splitlines() if is_trusted else _checked_lines(data)
        self._lines = lines[: bisect_left(lines, True, key=lambda line: not line[_UT1].strip())]
        measured = bisect_left(self._lines, True, key=lambda line: line[_KIND].upper() != b"I")
        self.first_day = int(float(self._lines[0][_MJD])) - EPOCH_MJD
        self.last_day = self.first_day + len(self._lines) - 1
        self.last_measured_day = self.first_day + measured - 1

    @cached_property
    def sha256(self) -> str:
        return sha256(self.data)[:12]

    def values(self, day: int) -> Values:
        """UT1 - UTC, and the pole's x and y, at the start of a day; outside it, the nearest."""
        ut1, x, y = (float(self._line(day)[one]) for one in _VALUES)
        return ut1, x, y

    def errors(self, day: int) -> Values:
        ut1, x, y = (float(self._line(day)[one].strip() or 0) for one in _ERRORS)
        return ut1, x, y

    def _line(self, day: int) -> bytes:
        return self._lines[min(max(day, self.first_day), self.last_day) - self.first_day]


def _checked_lines(data: bytes) -> list[bytes]:
    if len(data) > LARGEST_BYTES:
        raise ValueError(f"it is over {LARGEST_BYTES >> 20} MB")
    lines = [line for line in text.decode(data).encode().splitlines() if line.strip()]
    while lines and not lines[-1][_MJD.stop :].strip():  # dates with no values yet
        lines.pop()
    if not lines:
        raise ValueError("it holds no values")
    for number, line in enumerate(lines):
        try:
            day, *values = (float(line[one]) for one in (_MJD, *_VALUES))
            values += [float(line[one].strip() or 0) for one in _ERRORS]
        except ValueError:
            raise ValueError(f"line {number + 1} does not have its columns") from None
        is_sane = all(abs(one) < 2 for one in values) and 41_000 < day < 124_000
        is_whole = len(line) >= _UT1.stop and line[_KIND].upper() in (b"I", b"P")
        if not (is_sane and is_whole and day == float(lines[0][_MJD]) + number):
            raise ValueError(f"line {number + 1} is not the next day's UT1 and pole")
    return lines


def leap_seconds_of(data: bytes) -> LeapSeconds:
    """Raises `ValueError` unless it is a table that agrees with the installed one."""
    table = timescale.parse_leap_seconds(text.decode(data))
    installed = timescale.installed_leap_seconds()
    differs_from = table.first_other_leap(installed)
    if differs_from is not None and differs_from <= min(table.expires_day, installed.expires_day):
        when = timescale.date_of(differs_from)
        raise ValueError(f"it contradicts the installed table about a leap second before {when}")
    return table


@dataclass(frozen=True)
class Checked:
    """A sound table."""

    kind: TableKind
    good_until: date  # its last measurement, or its expiry

    def place(self, digest: str, name: str) -> str:
        """From the folder that holds `FOLDER`."""
        return f"{FOLDER}/{self.kind}/{self.good_until}_{digest[:16]}/{name}"

    def __str__(self) -> str:
        until = "measured until" if self.kind is TableKind.IERS else "valid until"
        return f"{self.kind.label}, {until} {self.good_until}"


def checked(kind: TableKind, data: bytes) -> Checked:
    """Raises `ValueError`, which says what is wrong."""
    if kind is TableKind.IERS:
        return Checked(kind, timescale.date_of(Finals("", data).last_measured_day))
    return Checked(kind, timescale.date_of(leap_seconds_of(data).expires_day))


@dataclass(frozen=True, order=True)
class Kept:
    """The greater is the better."""

    good_until_day: int
    came_ns: int
    path: Path


def kept(home: Path, kind: TableKind) -> list[Kept]:
    """The best first."""
    top = home / FOLDER / kind
    found = []
    for folder in durable.visible(top):
        for path in (top / folder / name for name in durable.visible(top / folder)):
            with suppress(ValueError, FileNotFoundError):
                day = timescale.day_of(date.fromisoformat(folder.partition("_")[0]))
                found.append(Kept(day, path.stat().st_mtime_ns, path))
    return sorted(found, reverse=True)


def homes_near(path: Path) -> list[Path]:
    """The station or output folder that a product, or a folder of them, lies in."""
    folder = os.path.abspath(path)
    for _ in range(_DEEPEST_PRODUCT + 1):
        for home in (folder, f"{folder}/.dprep"):
            if os.path.isdir(f"{home}/{FOLDER}"):
                return [Path(home)]
        folder = os.path.dirname(folder)
    return []
