"""When Level 0 last came, for the alarm about a feed that has stopped."""

import os
import time
from contextlib import suppress
from pathlib import Path

from dprep.files import durable
from dprep.settings.station import Settings
from workers.folder.root import Root


class Feed:
    def __init__(self, root: Root) -> None:
        self._last = root.state / "feed/last"
        self._started = root.state / "feed/started"
        self.alarm = root.state / "feed/alarm"

    def note_start(self) -> None:
        """Only the first counts: a restart does not end a silence."""
        if not durable.exists(self._started):
            _date(self._started, time.time())

    def note_level0(self, arrived: float) -> None:
        _date(self._last, arrived)

    @property
    def last(self) -> float:
        """Unix time; 0 if none has come."""
        return _date_of(self._last)

    def silent_seconds(self) -> float:
        """Counted from the station's first start, until any has come."""
        since = self.last or _date_of(self._started)
        return max(time.time() - since, 0) if since else 0

    def is_silent(self, settings: Settings) -> bool:
        return 0 < settings.station.silence_seconds < self.silent_seconds()


def _date(path: Path, unix: float) -> None:
    if not path.exists():
        durable.write(path, b"")
    os.utime(path, (unix, unix))


def _date_of(path: Path) -> float:
    with suppress(FileNotFoundError):
        return path.stat().st_mtime
    return 0.0
