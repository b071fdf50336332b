"""The leap-second, clock, frame and meta-kernels, and the times that they define."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dprep import timescale
from dprep.records import Floats
from dprep.version import __version__

_TT_AT_1993 = -220881573 + 32.184  # seconds past J2000
# NAIF's model of TDB - TT.
_AMPLITUDE = 1.657e-3
_ECCENTRICITY = 1.671e-2
_ANOMALY = 6.239996
_ANOMALY_RATE = 1.99096871e-7
_TICKS_A_SECOND = 65536
_CLOCK_START_TAI93 = -700_000_000.0  # before any time that a granule can hold
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_LONGEST_STRING = 60


@dataclass(frozen=True)
class Identity:
    """What SPICE knows the spacecraft by."""

    name: str
    body: int
    frame_name: str
    frame: int
    clock: int
    clock_kernel: Path | None = None  # the mission's own


def ideal_clock_id(body: int) -> int:
    """Far from any that a mission's own clock has."""
    return -(1_000_000_000 + -body % 1_000_000_000)


def ephemeris_time(tai93: Floats) -> Floats:
    """TDB seconds past J2000, as the leap-second kernel gives them."""
    tt = tai93 + _TT_AT_1993
    anomaly = _ANOMALY + _ANOMALY_RATE * tt
    tdb: Floats = tt + _AMPLITUDE * np.sin(anomaly + _ECCENTRICITY * np.sin(anomaly))
    return tdb


def ticks(tai93: Floats) -> Floats:
    """Of our own clock."""
    return (tai93 - _CLOCK_START_TAI93) * _TICKS_A_SECOND


def leap_seconds() -> str:
    table = timescale.leap_seconds()
    steps = []
    for day, count in zip(table.days, table.counts, strict=True):
        when = timescale.date_of(day)
        seconds = count + timescale.TAI_MINUS_UTC_AT_EPOCH
        steps.append(f"{seconds}, @{when.year}-{_MONTHS[when.month - 1]}-{when.day}")
    about = f"From the IERS table, which is valid until {timescale.date_of(table.expires_day)}."
    values = {
        "DELTET/DELTA_T_A": "32.184",
        "DELTET/K": f"{_AMPLITUDE}",
        "DELTET/EB": f"{_ECCENTRICITY}",
        "DELTET/M": f"{_ANOMALY} {_ANOMALY_RATE:.8E}",
        "DELTET/DELTA_AT": "\n    ".join(steps),
    }
    return _kernel("LSK", about, values)


def clock(identity: Identity) -> str:
    about = "An ideal clock that runs with TT, made from no data. It is not the spacecraft's own."
    values = {
        "SCLK_DATA_TYPE": "1",
        "SCLK01_TIME_SYSTEM": "2",
        "SCLK01_N_FIELDS": "2",
        "SCLK01_MODULI": f"{2**33} {_TICKS_A_SECOND}",
        "SCLK01_OFFSETS": "0 0",
        "SCLK01_OUTPUT_DELIM": "1",
        "SCLK_PARTITION_START": "0",
        "SCLK_PARTITION_END": f"{2**33 * _TICKS_A_SECOND - 1}",
        "SCLK01_COEFFICIENTS": f"0 {_CLOCK_START_TAI93 + _TT_AT_1993:.3f} 1",
    }
    named = {f"{key}_{-identity.clock}": value for key, value in values.items()}
    return _kernel("SCLK", about, {"SCLK_KERNEL_ID": "@2000-01-01/00:00", **named})


def frames(identity: Identity) -> str:
    frame = identity.frame
    values = {
        f"FRAME_{identity.frame_name}": f"{frame}",
        f"FRAME_{frame}_NAME": _quoted(identity.frame_name),
        f"FRAME_{frame}_CLASS": "3",
        f"FRAME_{frame}_CLASS_ID": f"{frame}",
        f"FRAME_{frame}_CENTER": f"{identity.body}",
        f"CK_{frame}_SCLK": f"{identity.clock}",
        f"CK_{frame}_SPK": f"{identity.body}",
        f"OBJECT_{identity.body}_FRAME": _quoted(identity.frame_name),
        "NAIF_BODY_NAME +": _quoted(identity.name),
        "NAIF_BODY_CODE +": f"{identity.body}",
    }
    return _kernel("FK", f"The body axes of {identity.name}, as its granules have them.", values)


def meta(names: Sequence[str], about: str) -> str:
    """It names no folder, so it is loaded from within its own."""
    values = {"KERNELS_TO_LOAD": "\n    ".join(map(_quoted, names))}
    return _kernel("MK", f"{about}\nLoad it from within its folder.", values)


def named_in(meta_kernel: str) -> list[str]:
    """The kernels that one of ours loads, in order."""
    listed = meta_kernel.partition("KERNELS_TO_LOAD")[2]
    joined = re.sub(r"\+'\s+'", "", listed)
    return [os.path.basename(name) for name in re.findall("'([^']+)'", joined)]


def ids_in(frame_kernel: str) -> list[str]:
    """The lines of one of ours that say which frame goes with which body and clock."""
    return re.findall(r"(?m)^(?:FRAME|CK)_.*", frame_kernel)


def _kernel(kind: str, about: str, values: dict[str, str]) -> str:
    """A name that ends in + adds to what other kernels have given."""
    lines = [
        f"{name}{'' if name.endswith('+') else ' '}= ( {text} )" for name, text in values.items()
    ]
    head = [f"KPL/{kind}", "", f"Written by DPREP {__version__}.", about, ""]
    return "\n".join([*head, r"\begindata", "", *lines, "", r"\begintext", ""])


def _quoted(text: str) -> str:
    """SPICE joins a string that ends in + to the next."""
    parts = [text[at : at + _LONGEST_STRING] for at in range(0, len(text), _LONGEST_STRING)]
    return "+'\n    ".join("'" + part.replace("'", "''") for part in parts) + "'"
