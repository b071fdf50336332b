"""A station's folder: its format version, its spacecraft, and the counter that orders events."""

import os
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from dprep.archive.products import Archive
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable, stored, temporaries
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft

FORMAT = 2
PRIVATE = ".dprep"  # in an output folder of `process`: what a station has under ROOT
_VITAL = ("state", "raw", "archive")  # with one of these gone, all that it held would seem lost
_FOLDERS = (*_VITAL, "inbox", "superseded", "rejected", "failed", "outbox", "replies", "logs")
_TICK = 1e-5


@dataclass(frozen=True)
class Marker:
    format: int
    id: str  # sets this station's Redis keys and Message-IDs apart from another's
    spacecraft: str = ""  # unless `spacecraft.toml` is there. Empty if it is not yet known


def home_of(path: Path) -> Path:
    """Where the records of a station's ROOT, or of an output folder, are kept."""
    return path / PRIVATE if durable.exists(path / PRIVATE) else path


def remembered_choice(path: Path) -> str | None:
    """The value of `--spacecraft` for a folder of any format, if it has one."""
    own = home_of(path) / "spacecraft.toml"
    marker = stored.load_if_valid(Marker, home_of(path) / "format.json")
    return str(own) if own.exists() else (marker and marker.spacecraft) or None


def spacecraft_of(path: Path, choice: str | None, marker: Marker | None = None) -> Spacecraft:
    """That which a folder is for. `choice` decides for a new one, and must agree with an old."""
    marker = marker or stored.load(Marker, home_of(path) / "format.json")
    own = home_of(path) / "spacecraft.toml"
    if marker is None or not (marker.spacecraft or own.exists()):
        return known.chosen(choice)
    remembered = known.read(own) if own.exists() else known.built_in(marker.spacecraft)
    if not choice:
        return remembered
    if not (given := known.chosen(choice)).is_same(remembered):
        cause = (
            f"this station is for {remembered.name} ({remembered.toolkit_id}), not for "
            f"{given.name} ({given.toolkit_id}) as described; give each spacecraft its own folder"
        )
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause, str(path))
    return given


class Root:
    """A station's ROOT. An output folder of `process` is one too, with its products on top."""

    def __init__(self, path: Path, marker: Marker | None = None) -> None:
        """`marker` stands in for the folder's own, while that is being migrated."""
        self.shown = path.absolute()  # as a person names it
        self.path = path = home_of(self.shown)
        self.is_output = self.path != self.shown
        marker = marker or stored.load(Marker, path / "format.json")
        if marker is None:
            cause = "not a station's folder; `dprep serve` makes one"
            raise DprepError(Code.E_FILE_ACCESS, cause, str(path))
        if marker.format != FORMAT:
            cause = (
                f"the folder has format {marker.format} and this DPREP reads {FORMAT}; upgrade it"
            )
            raise DprepError(Code.E_FILE_ACCESS, cause, str(path / "format.json"))
        self.id = marker.id
        self.inbox = path / "inbox"
        self.raw = path / "raw"
        self.replies = path / "replies"
        self.rejected = path / "rejected"
        self.failed = path / "failed"
        self.outbox = path / "outbox"
        self.cache = path / "cache"
        self.run = path / "run"
        self.state = path / "state"
        self.receipts = self.state / "receipts"
        self.archive = Archive(
            self.shown if self.is_output else path / "archive",
            self.shown / "superseded",
            self.shown / "logs",
            self.state / "ledgers",
            path / "work",
        )
        self._folders = ("state", "raw") if self.is_output else _FOLDERS
        durable.never_make(*(path / name for name in self._folders))
        self.writing = self.run / "writing"
        temporaries.keep_notes_in(self.writing)

    @classmethod
    def create(cls, path: Path, spacecraft: str | None = None) -> Self:
        """Or open it, if it is there."""
        if not cls.exists(path):
            # A folder that two hosts make at once can be lost.
            with durable.file_lock(path / ".making.lock"):
                cls._make(path, spacecraft)
        root = cls(path)
        if root.is_output:
            cause = "it is an output folder of `dprep process`; give a station a folder of its own"
            raise DprepError(Code.E_BAD_INPUT_PARAM, cause, str(path))
        for name in set(root._folders).difference(_VITAL):
            with suppress(OSError):  # health will name it
                (path / name).mkdir()
                durable.give_to_owner(path / name)
        with suppress(OSError):
            durable.make_folder(root.writing)
        return root

    @staticmethod
    def _make(path: Path, spacecraft: str | None) -> None:
        for folder in _FOLDERS:
            with suppress(FileExistsError):
                (path / folder).mkdir()
                durable.give_to_owner(path / folder)
        name = known.built_in_name(spacecraft or known.DEFAULT)
        if spacecraft and not name:
            durable.write(
                path / "spacecraft.toml", Path(spacecraft).read_bytes(), keep_existing=True
            )
        marker = Marker(FORMAT, secrets.token_hex(6), name)
        stored.save(path / "format.json", marker, keep_existing=True)

    @staticmethod
    def exists(path: Path) -> bool:
        return durable.exists(home_of(path) / "format.json")

    def gone(self) -> list[Path]:
        """The top folders that have vanished."""
        return [self.path / name for name in self._folders if not durable.exists(self.path / name)]

    def check(self) -> None:
        """Before anything is concluded from what the folder holds."""
        for name in _VITAL:
            if name in self._folders and not durable.exists(f"{self.path}/{name}"):
                raise durable.gone(self.path / name)

    def take_new_id(self) -> None:
        marker = stored.load(Marker, self.path / "format.json")
        assert marker, "a Root is opened only where there is one"
        stored.save(self.path / "format.json", replace(marker, id=secrets.token_hex(6)))

    def keep_description(self, choice: str) -> None:
        """Remember the folder's spacecraft, or a newer description of it."""
        marker = stored.load(Marker, self.path / "format.json")
        assert marker, "a Root is opened only where there is one"
        has_one = marker.spacecraft or durable.exists(self.path / "spacecraft.toml")
        if not has_one and (name := known.built_in_name(choice)):
            stored.save(self.path / "format.json", replace(marker, spacecraft=name))
        elif not has_one or known.chosen(choice) != spacecraft_of(self.shown, None):
            durable.write(self.path / "spacecraft.toml", known.file_of(choice).read_bytes())

    def next_ordinal(self, above: float = 0.0) -> float:
        """A number higher than any given before, for a delivery or an order. It is Unix time
        while the clock goes forward."""
        with durable.file_lock(self.state / ".counter.lock"):
            # Written in place: a file that is replaced goes stale on the other hosts.
            path = self.state / "counter"
            with open(durable.lock_descriptor(path), "r+b", buffering=0) as file:
                with suppress(ValueError):
                    above = max(above, float(file.read(64)))
                ordinal = max(time.time(), above + _TICK)
                os.pwrite(file.fileno(), f"{ordinal!r:<32}".encode(), 0)
                os.fsync(file.fileno())
        return ordinal
