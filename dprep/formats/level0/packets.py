"""Finding a spacecraft's packets in a file of CCSDS packets, end to end.

Zero padding, and a sync marker before each packet, are only wrapping. Any other damage is an
error here; `resync.py` finds the packets of such a file.
"""

import re
from dataclasses import dataclass, field
from typing import BinaryIO

import numpy as np

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.records import Integers, Records
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.spacecraft.packet import HEADER_BYTES, Packet

SYNC_MARKER = bytes.fromhex("1ACFFC1D")
SALVAGE_ADVICE = "; edos.salvage=true would use the sound packets"
COUNTS = 0x4000  # after which a packet's sequence count starts again
_VERSION_AND_APID = 0xE7FF
_PIECE_BYTES = 4 << 20
_FURTHEST_FIRST_BYTES = 16 << 20  # a file with no ancillary packet this far in is refused
_ZEROS = re.compile(rb"\0*")


class NotPackets(DprepError):
    """The bytes do not follow each other as packets do, so they may be any other kind of file."""


class OtherPackets(DprepError):
    """Sound packets, of which none is the spacecraft's ancillary one."""


@dataclass(frozen=True)
class FoundPackets:
    """The packets of one APID."""

    packets: Records  # (n, bytes) of uint8
    offsets: Integers  # where in the file each starts
    total: int  # the packets of every APID
    remarks: tuple[str, ...] = ()  # for the log: what was skipped or dropped
    is_salvaged: bool = False
    # The offsets of any that may have been cut short, and made up by what follows them.
    doubtful: Integers = field(default_factory=lambda: np.zeros(0, np.int64))


def looks_like(head: bytes) -> bool:
    """Whether it starts with a CCSDS header of version 0. Text that starts with a tab does not."""
    is_text = head[:HEADER_BYTES].strip().decode("latin-1").isprintable()
    return len(head) > HEADER_BYTES and head[0] >> 5 == 0 and (not is_text or _are_chained(head))


def _are_chained(head: bytes) -> bool:
    """Whether each length leads to another header. VIIRS's first byte is a tab or a line feed."""
    at = 0
    while at + HEADER_BYTES < len(head):
        if head[at] >> 5 or not head[at] & 0x08:
            return False
        at += length_at(head, at)
    return b"\0" in head


def starts_with(head: bytes, packet: Packet) -> bool:
    """Whether the first packet is one of this spacecraft's."""
    head = head.removeprefix(SYNC_MARKER)
    apid = int.from_bytes(head[:2]) & _VERSION_AND_APID
    return packet.sizes.get(apid) == length_at(head, 0)


def length_at(data: bytes, at: int) -> int:
    return int.from_bytes(data[at + 4 : at + HEADER_BYTES]) + HEADER_BYTES + 1


def blank(apid: int, size: int, counts: Integers) -> Records:
    """Packets with a primary header and nothing else."""
    words = np.empty((len(counts), 3), ">u2")
    words[:, 0] = 0x0800 | apid
    words[:, 1] = 0xC000 | counts % COUNTS
    words[:, 2] = size - HEADER_BYTES - 1
    packets = np.zeros((len(counts), size), np.uint8)
    packets[:, :HEADER_BYTES] = words.view(np.uint8)
    return packets


def sequence_counts(packets: Records) -> Integers:
    counts: Integers = packets[:, 2:4].view(">u2")[:, 0].astype(np.int64) % COUNTS
    return counts


def rows_at(data: bytes, starts: Integers, size: int) -> Records:
    if not len(starts):
        return np.zeros((0, size), np.uint8)
    if starts[-1] == (len(starts) - 1) * size:  # end to end, so nothing need be copied
        return np.frombuffer(data, np.uint8, len(starts) * size).reshape(-1, size)
    windows = np.ndarray((len(data) - size + 1,), f"V{size}", data, strides=(1,))
    return windows[starts].view(np.uint8).reshape(-1, size)


