"""FDD attitude as a text header and fixed records, in the layout of the settings."""

import os
import re
from typing import BinaryIO

import numpy as np

from dprep import timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.decoded import Decoded, FilePart
from dprep.records import RAW_ATTITUDE, Floats, Records
from dprep.settings.layout import ANGLES, RATES, AttitudeLayout

_RADIANS = {"rad": 1.0, "deg": np.pi / 180, "arcsec": np.pi / 648000}


def _header(data: bytes, layout: AttitudeLayout) -> re.Match[str] | None:
    text = data[: layout.header_bytes].decode("latin-1")
    return re.search(layout.header_pattern, text, re.DOTALL)


def looks_like(head: bytes, layout: AttitudeLayout) -> bool:
    return _header(head, layout) is not None


def decode(file: BinaryIO, layout: AttitudeLayout) -> Decoded:
    header = _header(file.read(layout.header_bytes), layout)
    if not header or not re.fullmatch(r"\s*[0-9]{1,12}\s*", header["count"] or ""):
        cause = "the header does not match fdd_attitude.layout.header_pattern"
        raise DprepError(Code.E_CANT_PARSE_FDD_HEADER, cause)
    count = int(header["count"])
    size = layout.header_bytes + count * layout.record_bytes
    if (found := file.seek(0, os.SEEK_END)) != size or not count:
        cause = f"the header gives {count} records, which is {size} bytes; the file has {found}"
        raise DprepError(Code.E_FDD_DATA_ERROR, cause, cut=found < size)
    file.seek(0)
    data = file.read()

    def raw(name: str) -> Records:
        kind, offset, _ = layout.field(name)
        return np.ndarray(count, kind, data, layout.header_bytes + offset, (layout.record_bytes,))

    def numbers(name: str) -> Floats:
        return raw(name).astype(np.float64) * layout.field(name)[2]

    scale = "UTC" if layout.time_scale == "tai93" else layout.time_scale.upper()
    records = np.zeros(count, RAW_ATTITUDE)
    try:
        with np.errstate(all="ignore"):
            for field, names, unit in (
                ("axes", ANGLES, layout.angle_unit),
                ("rates", RATES, layout.rate_unit.removesuffix("/s")),
            ):
                records[field] = np.column_stack([numbers(n) for n in names]) * _RADIANS[unit]
            if raw("time").dtype.kind == "S" and b":" in raw("time")[0]:
                records["time"] = timescale.parse_many(np.strings.strip(raw("time")), scale)
            else:
                days = numbers("day") if "day" in layout.fields else None
                records["time"] = _tai93(numbers("time"), days, layout, scale)
    except ValueError as error:
        raise DprepError(Code.E_CANT_READ_RECORD, f"a field is unreadable: {error}") from None
    start, end = (timescale.parse(header[name] or "", scale) for name in ("start", "end"))
    return Decoded(records, (FilePart(slice(0, count), (start, end)),))


def _tai93(seconds: Floats, days: Floats | None, layout: AttitudeLayout, scale: str) -> Floats:
    if layout.time_scale == "tai93":
        return seconds
    day, into_day = timescale.day_and_seconds(timescale.parse(layout.time_epoch))
    if days is None:
        return timescale.from_elapsed(day, seconds + into_day, scale)
    return timescale.from_clock(day + days.astype(np.int64), seconds + into_day, scale)


def encode(records: Records, esdt: str) -> bytes:
    """In the default layout."""
    start, end = (timescale.iso(records["time"][at], 6) for at in (0, -1))
    header = f"{esdt} START={start} END={end} RECORDS={len(records)}".ljust(127) + "\n"
    table = np.column_stack([records["time"], records["axes"], records["rates"]])
    return header.encode() + table.astype(">f8").tobytes()
