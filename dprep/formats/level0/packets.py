"""Finding one APID's packets in a file of CCSDS packets, end to end."""

import re
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from dprep.errors import DprepError
from dprep.records import Integers, Records, joined
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.spacecraft.packet import Packet

_PIECE_BYTES = 4 << 20
_FURTHEST_FIRST_BYTES = 16 << 20  # a file with no ancillary packet this far in is refused
_ZEROS = re.compile(rb"\0*")


class NotPackets(DprepError):
    """The bytes do not follow each other as packets do, so they may be any other kind of file."""


@dataclass(frozen=True)
class Found:
    rows: Records  # each packet, as opaque bytes
    offsets: Integers  # where in the file each starts
    total: int  # the packets of every APID


def looks_like(head: bytes) -> bool:
    """Whether it starts with a CCSDS header of version 0. Text that starts with a tab does not."""
    return (
        len(head) > 6 and head[0] >> 5 == 0 and not head[:6].strip().decode("latin-1").isprintable()
    )


def starts_with(head: bytes, packet: Packet) -> bool:
    identification, length = int.from_bytes(head[:2]), int.from_bytes(head[4:6]) + 7
    return identification & 0xE7FF == packet.apid and length == packet.bytes


def headers(count: int, packet: Packet) -> Records:
    """The primary headers of `count` packets, as rows of bytes."""
    words = np.empty((count, 3), ">u2")
    words[:, 0], words[:, 2] = 0x0800 | packet.apid, packet.bytes - 7
    words[:, 1] = 0xC000 | np.arange(count) % 0x4000
    return words.view(np.uint8)


def find(file: BinaryIO, craft: Spacecraft) -> Found:
    walk, size = _Walk(craft), craft.packet.bytes
    rows, offsets = [], []
    data = b""
    while more := file.read(_PIECE_BYTES // size * size):
        data += more
        starts, used = walk.through(data)
        if len(starts):
            windows = np.ndarray((len(data) - size + 1,), f"V{size}", data, strides=(1,))
            every = len(starts) * size == used
            rows.append(np.frombuffer(data, f"V{size}", len(starts)) if every else windows[starts])
            offsets.append(starts + walk.position)
        data, walk.position = data[used:], walk.position + used
        if not rows and walk.position > _FURTHEST_FIRST_BYTES:
            raise walk.none_found()
    if data and (rows or not walk.total):
        cause = f"the file is cut off inside packet {walk.total + 1}, at byte {file.tell()}"
        raise DprepError("DPREP_E_CANT_READ_PKT", cause, cut=True)
    if not rows:
        raise walk.none_found(cut=bool(data))
    return Found(rows[0] if len(rows) == 1 else joined(rows), np.concatenate(offsets), walk.total)


class _Walk:
    """Follows the length fields: only each packet tells where the next one starts."""

    def __init__(self, craft: Spacecraft) -> None:
        self._craft, self._apid, self._size = craft, craft.packet.apid, craft.packet.bytes
        self._others: set[tuple[int, int]] = set()
        self.position = self.total = 0

    def through(self, data: bytes) -> tuple[Integers, int]:
        """Where our packets start in `data`, and how much of it is whole packets."""
        size = self._size
        count = len(data) // size
        words = np.ndarray((count, 3), ">u2", data, strides=(size, 2))
        if count and ((words[:, 0] & 0xE7FF == self._apid) & (words[:, 2] == size - 7)).all():
            self.total += count
            return np.arange(count) * size, count * size
        starts, at = [], 0
        while at + 6 <= len(data):
            zeros = _ZEROS.match(data, at)
            if zeros and (blank := (zeros.end() - at) // size):  # zero fill is a gap like any other
                self.total, at = self.total + blank, at + blank * size
                continue
            apid = int.from_bytes(data[at : at + 2]) & 0x7FF
            length = int.from_bytes(data[at + 4 : at + 6]) + 7
            if data[at] >> 5:
                raise self._corrupt(f"at byte {self.position + at}, has no CCSDS header")
            if apid == self._apid and length != size:
                raise self._corrupt(f"of {length} bytes, is not an ancillary packet of {size}")
            if at + length > len(data) or (zeros and zeros.end() == len(data)):
                break
            if apid == self._apid:
                starts.append(at)
            else:
                self._others.add((apid, length))
            self.total, at = self.total + 1, at + length
        return np.array(starts, np.int64), at

    def _corrupt(self, fault: str) -> DprepError:
        return NotPackets("DPREP_E_L0_CORRUPTED", f"packet {self.total + 1}, {fault}")

    def none_found(self, cut: bool = False) -> DprepError:
        found = ", ".join(map(str, sorted({apid for apid, _ in self._others})[:8])) or "none"
        advice = known.advice(lambda one: (one.packet.apid, one.packet.bytes) in self._others)
        cause = f"no {self._craft.name} ancillary packet (APID {self._apid}); APIDs found: {found}"
        kind = DprepError if self._others else NotPackets
        return kind("DPREP_E_NO_MATCHING_APID", cause + advice, cut=cut)
