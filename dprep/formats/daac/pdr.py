"""A DAAC's Product Delivery Record, in the SIPS form or EDOS's."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from dprep.codes import Code
from dprep.errors import DprepError, printable
from dprep.files import text
from dprep.formats.daac import checksums, pvl

LARGEST_BYTES = 1 << 20
MOST_FILES = 9999
SUCCESSFUL = "SUCCESSFUL"
NOT_FOUND = "ALL FILE GROUPS/FILES NOT FOUND"
WRONG_SIZE = "POST-TRANSFER FILE SIZE CHECK FAILURE"
WRONG_CHECKSUM = "CHECKSUM VERIFICATION FAILURE"
ASSOCIATED = "ASSOCIATED FILE FAILURE"
NOT_CONVERTED = "DATA CONVERSION FAILURE"
UNREADABLE = "FILE I/O ERROR"
_BAD_STATEMENT = "INVALID PVL STATEMENT"
_BAD_COUNT = "INVALID FILE COUNT"
_DATA_TYPES = re.compile(r"SCIENCE|DATA|HDF.*|BINARY|ASCII|NETCDF|ORBIT|ANCILLARY")
_EDOS_HEADER_BYTES = 64


@dataclass(frozen=True)
class Listed:
    directory: str
    name: str
    file_type: str
    size: int | None
    checksum_type: str = ""
    checksum: str = ""
    group: int = 0
    alias: str = ""  # another name under which it may have come

    @property
    def names(self) -> tuple[str, ...]:
        """The likelier first."""
        return (self.alias, self.name) if self.alias else (self.name,)

    @property
    def is_data(self) -> bool:
        """Any other file is only kept with the delivery, unless it proves to be an input."""
        return bool(_DATA_TYPES.fullmatch(self.file_type))


@dataclass(frozen=True)
class Pdr:
    originating_system: str
    data_types: tuple[str, ...]  # of each group
    files: tuple[Listed, ...]
    header: bytes = b""  # the binary one with which EDOS may start it
    sequence: int = 0  # EDOS's DAN_SEQ_NO


class InvalidPdr(DprepError):
    """With what its PDRD must say: one disposition, or one for each group with its DATA_TYPE."""

    disposition = ""
    groups: tuple[tuple[str, str], ...] = ()


@dataclass
class _Object:
    kind: str
    values: dict[str, str] = field(default_factory=dict)
    inner: list["_Object"] = field(default_factory=list)

    def named(self, kind: str) -> list["_Object"]:
        return [one for one in self.inner if one.kind == kind]


def looks_like(head: bytes) -> bool:
    return bool(re.search(r"(?i)TOTAL_FILE_COUNT\s*=", text.decode(_without_header(head))))


def decode(data: bytes) -> Pdr:
    body = _without_header(data)
    if len(data) > LARGEST_BYTES or not body.strip() or "\0" in text.decode(body).rstrip("\0"):
        why = "it is empty, not text, or over the limit of 1 MiB"
        raise _invalid("INVALID OR UNREADABLE FILE", why, cut=not body)
    try:
        top = _tree(body)
    except pvl.Unreadable as error:
        raise _invalid(_BAD_STATEMENT, str(error), cut=True) from None
    groups = top.named("FILE_GROUP")
    if not top.values.get("ORIGINATING_SYSTEM"):
        raise _invalid(_BAD_STATEMENT, "it has no ORIGINATING_SYSTEM")
    stated = top.values.get("TOTAL_FILE_COUNT", "")
    count = sum(len(one.named("FILE_SPEC")) for one in groups)
    if top.named("FILE_SPEC") or not all(one.named("FILE_SPEC") for one in groups):
        raise _invalid("INVALID FILE GROUP", "every FILE_GROUP needs a FILE_SPEC, and the reverse")
    if not (re.fullmatch("[0-9]{1,9}", stated) and 0 < int(stated) == count <= MOST_FILES):
        why = (
            f"TOTAL_FILE_COUNT is {stated[:20] or 'missing'}, and it lists "
            f"{count} files (at most {MOST_FILES})"
        )
        raise _invalid(_BAD_COUNT, why, cut=True)
    types = tuple(one.values.get("DATA_TYPE", "") for one in groups)
    faults = list(map(_fault, groups))
    if any(faults):
        at = next(at for at, fault in enumerate(faults) if fault)
        invalid = _invalid(faults[at], f"in file group {at + 1}")
        invalid.groups = tuple(
            (kind, fault or SUCCESSFUL) for kind, fault in zip(types, faults, strict=True)
        )
        raise invalid
    files = (
        _listed(spec.values, at) for at, one in enumerate(groups) for spec in one.named("FILE_SPEC")
    )
    header = data[:24] * has_header(data)
    sequence = top.values.get("DAN_SEQ_NO", "")
    number = int(sequence) if re.fullmatch("[0-9]{1,10}", sequence) else 0
    return Pdr(top.values["ORIGINATING_SYSTEM"], types, tuple(files), header, number)


def encode(data_type: str, version: str, node: str, files: Sequence[Listed]) -> bytes:
    """One group. Values are bare wherever they can be, since S4P keeps quotes as part of a name."""
    lines = [
        "ORIGINATING_SYSTEM = DPREP",
        f"TOTAL_FILE_COUNT = {len(files)}",
        "OBJECT = FILE_GROUP",
    ]
    lines += [
        f"  DATA_TYPE = {data_type}",
        f"  DATA_VERSION = {version}",
        f"  NODE_NAME = {bare(node)}",
    ]
    for one in files:
        items = {
            "DIRECTORY_ID": bare(one.directory),
            "FILE_ID": bare(one.name),
            "FILE_TYPE": one.file_type,
            "FILE_SIZE": one.size,
            "FILE_CKSUM_TYPE": one.checksum_type,
            "FILE_CKSUM_VALUE": one.checksum,
        }
        lines += [
            "  OBJECT = FILE_SPEC",
            *(f"    {k} = {v}" for k, v in items.items()),
            "  END_OBJECT = FILE_SPEC",
        ]
    return "".join(f"{line};\n" for line in (*lines, "END_OBJECT = FILE_GROUP")).encode()


def bare(value: str) -> str:
    """A value that stays one value, whatever a sender put in it."""
    if re.fullmatch(r"[\w./-]*[\w./]", value) and value.upper() not in ("END", "OBJECT", "GROUP"):
        return value
    return '"' + re.sub(r'[";]', "?", printable(value)) + '"'


def has_header(data: bytes) -> bool:
    """EDOS's binary one."""
    return data[:2] in (b"\x09\0", b"\x0b\0") and data[24:_EDOS_HEADER_BYTES].count(0) == 0


