"""The text encoding of CCSDS messages: `KEY = value` lines and rows of numbers."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

import numpy as np

from dprep import timescale
from dprep.errors import DprepError
from dprep.formats.ccsds.blocks import CODE, Block, Gatherer
from dprep.records import Floats

_VERSION = re.compile(r"^[ \t]*CCSDS_([AO]EM)_VERS[ \t]*=[ \t]*(\S*)", re.IGNORECASE | re.MULTILINE)
_MARKER = re.compile(r"(META|DATA|COVARIANCE)_(START|STOP)")
_TAKES_ROWS = ("META_STOP", "DATA_START")


def kind_of(head: str) -> str | None:
    """`OEM`, `AEM` or None."""
    match = _VERSION.search(head)
    return match[1].upper() if match else None


def read(pieces: Iterable[str], gatherer: Gatherer) -> None:
    state, number, tail, block = "HEADER", 0, "", Block(0, "")
    for piece in pieces:
        tail = (tail + piece[-4000:])[-4000:]
        lines = piece.removesuffix("\n").split("\n")
        for at, line in enumerate(lines, number + 1):
            if not (line := line.strip()):
                continue
            if state in _TAKES_ROWS and not line[0].isalpha():
                gatherer.add(at, line)
                continue
            line = line.upper()
            key, equals, value = (part.strip() for part in line.partition("="))
            if line.startswith("COMMENT"):
                pass
            elif line == "META_START" and state not in ("DATA_START", line):
                block, state = Block(at, block.version), line
            elif state == "META_START" and line == "META_STOP":
                gatherer.open(block)
                state = line
            elif state == "META_START" and equals:
                block.note(key, value)
            elif (
                state not in ("HEADER", "META_START") and _MARKER.fullmatch(line) and line[0] != "M"
            ):
                state = line
            elif state == "HEADER" and equals:
                block.version = value if _VERSION.match(line) else block.version
            elif state == "COVARIANCE_START" and (equals or not line[0].isalpha()):
                if key == "EPOCH":
                    block.covariance_epochs = [(block.covariance_epochs or [value])[0], value]
            else:
                cut = at == number + len(lines)
                raise DprepError(CODE, f"line {at} is unexpected: {line[:60]!r}", cut=cut)
        number += len(lines)
    if state not in ("META_STOP", "DATA_STOP", "COVARIANCE_STOP"):
        raise DprepError(CODE, f"the file is cut off after {state}", cut=True)
    if state == "META_STOP":
        _check_last_number(tail)


def _check_last_number(tail: str) -> None:
    """A file cut inside its very last number still parses, but that number changes form."""
    if tail[-1].isspace():
        return
    forms = [
        re.sub(r"\d", "0", line.split()[-1].partition(".")[2]).replace("-", "+")
        for line in tail.upper().rpartition("META_STOP")[2].split("\n")[1:]
        if line.strip()[:1].isdigit()
    ]
    if len(forms) > 2 and len(set(forms[:-1])) == 1 and len(forms[-1]) < len(forms[0]):
        raise DprepError("DPREP_E_CANT_READ_RECORD", "cut off in the last line", cut=True)


def header(kind: str) -> str:
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S")
    return f"CCSDS_{kind}_VERS = 2.0\nCREATION_DATE = {now}\nORIGINATOR = DPREP\n"


def metadata(
    names: Sequence[str], times: Floats, before: dict[str, str], after: dict[str, str]
) -> str:
    """A metadata section in UTC, with more keys before and after its times."""
    start, stop = timescale.iso_many(times[[0, -1]])
    items = {
        "OBJECT_NAME": names[0],
        "OBJECT_ID": names[1],
        "CENTER_NAME": "EARTH",
        **before,
        "TIME_SYSTEM": "UTC",
        "START_TIME": start,
        "STOP_TIME": stop,
        **after,
    }
    return "\nMETA_START\n" + "".join(f"{k} = {v}\n" for k, v in items.items()) + "META_STOP\n\n"


def rows(times: Floats, values: Floats, decimals: int) -> str:
    form = "%s" + f" %.{decimals}f" * values.shape[1] + "\n"
    cells = np.column_stack([timescale.iso_many(times).astype(object), values.astype(object)])
    return str(form * len(times) % tuple(cells.ravel()))
