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
from functools import cached_property
from pathlib import Path

from dprep import segments, timescale
from dprep.archive.ledger import Ledger, Version
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.files.stored import Damaged
from dprep.formats.toolkit.granule import parse_name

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
        return next((Path(place) for place in places if durable.exists(place)), None)

    def unsound(self, segment: int, version: Version) -> list[str]:
        """The files of a current product that are gone, not of their size, or marked as altered.

        It reads none of them, so it is cheap enough for every look at a segment.
        """
        marked = stored.load_if_valid(list[str], f"{self.alteration_marks}/{version.name}") or []
        return [
            name
            for name, size in zip(version.files, version.sizes, strict=True)
            if name in marked or size <= 0 or size_of(self._place(segment, name)) != size
        ]

    def altered(self, segment: int, version: Version) -> list[str]:
        """The files of a current product whose checksum has changed. It reads them all."""
        return [
            name
            for name, digest in version.files.items()
            if is_altered(self._place(segment, name), digest)
        ]

    @cached_property
    def alteration_marks(self) -> Path:
        """A folder with a file for each product that was found altered, which lists the files."""
        return self.ledgers.with_name("altered")

    def nearest_product(self, esdt: str, segment: int, direction: int) -> int | None:
        """The nearest other segment with a current granule, earlier (-1) or later (+1)."""
        beyond = (
            range(segment + 1, segments.FAR) if direction > 0 else range(-segments.FAR, segment)
        )
        return next(self.segments_held(esdt, beyond, latest_first=direction < 0), None)

    def segments_held(
        self, esdt: str, within: range, *, latest_first: bool = False
    ) -> Iterator[int]:
        """Those with a current granule. A day's folder is listed only once it is reached."""
        for day in day_folders(self.products / esdt, within, latest_first=latest_first):
            names = filter(None, map(parse_name, durable.visible(day)))
            held = {name.segment for name in names if name.segment in within}
            yield from sorted(held, reverse=latest_first)

    def lost(self, segment: int, version: Version) -> list[str]:
        """The same, unless they may be on their way."""
        if not self.unsound(segment, version) or self.staging_folders(segment):
            return []
        names = self.unsound(segment, version)
        ledger = stored.load_if_valid(Ledger, self.ledger_path(segment))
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
        durable.make_folder(staging)
        return staging

    def evict(self, staging_folders: list[Path]) -> list[Path]:
        """Empty and remove the folders of earlier runs, so that one that is still alive can
        publish nothing. A rename would not do: on a network file system, another host goes on
        using a renamed folder by its handle. Returns where their files now are."""
        for old in (one for one in staging_folders if not is_abandoned(one)):
            durable.make_folder(new := abandoned(old))
            (old / "ledger").unlink(missing_ok=True)
            for name in durable.visible(old):
                durable.move(old / name, new / name)
            with suppress(FileNotFoundError):
                old.rmdir()
        return list(dict.fromkeys(map(abandoned, staging_folders)))

    def take_over(self, segment: int, staging_folders: list[Path]) -> list[Path]:
        """Evict earlier runs, and finish what any of them had committed."""
        if taken := self.evict(staging_folders):
            with suppress(Damaged):  # the run that follows makes it again
                self.settle(self.ledger(segment), taken)
        return taken

    def commit(self, ledger: Ledger, staging: Path) -> None:
        staged = staging / "ledger"
        target = self.ledger_path(ledger.segment)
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
            if slot.superseded:
                self._put_away(segment, slot.superseded[-1], has_successor=bool(slot.current))

    def _put_away(self, segment: int, version: Version, *, has_successor: bool) -> None:
        """A provisional one was never offered, and after a few passes would outweigh the rest."""
        for name in version.files:
            if version.is_provisional and has_successor:
                Path(self._place(segment, name)).unlink(missing_ok=True)
            else:
                durable.move(
                    self._place(segment, name), self._place(segment, name, superseded=True)
                )


def is_abandoned(staging: Path) -> bool:
    return staging.suffix == _ABANDONED


def abandoned(staging: Path) -> Path:
    return staging.with_suffix(_ABANDONED)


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


def day_folders(top: Path, within: range, *, latest_first: bool = False) -> Iterator[Path]:
    """The folders `top/YYYY/DDD` of the days that those segments lie in."""
    first = max(within.start, timescale.FIRST_DAY * segments.PER_DAY)
    last = min(within.stop, timescale.LAST_DAY * segments.PER_DAY) - 1
    if first > last:
        return
    first_day = segments.folder(first)
    last_day = segments.folder(last)
    for year in sorted(durable.visible(top), reverse=latest_first):
        if not first_day[:4] <= year <= last_day[:4]:
            continue
        for day in sorted(durable.visible(top / year), reverse=latest_first):
            if first_day <= f"{year}/{day}" <= last_day:
                yield top / year / day


def is_altered(path: Path | str, digest: str) -> bool:
    """False if the file is gone, or its checksum is not known."""
    try:
        with open(path, "rb") as file:
            return bool(digest) and stored.sha256_of(file) != digest
    except FileNotFoundError:
        return False


def size_of(path: Path | str) -> int:
    """-1 if the file is gone."""
    try:
        return os.lstat(path).st_size
    except (FileNotFoundError, NotADirectoryError):
        return -1
