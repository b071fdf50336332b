"""Terra's Level-0 ancillary packets (AM1ANC)."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from dprep import terra, timescale
from dprep.errors import DprepError
from dprep.records import Floats, Integers, Records, picked

TIME_CODE = np.dtype([("day", ">u2"), ("millisecond", ">u4"), ("microsecond", ">u2")])
PACKET = np.dtype(
    [
        ("identification", ">u2"),
        ("sequence", ">u2"),
        ("length", ">u2"),
        ("time", TIME_CODE),
        ("flags", "u1"),
        ("time_conversion", "V3"),
        ("position", ">i4", 3),
        ("velocity", ">i4", 3),
        ("axes", ">u2", 3),
        ("rates", ">u2", 3),
        ("unused", "V10"),
    ]
)
# A decoded packet. `axes` is roll, pitch, yaw, and `flags` is the packet's own byte.
ANCILLARY = np.dtype(
    [
        ("time", "f8"),
        ("position", "f8", 3),
        ("velocity", "f8", 3),
        ("axes", "f8", 3),
        ("rates", "f8", 3),
        ("flags", "u8"),
    ]
)
ARCSECOND = np.pi / 648000
UNITS = {"position": 1 / 8, "velocity": 1 / 4096, "axes": ARCSECOND, "rates": ARCSECOND / 2}
_LENGTH_FIELD = PACKET.itemsize - 7
_DAY_ZERO = timescale.day_of(date(1958, 1, 1))


@dataclass(frozen=True)
class Level0:
    records: Records
    offsets: Integers  # where in the file each record's packet starts
    packets: int  # of every APID


def looks_like(head: bytes) -> bool:
    """Whether it starts with a CCSDS header of version 0. Text that starts with a tab does not."""
    return (
        len(head) > 6 and head[0] >> 5 == 0 and not head[:6].strip().decode("latin-1").isprintable()
    )


def starts_with_ancillary(head: bytes) -> bool:
    return int.from_bytes(head[:2]) == 0x0800 | terra.ANCILLARY_APID


def decode(data: bytes) -> Level0:
    packets, offsets, total = _ancillary_packets(data)
    records = np.empty(len(packets), ANCILLARY)
    records["time"], records["flags"] = decode_times(packets["time"]), packets["flags"]
    for axis in range(3):  # by columns, because NumPy is slow along an axis of three
        for name in ("position", "velocity"):
            records[name][:, axis] = packets[name][:, axis] * UNITS[name]
        for name in ("axes", "rates"):
            counts = (packets[name][:, axis] << 4).view(np.int16) >> 4
            records[name][:, axis] = counts * UNITS[name]
    return Level0(records, offsets, total)


def encode(records: Records) -> bytes:
    packets = np.zeros(len(records), PACKET)
    packets["identification"] = 0x0800 | terra.ANCILLARY_APID
    packets["sequence"] = 0xC000 | np.arange(len(records)) % 0x4000
    packets["length"], packets["flags"] = _LENGTH_FIELD, records["flags"]
    packets["time"] = encode_times(records["time"])
    for name, size in UNITS.items():
        counts = np.rint(records[name] / size).astype(np.int64)
        packets[name] = counts.clip(-2048, 2047) & 0x0FFF if name in ("axes", "rates") else counts
    return packets.tobytes()


def decode_times(codes: Records) -> Floats:
    days = codes["day"].astype(np.int64) + _DAY_ZERO
    seconds = codes["millisecond"] / 1e3 + codes["microsecond"] / 1e6
    wrong = (codes["day"] >= 0x8000) | (codes["microsecond"] > 999)
    late = np.flatnonzero(seconds >= timescale.DAY)
    length = timescale.midnights(days[late] + 1) - timescale.midnights(days[late])
    wrong[late] |= seconds[late] >= length
    if wrong.any():
        cause = f"record {wrong.argmax() + 1} has a time code that names no real time"
        raise DprepError("DPREP_E_BAD_TIME_CONVERSION", cause)
    return timescale.from_clock(days, seconds)


def encode_times(tai93: Floats) -> Records:
    days, _ = timescale.days_and_seconds(tai93 + 5e-7)
    microseconds = np.rint((tai93 - timescale.midnights(days)) * 1e6).astype(np.int64)
    codes = np.zeros(len(tai93), TIME_CODE)
    codes["day"] = days - _DAY_ZERO
    codes["millisecond"], codes["microsecond"] = np.divmod(microseconds, 1000)
    return codes


def _ancillary_packets(data: bytes) -> tuple[Records, Integers, int]:
    size = PACKET.itemsize
    if data and len(data) % size == 0:
        packets = np.frombuffer(data, PACKET)
        ours = (packets["identification"] & 0xE7FF == terra.ANCILLARY_APID) & (
            packets["length"] == _LENGTH_FIELD
        )
        if ours.all():
            return packets, np.arange(0, len(data), size), len(packets)
    offsets, total = _walk(data)
    windows = np.ndarray((len(data) - size + 1,), PACKET, data, strides=(1,))
    return picked(windows, offsets), offsets, total


def _walk(data: bytes) -> tuple[Integers, int]:
    """Follow the length fields of a mixed file: only each packet tells where the next starts."""
    offsets, others = [], set()
    at = total = 0
    blank = bytes(PACKET.itemsize)
    while at < len(data):
        total += 1
        if data.startswith(blank, at):  # a packet lost to zero fill is a gap like any other
            at += len(blank)
            continue
        apid = int.from_bytes(data[at : at + 2]) & 0x7FF
        length = int.from_bytes(data[at + 4 : at + 6]) + 7
        if data[at] >> 5:
            cause = f"packet {total}, at byte {at}, has no CCSDS header"
            raise DprepError("DPREP_E_L0_CORRUPTED", cause)
        if at + length > len(data):
            cause = f"the file is cut off inside packet {total}, at byte {len(data)}"
            raise DprepError("DPREP_E_CANT_READ_PKT", cause, cut=True)
        if apid != terra.ANCILLARY_APID:
            others.add(apid)
        elif length == PACKET.itemsize:
            offsets.append(at)
        else:
            cause = f"packet {total} is {length} bytes long; an ancillary packet is 64"
            raise DprepError("DPREP_E_L0_CORRUPTED", cause)
        at += length
    if not offsets:
        found = ", ".join(map(str, sorted(others)[:8])) or "none"
        cause = f"no Terra ancillary packet (APID 4); APIDs found: {found}"
        raise DprepError("DPREP_E_NO_MATCHING_APID", cause)
    return np.array(offsets), total
