"""Checking a file against what a PDR or a checksum file says of it."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import BinaryIO

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.daac import checksums, pdr
from dprep.formats.daac.pdr import Listed


@dataclass(frozen=True)
class Mismatch:
    disposition: str
    error: DprepError


@dataclass(frozen=True)
class Original:
    """What is known of a file of which only a part is kept."""

    size: int
    checksums: dict[str, str]  # by their type

    @classmethod
    def of(cls, file: BinaryIO, checksum_types: Iterable[str]) -> "Original":
        found = {kind: checksums.of(file, kind) for kind in set(checksum_types) if kind}
        return cls(file.seek(0, os.SEEK_END), found)


def check(
    listed: Listed, file: BinaryIO, lister: str, original: Original | None = None
) -> Mismatch | None:
    """With an `original`, `file` is not read, and a checksum that was not noted is not checked."""
    size = original.size if original else file.seek(0, os.SEEK_END)
    if listed.size not in (None, size):
        cause = (
            f"{pdr.WRONG_SIZE}: {lister} gives its size as {listed.size} bytes, but it has {size}"
        )
        return Mismatch(
            pdr.WRONG_SIZE, DprepError(Code.E_FILE_ACCESS, cause, cut=size < (listed.size or 0))
        )
    if not listed.checksum_type:
        return None
    if original:
        found = original.checksums.get(listed.checksum_type, listed.checksum)
    else:
        found = checksums.of(file, listed.checksum_type)
    if found != listed.checksum:
        cause = (
            f"{pdr.WRONG_CHECKSUM}: {lister} gives its {listed.checksum_type} checksum "
            f"as {listed.checksum}, but it is {found}"
        )
        return Mismatch(
            pdr.WRONG_CHECKSUM, DprepError(Code.E_FILE_ACCESS, cause, cut=listed.size is None)
        )
    return None
