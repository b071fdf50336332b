"""Checking an HDF4 file's structure before the C library sees it.

The library trusts every length that it reads: a damaged file can abort the process, and opening
a cut one spoils that path until the process ends.
"""

import struct
from pathlib import Path
from typing import BinaryIO

from dprep.errors import DprepError

MAGIC = b"\x0e\x03\x13\x01"
_UNUSED, _VERSION, _VDATA_HEADER = 1, 30, 1962  # tags
_VERSION_BYTES, _LONGEST_NAME = 92, 64
_WIDTHS = {3: 1, 4: 1, 5: 4, 6: 8, 20: 1, 21: 1, 22: 2, 23: 2, 24: 4, 25: 4}  # by number type


def check(path: Path) -> None:
    size = path.stat().st_size
    with path.open("rb") as file:
        try:
            sound = file.read(4) == MAGIC and _directory_is_sound(file, size)
        except (struct.error, KeyError):
            sound = False
    if not sound:
        raise DprepError("DPREP_E_HDF_OPEN", "the HDF file is cut short or damaged")


def _directory_is_sound(file: BinaryIO, size: int) -> bool:
    at, seen = len(MAGIC), set()
    while at:
        file.seek(at)
        count, following = struct.unpack(">HI", file.read(6))
        table = struct.unpack(">" + "HHii" * count, file.read(12 * count))
        for tag, reference, start, length in zip(*[iter(table)] * 4, strict=True):
            if tag == _UNUSED or (start, length) == (-1, -1):
                continue
            if (tag, reference) in seen or not 0 <= start <= start + length <= size:
                return False
            seen.add((tag, reference))
            if tag == _VERSION and length > _VERSION_BYTES:
                return False
            if tag == _VDATA_HEADER:
                file.seek(start)
                if not _vdata_is_sound(file.read(length)):
                    return False
        if 0 < following <= at:
            return False
        at = following
    return True


def _vdata_is_sound(header: bytes) -> bool:
    row_bytes, count = struct.unpack_from(">6xHH", header)
    kinds, widths, offsets, orders = (
        struct.unpack_from(f">{count}H", header, 10 + 2 * count * column) for column in range(4)
    )
    at = 10 + 8 * count
    for _ in range(count + 2):  # the fields' names, then the table's name and class
        (length,) = struct.unpack_from(">H", header, at)
        at += 2 + length
        if length > _LONGEST_NAME:
            return False
    (version,) = struct.unpack_from(">4xH", header, at)
    return (
        version == int.from_bytes(header[-5:-3])
        and (version == 4 or len(header) == at + 13)
        and list(widths)
        == [_WIDTHS[kind] * order for kind, order in zip(kinds, orders, strict=True)]
        and list(offsets) == [sum(widths[:field]) for field in range(count)]
        and sum(widths) == row_bytes
    )
