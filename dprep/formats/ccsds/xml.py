"""The XML encoding of CCSDS messages, alone or in an NDM. DTDs, and so entities, are refused."""

import re
from collections.abc import Callable, Iterable
from xml.parsers import expat

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.ccsds.blocks import CODE, MOST_NAMES, Block, BlockCollector

_ROOT = re.compile(r"<(?:\w+:)?(ndm|oem|aem)[\s>]", re.IGNORECASE)
_ASIDE = re.compile(r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:]]>|\Z)|<\?.*?(?:\?>|\Z)", re.DOTALL)
_AXES = ("X", "Y", "Z")
_QUATERNION = ("Q1", "Q2", "Q3", "QC")
# The numbers of a state are known by name, and are put in this order.
_COLUMNS = (
    *(f"{axis}{rate}" for rate in ("", "_DOT", "_DDOT") for axis in _AXES),
    *(f"{part}{rate}" for rate in ("", "_DOT") for part in _QUATERNION),
    *(f"ANGLE_{at}{rate}" for rate in ("", "_DOT") for at in (1, 2, 3)),
    *(f"ANGVEL_{axis}" for axis in _AXES),
)
_RANKS = {name: rank for rank, name in enumerate(_COLUMNS)}
_UNITS = ("km", "km/s", "km/s**2", "deg", "deg/s", "1/s", "n/a")
_STATES = ("STATEVECTOR", "ATTITUDESTATE")
_LONGEST_TEXT = 1 << 20
DEEPEST = 32  # the standard's own go to 9


def kind_of(head: str) -> str | None:
    """`OEM` or `AEM`, whichever comes first; or None."""
    markup = _ASIDE.sub("", head) if head.lstrip()[:1] == "<" else ""
    kinds = [kind.upper() for kind in _ROOT.findall(markup)]
    return next((kind for kind in kinds if kind != "NDM"), "OEM" if kinds else None)


def parse(
    pieces: Iterable[str],
    start: Callable[[str, dict[str, str], int], None],
    end: Callable[[str, str, int], None],
    code: Code = CODE,
) -> None:
    """Call `start` with each element's name, attributes and line, and `end` with its text."""
    names: dict[str, str] = {}  # the parser keeps each that it has met
    parser = expat.ParserCreate(intern=names)
    texts = list[str]()
    parser.buffer_text = True
    lines_skipped = 0  # blank ones, before the XML declaration
    since_element = 0  # characters
    depth = 0

    def refuse(*_: object) -> None:
        raise DprepError(code, "XML with a DTD or entities is refused; remove the DOCTYPE")

    def opened(name: str, attributes: dict[str, str]) -> None:
        nonlocal since_element, depth
        since_element = 0
        depth = depth + 1
        if depth > DEEPEST:
            raise DprepError(code, f"its XML is past the limit of depth, {DEEPEST} elements")
        if len(names) > MOST_NAMES:
            raise DprepError(code, f"its XML is past the limit of {MOST_NAMES} different names")
        texts.clear()
        start(name.rpartition(":")[2].upper(), attributes, lines_skipped + parser.CurrentLineNumber)

    def closed(name: str) -> None:
        nonlocal depth
        depth -= 1
        end(
            name.rpartition(":")[2].upper(),
            "".join(texts).strip(),
            lines_skipped + parser.CurrentLineNumber,
        )
        texts.clear()

    parser.StartDoctypeDeclHandler = parser.EntityDeclHandler = refuse
    parser.StartElementHandler = opened
    parser.EndElementHandler = closed
    parser.CharacterDataHandler = texts.append
    finished = False
    try:
        for at, piece in enumerate(pieces):
            if not at:  # nothing may come before the XML declaration
                lines_skipped = piece.count("\n", 0, len(piece) - len(piece.lstrip()))
                piece = piece.lstrip()
            if since_element > 2 * _LONGEST_TEXT:
                raise DprepError(
                    code, f"megabytes with no element, by line {parser.CurrentLineNumber}"
                )
            since_element += len(piece)
            parser.Parse(piece)
        finished = True
        parser.Parse("", True)
    except expat.ExpatError as error:
        line = lines_skipped + error.lineno
        cause = f"not well-formed XML at line {line}: {expat.ErrorString(error.code)}"
        raise DprepError(code, cause, cut=finished) from None


def read(pieces: Iterable[str], collector: BlockCollector) -> None:
    reader = _Reader(collector)
    parse(pieces, reader.start, reader.end)


class _Reader:
    def __init__(self, collector: BlockCollector) -> None:
        self._collector = collector
        self._block = Block(0, "")
        self._within = ""
        self._section = ""
        self._group = ""
        self._axis = ""
        self._values: dict[str, str] = {}

    def start(self, name: str, attributes: dict[str, str], line: int) -> None:
        if name in ("OEM", "AEM"):
            self._within = name
            self._block = Block(line, attributes.get("version", ""))
            self._collector.holds_other_kind |= name != self._collector.kind
        elif self._within != self._collector.kind:
            return
        elif name == "METADATA":
            self._section = name
            self._block = Block(line, self._block.version)
        elif name in (*_STATES, "COVARIANCEMATRIX"):
            self._section = name
            self._values = {}
        elif name in ("ROTATIONANGLES", "ROTATIONRATES"):
            self._group = name
        elif self._section in _STATES:
            self._axis = attributes.get("rate", "")[:1].upper()
            if attributes.get("units", "km").lower() not in _UNITS:
                cause = f"line {line}: the unit {attributes['units'][:20]} is not the standard's"
                raise DprepError(CODE, cause)

    def end(self, name: str, text: str, line: int) -> None:
        block = self._block
        if name == self._within:
            self._within = ""
        elif name == self._section:
            self._end_section(line)
        elif name == "COMMENT":
            return
        elif self._section == "METADATA":
            block.note(name, text.upper())
        elif self._section == "COVARIANCEMATRIX" and name == "EPOCH":
            first = block.covariance_epochs[0] if block.covariance_epochs else text
            block.covariance_epochs = [first, text]
        elif self._section in _STATES and text:
            self._add_value(name, text, line)

    def _end_section(self, line: int) -> None:
        if self._section == "METADATA":
            self._block.metadata["QUATERNION_TYPE"] = "LAST"  # as `_COLUMNS` has it
            self._collector.open(self._block)
        elif self._section in _STATES:
            self._add_state(line)
        self._section = ""

    def _add_value(self, name: str, text: str, line: int) -> None:
        if name[:-1] == "ROTATION":
            name = self._column_of_rotation(name[-1])
        if name in self._values or (name != "EPOCH" and name not in _RANKS):
            raise DprepError(CODE, f"line {line}: {name[:40]} is unexpected in a state")
        self._values[name] = text

    def _column_of_rotation(self, number: str) -> str:
        """Version 1.0 has the same three elements for angles, their rates, and body rates."""
        if self._axis in _AXES and "QC" in self._values:
            return f"ANGVEL_{self._axis}"
        return f"ANGLE_{number}_DOT" if self._group == "ROTATIONRATES" else f"ANGLE_{number}"

    def _add_state(self, line: int) -> None:
        if not self._collector.blocks:
            raise DprepError(CODE, f"line {line}: a state comes before any metadata")
        epoch = self._values.pop("EPOCH", "(no EPOCH)")
        names = sorted(self._values, key=_RANKS.__getitem__)
        if self._within == "OEM" and tuple(names[:6]) != _COLUMNS[:6]:
            raise DprepError(CODE, f"line {line}: a state needs {', '.join(_COLUMNS[:6])}")
        self._collector.add(line, " ".join([epoch, *(self._values[name] for name in names)]))
