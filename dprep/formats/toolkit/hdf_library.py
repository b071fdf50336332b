"""Writing Vdatas with the HDF4 library. `vdata.py` reads them without it."""

import ctypes
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from pyhdf import VS, hdfext
from pyhdf.error import HDF4Error
from pyhdf.HDF import HC, HDF

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.toolkit import vdata

_TYPES = {"f8": HC.FLOAT64, "f4": HC.FLOAT32, "i4": HC.INT32}


def write(path: Path, tables: Sequence[tuple[str, np.dtype[Any], bytes]]) -> None:
    """Each table is a name, the type of a row, and the rows."""
    try:
        with _created(path) as vdatas:
            for table in tables:
                _write_table(vdatas, *table)
        with path.open("rb") as file:  # the library can miss a full disk when it closes the file
            if len(vdata.File(file).tables) != len(tables):
                raise HDF4Error("a table was not written")
    except (HDF4Error, DprepError) as error:
        raise OSError(f"{Code.E_HDF_WRITE}: cannot write {path}: {error}") from None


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
        buffer = hdfext.array_byte(len(data))
        count = len(data) // row.itemsize
        ctypes.memmove(int(buffer.this), data, len(data))
        if hdfext.VSwrite(table._id, buffer, count, 0) != count:
            raise HDF4Error(f"{name} was not written")
    finally:
        table.detach()
