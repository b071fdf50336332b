"""The Toolkit's HDF4 granule: a header, a data and an orbit Vdata, found by position."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from pyhdf import VS, hdfext
from pyhdf.error import HDF4Error
from pyhdf.HDF import HC, HDF

from dprep.errors import DprepError
from dprep.formats.toolkit import vdata
from dprep.formats.toolkit.granule import (
    ATTITUDE_HEADER,
    EPHEMERIS_HEADER,
    UR_BYTES,
    Granule,
    record_type,
    unpacked_urs,
)
from dprep.records import ORBIT, Records

MOST_URS = 10  # more than this breaks the Toolkit's reader
_TYPES = {"f8": HC.FLOAT64, "f4": HC.FLOAT32, "i4": HC.INT32}


def _row(names: str) -> np.dtype[Any]:
    *numbers, flag = names.split()
    return np.dtype([*((name, "f8") for name in numbers), (flag, "i4")])


_EPHEMERIS_ROW = _row("time xPos yPos zPos xVel yVel zVel qFlagEph")
_ATTITUDE_ROW = _row(
    "time firstEulerAngle secondEulerAngle thirdEulerAngle xRate yRate zRate qFlagAtt"
)
_ORBIT_ROW = np.dtype(
    [("orbitNumber", "i4")]
    + [(name, "f8") for name in ("orbitAscendTime", "orbitDescendTime", "orbitDescendLongitude")]
)
_FILL_ROW = np.dtype([("fillBoundMetres", "f8")])  # ours, in a fourth Vdata that the Toolkit skips
_ORBIT_FIELDS = ["number", "ascending", "descending", "longitude"]


def looks_like(head: bytes) -> bool:
    return head.startswith(vdata.MAGIC)


def write(granule: Granule, path: Path) -> None:
    """`path` must not exist. A failure to write is an OSError, as for any other file."""
    granule = replace(granule, urs=granule.urs[:MOST_URS], header=granule.header.copy())
    granule.header["nURs"] = len(granule.urs)
    urs = granule.packed_urs().ljust(UR_BYTES, b"\0")
    header_row = _header_row(granule.is_ephemeris, len(urs))
    title = "HDF Vdata Ephemeris" if granule.is_ephemeris else "HDF Vdata Attitude"
    row = _EPHEMERIS_ROW if granule.is_ephemeris else _ATTITUDE_ROW
    padded = np.ascontiguousarray(granule.records).view(np.uint8).reshape(len(granule.records), -1)
    tables = [
        (f"{title} Header", header_row, granule.header.tobytes() + urs),
        (f"{title} Data", row, padded[:, : row.itemsize].view(f"V{row.itemsize}").tobytes()),
    ]
    if granule.is_ephemeris:
        orbits = granule.orbits[_ORBIT_FIELDS].astype(_ORBIT_ROW)
        tables.append((f"{title} Orbit Metadata", _ORBIT_ROW, orbits.tobytes()))
    if granule.fill_bounds:
        tables.append((f"{title} Fills", _FILL_ROW, granule.packed_fill_bounds().tobytes()))
    try:
        with _created(path) as vdatas:
            for table in tables:
                _write_table(vdatas, *table)
        with path.open("rb") as file:  # the library can miss a full disk when it closes the file
            if len(vdata.File(file).tables) != len(tables):
                raise HDF4Error("a table was not written")
    except (HDF4Error, DprepError) as error:
        raise OSError(f"DPREP_E_HDF_WRITE: cannot write {path}: {error}") from None


def read(file: BinaryIO, *, header_only: bool = False) -> Granule:
    found = vdata.File(file)
    try:
        tables = found.tables
        data, fields = found.rows(tables[0]).tobytes(), tables[0].row
        kind = EPHEMERIS_HEADER if "nOrbits" in (fields.names or ()) else ATTITUDE_HEADER
        header = np.frombuffer(data, kind, 1).reshape(()).copy()
        # NASA's headers may differ after the standard fields, but the URs always come last.
        urs = unpacked_urs(data[-fields["parentURs"].itemsize :])[: int(header["nURs"])]
        if header_only:
            return Granule(header, urs, np.zeros(0, record_type(header)))
        rows = _rows(found, tables[1], _EPHEMERIS_ROW)
        records = np.zeros(len(rows), record_type(header))
        padded = records.view(np.uint8).reshape(-1, records.itemsize)
        padded[:, : rows.itemsize] = rows.view(np.uint8).reshape(-1, rows.itemsize)
        if kind == ATTITUDE_HEADER:
            return Granule(header, urs, records)
        rows = _rows(found, tables[2], _ORBIT_ROW)
        orbits = np.zeros(len(rows), ORBIT)
        orbits[_ORBIT_FIELDS] = rows
        bounds = [
            found.rows(one).view("f8") for one in tables[3:4] if one.row.names == _FILL_ROW.names
        ]
        return Granule(header, urs, records, orbits, tuple(bounds[0].tolist()) if bounds else ())
    except (LookupError, ValueError) as error:
        raise DprepError("DPREP_E_HDF_OPEN", f"not a Toolkit HDF granule ({error})") from None


@contextmanager
def _created(path: Path) -> Iterator[Any]:
    file = HDF(os.fspath(path), HC.WRITE | HC.CREATE)
    try:
        vdatas = VS.VS(file)
        try:
            yield vdatas
        finally:
            vdatas.end()
    finally:
        file.close()


@cache
def _header_row(is_ephemeris: bool, ur_bytes: int) -> np.dtype[Any]:
    header = EPHEMERIS_HEADER if is_ephemeris else ATTITUDE_HEADER
    return np.dtype([*header.descr, ("parentURs", f"S{ur_bytes}")])


@cache
def _fields(row: np.dtype[Any]) -> list[tuple[str, int, int]]:
    """The name, type and count of each."""
    return [
        (name, HC.CHAR8, int(form[2:]))
        if form[1] == "S"
        else (name, _TYPES[form[1:]], shape[0][0] if shape else 1)
        for name, form, *shape in row.descr
    ]


def _write_table(vdatas: Any, name: str, row: np.dtype[Any], data: bytes) -> None:
    table = vdatas.attach(-1, 1)
    try:
        hdfext.VSsetname(table._id, name)
        hdfext.VSsetclass(table._id, name)
        for field in _fields(row):
            table.fdefine(*field)
        names = ",".join(row.names or ())
        hdfext.VSsetfields(table._id, names)
        # The packed call is 200 times faster than VD.write, but checks no bounds.
        if hdfext.VSsizeof(table._id, names) != row.itemsize:
            raise HDF4Error(f"{name} has an unexpected record size")
        buffer, count = hdfext.array_byte(len(data)), len(data) // row.itemsize
        ctypes.memmove(int(buffer.this), data, len(data))
        if hdfext.VSwrite(table._id, buffer, count, 0) != count:
            raise HDF4Error(f"{name} was not written")
    finally:
        table.detach()


def _rows(file: vdata.File, table: vdata.Table, row: np.dtype[Any]) -> Records:
    ours, theirs = ([kind[name].itemsize for name in kind.names or ()] for kind in (row, table.row))
    if ours != theirs or not table.count:
        raise ValueError("a table is empty, or has other fields")
    return file.rows(table).view(row)
