"""The Toolkit's HDF4 granule: a header, a data and an orbit Vdata, found by position."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dprep.codes import Code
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
# Vdatas of our own may follow those that the Toolkit reads. They are known by their fields.
_NAME_ROW = np.dtype([("spacecraftName", "S24")])
_FILL_ROW = np.dtype([("fillBoundMetres", "f8")])
_WITHHELD_ROW = _row("withheldTime value1 value2 value3 value4 value5 value6 withheldFlag")
_ORBIT_FIELDS = ["number", "ascending", "descending", "longitude"]


def looks_like(head: bytes) -> bool:
    return head.startswith(vdata.MAGIC)


def write(granule: Granule, path: Path, toolkit_tag: int | None = None) -> None:
    """`path` must not exist. A failure to write is an OSError, as for any other file.

    The Toolkit reads the id of a spacecraft that is not its own as a number, so `toolkit_tag`
    takes its place.
    """
    name = np.array([(granule.toolkit_id,)], _NAME_ROW)
    granule = granule.with_posts()
    granule = replace(granule, urs=granule.urs[:MOST_URS], header=granule.header.copy())
    granule.header["nURs"] = len(granule.urs)
    if toolkit_tag:
        granule.header["spacecraftId"] = str(toolkit_tag)
    urs = granule.packed_urs().ljust(UR_BYTES, b"\0")
    header_row = _header_row(granule.is_ephemeris, len(urs))
    title = "HDF Vdata Ephemeris" if granule.is_ephemeris else "HDF Vdata Attitude"
    row = _EPHEMERIS_ROW if granule.is_ephemeris else _ATTITUDE_ROW
    tables = [
        (f"{title} Header", header_row, granule.header.tobytes() + urs),
        (f"{title} Data", row, _packed(granule.records)),
    ]
    if granule.is_ephemeris:
        orbits = granule.orbits[_ORBIT_FIELDS].astype(_ORBIT_ROW)
        tables.append((f"{title} Orbit Metadata", _ORBIT_ROW, orbits.tobytes()))
    if granule.fill_bounds:
        tables.append((f"{title} Fills", _FILL_ROW, granule.packed_fill_bounds().tobytes()))
    if granule.withheld is not None:
        tables.append((f"{title} Withheld", _WITHHELD_ROW, _packed(granule.withheld)))
    if toolkit_tag:
        tables.append((f"{title} Spacecraft", _NAME_ROW, name.tobytes()))
    from dprep.formats.toolkit import hdf_library  # reading must work without it

    hdf_library.write(path, tables)


def read(file: BinaryIO, *, header_only: bool = False) -> Granule:
    found = vdata.File(file)
    try:
        tables = found.tables
        data = found.rows(tables[0]).tobytes()
        fields = tables[0].row
        kind = EPHEMERIS_HEADER if "nOrbits" in (fields.names or ()) else ATTITUDE_HEADER
        header = np.frombuffer(data, kind, 1).reshape(()).copy()
        # NASA's headers may differ after the standard fields, but the URs always come last.
        urs = unpacked_urs(data[-fields["parentURs"].itemsize :])[: int(header["nURs"])]
        for table in tables[2:]:
            if table.row.names == _NAME_ROW.names:
                header["spacecraftId"] = found.rows(table).tobytes()
        if header_only:
            return Granule(header, urs, np.zeros(0, record_type(header)))
        granule = Granule(header, urs, _records(found, tables[1], header))
        if granule.is_ephemeris:
            rows = _rows(found, tables[2], _ORBIT_ROW)
            granule = replace(granule, orbits=np.zeros(len(rows), ORBIT))
            granule.orbits[_ORBIT_FIELDS] = rows
        for table in tables[2:]:
            if table.row.names == _FILL_ROW.names:
                granule = replace(granule, fill_bounds=tuple(found.rows(table).view("f8").tolist()))
            if table.row.names == _WITHHELD_ROW.names:
                granule = replace(granule, withheld=_records(found, table, header))
        return granule.without_posts()
    except (LookupError, ValueError) as error:
        raise DprepError(Code.E_HDF_OPEN, f"not a Toolkit HDF granule ({error})") from None


def _packed(records: Records) -> bytes:
    """Without the spare bytes of each."""
    size = _EPHEMERIS_ROW.itemsize
    padded = np.ascontiguousarray(records).view(np.uint8).reshape(len(records), -1)
    return padded[:, :size].view(f"V{size}").tobytes()


def _records(file: vdata.File, table: vdata.Vdata, header: Records) -> Records:
    rows = _rows(file, table, _EPHEMERIS_ROW)
    records = np.zeros(len(rows), record_type(header))
    padded = records.view(np.uint8).reshape(-1, records.itemsize)
    padded[:, : rows.itemsize] = rows.view(np.uint8).reshape(-1, rows.itemsize)
    return records


@cache
def _header_row(is_ephemeris: bool, ur_bytes: int) -> np.dtype[Any]:
    header = EPHEMERIS_HEADER if is_ephemeris else ATTITUDE_HEADER
    return np.dtype([*header.descr, ("parentURs", f"S{ur_bytes}")])


def _rows(file: vdata.File, table: vdata.Vdata, row: np.dtype[Any]) -> Records:
    ours, theirs = ([kind[name].itemsize for name in kind.names or ()] for kind in (row, table.row))
    if ours != theirs or not table.count:
        raise ValueError("a table is empty, or has other fields")
    return file.rows(table).view(row)
