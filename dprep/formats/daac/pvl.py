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
    at = 0
    line = 1
    counted = 0

    def past_blanks(start: int) -> int:
        end = skipped.end() if (skipped := _SKIP.match(source, start)) else start
        if source.startswith("/*", end):
            raise Unreadable(f"a comment from line {line} on is never closed")
        return end

    def value_from(start: int) -> tuple[str, int]:
        first = past_blanks(start)
        if closer := _CLOSERS.get(source[first : first + 1]):
            if (end := source.find(closer, first + 1)) < 0:
                raise Unreadable(f"the {source[first]} of line {line} is never closed")
            lines = source[first + 1 : end].split("\n")
            return " ".join(one.strip() for one in lines).strip(), end + 1
        is_empty = "\n" in source[start:first] and _STARTS.match(source, first)
        bare = None if is_empty else _BARE.match(source, first)
        return (bare[0], bare.end()) if bare else ("", first)

    while (at := past_blanks(at)) < len(source):
        line = line + source.count("\n", counted, at)
        counted = at
        if source[at] == ";":
            at += 1
            continue
        if not (name := _NAME.match(source, at)):
            raise Unreadable(f"line {line} is not KEY = value")
        if name[0].upper() == "END":
            return
        at = past_blanks(name.end())
        value = None
        if source.startswith("=", at):
            value, at = value_from(at + 1)
        yield Statement(line, name[0].upper(), value)
