"""Telling which built-in spacecraft a file is of, from its start alone."""

import re
from collections import Counter
from contextlib import suppress
from typing import BinaryIO

from dprep.errors import DprepError
from dprep.files import compression, text
from dprep.formats.ccsds import message
from dprep.formats.fdd import ephem
from dprep.formats.level0 import construction, rdr, resync
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft

_SEARCHED_BYTES = 1 << 20
_LEAST_PACKETS = 3  # unless the file is shorter: fewer may be science that looks like a header
_OBJECT = re.compile(r"(?i)OBJECT_(?:NAME|ID)\s*[=>]\s*([^<\r\n]*)")


def owner_of(file: BinaryIO) -> str:
    """Its name for `--spacecraft`; empty if the file shows none."""
    with suppress(DprepError, ValueError, OverflowError):
        head = compression.head_of(file)
        if rdr.looks_like(head):
            with compression.unpacked(file, 64 << 30) as record:
                platform = rdr.platform(record)
            return known.name_of(lambda one: platform and one.rdr_platform == platform)
        if name := known.name_of(lambda one: _is_of(one, head)):
            return name
        more = compression.head_of(file, _SEARCHED_BYTES)  # science may come first
        return known.name_of(lambda one: _has_its_packets(one, more))
    return ""


def _is_of(craft: Spacecraft, head: bytes) -> bool:
    if construction.looks_like(head):
        return (craft.ccsds_id, craft.packet.apid) in construction.decode(head).sources
    if ephem.looks_like(head):
        return round(float(ephem.check_header(head)["satellite"].item())) == craft.fdd_satellite_id
    if message.kind_of(head):
        named = {one.strip().upper() for one in _OBJECT.findall(text.decode(head))}
        return not named.isdisjoint(one.upper() for one in (*craft.object_names, craft.toolkit_id))
    if head.startswith(f"{craft.esdt.fdd_attitude_input} START=".encode()):
        return True
    return _has_its_packets(craft, head)


def _has_its_packets(craft: Spacecraft, head: bytes) -> bool:
    packet = craft.packet
    starts = [at for at in resync.header_starts(head, packet) if at + packet.bytes <= len(head)]
    if not starts or (len(starts) < _LEAST_PACKETS and starts[0] != 0):
        return False
    if packet.ccsds_id is None:
        return True
    ids = Counter(head[start + packet.ccsds_id.offset] for start in starts)
    return ids.most_common(1)[0][0] == craft.ccsds_id
