"""Checking a file against what a PDR or a checksum file says of it."""

import os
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


def check(listed: Listed, file: BinaryIO, lister: str) -> Mismatch | None:
    size = file.seek(0, os.SEEK_END)
    if listed.size not in (None, size):
        cause = (
            f"{pdr.WRONG_SIZE}: {lister} gives its size as {listed.size} bytes, but it has {size}"
        )
        return Mismatch(
            pdr.WRONG_SIZE, DprepError(Code.E_FILE_ACCESS, cause, cut=size < (listed.size or 0))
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
            pdr.WRONG_CHECKSUM, DprepError(Code.E_FILE_ACCESS, cause, cut=listed.size is None)
        )
    return None
