"""TOML as people write it, within limits: the parser's cost grows with the square of depth."""

import re
import tomllib
from pathlib import Path
from typing import Any

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files.text import read_text

LONGEST_CHARACTERS = 1 << 18
MOST_DOTS = 4096  # each may be a level of a key


def read(path: Path) -> dict[str, Any]:
    text = read_text(path, Code.E_BAD_INPUT_PARAM)
    if len(text) > LONGEST_CHARACTERS:
        raise DprepError(
            Code.E_BAD_INPUT_PARAM, f"larger than the limit of {LONGEST_CHARACTERS >> 10} KiB"
        )
    if text.count(".") > MOST_DOTS:
        raise DprepError(Code.E_BAD_INPUT_PARAM, f"past the limit of {MOST_DOTS} dots")
    # TOML allows only `true` and `false`, but people write `True`.
    text = re.sub(r"(?im)^([^\"'#\n]*=[ \t]*+)(true|false)\b", lambda m: m[1] + m[2].lower(), text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise DprepError(Code.E_BAD_INPUT_PARAM, "a value is past the limit of depth") from None
    except ValueError as error:
        raise DprepError(Code.E_BAD_INPUT_PARAM, f"not valid TOML: {str(error)[:200]}") from None
