"""Files that have been cleared from the inbox, but that their sender may still have open.

A sender can pause for longer than the grace, as in a pass's drop-out, and then write on. So a file
is not deleted at once but moved aside, and comes back if it changes within `wait_seconds`.
"""

import os
import re
import shutil
import time
from pathlib import Path

from dprep.files import durable
from workers.folder.root import Root
from workers.ingest.inbox import Signature
from workers.log import log

_NAME = re.compile(r"(\d+)-(\d+)-(-?\d+)-\d+")


class Cleared:
    def __init__(self, root: Root, wait_seconds: float) -> None:
        self._inbox = root.inbox
        self._wait_seconds = wait_seconds
        # An open file can move only within its file system, and the inbox may be one by itself.
        self._tops = root.run / "cleared", root.inbox / ".cleared"

    def set_aside(self, path: Path, signature: Signature) -> None:
        """Its folder's name says when that was, and what the file was like."""
        is_apart = self._inbox.stat().st_dev != self._inbox.parent.stat().st_dev
        name = f"{time.time():.0f}-{signature.size}-{signature.modified_ns}-{signature.inode}"
        durable.move(path, self._tops[is_apart] / name / path.relative_to(self._inbox))

    def review(self) -> None:
        """Put back what has changed, and delete what has not done so in time."""
        for top in self._tops:
            for name in durable.visible(top):
                if was := _NAME.fullmatch(name):
                    self._review(top / name, *map(int, was.groups()))

    def _review(self, folder: Path, when: int, size: int, modified_ns: int) -> None:
        for inner, _, names in os.walk(folder):
            for path in (Path(inner, name) for name in names):
                now = path.lstat()
                if (now.st_size, now.st_mtime_ns) != (size, modified_ns):
                    self._put_back(path, self._inbox / path.relative_to(folder))
                    return
        if time.time() > when + 1 + self._wait_seconds:
            shutil.rmtree(folder, ignore_errors=True)

    def _put_back(self, path: Path, place: Path) -> None:
        """If a newer file has its name, that one is cleared first."""
        if not durable.exists(place) and durable.move(path, place):
            log.info("%s has been written to since it was cleared, so it comes again", place.name)