def _without_header(data: bytes) -> bytes:
    return data[_EDOS_HEADER_BYTES:] if has_header(data) else data


def _invalid(disposition: str, why: str, cut: bool = False) -> InvalidPdr:
    error = InvalidPdr(Code.E_FILE_ACCESS, f"an invalid PDR, {disposition}: {why}", cut=cut)
    error.disposition = disposition
    return error


def _tree(data: bytes) -> _Object:
    stack = [_Object("")]
    for line, key, value in pvl.statements(data):
        if key in ("BEGIN_GROUP", "GROUP", "END_GROUP"):
            continue
        if key == "END_OBJECT":
            if len(stack) < 2 or (value or stack[-1].kind).upper() != stack.pop().kind:
                raise _invalid(
                    _BAD_STATEMENT, f"line {line} ends an object that is not open", cut=True
                )
        elif value is None or not re.fullmatch(r"[\w/.:-]+", key):
            raise _invalid(_BAD_STATEMENT, f"line {line} is not KEY = value", cut=True)
        elif key in ("OBJECT", "BEGIN_OBJECT"):
            stack[-1].inner.append(_Object(value.upper()))
            stack.append(stack[-1].inner[-1])
        elif stack[-1].values.setdefault(key, value) != value and stack[-1].kind == "FILE_SPEC":
            raise _invalid(_BAD_STATEMENT, f"line {line} gives {key[:40]} a second value")
    if len(stack) > 1:
        raise _invalid(_BAD_STATEMENT, f"the object {stack[-1].kind[:40]} is never ended", cut=True)
    return stack[0]


def _checksum(spec: dict[str, str]) -> tuple[str, str]:
    return spec.get("FILE_CKSUM_TYPE", "").upper().replace("-", ""), spec.get(
        "FILE_CKSUM_VALUE", ""
    ).lower()


def _fault(group: _Object) -> str:
    """The disposition of the first thing that is wrong with a group; empty if nothing is."""
    if not group.values.get("DATA_TYPE"):
        return "INVALID DATA TYPE"
    for spec in (one.values for one in group.named("FILE_SPEC")):
        name = spec.get("FILE_ID", "")
        (kind, value) = _checksum(spec)
        for wrong, disposition in (
            (not spec.get("DIRECTORY_ID"), "INVALID DIRECTORY"),
            (name in ("", ".", "..") or "/" in name or len(name.encode()) > 255, "INVALID FILE ID"),
            (not spec.get("FILE_TYPE"), "INVALID FILE TYPE"),
            (not re.fullmatch("[0-9]{1,18}", spec.get("FILE_SIZE", "")), "INVALID FILE SIZE"),
            (value and not kind, "MISSING FILE_CKSUM_TYPE PARAMETER"),
            (kind and kind not in checksums.TYPES, "UNSUPPORTED CHECKSUM TYPE"),
            (kind and not value, "MISSING FILE_CKSUM_VALUE PARAMETER"),
            (
                kind in checksums.TYPES and not checksums.is_valid(kind, value),
                "INVALID FILE_CKSUM_VALUE",
            ),
        ):
            if wrong:
                return disposition
    return ""


def _listed(spec: dict[str, str], group: int) -> Listed:
    kind, value = _checksum(spec)
    return Listed(
        directory=spec["DIRECTORY_ID"],
        name=spec["FILE_ID"],
        file_type=spec["FILE_TYPE"].upper(),
        size=int(spec["FILE_SIZE"]),
        checksum_type=kind,
        checksum=str(int(value)) if kind == "CKSUM" else value,
        group=group,
    )
