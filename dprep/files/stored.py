"""Frozen dataclasses to and from the JSON in which they are stored."""

import errno
import hashlib
import io
import os
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, TypeVar, cast

from pydantic import TypeAdapter, ValidationError

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable

T = TypeVar("T")


class Damaged(DprepError):
    """A stored file that does not hold what it should."""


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
    """With `keep_existing`, only a damaged file is written over."""
    if not (keep_existing and path.exists()):
        durable.write(path, dumps(value), keep_existing=keep_existing)
    elif load_if_valid(type(value), path) is None:
        durable.write(path, dumps(value))


def load(kind: type[T], path: Path | str) -> T | None:
    """None if there is no such file."""
    try:
        return loads(kind, _read(path))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValidationError as error:
        fault = error.errors()[0]["msg"]
    except (IsADirectoryError, PermissionError) as error:
        os.lstat(path)  # if that is denied too, it is the folder's fault
        fault = str(error.strerror)
    raise Damaged(Code.E_FILE_ACCESS, f"damaged ({fault[:60]})", str(path))


def _read(path: Path | str, pauses: tuple[float, ...] = (0.0, 0.3, 1.0)) -> bytes:
    """A file that another host has just replaced is stale here for a moment."""
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read()
    except OSError as error:
        if error.errno != errno.ESTALE or not pauses:
            raise
    time.sleep(pauses[0])
    return _read(path, pauses[1:])


def load_if_valid(kind: type[T], path: Path | str) -> T | None:
    """None if there is no such file, or if it is damaged."""
    with suppress(Damaged):
        return load(kind, path)
    return None


def load_all(kind: type[T], folder: Path) -> list[T]:
    """Every sound file of a folder, in name order. One that is damaged must not stop the rest."""
    found = (load_if_valid(kind, folder / name) for name in durable.visible(folder))
    return [value for value in found if value is not None]


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def digest_of(file: BinaryIO, algorithm: str) -> str:
    file.seek(0)
    return hashlib.file_digest(cast(io.BufferedIOBase, file), algorithm).hexdigest()


def sha256_of(file: BinaryIO) -> str:
    return digest_of(file, "sha256")
