"""Hidden temporary files, and clearing away those that a killed writer has left.

A temporary lies beside its target, so that it gets that folder's group and rights. While it exists,
a link in one folder of notes points at it, and so nobody has to search for it.
"""

import os
import re
import secrets
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NOTE = re.compile(r"(?P<host>[0-9a-f]{8})-(?P<pid>[0-9]+)-(?P<token>[0-9a-f]{16})")
_LONGEST_WRITE_SECONDS = 3600  # by a process of another host, which cannot be asked
_NOTES: list[Path] = []


def keep_notes_in(folder: Path) -> None:
    _NOTES[:] = [folder]


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


@contextmanager
def beside(path: Path) -> Iterator[Path]:
    """Yields a path with nothing at it, and removes whatever is there afterwards."""
    token = secrets.token_hex(8)
    temporary = path.with_name(f".{token}.tmp")
    notes = [f"{folder}/{_host()}-{os.getpid()}-{token}" for folder in _NOTES]
    for note in notes:
        with suppress(OSError):  # the write itself matters more
            os.symlink(os.path.relpath(temporary, os.path.dirname(note)), note)
    try:
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)
        for note in notes:
            with suppress(OSError):
                os.unlink(note)


def clear_abandoned(notes: Path) -> None:
    """Those whose writer has died."""
    with suppress(FileNotFoundError):
        for name in os.listdir(notes):
            writer = _NOTE.fullmatch(name)
            with suppress(FileNotFoundError):
                if writer and _is_abandoned(notes / name, writer):
                    folder = os.path.normpath(notes / os.path.dirname(os.readlink(notes / name)))
                    Path(folder, f".{writer['token']}.tmp").unlink(missing_ok=True)
                    (notes / name).unlink()


def _is_abandoned(note: Path, writer: re.Match[str]) -> bool:
    if time.time() > note.lstat().st_mtime + _LONGEST_WRITE_SECONDS:
        return True
    if writer["host"] != _host():
        return False
    try:
        os.kill(int(writer["pid"]), 0)  # which sends no signal
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
