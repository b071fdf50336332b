"""The Toolkit's process control file."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from dprep.errors import DprepError, printable

CODE = "DPREP_E_PCF_READ_ERROR"
SECTIONS = (
    "SYSTEM RUNTIME PARAMETERS",
    "PRODUCT INPUT FILES",
    "PRODUCT OUTPUT FILES",
    "SUPPORT INPUT FILES",
    "SUPPORT OUTPUT FILES",
    "USER DEFINED RUNTIME PARAMETERS",
    "INTERMEDIATE INPUT",
    "INTERMEDIATE OUTPUT",
    "TEMPORARY I/O",
    "END",
)
INPUTS = 1
OUTPUTS = 2
LOGS = 4
PARAMETERS = 5


@dataclass(frozen=True)
class Entry:
    path: Path
    ur: str


@dataclass(frozen=True)
class Pcf:
    files: dict[int, list[Entry]] = field(default_factory=dict)
    parameters: dict[int, str] = field(default_factory=dict)


def decode(text: str, environ: Mapping[str, str] = os.environ) -> Pcf:
    pcf = Pcf()
    section = -1
    default = ""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if not line or line.startswith("#"):
            continue
        if line.startswith("?"):
            section = section + 1
            default = ""
        elif line.startswith("!"):
            default = line[1:].strip()
        elif section < 0:
            raise DprepError(CODE, f"line {number} comes before the first `?` line: not a PCF")
        elif 0 < section < len(SECTIONS) - 1:
            id, *fields = (part.strip() for part in line.split("|"))
            if not (id.isascii() and id.isdigit() and len(id) < 10 and fields) or "\0" in line:
                raise DprepError(CODE, f"line {number} is not ID|name|...: {line[:60]!r}")
            name, second, _, ur = (*fields, "", "", "")[:4]
            if section != PARAMETERS and name:
                folder = _expanded(second or default, environ)
                pcf.files.setdefault(int(id), []).append(Entry(folder / name, ur))
            elif section == PARAMETERS and (value := second.partition(" #")[0].strip()):
                pcf.parameters.setdefault(int(id), value)
    if section < len(SECTIONS) - 1:
        cause = f"it has {section + 1} of the {len(SECTIONS)} `?` lines, so it is cut or not a PCF"
        raise DprepError(CODE, cause)
    return pcf


def encode(sections: Mapping[int, Iterable[str]]) -> str:
    """A PCF from the lines of each section, by position."""
    lines = []
    for at, title in enumerate(SECTIONS):
        lines.append(f"?   {title}")
        if at == 0:
            lines += ["1", "1"]
        elif at not in (PARAMETERS, len(SECTIONS) - 1):
            lines.append("!  .")
        lines += sections.get(at, ())
    return "\n".join(lines) + "\n"


def line(*fields: object) -> str:
    return "|".join(printable(str(field)).replace("|", "?") for field in fields)


def _expanded(folder: str, environ: Mapping[str, str]) -> Path:
    if folder.startswith("~"):
        return Path(environ.get("PGSHOME", "$PGSHOME") + folder[1:])
    return Path(folder)
