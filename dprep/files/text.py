"""Text as people save it: UTF-8, UTF-16 or Windows-1252, with or without a BOM, any line end."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import charset_normalizer

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import compression

LARGEST_TEXT_BYTES = 4 << 20
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_PIECE_CHARACTERS = 1 << 20
_HEAD_BYTES = 65536


def _encoding(head: bytes) -> str:
    match = charset_normalizer.from_bytes(head, cp_isolation=_ENCODINGS, threshold=1).best()
    return match.encoding if match else "utf_8"


def _plain(text: str) -> str:
    return text.replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a")


def decode(data: bytes) -> str:
    text = data.decode(_encoding(data), "replace")
    return _plain(text.replace("\r\n", "\n").replace("\r", "\n"))


def pieces(file: BinaryIO) -> Iterator[str]:
    """A file of any size, a megabyte at a time. A piece ends with a line, unless that is longer."""
    file.seek(0)
    encoding = _encoding(file.read(_HEAD_BYTES))
    file.seek(0)
    reader = io.TextIOWrapper(file, encoding, "replace")
    try:
        while piece := reader.read(_PIECE_CHARACTERS):
            yield _plain(piece + reader.readline(_PIECE_CHARACTERS))
    finally:
        if not file.closed:
            reader.detach()


def read_text(path: Path, code: Code) -> str:
    """A small text file that a person wrote: settings, a PCF, a TLE."""
    with path.open("rb") as file:
        data = file.read(LARGEST_TEXT_BYTES + 1)
    if len(data) <= LARGEST_TEXT_BYTES:
        data = compression.head_of(io.BytesIO(data), LARGEST_TEXT_BYTES + 1)
    if len(data) > LARGEST_TEXT_BYTES:
        raise DprepError(code, f"larger than the limit of {LARGEST_TEXT_BYTES >> 20} MiB")
    return decode(data)
