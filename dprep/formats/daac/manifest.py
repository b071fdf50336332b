"""Files that list others with sizes or checksums: a PDR, or what `md5sum` and `sha256sum` write."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO, Literal

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import compression, text
from dprep.formats.daac import checksums, pdr
from dprep.formats.daac.pdr import Listed

_CHECKSUM_FILES = {".md5": "MD5", ".sha256": "SHA256", ".sha512": "SHA512"}
_MOST_LINES_NAMED = 10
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
    malformed = []
    overruled = []
    earlier: dict[tuple[str, str], tuple[int, Listed]] = {}
    for number, listed in _lines(plain_name(name), content_of(file)):
        if listed is None:
            malformed.append(number)
            continue
        place = listed.directory, listed.name
        if place in earlier and earlier[place][1] != listed:
            overruled.append(earlier[place][0])
        earlier[place] = number, listed
    warnings = []
    if malformed:
        kind = _checksum_type(plain_name(name))
        warnings.append(f"{_which(malformed)} malformed: it gives no {kind}, and checks no file")
    if overruled:
        warnings.append(f"{_which(overruled)} not used: a later line gives that file another sum")
    return warnings


def _which(numbers: list[int]) -> str:
    shown = ", ".join(map(str, numbers[:_MOST_LINES_NAMED]))
    if len(numbers) > _MOST_LINES_NAMED:
        shown += f" and {len(numbers) - _MOST_LINES_NAMED} more"
    return f"line {shown} is" if len(numbers) == 1 else f"each of lines {shown} is"


def _checksum_type(name: str) -> str:
    return _CHECKSUM_FILES[os.path.splitext(name)[1].lower()]


def _lines(name: str, data: bytes) -> Iterator[tuple[int, Listed | None]]:
    """The number of each line that is not blank or a comment, with None if it is malformed."""
    stem = os.path.splitext(name)[0]
    kind = _checksum_type(name)
    for number, line in enumerate(map(str.strip, text.decode(data).split("\n")), 1):
        if not line or line.startswith("#"):
            continue
        match = _GNU_LINE.fullmatch(line) or _BSD_LINE.fullmatch(line)
        if not (match and checksums.is_valid(kind, match["value"].lower())):
            yield number, None
            continue
        folder, listed_name = os.path.split((match["name"] or stem).replace("\\", "/"))
        if listed_name.lower() in (stem.lower(), "-", ""):
            listed_name = stem
        checksum = match["value"].lower()
        yield (
            number,
            Listed(folder, listed_name, "DATA", size=None, checksum_type=kind, checksum=checksum),
        )


def _sums(name: str, data: bytes) -> tuple[Listed, ...]:
    stem, suffix = os.path.splitext(name)
    kind = _checksum_type(name)
    found = {(one.directory, one.name): one for _, one in _lines(name, data) if one}
    if len(data) > pdr.LARGEST_BYTES or len(found) > pdr.MOST_FILES:
        cause = f"it is over the limit of 1 MiB or {pdr.MOST_FILES} files"
        raise DprepError(Code.E_FILE_ACCESS, cause)
    if not found:
        cause = f"it gives no {kind} of {stem}, as {suffix[1:].lower()}sum writes one"
        raise DprepError(Code.E_FILE_ACCESS, cause, cut=True)
    first, *rest = found.values()
    # A file that was renamed with its checksum still has the old name inside.
    return (first if rest or first.name == stem else replace(first, alias=stem), *rest)
