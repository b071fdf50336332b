"""A station's folder: its format version, its spacecraft, and the counter that orders events."""

import fcntl
import secrets
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from dprep.archive.products import Archive
from dprep.errors import BAD_SETTING, DprepError
from dprep.files import durable, stored
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft

FORMAT = 1
_FOLDERS = ("inbox", "raw", "archive", "superseded", "rejected", "failed", "outbox")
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
        self.inbox, self.raw, self.replies = path / "inbox", path / "raw", path / "replies"
        self.rejected, self.failed = path / "rejected", path / "failed"
        self.outbox, self.cache = path / "outbox", path / "cache"
        self.run, self.state = path / "run", path / "state"
        self.archive = Archive(
            path / "archive",
            path / "superseded",
            path / "logs",
            self.state / "ledgers",
            path / "work",
        )

    @classmethod
    def create(cls, path: Path, spacecraft: str | None = None) -> Self:
        """Or open it, if it is there."""
        if not (path / "format.json").exists():
            name = (spacecraft or known.DEFAULT).lower()
            if spacecraft and name not in known.NAMES:
                durable.write(path / "spacecraft.toml", Path(spacecraft).read_bytes())
            marker = _Marker(FORMAT, secrets.token_hex(6), name if name in known.NAMES else "")
            stored.save(path / "format.json", marker, keep_existing=True)
        root = cls(path)
        for name in _FOLDERS:
            (path / name).mkdir(exist_ok=True)
        return root

    def keep_description(self, choice: str) -> None:
        """Remember a newer description of the station's own spacecraft."""
        if known.chosen(choice) != spacecraft_of(self.path, None):
            durable.write(self.path / "spacecraft.toml", known.file_of(choice).read_bytes())

    def next_ordinal(self, above: float = 0.0) -> float:
        """A number higher than any given before, for a delivery or an order. It is Unix time
        while the clock goes forward, so that it compares with what earlier releases stored."""
        self.state.mkdir(exist_ok=True)
        with (self.state / ".counter.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            last = stored.load_sound(float, self.state / "counter") or 0.0
            ordinal = max(time.time(), max(last, above) + _TICK)
            stored.save(self.state / "counter", ordinal)
        return ordinal
