"""The Toolkit's process control file."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from dprep.codes import Code
from dprep.errors import DprepError, printable

CODE = Code.E_PCF_READ_ERROR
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
class FileEntry:
    path: Path
    ur: str


@dataclass(frozen=True)
class Pcf:
    files: dict[int, list[FileEntry]] = field(default_factory=dict)
    parameters: dict[int, str] = field(default_factory=dict)
    repeated: set[int] = field(default_factory=set)  # parameters given again, with another value


def decode(text: str, environ: Mapping[str, str] = os.environ) -> Pcf:
    pcf = Pcf()
    section = -1
    default_folder = ""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("#"):
            continue
        if line.startswith("?"):
            section += 1
            default_folder = ""
        elif line.startswith("!"):
            default_folder = line[1:].strip()
        elif section < 0:
            raise DprepError(CODE, f"line {number} comes before the first `?` line: not a PCF")
        elif section == PARAMETERS:
            id, _, value, _ = _fields(number, line)
            _add_parameter(pcf, id, value.partition(" #")[0].strip())
        elif 0 < section < len(SECTIONS) - 1:
            id, name, folder, ur = _fields(number, line)
            if name:
                path = _expanded(folder or default_folder, environ) / name
                pcf.files.setdefault(id, []).append(FileEntry(path, ur))
    if section < len(SECTIONS) - 1:
        cause = f"it has {section + 1} of the {len(SECTIONS)} `?` lines, so it is cut or not a PCF"
        raise DprepError(CODE, cause)
    return pcf


def _fields(number: int, line: str) -> tuple[int, str, str, str]:
    """A file's ID, name, folder and UR; or a parameter's ID, label and value."""
    id, *rest = (part.strip() for part in line.split("|"))
    if not (re.fullmatch("[0-9]{1,9}", id) and rest) or "\0" in line:
        raise DprepError(CODE, f"line {number} is not ID|name|...: {line[:60]!r}")
    name, second, _, ur = (*rest, "", "", "")[:4]
    return int(id), name, second, ur


def _add_parameter(pcf: Pcf, id: int, value: str) -> None:
    """An empty value is absent, and the first of two stands."""
    if value and pcf.parameters.setdefault(id, value) != value:
        pcf.repeated.add(id)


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


def file_line(id: int, name: str, *, folder: str = "", ur: str = "", version: int = 1) -> str:
    return line(id, name, folder, "", ur, "", version)


def line(*fields: object) -> str:
    return "|".join(printable(str(field)).replace("|", "?") for field in fields)


def _expanded(folder: str, environ: Mapping[str, str]) -> Path:
    if folder.startswith("~"):
        return Path(environ.get("PGSHOME", "$PGSHOME") + folder[1:])
    return Path(folder)
