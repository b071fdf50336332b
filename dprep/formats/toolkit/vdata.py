"""Reading the Vdata tables of an HDF4 file, without the C library.

That library trusts every length that it reads. A damaged file can abort the process, or leave
the file open for good, which spoils its path until the process ends.
"""

import struct
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.records import Records

MAGIC = b"\x0e\x03\x13\x01"
# HDF4's tags.
_UNUSED = 1
_LINK = 20
_HEADER = 1962
_ROWS = 1963
_SPECIAL = 0x4000

_TYPES = {
    3: "u1",
    4: "u1",
    5: "f4",
    6: "f8",
    20: "i1",
    21: "u1",
    22: "i2",
    23: "u2",
    24: "i4",
    25: "u4",
}


@dataclass(frozen=True)
class Vdata:
    reference: int
    count: int
    row: np.dtype[np.void]


class File:
    """`tables` is in the order of position, less those that only hold an attribute."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._size = file.seek(0, 2)
        self._places: dict[tuple[int, int], tuple[int, int]] = {}
        try:
            self._read_directory()
            found = (self._table(ref) for tag, ref in sorted(self._places) if tag == _HEADER)
            self.tables = list(filter(None, found))
        except (struct.error, LookupError, ValueError):
            raise _damaged() from None

    def rows(self, table: Vdata) -> Records:
        """In this machine's byte order."""
        try:
            key = _ROWS, table.reference
            data = self._element(*key) if key in self._places else self._linked(table.reference)
            return np.frombuffer(data, table.row, table.count).astype(table.row.newbyteorder("="))
        except (struct.error, LookupError, ValueError):
            raise _damaged() from None

    def _read_directory(self) -> None:
        at = len(MAGIC)
        while at:
            self._file.seek(at)
            count, following = struct.unpack(">HI", self._file.read(6))
            for tag, reference, start, length in struct.iter_unpack(
                ">HHii", self._file.read(12 * count)
            ):
                if tag == _UNUSED or (start, length) == (-1, -1):
                    continue
                if (
                    tag,
                    reference,
                ) in self._places or not 0 <= start <= start + length <= self._size:
                    raise ValueError
                self._places[tag, reference] = start, length
            if 0 < following < at + 6 + 12 * count:
                raise ValueError
            at = following

    def _element(self, tag: int, reference: int, most: int = 1 << 31) -> bytes:
        start, length = self._places[tag, reference]
        self._file.seek(start)
        return self._file.read(min(length, most))

    def _table(self, reference: int) -> Vdata | None:
        header = self._element(_HEADER, reference, 1 << 16)
        interlace, rows, row_bytes, count = struct.unpack_from(">HIHH", header)
        kinds, _, _, orders = (
            struct.unpack_from(f">{count}H", header, 10 + 2 * count * column) for column in range(4)
        )
        at = 10 + 8 * count
        names = []
        for _ in range(count + 2):  # the fields' names, then the table's name and class
            length = int.from_bytes(header[at : at + 2])
            names.append(header[at + 2 : at + 2 + length].decode("latin-1"))
            at += 2 + length
        if struct.unpack_from(">4xHH", header, at) != struct.unpack(">HHx", header[-5:]):
            raise ValueError  # its version is written twice
        if names[-1] == "Attr0.0":
            return None
        fields = zip(names, kinds, orders, strict=False)
        row = np.dtype([(name, ">" + _TYPES[kind], (order,)) for name, kind, order in fields])
        if interlace or row.itemsize != row_bytes:
            raise ValueError
        return Vdata(reference, rows, row)

    def _linked(self, reference: int) -> bytes:
        """The rows of a table that was added to later, and so lies in a chain of blocks."""
        special = self._element(_ROWS | _SPECIAL, reference)
        kind, length, _, count, link = struct.unpack_from(">HIIIH", special)
        data = bytearray()
        seen = set()
        while kind == 1 and link and link not in seen:
            seen.add(link)
            link, *blocks = struct.unpack_from(f">{count + 1}H", self._element(_LINK, link))
            for block in filter(None, blocks):
                data += self._element(_LINK, block, max(min(length, self._size) - len(data), 0))
        return bytes(data)


def _damaged() -> DprepError:
    return DprepError(Code.E_HDF_OPEN, "the HDF file is cut short or damaged")
