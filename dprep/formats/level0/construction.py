"""The construction record of an EDOS data set: file 00, which describes the others."""

import math
import re
import struct
from dataclasses import dataclass

import numpy as np

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.level0 import time_codes
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft

_DATA_SET_ID = re.compile(rb"[PE]\d{7}[0-9A-Z]{28}")


@dataclass(frozen=True)
class ConstructionRecord:
    data_set: str
    first_tai93: float
    last_tai93: float
    packets: int
    octets: int
    sources: tuple[tuple[int, int], ...]  # spacecraft and APID
    files: tuple[str, ...]  # the packet files


def looks_like(head: bytes) -> bool:
    return bool(_DATA_SET_ID.fullmatch(head[4:40]))


class _Cursor:
    def __init__(self, data: bytes, at: int) -> None:
        self.data = data
        self.at = at

    def take(self, size: int) -> bytes:
        self.at += size
        if self.at > len(self.data):
            cause = f"the construction record is cut off at byte {len(self.data)}"
            raise DprepError(Code.E_L0_DATA_ERROR, cause, cut=True)
        return self.data[self.at - size : self.at]

    def number(self, size: int, skip: int = 0) -> int:
        return int.from_bytes(self.take(skip + size)[skip:])


def decode(data: bytes) -> ConstructionRecord:
    cursor = _Cursor(data, 50)
    cursor.take(16 * cursor.number(2) + 12)
    codes = np.frombuffer(cursor.take(16), time_codes.dtype_of(time_codes.DAY_SEGMENTED))
    first, last = time_codes.decode(codes).tolist()
    if math.isnan(first + last):
        cause = "the construction record has a time code that names no real time"
        raise DprepError(Code.E_BAD_TIME_CONVERSION, cause)
    packets = cursor.number(4, skip=20)
    octets = cursor.number(8)
    sources = []
    for _ in range(cursor.number(1, skip=19)):
        sources.append((cursor.number(1, skip=1), cursor.number(2) & 0x7FF))
        cursor.take(4 * cursor.number(1, skip=11))
        cursor.take(48 * cursor.number(4))
        cursor.take(16 * cursor.number(4) + 8)
        cursor.take(4 * cursor.number(4) + 56)
    names = []
    for _ in range(cursor.number(1, skip=3)):
        names.append(cursor.take(40).decode("ascii", "replace").strip("\0 "))
        cursor.take(24 * max(cursor.number(1, skip=3), 1))
    if len(names) < 2:
        raise DprepError(Code.E_L0_DATA_ERROR, "the construction record lists no packet file")
    data_set = data[4:40].decode("ascii", "replace")
    return ConstructionRecord(
        data_set=data_set,
        first_tai93=first,
        last_tai93=last,
        packets=packets,
        octets=octets,
        sources=tuple(sources),
        files=tuple(names[1:]),
    )


def decode_for(data: bytes, craft: Spacecraft) -> ConstructionRecord:
    """The record, provided that it describes that spacecraft's ancillary packets."""
    record = decode(data)

    def describes(one: Spacecraft) -> bool:
        return any((one.ccsds_id, apid) in record.sources for apid in one.packet.sizes)

    if not describes(craft):
        found = "; ".join(f"spacecraft {id}, APID {apid}" for id, apid in record.sources)
        right_apid = any(apid in craft.packet.sizes for _, apid in record.sources)
        is_another = right_apid or known.matching(describes)
        raise DprepError(
            Code.E_UNKNOWN_SATELLITE if is_another else Code.E_NO_MATCHING_APID,
            f"a construction record for {found or 'no APID'}, not for {craft.name} "
            f"({craft.ccsds_id}), APID {craft.packet.apid}{known.advice(describes)}",
        )
    return record


def encode(record: ConstructionRecord) -> bytes:
    """Each packet file is said to hold every source, over the whole span."""
    times = time_codes.encode(np.array([record.first_tai93, record.last_tai93])).tobytes()
    slots = b"".join(struct.pack(">xBH16s4x", *source, times) for source in record.sources)
    counts = record.packets, record.octets
    parts = [
        struct.pack(">2xBx36s10xH", 1, record.data_set.encode(), 0),
        struct.pack(">12x16s20xIQ19xB", times, *counts, len(record.sources)),
        *(struct.pack(">xBH32x16s20xIQ8x", *source, times, *counts) for source in record.sources),
        struct.pack(">3xB", 1 + len(record.files)),
        struct.pack(">40s28x", f"{record.data_set}.PDS".encode()),
        *(struct.pack(">40s3xB", n.encode(), len(record.sources)) + slots for n in record.files),
    ]
    return b"".join(parts)