def find(file: BinaryIO, craft: Spacecraft, apid: int) -> FoundPackets:
    """There may be none of that APID, if the file has the spacecraft's other kind."""
    size = craft.packet.sizes[apid]
    walk = _Walk(craft, apid)
    packets = []
    offsets = []
    data = b""
    while more := file.read(_PIECE_BYTES // size * size):
        data += more
        starts, used = walk.through(data)
        packets.append(rows_at(data, starts, size))
        offsets.append(starts + walk.position)
        data = data[used:]
        walk.position += used
        if not walk.has_met_ours and walk.position > _FURTHEST_FIRST_BYTES:
            raise walk.none_found()

    is_cut = bool(data.strip(b"\0"))
    if is_cut and (walk.has_met_ours or not walk.total):
        cause = f"the file is cut off inside packet {walk.total + 1}, at byte {file.tell()}"
        raise DprepError(Code.E_CANT_READ_PKT, cause, cut=True)
    if not walk.has_met_ours:
        raise walk.none_found(cut=is_cut)
    starts = np.concatenate(offsets)
    padding = file.tell() - walk.end_of_last_packet
    return FoundPackets(
        packets[0] if len(packets) == 1 else np.concatenate(packets),
        starts,
        walk.total,
        remarks=wrapping_remarks(walk.markers, padding),
        doubtful=starts[-1:] if padding else starts[:0],
    )


def wrapping_remarks(markers: int, padding_bytes: int) -> tuple[str, ...]:
    skipped = []
    if markers:
        skipped.append(f"{markers} sync markers (1ACFFC1D)")
    if padding_bytes:
        skipped.append(f"{padding_bytes} bytes of zero padding at the end")
    return (f"Skipped {' and '.join(skipped)}",) if skipped else ()


class _Walk:
    """Follows the length fields: only each packet tells where the next one starts."""

    def __init__(self, craft: Spacecraft, apid: int) -> None:
        self._craft = craft
        self._apid = apid
        self._sizes = craft.packet.sizes
        self._others: set[tuple[int, int]] = set()  # APID and length
        self.position = 0  # in the file, of the data that is being walked
        self.total = 0
        self.markers = 0
        self.end_of_last_packet = 0
        self.has_met_ours = False

    def through(self, data: bytes) -> tuple[Integers, int]:
        """Where the wanted packets start in `data`, and how much of it has been dealt with."""
        size = self._sizes[self._apid]
        count = len(data) // size
        words = np.ndarray((count, 3), ">u2", data, strides=(size, 2))
        is_wanted = words[:, 0] & _VERSION_AND_APID == self._apid
        if count and (is_wanted & (words[:, 2] == size - HEADER_BYTES - 1)).all():
            self.total += count
            self.has_met_ours = True
            self.end_of_last_packet = self.position + count * size
            if count * size == len(data):
                return np.arange(count) * size, len(data)
            return self._one_by_one(data, count * size, list(range(0, count * size, size)))
        return self._one_by_one(data, 0, [])

    def _one_by_one(self, data: bytes, at: int, starts: list[int]) -> tuple[Integers, int]:
        size = self._craft.packet.bytes
        while at + HEADER_BYTES <= len(data):
            zeros = _ZEROS.match(data, at)
            zeros_end = zeros.end() if zeros else at
            blanks = (zeros_end - at) // size  # zero fill is a gap like any other
            if blanks:
                self.total += blanks
                at += blanks * size
                continue
            has_marker = data.startswith(SYNC_MARKER, at)
            start = at + len(SYNC_MARKER) if has_marker else at
            if zeros_end == len(data) or start + HEADER_BYTES > len(data):
                break
            apid, length = self._header(data, start)
            if start + length > len(data):
                break
            if apid == self._apid:
                starts.append(start)
            if apid in self._sizes:
                self.has_met_ours = True
            else:
                self._others.add((apid, length))
            self.total += 1
            self.markers += has_marker
            at = start + length
            self.end_of_last_packet = self.position + at
        return np.array(starts, np.int64), at

    def _header(self, data: bytes, at: int) -> tuple[int, int]:
        apid = int.from_bytes(data[at : at + 2]) & 0x7FF
        length = length_at(data, at)
        if data[at] >> 5:
            raise self._corrupt(f"at byte {self.position + at}, has no CCSDS header")
        if self._sizes.get(apid, length) != length:
            raise self._corrupt(
                f"of {length} bytes, is not an ancillary packet of {self._sizes[apid]}"
            )
        return apid, length

    def _corrupt(self, fault: str) -> DprepError:
        return NotPackets(Code.E_L0_CORRUPTED, f"packet {self.total + 1}, {fault}")

    def none_found(self, cut: bool = False) -> DprepError:
        wanted = " or ".join(map(str, self._sizes))
        found = ", ".join(map(str, sorted({apid for apid, _ in self._others})[:8])) or "none"
        advice = known.advice(lambda one: (one.packet.apid, one.packet.bytes) in self._others)
        cause = f"no {self._craft.name} ancillary packet (APID {wanted}); APIDs found: {found}"
        if self._others:
            cause = f"its packets are sound, but hold no diary: {cause}"
        kind = OtherPackets if self._others else NotPackets
        return kind(Code.E_NO_MATCHING_APID, cause + advice, cut=cut)
