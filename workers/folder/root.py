"""A station's folder: its format version, its spacecraft, and the counter that orders events."""

import os
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from dprep.archive.products import Archive
from dprep.errors import BAD_SETTING, DprepError
from dprep.files import durable, stored
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft

FORMAT = 1
_VITAL = ("state", "raw", "archive")  # with one of these gone, all that it held would seem lost
_FOLDERS = (*_VITAL, "inbox", "superseded", "rejected", "failed", "outbox", "replies", "logs")
_TICK = 1e-5


@dataclass(frozen=True)
class _Marker:
    format: int
    id: str  # sets this station's Redis keys and Message-IDs apart from another's
    spacecraft: str = known.DEFAULT  # unless `spacecraft.toml` is there


def spacecraft_of(path: Path, choice: str | None) -> Spacecraft:
    """That which a folder is for. `choice` decides for a new one, and must agree with an old."""
    marker = stored.load(_Marker, path / "format.json")
    if marker is None:
        return known.chosen(choice)
    own = path / "spacecraft.toml"
    remembered = known.read(own) if own.exists() else known.built_in(marker.spacecraft)
    if not choice:
        return remembered
    if not (given := known.chosen(choice)).is_same(remembered):
        cause = (
            f"this station is for {remembered.name} ({remembered.toolkit_id}), not for "
            f"{given.name} ({given.toolkit_id}) as described; give each spacecraft its own folder"
        )
        raise DprepError(BAD_SETTING, cause, str(path))
    return given


class Root:
    def __init__(self, path: Path) -> None:
        self.path = path = path.absolute()
        marker = stored.load(_Marker, path / "format.json")
        if marker is None:
            cause = "not a station's folder; `dprep serve` makes one"
            raise DprepError("DPREP_E_FILE_ACCESS", cause, str(path))
        if marker.format != FORMAT:
            cause = (
                f"the folder has format {marker.format} and this DPREP reads {FORMAT}; upgrade it"
            )
            raise DprepError("DPREP_E_FILE_ACCESS", cause, str(path / "format.json"))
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
            path / "archive",
            path / "superseded",
            path / "logs",
            self.state / "ledgers",
            path / "work",
        )
        durable.never_make(*(path / name for name in _FOLDERS))

    @classmethod
    def create(cls, path: Path, spacecraft: str | None = None) -> Self:
        """Or open it, if it is there."""
        if not cls.exists(path):
            # A folder that two hosts make at once can be lost.
            with durable.file_lock(path / ".making.lock"):
                cls._make(path, spacecraft)
        root = cls(path)
        # An earlier release made `state` only when it first had something to put there.
        unused = not durable.visible(root.raw) and durable.exists(root.raw)
        may_be_made = [name for name in _FOLDERS if unused or name not in _VITAL]
        for name in may_be_made:
            with suppress(OSError):  # health will name it
                (path / name).mkdir()
                durable.give_to_owner(path / name)
        return root

    @staticmethod
    def _make(path: Path, spacecraft: str | None) -> None:
        for folder in _FOLDERS:
            with suppress(FileExistsError):
                (path / folder).mkdir()
                durable.give_to_owner(path / folder)
        name = (spacecraft or known.DEFAULT).lower()
        if spacecraft and name not in known.NAMES:
            durable.write(
                path / "spacecraft.toml", Path(spacecraft).read_bytes(), keep_existing=True
            )
        marker = _Marker(FORMAT, secrets.token_hex(6), name if name in known.NAMES else "")
        stored.save(path / "format.json", marker, keep_existing=True)

    @staticmethod
    def exists(path: Path) -> bool:
        return durable.exists(path / "format.json")

    def gone(self) -> list[Path]:
        """The top folders that have vanished."""
        return [self.path / name for name in _FOLDERS if not durable.exists(self.path / name)]

    def check(self) -> None:
        """Before anything is concluded from what the folder holds."""
        for name in _VITAL:
            if not durable.exists(f"{self.path}/{name}"):
                raise durable.gone(self.path / name)

    def take_new_id(self) -> None:
        marker = stored.load(_Marker, self.path / "format.json")
        assert marker, "a Root is opened only where there is one"
        stored.save(self.path / "format.json", replace(marker, id=secrets.token_hex(6)))

    def keep_description(self, choice: str) -> None:
        """Remember a newer description of the station's own spacecraft."""
        if known.chosen(choice) != spacecraft_of(self.path, None):
            durable.write(self.path / "spacecraft.toml", known.file_of(choice).read_bytes())

    def next_ordinal(self, above: float = 0.0) -> float:
        """A number higher than any given before, for a delivery or an order. It is Unix time
        while the clock goes forward, so that it compares with what earlier releases stored."""
        with durable.file_lock(self.state / ".counter.lock"):
            # Written in place: a file that is replaced goes stale on the other hosts.
            path = self.state / "counter"
            if not os.access(path, os.R_OK | os.W_OK) and durable.exists(path):
                durable.write(path, path.read_bytes())  # another user's, from an earlier release
            with open(durable.lock_descriptor(path), "r+b", buffering=0) as file:
                with suppress(ValueError):
                    above = max(above, float(file.read(64)))
                ordinal = max(time.time(), above + _TICK)
                os.pwrite(file.fileno(), f"{ordinal!r:<32}".encode(), 0)
                os.fsync(file.fileno())
        return ordinal
