"""Seeing what is in the drop folder. No file event means "complete", so each only starts a scan."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from watchdog import events
from watchdog.events import FileSystemEvent, FileSystemEventHandler
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

from dprep.errors import printable
from workers.log import log

_TEMPORARY = (
    *(".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".incomplete"),
    *(".upload", ".uploading", ".swp", "~", "lost+found"),
)


# Not opening and closing, which our own reading would set off.
_CHANGES: list[type[FileSystemEvent]] = [
    *(events.FileCreatedEvent, events.FileModifiedEvent, events.FileMovedEvent),
    *(events.DirCreatedEvent, events.DirMovedEvent, events.DirDeletedEvent),
]


class Signature(NamedTuple):
    """Changes whenever the file does."""

    size: int
    modified_ns: int
    changed_ns: int
    inode: int
    regular: bool

    @classmethod
    def of(cls, status: os.stat_result) -> "Signature":
        regular = stat.S_ISREG(status.st_mode)
        return cls(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino, regular)


@dataclass
class Scan:
    """Everything but dot files and temporaries. No symbolic link is followed."""

    files: dict[str, Signature] = field(default_factory=dict)
    folders: dict[str, bool] = field(default_factory=dict)  # whether each is empty
    faults: list[str] = field(default_factory=list)


def scan(inbox: Path) -> Scan:
    found = Scan()
    to_read = [str(inbox)]
    while to_read:
        folder = to_read.pop()
        try:
            entries = _lasting_entries(folder)
            to_read += [one.path for one in entries if one.is_dir(follow_symlinks=False)]
            found.files.update(_signatures(entries))
            found.folders[folder] = not entries
        except FileNotFoundError:
            pass
        except OSError as error:
            found.folders[folder] = False
            found.faults.append(printable(f"Cannot read {folder}: {error.strerror}"))
    return found


def _lasting_entries(folder: str) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        return [
            one
            for one in entries
            if not (one.name.startswith(".") or one.name.lower().endswith(_TEMPORARY))
        ]


def _signatures(entries: list[os.DirEntry[str]]) -> Iterator[tuple[str, Signature]]:
    """Of those that are no folder, and are still there."""
    for entry in entries:
        if not entry.is_dir(follow_symlinks=False):
            with suppress(FileNotFoundError):
                yield entry.path, Signature.of(entry.stat(follow_symlinks=False))


def id_of(inbox: Path, path: str) -> str:
    """A file's place in the inbox as plain ASCII, whatever bytes its name has."""
    return quote(os.fsencode(path[len(str(inbox)) + 1 :]))


def path_of(inbox: Path, id: str) -> Path:
    return inbox / os.fsdecode(unquote_to_bytes(id))


class Changes(FileSystemEventHandler):
    """Sets `seen` on any change under a folder, where the file system reports changes."""

    def __init__(self, folder: Path) -> None:
        self.seen = Event()
        self._folder = folder
        self._inode = 0
        self._broken = False
        self._observer: BaseObserver | None = None

    def on_any_event(self, event: FileSystemEvent) -> None:
        self.seen.set()

    def keep_watching(self) -> None:
        """Start the watch, and start it again if the folder has been made anew."""
        inode = self._folder.stat().st_ino
        running = self._observer and all(one.is_alive() for one in self._observer.emitters)
        if inode == self._inode and (running or self._broken):
            return
        self.close()
        self._inode = inode
        self._broken = False
        observer = Observer()
        try:
            observer.schedule(self, str(self._folder), recursive=True, event_filter=_CHANGES)
            observer.start()
            self._observer = observer
        except OSError as error:
            self._broken = True
            log.warning("No file events (%s); the inbox is scanned on the timer alone", error)

    def close(self) -> None:
        if self._observer:
            self._observer.stop()
            self._observer = None
