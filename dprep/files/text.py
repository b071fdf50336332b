"""Text as people save it: UTF-8, UTF-16 or Windows-1252, with or without a BOM, any line end."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from dprep.errors import DprepError
from dprep.files import compression

LARGEST_TEXT_BYTES = 4 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


_PIECE_CHARACTERS = 1 << 20


def _encoding(head: bytes) -> str:
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    if len(head) > 1 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-le" if head[0] else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "utf-8" if head.startswith(codecs.BOM_UTF8) else "cp1252"
    return "utf-8"


def _plain(text: str) -> str:
    return text.replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a")


def decode(data: bytes) -> str:
    text = data.decode(_encoding(data), "replace")
    return _plain(text.replace("\r\n", "\n").replace("\r", "\n"))


def pieces(file: BinaryIO) -> Iterator[str]:
    """A file of any size, a megabyte at a time. A piece ends with a line, unless that is longer."""
    file.seek(0)
    encoding = _encoding(file.read(65536))
    file.seek(0)
    reader = io.TextIOWrapper(file, encoding, "replace")
    try:
        while piece := reader.read(_PIECE_CHARACTERS):
            yield _plain(piece + reader.readline(_PIECE_CHARACTERS))
    finally:
        if not file.closed:
            reader.detach()


def read_text(path: Path, code: str) -> str:
    """A small text file that a person wrote: settings, a PCF, a TLE."""
    with path.open("rb") as file:
        data = file.read(LARGEST_TEXT_BYTES + 1)
    if len(data) <= LARGEST_TEXT_BYTES:
        data = compression.head_of(io.BytesIO(data), LARGEST_TEXT_BYTES + 1)
    if len(data) > LARGEST_TEXT_BYTES:
        raise DprepError(code, f"larger than the limit of {LARGEST_TEXT_BYTES >> 20} MiB")
    return decode(data)
