"""The archive on disk, and how a new version takes its place whole.

Files are written to a private staging folder. One rename then moves the segment's new ledger
out of it, and that is the commit. `settle` makes the archive agree with the ledger; it can
be repeated by anyone, so a crash at any point is finished or undone by the next run.
"""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dprep import segments
from dprep.archive.ledger import Ledger, Version
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.files.stored import Damaged

_ABANDONED = ".abandoned"
_STAGING = re.compile(r"(-?\d+)_[^_]+_[0-9a-f]{12}")


@dataclass(frozen=True)
class Archive:
    products: Path
    superseded: Path
    logs: Path
    ledgers: Path
    work: Path

    def product_path(self, segment: int, name: str, *, superseded: bool = False) -> Path:
        return Path(self._place(segment, name, superseded))

    def _place(self, segment: int, name: str, superseded: bool = False) -> str:
        """As text, which costs a tenth of a `Path`."""
        top = self.superseded if superseded else self.products
        return f"{top}/{name.partition('.')[0]}/{segments.folder(segment)}/{name}"

    def find(self, segment: int, name: str) -> Path | None:
        """Where a product's file is now."""
        places = (self._place(segment, name, old) for old in (False, True))
        return next((Path(place) for place in places if os.path.exists(place)), None)

    def lost(self, segment: int, version: Version) -> list[str]:
        """The files of a current product that are not in the archive, nor on their way."""

        def absent() -> list[str]:
            return [n for n in version.files if not os.path.exists(self._place(segment, n))]

        if not absent() or self.staging_folders(segment):
            return []
        names, ledger = absent(), stored.load_sound(Ledger, self.ledger_path(segment))
        slots = ledger.slots.values() if ledger else ()
        return [] if any(version in slot.superseded for slot in slots) else names

    def log_path(self, segment: int, name: str) -> Path:
        return self.logs / f"{segments.folder(segment)}/{name}"

    def ledger_path(self, segment: int) -> Path:
        return Path(self._ledger_place(segment))

    def _ledger_place(self, segment: int) -> str:
        return f"{self.ledgers}/{segments.folder(segment)}/{segments.stamp(segment)}.json"

    def ledger(self, segment: int) -> Ledger:
        return stored.load(Ledger, self._ledger_place(segment)) or Ledger(segment)

    def recorded(self) -> Iterator[int]:
        """Those that have a ledger, in time order."""
        for year in durable.visible(self.ledgers):
            for day in durable.visible(self.ledgers / year):
                for name in durable.visible(self.ledgers / year / day):
                    with suppress(DprepError):
                        yield segments.from_stamp(name)

    def staging_folders(self, segment: int | None = None) -> list[Path]:
        named = filter(None, map(_STAGING.match, durable.visible(self.work)))
        return [self.work / one.string for one in named if segment in (None, int(one[1]))]

    def new_staging(self, segment: int, task: str) -> Path:
        staging = self.work / f"{segment}_{task}_{secrets.token_hex(6)}"
        staging.mkdir(parents=True)
        return staging

    def take_over(self, segment: int, staging_folders: list[Path]) -> list[Path]:
        """Rename the folders of earlier runs, so that one that is still alive can publish
        nothing, and finish what any of them had committed."""
        taken = [staging.with_suffix(_ABANDONED) for staging in staging_folders]
        for old, new in zip(staging_folders, taken, strict=True):
            durable.move(old, new)
        if taken:
            with suppress(Damaged):  # the run that follows makes it again
                self.settle(self.ledger(segment), taken)
        return taken

    def commit(self, ledger: Ledger, staging: Path) -> None:
        staged, target = staging / "ledger", self.ledger_path(ledger.segment)
        durable.write_behind(staged, stored.dumps(ledger))
        for name in os.listdir(staging):
            if not name.endswith(".log"):  # a power cut may cost a log, but never a product
                durable.sync(f"{staging}/{name}")
        if not durable.move(staged, target):
            raise FileNotFoundError(f"{staging} was taken over by another worker")
        durable.sync(target.parent)

    def settle(self, ledger: Ledger, staging_folders: list[Path]) -> None:
        """New files move in before old ones move out, and each `.met` before its granule."""
        segment = ledger.segment
        for slot in ledger.slots.values():
            for staging in staging_folders:
                if slot.log:
                    durable.move(staging / slot.log, self.log_path(segment, slot.log))
                for name in reversed(slot.current.files if slot.current else {}):
                    durable.move(f"{staging}/{name}", self._place(segment, name))
            for name in slot.superseded[-1].files if slot.superseded else ():
                durable.move(self._place(segment, name), self._place(segment, name, True))


def segment_of(staging: Path) -> int:
    return int(staging.name.partition("_")[0])


def task_of(staging: Path) -> str:
    return staging.name.split("_")[1]


def clear(staging_folders: list[Path]) -> None:
    for staging in staging_folders:
        try:
            os.rmdir(staging)
        except OSError:
            shutil.rmtree(staging, ignore_errors=True)
