"""Stored JSON as plain values, whatever fields it has."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dprep.files import durable

Document = dict[str, Any]
# What reading a damaged record can raise. It is left as it is, for the station to mend or name.
DAMAGE = ValueError, LookupError, TypeError, AttributeError


def read(path: Path) -> Document | None:
    """None if it is gone or damaged."""
    with suppress(FileNotFoundError, IsADirectoryError, NotADirectoryError, ValueError):
        document = json.loads(path.read_bytes())
        return document if isinstance(document, dict) else None
    return None


def under(folder: Path) -> Iterator[tuple[Path, Document]]:
    for path in sorted(folder.rglob("[!.]*")):
        if document := read(path):
            yield path, document


def upgrade_each(folder: Path, upgraded: Callable[[Document], Document]) -> None:
    for path, old in under(folder):
        with suppress(*DAMAGE):
            if (new := upgraded(old)) != old:
                durable.write(path, json.dumps(new, separators=(",", ":")).encode())
