"""The checksums that a PDR may give, as it writes them."""

import re
import zlib
from typing import BinaryIO

from dprep.files.stored import digest_of

TYPES = {
    "CKSUM": "[0-9]{1,10}",
    "MD5": "[0-9a-f]{32}",
    "SHA1": "[0-9a-f]{40}",
    "SHA256": "[0-9a-f]{64}",
    "SHA512": "[0-9a-f]{128}",
}
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def is_valid(kind: str, value: str) -> bool:
    return bool(re.fullmatch(TYPES[kind], value)) and (kind != "CKSUM" or int(value) < 1 << 32)


def of(file: BinaryIO, kind: str) -> str:
    file.seek(0)
    if kind != "CKSUM":
        return digest_of(file, kind.lower())
    # POSIX's CRC is zlib's seen in a mirror, started from zero, with the length added at the end.
    crc = 0xFFFFFFFF
    size = 0
    while piece := file.read(1 << 20):
        crc = zlib.crc32(piece.translate(_MIRRORED), crc)
        size = size + len(piece)
    length = size.to_bytes((size.bit_length() + 7) // 8, "little")
    return str(int(f"{zlib.crc32(length.translate(_MIRRORED), crc):032b}"[::-1], 2))
