"""Text as people save it: UTF-8, UTF-16 or Windows-1252, with or without a BOM, any line end."""

import codecs
from pathlib import Path

from dprep.errors import DprepError

LARGEST_TEXT_BYTES = 4 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding or "cp1252", "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    return text.lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, code: str) -> str:
    """A small text file that a person wrote: settings, a PCF, a TLE."""
    with path.open("rb") as file:
        data = file.read(LARGEST_TEXT_BYTES + 1)
    if len(data) > LARGEST_TEXT_BYTES:
        raise DprepError(code, f"larger than the limit of {LARGEST_TEXT_BYTES >> 20} MiB")
    return decode(data)
