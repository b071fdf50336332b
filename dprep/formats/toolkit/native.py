"""The Toolkit's native granule: written big-endian, as NASA does, and read in either order."""

import re
from typing import Any

import numpy as np

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.toolkit.granule import (
    ATTITUDE_HEADER,
    EPHEMERIS_HEADER,
    HEADER_BYTES,
    MOST_FILL_BOUNDS,
    UR_BYTES,
    Granule,
    record_type,
    text_of,
    unpacked_urs,
)
from dprep.records import EPHEMERIS, ORBIT, Records
from dprep.streams import FDD, ON_BOARD

_FILL_BOUNDS_AT = HEADER_BYTES - 8 * MOST_FILL_BOUNDS  # in bytes that the Toolkit leaves spare


def looks_like(head: bytes) -> bool:
    """Whether it has a spacecraft's name, and then a known source or only padded text."""
    if not re.match(rb"[A-Za-z][\w -]{1,22}\0", head):
        return False
    name = head[:24]
    time_range = head[24:72]
    source = head[72:104]
    if text_of(source) in (ON_BOARD, FDD) or re.match(rb"\d{4}-\d", time_range):
        return True
    is_padded_text = all(re.fullmatch(rb"[ -~]*\0*", text) for text in (name, time_range, source))
    return is_padded_text and any(time_range + source)


def encode(granule: Granule) -> bytes:
    granule = granule.with_posts()
    header = granule.header.astype(granule.header.dtype.newbyteorder(">"))
    bounds = granule.packed_fill_bounds().astype(">f8").tobytes()
    head = header.tobytes().ljust(_FILL_BOUNDS_AT, b"\0") + bounds
    parts: list[Any] = [head.ljust(HEADER_BYTES, b"\0"), granule.packed_urs()]
    for table, words in ((granule.records, slice(14, 16)), (granule.orbits, slice(0, 2))):
        data = np.ascontiguousarray(table).view(np.uint8)
        parts.append(_converted(data, table.dtype, words, "=", ">").view(np.uint8))
    return b"".join(parts)


def decode_header(head: bytes, size: int) -> tuple[Records, str]:
    """The header and the byte order: those under which the counts add up to the file's size."""
    if re.match(rb"[\w -]{1,23}\0", head) and len(head) >= HEADER_BYTES:
        for order in (">", "<"):
            for kind in (EPHEMERIS_HEADER, ATTITUDE_HEADER):
                header = np.frombuffer(head, kind.newbyteorder(order), 1).astype(kind).reshape(())
                sizes = _sizes(header)
                if min(sizes) >= 0 and HEADER_BYTES + sum(sizes) == size:
                    return header, order
    cause = "not a whole Toolkit granule: its header does not account for its size"
    raise DprepError(Code.E_FILE_ACCESS, cause)


def decode(data: bytes) -> Granule:
    header, order = decode_header(data, len(data))
    ur_bytes, record_bytes, _ = _sizes(header)
    start = HEADER_BYTES + ur_bytes
    end = start + record_bytes
    records = _converted(
        memoryview(data)[start:end], record_type(header), slice(14, 16), order, "="
    )
    orbits = _converted(data[end:], ORBIT, slice(0, 2), order, "=")
    spare = np.frombuffer(data, f"{order}f8", MOST_FILL_BOUNDS, _FILL_BOUNDS_AT)
    bounds = tuple(spare[spare > 0].tolist())
    urs = unpacked_urs(data[HEADER_BYTES:start])
    return Granule(header, urs, records, orbits, bounds).without_posts()


def _sizes(header: Records) -> tuple[int, int, int]:
    orbits = int(header["nOrbits"]) if header.dtype == EPHEMERIS_HEADER else 0
    records = int(header["nRecords"]) * EPHEMERIS.itemsize
    return int(header["nURs"]) * UR_BYTES, records, orbits * ORBIT.itemsize


def _converted(data: Any, kind: np.dtype[Any], words: slice, old: str, new: str) -> Records:
    """Rows in another byte order. All is 8 bytes wide but the 4-byte `words`, and one pass
    over plain numbers is several times faster than a cast of each field."""
    table = np.frombuffer(data, f"{old}u8").astype(f"{new}u8")
    width = kind.itemsize // 4
    narrow = np.frombuffer(data, f"{old}u4").reshape(-1, width)
    table.view(f"{new}u4").reshape(-1, width)[:, words] = narrow[:, words]
    return table.view(kind)
