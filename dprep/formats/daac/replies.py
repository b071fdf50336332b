"""The answers to a PDR: a PAN about its files, or a PDRD about the record itself.

Ours are never indented, and quote only DISPOSITION: S4P would misread them otherwise.
"""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass

from dprep import timescale
from dprep.codes import Code
from dprep.errors import DprepError, printable
from dprep.files import text
from dprep.formats.daac import pdr, pvl
from dprep.formats.daac.pdr import SUCCESSFUL, InvalidPdr, Listed, Pdr

LARGEST_BYTES = 4 * pdr.LARGEST_BYTES
_TYPES = ("SHORTPAN", "LONGPAN", "SHORTPDRD", "LONGPDRD")
# EDOS's binary PAN, as S4P writes it.
_MAGIC = b"\x0c\x01\x06\x01"
_EPOCH = 813_283_200  # 1995-10-10 in Unix time
_BODY = struct.Struct(">I4xI4s")
_ENTRY = struct.Struct("216s40sB")
_CODES = {SUCCESSFUL: 0, pdr.WRONG_CHECKSUM: 3, "METADATA FAILURE": 9}
_OTHER_CODE = 8


@dataclass(frozen=True)
class Reply:
    message_type: str
    dispositions: tuple[tuple[str, str], ...]  # each with its file or DATA_TYPE, in a long reply

    @property
    def is_success(self) -> bool:
        verdicts = {disposition for _, disposition in self.dispositions}
        return not self.message_type.endswith("PDRD") and verdicts == {SUCCESSFUL}

    @property
    def reason(self) -> str:
        faults = [
            f"{what}: {how}" if what else how
            for what, how in self.dispositions
            if how != SUCCESSFUL
        ]
        return "; ".join(faults[:10]) or f"a {self.message_type} with no failure named"


def looks_like(head: bytes) -> bool:
    named = re.search(r"(?i)MESSAGE_TYPE\s*=\s*[\"']?(SHORT|LONG)P", text.decode(head))
    return bool(named) or is_binary(head)


def is_binary(data: bytes) -> bool:
    return data.startswith(_MAGIC) and data[24:25] == _MAGIC[:1]


def decode(data: bytes) -> Reply:
    try:
        return _decoded_binary(data) if is_binary(data) else _decoded_text(data[:LARGEST_BYTES])
    except pvl.Unreadable as error:
        cause = f"it cannot be understood as a PAN or PDRD: {error}"
        raise DprepError(Code.E_FILE_ACCESS, cause, cut=True) from None


def _decoded_text(data: bytes) -> Reply:
    kind = ""
    subject = ""  # the file or data type that the next disposition is about
    expected = 1
    found = []
    for line, key, value in pvl.statements(data):
        if key == "MESSAGE_TYPE" and value:
            kind = value.upper()
        elif key in ("NO_OF_FILES", "NO_FILE_GRPS", "NO_FILE_GROUPS") and value:
            expected = max(int(value), 1) if re.fullmatch("[0-9]{1,9}", value) else 1
        elif key in ("FILE_NAME", "DATA_TYPE"):
            subject = value or ""
        elif key == "DISPOSITION" and value:
            found.append((subject, " ".join(value.upper().split())))
        elif key == "DISPOSITION" or (value is None and not key.startswith("END_")):
            raise pvl.Unreadable(f"line {line} is not KEY = value")
    if kind not in _TYPES:
        raise pvl.Unreadable(f"MESSAGE_TYPE must be one of {', '.join(_TYPES)}")
    if len(found) < expected:
        raise pvl.Unreadable(f"it has {len(found)} of its {expected} dispositions")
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


def binary_pan(record: Pdr, dispositions: Sequence[str], unix_time: float) -> bytes:
    """For a PDR that came with EDOS's header. Text that is too long for its field is cut."""
    entries = []
    for one, how in zip(record.files, dispositions, strict=True):
        is_metadata = how == pdr.NOT_CONVERTED and not one.is_data
        code = _CODES.get("METADATA FAILURE" if is_metadata else how, _OTHER_CODE)
        entries.append(
            _ENTRY.pack(one.directory.encode().ljust(216), one.name.encode().ljust(40), code)
        )
    length = 24 + _BODY.size + len(entries) * _ENTRY.size
    header = bytearray(record.header)
    days, second = divmod(int(unix_time) - _EPOCH, 86400)
    header[:4] = _MAGIC
    header[5:12] = struct.pack(">I3x", 1 << 31 | days % 10_000 << 17 | second)
    header[18:20] = struct.pack(">H", length % 2**16)
    body = _BODY.pack(0x0C << 24 | length - 24, record.sequence % 2**32, b"%04d" % len(entries))
    return b"".join([header, body, *sorted(entries)])


def _decoded_binary(data: bytes) -> Reply:
    count = data[36:40]
    entries = data[40:]
    if not (count.isdigit() and 0 < int(count) * _ENTRY.size == len(entries)):
        raise pvl.Unreadable(f"its {len(data)} bytes do not fit its count of files")
    words = {code: how for how, code in _CODES.items()}
    found = (
        (printable(name.decode(errors="replace").strip()), words.get(code, f"FAILURE, CODE {code}"))
        for _, name, code in _ENTRY.iter_unpack(entries)
    )
    return Reply("BINARY PAN", tuple(found))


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
