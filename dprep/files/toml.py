"""TOML as people write it, within limits: the parser's cost grows with the square of depth."""

import re
import tomllib
from itertools import accumulate
from pathlib import Path
from typing import Any

from dprep.errors import BAD_SETTING, DprepError
from dprep.files.text import read_text

DEEPEST = 16
LONGEST_CHARACTERS = 1 << 18
_TEXT = re.compile(
    r"""#.*|\"\"\"(?:[^\\]|\\[\s\S])*?(?:\"{3,5}|\\?\Z)|'''[\s\S]*?(?:'{3,5}|\Z)"""
    r"""|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?"""
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{DEEPEST}}}")


def read(path: Path) -> dict[str, Any]:
    text = read_text(path, BAD_SETTING)
    if len(text) > LONGEST_CHARACTERS:
        raise DprepError(BAD_SETTING, f"larger than the limit of {LONGEST_CHARACTERS >> 10} KiB")
    bare = _TEXT.sub("text", text)
    depths = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare))
    if _LONG_KEY.search(bare) or max(depths, default=0) > DEEPEST:
        raise DprepError(BAD_SETTING, f"a key or value is past the limit of depth, {DEEPEST}")
    # TOML allows only `true` and `false`, but people write `True`.
    text = re.sub(r"(?im)^([^\"'#\n]*=[ \t]*+)(true|false)\b", lambda m: m[1] + m[2].lower(), text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise DprepError(BAD_SETTING, f"not valid TOML: {str(error)[:200]}") from None
