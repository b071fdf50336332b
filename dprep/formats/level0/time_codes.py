"""CCSDS time codes, to and from TAI93."""

from typing import Any

import numpy as np

from dprep import timescale
from dprep.records import Floats, Integers, Records
from dprep.spacecraft.packet import TimeCode

DAY_SEGMENTED = TimeCode(offset=6)  # as EDOS writes it in a construction record


def dtype_of(code: TimeCode, order: str = ">") -> np.dtype[Any]:
    fields = {
        "cds": [("day", "u2"), ("millisecond", "u4"), ("microsecond", "u2")],
        "cuc": [("second", "u4"), ("fraction", f"u{code.fine_bytes}")],
        "seconds": [("second", "f8")],
    }
    return np.dtype([(name, order + kind) for name, kind in fields[code.code]])


def decode(values: Records, code: TimeCode = DAY_SEGMENTED, weeks: Integers | int = 0) -> Floats:
    """NaN where a value names no time of day."""
    epoch, scale = timescale.calendar_day(code.epoch), code.scale.upper()
    if code.code == "cds":
        days = values["day"].astype(np.int64) + epoch
        seconds = values["millisecond"] / 1e3 + values["microsecond"] / 1e6
        wrong = values["microsecond"] > 999
        if (late := np.flatnonzero(seconds >= timescale.DAY)).size:
            length = timescale.midnights(days[late] + 1) - timescale.midnights(days[late])
            wrong[late] |= seconds[late] >= length
    else:
        wrong = ~(np.abs(values["second"]) < 1e11)
        whole, seconds = np.divmod(np.where(wrong, 0.0, values["second"]), timescale.DAY)
        days = whole.astype(np.int64) + epoch + 7 * weeks
        if code.code == "cuc":
            seconds += values["fraction"] / 256.0**code.fine_bytes
    tai93 = timescale.from_clock(days, seconds, scale)
    tai93[wrong] = np.nan
    return tai93


def encode(tai93: Floats, code: TimeCode = DAY_SEGMENTED, order: str = ">") -> Records:
    if code.scale == "utc":
        days, _ = timescale.days_and_seconds(tai93 + 5e-7)
    else:
        lead = timescale.SCALE_OFFSETS[code.scale.upper()] + timescale.TAI_MINUS_UTC_AT_EPOCH
        days = ((tai93 + lead + 5e-7) // timescale.DAY).astype(np.int64)
    seconds = tai93 - timescale.from_clock(days, np.zeros(len(days)), code.scale.upper())
    days -= timescale.calendar_day(code.epoch)
    values = np.zeros(len(tai93), dtype_of(code, order))
    if code.code == "cds":
        values["day"] = days
        microseconds = np.rint(seconds * 1e6).astype(np.int64)
        values["millisecond"], values["microsecond"] = np.divmod(microseconds, 1000)
    elif code.code == "cuc":
        ticks = np.rint(seconds * 256.0**code.fine_bytes).astype(np.int64)
        whole, values["fraction"] = np.divmod(ticks, 256**code.fine_bytes)
        values["second"] = days * timescale.DAY + whole
    else:
        values["second"] = days * timescale.DAY + seconds
    return values
