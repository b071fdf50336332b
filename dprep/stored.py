"""Frozen dataclasses to and from the JSON in which they are stored."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from dprep import durable
from dprep.errors import DprepError

T = TypeVar("T")


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def dumps(value: object) -> bytes:
    kind: type = type(value)
    return _adapter(kind).dump_json(value)


def loads(kind: type[T], data: bytes | str) -> T:
    value: T = _adapter(kind).validate_json(data)  # type: ignore[arg-type]
    return value


def save(path: Path, value: object, *, keep_existing: bool = False) -> None:
    durable.write(path, dumps(value), keep_existing=keep_existing)


def load(kind: type[T], path: Path) -> T | None:
    """None if there is no such file."""
    try:
        return loads(kind, path.read_bytes())
    except FileNotFoundError:
        return None
    except ValidationError as error:
        cause = f"damaged ({error.errors()[0]['msg']}); restore it from a backup"
        raise DprepError("DPREP_E_FILE_ACCESS", cause, str(path)) from None


def load_all(kind: type[T], folder: Path) -> list[T]:
    """Every file of a folder, in name order."""
    found = (load(kind, folder / name) for name in durable.visible(folder))
    return [value for value in found if value is not None]


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
