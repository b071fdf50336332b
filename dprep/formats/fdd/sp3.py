"""SP3 orbits, versions a to d: Earth-fixed positions in fixed columns, and perhaps velocities."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import BinaryIO

import numpy as np

from dprep import timescale
from dprep.codes import Code
from dprep.errors import DprepError, printable
from dprep.files import text
from dprep.formats.decoded import Decoded, FilePart
from dprep.records import Floats, ephemeris_records, magnitude

_FIRST_LINE = re.compile(r"#[a-dA-D][PVpv]\d{4} [ \d]\d [ \d]\d ")
# Each time system: the scale that it runs with, and the seconds by which it is behind that.
_TIME_SYSTEMS = {
    **dict.fromkeys(("GPS", "GAL", "QZS", "IRN", "CCC", ""), ("GPS", 0)),
    **dict.fromkeys(("UTC", "GLO"), ("UTC", 0)),
    "BDT": ("GPS", 14),
    "TAI": ("TAI", 0),
    "TT": ("TT", 0),
}
_OTHER_UNITS = {10.0: "m/s", 1e4: "km/s", 0.1: "cm/s", 0.01: "mm/s"}  # by their size in dm/s
_DEGREE = 9  # of the curve whose slope gives a velocity
_FEWEST_FOR_A_SLOPE = 6
_MOST_NAMED = 40


def looks_like(head: bytes) -> bool:
    return b"#" in head[:200] and bool(_FIRST_LINE.match(text.decode(head[:400]).lstrip()))


@dataclass
class _Found:
    """Of one satellite. Each list has an item for each epoch at which it has a position."""

    days: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    kilometres: list[list[float]] = field(default_factory=list)
    decimetres_a_second: list[list[float]] = field(default_factory=list)  # zeros if there is none


def decode(file: BinaryIO, object_names: Iterable[str], *, any_object: bool = False) -> Decoded:
    """Of the satellite that one of the names gives; or, with `any_object`, else of the first."""
    lines = _lines(file)
    satellites, system, first_epoch = _header(lines)
    wanted = _chosen(satellites, object_names, any_object=any_object)
    found = _body(first_epoch, lines, wanted)
    if not found.days:
        raise _fault(f"it has no position of {wanted}")
    scale, behind = _TIME_SYSTEMS[system]
    time = timescale.from_clock(np.array(found.days), np.array(found.seconds) + behind, scale)
    position = np.array(found.kilometres) * 1e3
    if not (np.diff(time) > 0).all():
        raise _fault("its epochs are not in order of time")
    velocity, warnings = _velocities(time, position, np.array(found.decimetres_a_second) / 10)
    records = ephemeris_records(time, position, velocity)[np.isfinite(velocity[:, 0])]
    if not len(records):
        raise _fault(f"it has no velocities, and under {_FEWEST_FOR_A_SLOPE} positions in a row")
    whole = FilePart(slice(0, len(records)), frame="earth-fixed")
    return Decoded(records, (whole,), warnings=warnings)


def _fault(cause: str, *, cut: bool = False) -> DprepError:
    return DprepError(Code.E_FDD_DATA_ERROR, cause, cut=cut)


def _lines(file: BinaryIO) -> Iterator[str]:
    return (
        line for piece in text.pieces(file) for line in piece.upper().split("\n") if line.strip()
    )


def _id(columns: str) -> str:
    """Version a gives a GPS satellite's number alone."""
    return (columns[0].strip() or "G") + columns[1:].replace(" ", "0")


def _header(lines: Iterator[str]) -> tuple[list[str], str, str]:
    """The satellites, the time system, and the line of the first epoch."""
    satellites: list[str] = []
    system = None
    for line in lines:
        if line.startswith("+ "):
            columns = line.rstrip()[9:60]
            satellites += [_id(columns[at : at + 3]) for at in range(0, len(columns) - 2, 3)]
        elif line.startswith("%C") and system is None:
            system = line[9:12].strip()
        elif line.startswith("*"):
            if (system or "") not in _TIME_SYSTEMS:
                raise _fault(f"its time system, {system}, is not supported")
            return [one for one in satellites if one != "G00"], system or "", line
    raise _fault("it ends before its first epoch", cut=True)


