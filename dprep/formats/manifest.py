"""Files that list others with sizes or checksums: a PDR, or what `md5sum` and `sha256sum` write."""

import os
import re
from dataclasses import dataclass
from typing import BinaryIO, Literal

from dprep import text
from dprep.errors import DprepError
from dprep.formats import checksums, pdr
from dprep.formats.pdr import Listed

_CHECKSUM_FILES = {".md5": "MD5", ".sha256": "SHA256"}
_GNU_LINE = re.compile(r"\\?(?P<value>[0-9a-fA-F]+)(?:[ \t]+\*?(?P<name>.*))?")
_BSD_LINE = re.compile(r"\\?\w+ ?\((?P<name>.*)\) ?= ?(?P<value>[0-9a-fA-F]+)")


@dataclass(frozen=True)
class Mismatch:
    disposition: str
    error: DprepError


def kind_of(name: str) -> Literal["pdr", "checksum"] | None:
    suffix = os.path.splitext(name)[1].lower()
    return (
        "pdr" if suffix in (".pdr", ".edr") else "checksum" if suffix in _CHECKSUM_FILES else None
    )


def read(name: str, file: BinaryIO) -> tuple[Listed, ...]:
    file.seek(0)
    data = file.read(pdr.LARGEST_BYTES + 1)
    if kind_of(name) == "pdr":
        return pdr.decode(data).files
    stem, suffix = os.path.splitext(name)
    kind = _CHECKSUM_FILES[suffix.lower()]
    lines = [line.strip() for line in text.decode(data).split("\n")]
    matches = [
        _GNU_LINE.fullmatch(one) or _BSD_LINE.fullmatch(one)
        for one in lines
        if one and one[0] != "#"
    ]
    values = {os.path.basename(m["name"] or stem).lower(): m["value"].lower() for m in matches if m}
    # A file that was renamed with its checksum still has the old name inside.
    value = values.get(stem.lower()) or (next(iter(values.values())) if len(values) == 1 else "")
    if len(data) > pdr.LARGEST_BYTES or not checksums.is_valid(kind, value):
        cause = f"it gives no {kind} of {stem}, as {suffix[1:].lower()}sum writes one"
        raise DprepError("DPREP_E_FILE_ACCESS", cause, cut=True)
    return (Listed("", stem, "DATA", None, kind, value),)


def check(listed: Listed, file: BinaryIO, lister: str) -> Mismatch | None:
    size = file.seek(0, os.SEEK_END)
    if listed.size not in (None, size):
        cause = (
            f"{pdr.WRONG_SIZE}: {lister} gives its size as {listed.size} bytes, but it has {size}"
        )
        return Mismatch(
            pdr.WRONG_SIZE, DprepError("DPREP_E_FILE_ACCESS", cause, cut=size < (listed.size or 0))
        )
    if (
        listed.checksum_type
        and (found := checksums.of(file, listed.checksum_type)) != listed.checksum
    ):
        cause = (
            f"{pdr.WRONG_CHECKSUM}: {lister} gives its {listed.checksum_type} checksum "
            f"as {listed.checksum}, but it is {found}"
        )
        return Mismatch(
            pdr.WRONG_CHECKSUM, DprepError("DPREP_E_FILE_ACCESS", cause, cut=listed.size is None)
        )
    return None
