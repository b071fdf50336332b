"""Files that list others with sizes or checksums: a PDR, or what `md5sum` and `sha256sum` write."""

import os
import re
from dataclasses import replace
from typing import BinaryIO, Literal

from dprep.errors import DprepError
from dprep.files import compression, text
from dprep.formats.daac import checksums, pdr
from dprep.formats.daac.pdr import Listed

_CHECKSUM_FILES = {".md5": "MD5", ".sha256": "SHA256"}
_GNU_LINE = re.compile(r"\\?(?P<value>[0-9a-fA-F]+)(?:[ \t]+\*?(?P<name>.*))?")
_BSD_LINE = re.compile(r"\\?\w+ ?\((?P<name>.*)\) ?= ?(?P<value>[0-9a-fA-F]+)")


def plain_name(name: str) -> str:
    """Without any suffix of compression."""
    stem, suffix = os.path.splitext(name)
    return stem if suffix.lower() in compression.SUFFIXES else name


def kind_of(name: str) -> Literal["pdr", "checksum"] | None:
    suffix = os.path.splitext(plain_name(name))[1].lower()
    if suffix in (".pdr", ".edr"):
        return "pdr"
    return "checksum" if suffix in _CHECKSUM_FILES else None


def content_of(file: BinaryIO) -> bytes:
    return compression.head_of(file, pdr.LARGEST_BYTES + 1)


def read(name: str, file: BinaryIO) -> tuple[Listed, ...]:
    data = content_of(file)
    return pdr.decode(data).files if kind_of(name) == "pdr" else _sums(plain_name(name), data)


def warnings_of(name: str, file: BinaryIO) -> list[str]:
    """About the lines of a checksum file that `read` passes over."""
    if kind_of(name) != "checksum":
        return []
    kind = _CHECKSUM_FILES[os.path.splitext(plain_name(name))[1].lower()]
    lines = map(str.strip, text.decode(content_of(file)).split("\n"))
    bad = [
        str(number)
        for number, line in enumerate(lines, 1)
        if line and line[0] != "#" and not _sum_in(line, kind)
    ]
    numbers = ", ".join(bad[:10]) + (f" and {len(bad) - 10} more" if len(bad) > 10 else "")
    return [f"line {numbers} is malformed: it gives no {kind}, and checks no file"] if bad else []


def _sum_in(line: str, kind: str) -> re.Match[str] | None:
    match = _GNU_LINE.fullmatch(line) or _BSD_LINE.fullmatch(line)
    return match if match and checksums.is_valid(kind, match["value"].lower()) else None


def _sums(name: str, data: bytes) -> tuple[Listed, ...]:
    stem, suffix = os.path.splitext(name)
    kind = _CHECKSUM_FILES[suffix.lower()]
    found = {}
    for line in map(str.strip, text.decode(data).split("\n")):
        if match := _sum_in(line, kind):
            value = match["value"].lower()
            folder, inner = os.path.split((match["name"] or stem).replace("\\", "/"))
            inner = stem if inner.lower() in (stem.lower(), "-", "") else inner
            found[folder, inner] = Listed(folder, inner, "DATA", None, kind, value)
    if len(data) > pdr.LARGEST_BYTES or len(found) > pdr.MOST_FILES:
        cause = f"it is over the limit of 1 MiB or {pdr.MOST_FILES} files"
        raise DprepError("DPREP_E_FILE_ACCESS", cause)
    if not found:
        cause = f"it gives no {kind} of {stem}, as {suffix[1:].lower()}sum writes one"
        raise DprepError("DPREP_E_FILE_ACCESS", cause, cut=True)
    first, *rest = found.values()
    # A file that was renamed with its checksum still has the old name inside.
    return (first if rest or first.name == stem else replace(first, alias=stem), *rest)
