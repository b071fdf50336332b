"""Finding the sound packets of a damaged file, for `edos.salvage`.

No length field is trusted. One search finds every header that has a known APID and that APID's
length, so the cost is in proportion to the file's size whatever it holds.
"""

import re
from collections import Counter
from functools import cache

import numpy as np

from dprep.formats.level0 import packets
from dprep.formats.level0.packets import SYNC_MARKER, FoundPackets
from dprep.spacecraft.packet import HEADER_BYTES, Packet

_CUT = "packets that were cut short"
_WRONG_LENGTH = "packets with a damaged length field"
_JUNK = "bytes of junk between packets"
_NOT_ZERO = re.compile(rb"[^\0]")


def has_header(head: bytes, packet: Packet) -> bool:
    return bool(packet.sizes and _headers(tuple(packet.sizes.items())).search(head))


def header_starts(data: bytes, packet: Packet) -> list[int]:
    return [match.start() for match in _headers(tuple(packet.sizes.items())).finditer(data)]


def find(data: bytes, packet: Packet, apid: int) -> FoundPackets:
    sizes = packet.sizes
    headers = header_starts(data, packet)
    is_boundary = {*headers, len(data)}
    search = _Search(data, sizes)
    starts = []
    doubtful = []
    end_of_last = 0
    for start, next_header in zip(headers, [*headers[1:], len(data)], strict=False):
        if start < end_of_last:  # it only looks like a header, inside a sound packet
            continue
        its_apid = int.from_bytes(data[start : start + 2]) & 0x7FF
        end = start + sizes[its_apid]
        is_followed = end in is_boundary or data.startswith(SYNC_MARKER, end)
        has_marker_next = data.endswith(SYNC_MARKER, 0, next_header)
        room_ends = next_header - len(SYNC_MARKER) if has_marker_next else next_header
        search.account_for(end_of_last, start)
        if end > room_ends and (has_marker_next or not is_followed):
            search.dropped[_CUT] += 1
            end_of_last = max(room_ends, start + 1)
            continue
        search.total += 1
        if its_apid == apid:
            starts.append(start)
            if not is_followed:
                doubtful.append(start)
        end_of_last = end
    search.account_for(end_of_last, len(data))

    offsets = np.array(starts, np.int64)
    dropped = [f"Dropped {count} {cause}" for cause, count in search.dropped.items()]
    return FoundPackets(
        packets.rows_at(data, offsets, sizes[apid]),
        offsets,
        search.total,
        remarks=(*packets.wrapping_remarks(search.markers, search.padding), *dropped),
        is_salvaged=True,
        doubtful=np.array(doubtful, np.int64),
    )


@cache
def _headers(sizes: tuple[tuple[int, int], ...]) -> re.Pattern[bytes]:
    """Version 0, either value of the type and secondary-header bits, the APID and its length."""
    patterns = []
    for apid, size in sizes:
        first_bytes = bytes(apid >> 8 | flags for flags in (0x00, 0x08, 0x10, 0x18))
        length = (size - HEADER_BYTES - 1).to_bytes(2)
        rest = re.escape(bytes([apid & 0xFF])) + b".." + re.escape(length)
        patterns.append(b"[%s](?=%s)" % (re.escape(first_bytes), rest))
    return re.compile(b"|".join(patterns), re.DOTALL)


class _Search:
    """Counts what lies between the sound packets."""

    def __init__(self, data: bytes, sizes: dict[int, int]) -> None:
        self._data = data
        self._sizes = sizes
        self.dropped: Counter[str] = Counter()
        self.total = 0
        self.markers = 0
        self.padding = 0

    def account_for(self, at: int, stop: int) -> None:
        data = self._data
        while at < stop:
            if data.startswith(SYNC_MARKER, at):
                self.markers += 1
                at += len(SYNC_MARKER)
                continue
            if not data[at] and not _NOT_ZERO.search(data, at, min(at + 4096, stop)):
                self.padding += (stop - at) * (stop == len(data))
                return
            apid = int.from_bytes(data[at : at + 2]) & 0xE7FF
            if apid in self._sizes:
                is_whole = at + self._sizes[apid] <= stop
                self.dropped[_WRONG_LENGTH if is_whole else _CUT] += 1
                at += self._sizes[apid]
            elif 0 < apid <= 0x7FF and at + packets.length_at(data, at) <= stop:  # another's
                at += packets.length_at(data, at)
            else:
                self.dropped[_JUNK] += stop - at
                return
            self.total += 1
