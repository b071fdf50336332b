"""Files and folders to be read, whether on this machine or at a URL that `fsspec` knows."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Lock
from typing import Any
from urllib.parse import unquote

from dprep import extras
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable
from dprep.files.stored import sha256

URL = re.compile(r"[A-Za-z][\w+.-]+://")
_DEEPEST = 8  # folders; a web server's links may go round


class _Store:
    """One remote file system. It lists each folder once, and keeps a copy of what it fetches."""

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        fsspec = extras.load("fsspec")
        with _explained(url):
            self.system, _ = fsspec.url_to_fs(url, skip_instance_cache=True, **options)
        self.copies = TemporaryDirectory(prefix="dprep-")
        self.lock = Lock()
        self.entries = cache(self._entries)

    def _entries(self, url: str) -> dict[str, bool]:
        """Whether each is a folder, by its name. Empty unless `url` is a folder."""
        found = {}
        with _explained(url), suppress(FileNotFoundError, NotADirectoryError):
            own = self.system._strip_protocol(url).rstrip("/")
            for entry in self.system.ls(f"{url}/", detail=True):
                folder, _, name = entry["name"].rstrip("/").rpartition("/")
                if folder == own and not name.startswith((".", "?")):
                    found[name] = entry["type"] == "directory"
        return dict(sorted(found.items()))


@dataclass(frozen=True)
class Remote:
    url: str
    store: _Store = field(repr=False)

    @property
    def name(self) -> str:
        return os.path.basename(unquote(str(self)))

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.name)[1]

    def __truediv__(self, name: object) -> "Remote":
        return Remote(f"{self.url}/{name}", self.store)

    def __str__(self) -> str:
        """Without its query, which may be a signature."""
        return self.url.partition("?")[0]


Place = Path | Remote


def place_of(given: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Place:
    if isinstance(given, str) and URL.match(given):
        return Remote(given.rstrip("/"), _Store(given, options or {}))
    return Path(given)


def names_in(folder: Place) -> list[str]:
    """Those that are not hidden, in order. None if it is no folder."""
    if isinstance(folder, Path):
        return durable.visible(folder)
    return [] if "?" in folder.url else list(folder.store.entries(folder.url))


def is_folder(place: Place) -> bool:
    return place.is_dir() if isinstance(place, Path) else bool(names_in(place))


def walk(top: Place) -> Iterator[tuple[Place, list[str], list[str]]]:
    """As `os.walk`."""
    if isinstance(top, Path):
        return ((Path(folder), inner, names) for folder, inner, names in os.walk(top))
    return _walk(top, _DEEPEST)


def _walk(top: Remote, depth: int) -> Iterator[tuple[Place, list[str], list[str]]]:
    entries = top.store.entries(top.url)
    inner = [name for name, is_one in entries.items() if is_one]
    yield top, inner, [name for name, is_one in entries.items() if not is_one]
    for name in inner if depth else ():
        yield from _walk(top / name, depth - 1)


def head_of(place: Place, size: int) -> bytes:
    """Empty unless it is a regular file."""
    if isinstance(place, Remote):
        with _explained(place.url):
            return bytes(place.store.system.cat_file(place.url, 0, size)[:size])
    if not place.is_file():
        return b""
    with place.open("rb") as file:
        return file.read(size)


def local(place: Place, *, beside: str = "") -> Path:
    """The file itself, or a copy under its own name. `beside` is the suffix of a companion."""
    if isinstance(place, Path):
        return place
    store = place.store
    copy = Path(store.copies.name, sha256(place.url.encode())[:16], place.name or "file")
    with store.lock:
        _fetch(store, place.url, copy)
        if beside:
            with suppress(DprepError):
                _fetch(store, f"{place}{beside}", Path(f"{copy}{beside}"))
    return copy


@contextmanager
def naming(place: Place) -> Iterator[None]:
    """An error about a copy names the original."""
    try:
        yield
    except DprepError as error:
        file = str(place) if isinstance(place, Remote) else error.file
        raise DprepError(error.code, error.cause, file) from None


def _fetch(store: _Store, url: str, copy: Path) -> None:
    if not copy.exists():
        with _explained(url), durable.replacing(copy, syncs=False) as temporary:
            store.system.get_file(url, str(temporary))


@contextmanager
def _explained(url: str) -> Iterator[None]:
    """Each kind of file system has errors of its own, and some quote the whole URL."""
    try:
        yield
    except Exception as error:
        cause = "No such file or folder" if isinstance(error, FileNotFoundError) else str(error)
        cause = re.sub(r"\?\S*", "", cause)[:300] or type(error).__name__
        raise DprepError(Code.E_FILE_ACCESS, cause, url.partition("?")[0]) from None