def _chosen(satellites: list[str], object_names: Iterable[str], *, any_object: bool) -> str:
    names = {name.upper() for name in object_names}
    ours = [one for one in satellites if one in names] or satellites[: int(any_object)]
    if ours:
        return ours[0]
    more = len(satellites[_MOST_NAMED:])
    held = ", ".join(satellites[:_MOST_NAMED]) + (f" and {more} more" if more else "")
    cause = f"it holds {held or 'no satellite'}, and none is among the description's object_names"
    raise DprepError(Code.E_UNKNOWN_SATELLITE, printable(cause))


def _body(first_epoch: str, lines: Iterator[str], wanted: str) -> _Found:
    found = _Found()
    line = first_epoch
    epoch = None
    has_position = False
    try:
        while not line.startswith("EOF"):
            if line[0] == "*":
                epoch = _epoch(line)
                has_position = False
            elif line[0] in "PV" and _id(line[1:4].ljust(3)) == wanted:
                values = [float(line[at : at + 14]) for at in (4, 18, 32)]
                if not all(abs(one) < 1e7 for one in values):
                    raise ValueError
                if line[0] == "P" and epoch and any(values):  # zeros are a position that is absent
                    has_position = True
                    found.days.append(epoch[0])
                    found.seconds.append(epoch[1])
                    found.kilometres.append(values)
                    found.decimetres_a_second.append([0.0, 0.0, 0.0])
                elif line[0] == "V" and has_position:
                    found.decimetres_a_second[-1] = values
            line = next(lines)
    except StopIteration:
        raise _fault("it is cut off: its last line is not EOF", cut=True) from None
    except (ValueError, OverflowError):
        is_last = next(lines, None) is None
        what = "is cut off" if is_last else "cannot be read"
        raise _fault(f"the line {line[:46]!r} {what}", cut=is_last) from None
    return found


def _epoch(line: str) -> tuple[int, float]:
    """The day, and the seconds into it."""
    *whole, second = line[1:].split()[:6]
    year, month, day, hour, minute = map(int, whole)
    if not (
        0 <= hour < 24 and 0 <= minute < 60 and 0 <= float(second) < 61 and 1972 <= year < 2200
    ):
        raise ValueError
    return timescale.day_of(date(year, month, day)), 3600 * hour + 60 * minute + float(second)


def _velocities(time: Floats, position: Floats, given: Floats) -> tuple[Floats, tuple[str, ...]]:
    """(n, 3) in m/s, and any warning. The positions supply those that lack, and show their unit."""
    slopes = _slopes(time, position)
    is_given = magnitude(given) > 0
    comparable = is_given & np.isfinite(slopes[:, 0])
    warnings: tuple[str, ...] = ()
    if comparable.any():
        ratio = float(np.median(magnitude(slopes[comparable]) / magnitude(given[comparable])))
        for size, unit in _OTHER_UNITS.items():
            if abs(ratio / size - 1) < 0.1:
                given = given * size
                warnings = (
                    f"Its velocities are in {unit}, as its positions show, and not in dm/s",
                )
    return np.where(is_given[:, None], given, slopes), warnings


def _slopes(time: Floats, position: Floats) -> Floats:
    """Within each run of epochs that has no gap; NaN in one that is too short."""
    from scipy.interpolate import make_interp_spline

    slopes = np.full(position.shape, np.nan)
    steps = np.diff(time)
    usual = np.median(steps) if len(steps) else 0.0
    breaks = np.flatnonzero(steps > 1.5 * usual) + 1
    for run in np.split(np.arange(len(time)), breaks):
        if len(run) >= _FEWEST_FOR_A_SLOPE:
            seconds = time[run] - time[run[0]]
            degree = min(_DEGREE, len(run) - 1 - len(run) % 2)
            slopes[run] = make_interp_spline(seconds, position[run], degree)(seconds, 1)
    return slopes
