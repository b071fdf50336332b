"""The answers to a PDR: a PAN about its files, or a PDRD about the record itself.

Ours are never indented, and quote only DISPOSITION: S4P would misread them otherwise.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from dprep import timescale
from dprep.errors import DprepError
from dprep.files import text
from dprep.formats.daac import pdr, pvl
from dprep.formats.daac.pdr import SUCCESSFUL, InvalidPdr, Listed

LARGEST_BYTES = 4 * pdr.LARGEST_BYTES
_TYPES = ("SHORTPAN", "LONGPAN", "SHORTPDRD", "LONGPDRD")


@dataclass(frozen=True)
class Reply:
    message_type: str
    dispositions: tuple[tuple[str, str], ...]  # each with its file or DATA_TYPE, in a long reply

    @property
    def is_success(self) -> bool:
        verdicts = {disposition for _, disposition in self.dispositions}
        return self.message_type.endswith("PAN") and verdicts == {SUCCESSFUL}

    @property
    def reason(self) -> str:
        faults = [
            f"{what}: {how}" if what else how
            for what, how in self.dispositions
            if how != SUCCESSFUL
        ]
        return "; ".join(faults[:10]) or f"a {self.message_type} with no failure named"


def looks_like(head: bytes) -> bool:
    return bool(re.search(r"(?i)MESSAGE_TYPE\s*=\s*[\"']?(SHORT|LONG)P", text.decode(head)))


def decode(data: bytes) -> Reply:
    kind, subject, stated, found = "", "", 0, []
    try:
        for line, key, value in pvl.statements(data[:LARGEST_BYTES]):
            if key == "MESSAGE_TYPE" and value:
                kind = value.upper()
            elif key in ("NO_OF_FILES", "NO_FILE_GRPS", "NO_FILE_GROUPS") and value:
                stated = int(value) if re.fullmatch("[0-9]{1,9}", value) else 0
            elif key in ("FILE_NAME", "DATA_TYPE"):
                subject = value or ""
            elif key == "DISPOSITION" and value:
                found.append((subject, " ".join(value.upper().split())))
            elif key == "DISPOSITION" or (value is None and not key.startswith("END_")):
                raise pvl.Unreadable(f"line {line} is not KEY = value")
        if kind not in _TYPES:
            raise pvl.Unreadable(f"MESSAGE_TYPE must be one of {', '.join(_TYPES)}")
        if len(found) < max(stated, 1):
            raise pvl.Unreadable(f"it has {len(found)} of its {max(stated, 1)} dispositions")
    except pvl.Unreadable as error:
        cause = f"it cannot be understood as a PAN or PDRD: {error}"
        raise DprepError("DPREP_E_FILE_ACCESS", cause, cut=True) from None
    return Reply(kind, tuple(found))


def pan(files: Sequence[Listed], dispositions: Sequence[str], unix_time: float) -> bytes:
    """Short if all is well. A failure is long, so that it names the file."""
    stamp = f"TIME_STAMP = {timescale.wall_iso(unix_time)}"
    if set(dispositions) == {SUCCESSFUL}:
        return _text("SHORTPAN", [_said(SUCCESSFUL), stamp])
    lines = [f"NO_OF_FILES = {len(files)}"]
    for one, disposition in zip(files, dispositions, strict=True):
        lines += [
            f"FILE_DIRECTORY = {pdr.bare(one.directory)}",
            f"FILE_NAME = {pdr.bare(one.name)}",
        ]
        lines += [_said(disposition), stamp]
    return _text("LONGPAN", lines)


def pdrd(error: InvalidPdr) -> bytes:
    if not error.groups:
        return _text("SHORTPDRD", [_said(error.disposition)])
    lines = [f"NO_FILE_GRPS = {len(error.groups)}"]
    for data_type, disposition in error.groups:
        lines += [f"DATA_TYPE = {pdr.bare(data_type)}", _said(disposition)]
    return _text("LONGPDRD", lines)


def _said(disposition: str) -> str:
    return f'DISPOSITION = "{disposition}"'


def _text(kind: str, lines: list[str]) -> bytes:
    return "".join(f"{line};\n" for line in (f"MESSAGE_TYPE = {kind}", *lines)).encode()
