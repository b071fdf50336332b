"""NOAA's raw data records: HDF5 files with the spacecraft's diary, and perhaps science too."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from dprep import extras
from dprep.codes import Code
from dprep.errors import DprepError, printable
from dprep.formats.level0 import packets
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.spacecraft.packet import HEADER_BYTES

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_STARTS = (0, *(512 << doublings for doublings in range(7)))  # a block of XML may come first
_DIARY = "SPACECRAFT-DIARY-RDR_All"
_ARRAY = "RawApplicationPackets_"
_HEADER = struct.Struct(">48xIIQ")  # where the packets start, their bytes, and the array's time
_LARGEST_ARRAY_BYTES = 64 << 20
_DAMAGE = OSError, KeyError, ValueError, TypeError, RuntimeError, struct.error


def looks_like(head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, start) for start in _STARTS)


def platform(file: BinaryIO) -> str:
    """Such as J01. Empty if it does not say."""
    with _opened(file) as record:
        return _platform_of(record)


def diary(file: BinaryIO, craft: Spacecraft, most_bytes: int) -> bytes:
    """The spacecraft's ancillary packets, end to end and each once. No science is read."""
    with _opened(file) as record:
        _check_platform(_platform_of(record), craft)
        stores = []
        for store in _packet_stores(record):
            stores.append(store)
            most_bytes -= len(store[1])
            if most_bytes < 0:
                cause = "its diary is over the limit (station.max_file_bytes)"
                raise DprepError(Code.E_MEM_ALLOCATION, cause)
    found = (packet for _, data in sorted(stores) for packet in _split(data))
    sizes = craft.packet.sizes
    ours = b"".join(dict.fromkeys(one for one in found if sizes.get(_apid(one)) == len(one)))
    if not ours:
        cause = f"it is a raw data record, but its diary has no packet of APID {craft.packet.apid}"
        raise DprepError(Code.E_NO_MATCHING_APID, cause)
    return ours


@contextmanager
def _opened(file: BinaryIO) -> Iterator[Any]:
    h5py = extras.load("h5py")
    _check_whole(file)
    try:
        with h5py.File(file, "r") as record:
            yield record
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # a fault of the disk, not of the file
            raise
        cause = f"it is an HDF5 file that cannot be read: {str(error)[:120]}"
        raise DprepError(Code.E_L0_CORRUPTED, cause) from None


def _check_whole(file: BinaryIO) -> None:
    """Its superblock says where it ends."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    head = file.read(_STARTS[-1] + 64)
    block = head[head.index(_SIGNATURE) :][:64].ljust(64, b"\xff")
    version = block[8]
    width, first_address = (block[13], 24 + 4 * version) if version < 2 else (block[9], 12)
    end = int.from_bytes(block[first_address + 2 * width :][:width], "little")
    if size < max(end, 64):
        cause = f"the raw data record is cut off after {size} bytes"
        raise DprepError(Code.E_CANT_READ_PKT, cause, cut=True)


def _platform_of(record: Any) -> str:
    (name, *_) = np.ravel(record.attrs.get("Platform_Short_Name", ""))
    text = name.decode("ascii", "replace") if isinstance(name, bytes) else str(name)
    return printable(text.strip("\0 ").upper()[:20])


def _check_platform(name: str, craft: Spacecraft) -> None:
    """A description that gives none leaves it to the packets' own id."""
    is_known = known.matching(lambda one: name and one.rdr_platform == name)
    is_ours = name == craft.rdr_platform.upper()
    if craft.rdr_platform:
        is_other = bool(name) and not is_ours
    else:
        is_other = bool(is_known and is_known.packet.sizes != craft.packet.sizes)
    if is_other:
        advice = known.advice(lambda one: one.rdr_platform == name)
        cause = f"it is a raw data record of {name}, not of {craft.name}{advice}"
        raise DprepError(Code.E_UNKNOWN_SATELLITE, cause)


def _own_member(group: Any, name: str) -> Any:
    """None unless it lies in this very file: a link could lead to any other."""
    h5py = extras.load("h5py")
    if not isinstance(group, h5py.Group):
        return None
    return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None


def _packet_stores(record: Any) -> Iterator[tuple[int, bytes]]:
    """Each array's time, and its packets."""
    every = _own_member(record, "All_Data")
    diary_group = _own_member(every, _DIARY)
    if diary_group is None:
        held = ", ".join(name.removesuffix("_All") for name in list(every or ())[:5])
        what = f"a raw data record of {held}" if held else "an HDF5 file"
        raise DprepError(Code.E_NO_MATCHING_APID, f"it is {what}, with no spacecraft diary")
    for name in (one for one in diary_group if one.startswith(_ARRAY)):
        array = _own_member(diary_group, name)
        is_plain = hasattr(array, "nbytes") and not (array.external or array.is_virtual)
        if not is_plain or array.nbytes > _LARGEST_ARRAY_BYTES or array.dtype.itemsize != 1:
            raise ValueError(f"{name} is no array of a diary")
        data = array[()].tobytes()
        start, size, time = _HEADER.unpack_from(data)
        yield time, data[start : start + size]


def _split(data: bytes) -> Iterator[bytes]:
    at = 0
    while at + HEADER_BYTES < len(data):
        length = packets.length_at(data, at)
        yield data[at : at + length]
        at += length


def _apid(packet: bytes) -> int:
    return int.from_bytes(packet[:2]) & 0x7FF
