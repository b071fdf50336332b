"""Reading a description: one that ships in this folder, or a site's own."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dprep.codes import Code
from dprep.errors import DprepError, naming_file
from dprep.files import toml
from dprep.spacecraft.description import Spacecraft
from dprep.spacecraft.packet import KeyFault

DEFAULT = "terra"
_FOLDER = Path(__file__).parent
NAMES = tuple(sorted(path.stem for path in _FOLDER.glob("*.toml")))


def built_in_name(choice: str) -> str:
    """That which a value of `--spacecraft` means; empty if it is none of them."""
    name = choice.lower().replace("_", "-").replace(" ", "-")
    if name in NAMES or os.path.isfile(choice):
        return name if name in NAMES else ""
    return next((one for one in NAMES if name in built_in(one).other_names), "")


def file_of(choice: str) -> Path:
    """The description that a value of `--spacecraft` names."""
    if name := built_in_name(choice):
        return _FOLDER / f"{name}.toml"
    if not os.path.exists(choice):
        cause = f"no such file, and not a built-in spacecraft ({', '.join(NAMES)})"
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause, f"--spacecraft {choice}")
    return Path(choice)


def read(path: Path) -> Spacecraft:
    with naming_file(path, Code.E_BAD_INPUT_PARAM):
        try:
            return Spacecraft.model_validate(_lowered(toml.read(path)))
        except ValidationError as error:
            # A misspelt key is also a missing one, and the misspelling is what to show.
            fault = min(error.errors(), key=lambda one: one["type"] != "extra_forbidden")
            key = ".".join(str(part) for part in fault["loc"] if part != "[key]")
            plain = {"extra_forbidden": "there is no such key", "missing": "it is missing"}
            cause = plain.get(fault["type"], fault["msg"].removeprefix("Value error, "))
            inner = fault.get("ctx", {}).get("error")
            if isinstance(inner, KeyFault):
                raise DprepError(Code.E_BAD_INPUT_PARAM, f"{key}.{inner.key} {cause}") from None
            raise DprepError(Code.E_BAD_INPUT_PARAM, f"{key}: {cause}") from None


@cache
def built_in(name: str = DEFAULT) -> Spacecraft:
    return read(file_of(name))


def chosen(choice: str | None) -> Spacecraft:
    return read(file_of(choice)) if choice else built_in()


def matching(test: Callable[[Spacecraft], object]) -> Spacecraft | None:
    return next((built_in(name) for name in NAMES if test(built_in(name))), None)


def name_of(test: Callable[[Spacecraft], object]) -> str:
    """Of the first built-in spacecraft that passes the test; empty if none does."""
    return next((name for name in NAMES if test(built_in(name))), "")


def advice(test: Callable[[Spacecraft], object]) -> str:
    """The end of a refusal: the option to use, if any built-in spacecraft passes the test."""
    names = [name for name in NAMES if test(built_in(name))]
    if len(names) > 1:
        return f"; use --spacecraft {' or '.join(names)}"
    return f"; that is {built_in(names[0]).name}, so use --spacecraft {names[0]}" if names else ""


def _lowered(value: Any) -> Any:
    if isinstance(value, dict):
        return {key.lower().replace("-", "_"): _lowered(item) for key, item in value.items()}
    return value
