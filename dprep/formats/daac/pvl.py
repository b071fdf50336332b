"""The statements of a PVL text, in one pass.

A PVL library will not do: every value must stay text, and senders lose semicolons, quote object
names and leave values of several words bare.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from dprep.files import text

_BLANKS = r"(?:[\s\0]++|/\*.*?\*/|#[^\n]*+)*+"  # a comment may stand wherever a blank may
_KEY = r"(?:[^\s=;/\0]|/(?!\*))++"
_WORD = r"(?:[^\s;/\0]|/(?!\*))++"
_NEXT = r"[\w/.:-]++(?:\s++|/\*[^*]*+\*/)*+=|END(?:_OBJECT|_GROUP)?+(?![^\s;])"
_SKIP, _NAME, _STARTS = (re.compile(one, re.S | re.I) for one in (_BLANKS, _KEY, _NEXT))
_BARE = re.compile(rf"{_WORD}(?:[ \t]++(?!#|{_NEXT}){_WORD})*+", re.I)
_CLOSERS = {'"': '"', "'": "'", "(": ")", "{": "}"}


class Statement(NamedTuple):
    line: int
    key: str  # in upper case
    value: str | None  # None where there is no `=`


class Unreadable(ValueError):
    pass


def statements(data: bytes) -> Iterator[Statement]:
    """Up to `END`, or the end. Raises `Unreadable` where a comment or a quote is never closed."""
    source = text.decode(data)
    line = 1
    counted_to = 0
    at = _past_blanks(source, 0, line)
    while at < len(source):
        line += source.count("\n", counted_to, at)
        counted_to = at
        if source[at] == ";":
            at = _past_blanks(source, at + 1, line)
            continue
        name = _NAME.match(source, at)
        if not name:
            raise Unreadable(f"line {line} is not KEY = value")
        key = name[0].upper()
        if key == "END":
            return
        value = None
        at = _past_blanks(source, name.end(), line)
        if source.startswith("=", at):
            value, at = _value(source, at + 1, line)
        yield Statement(line, key, value)
        at = _past_blanks(source, at, line)


def _past_blanks(source: str, start: int, line: int) -> int:
    """The first place that is neither blank nor in a comment."""
    skipped = _SKIP.match(source, start)
    end = skipped.end() if skipped else start
    if source.startswith("/*", end):
        raise Unreadable(f"a comment from line {line} on is never closed")
    return end


def _value(source: str, start: int, line: int) -> tuple[str, int]:
    """The value that follows an `=`, and the place after it."""
    first = _past_blanks(source, start, line)
    closer = _CLOSERS.get(source[first : first + 1])
    if closer:
        end = source.find(closer, first + 1)
        if end < 0:
            raise Unreadable(f"the {source[first]} of line {line} is never closed")
        lines = source[first + 1 : end].split("\n")
        return " ".join(one.strip() for one in lines).strip(), end + 1
    is_next_statement = "\n" in source[start:first] and _STARTS.match(source, first)
    bare = None if is_next_statement else _BARE.match(source, first)
    return (bare[0], bare.end()) if bare else ("", first)
