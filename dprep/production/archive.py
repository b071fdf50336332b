"""The archive on disk, and how a new version takes its place whole.

Files are written to a bench, a private folder. One rename then moves the segment's new ledger
off the bench, and that is the commit. `settle` makes the archive agree with the ledger; it can
be repeated by anyone, so a crash at any point is finished or undone by the next run.
"""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dprep import durable, segments, stored
from dprep.production.ledger import Ledger

_ABANDONED = ".abandoned"
_BENCH = re.compile(r"(-?\d+)_[^_]+_[0-9a-f]{12}")


@dataclass(frozen=True)
class Archive:
    products: Path
    superseded: Path
    logs: Path
    ledgers: Path
    work: Path

    def product_path(self, segment: int, name: str, *, superseded: bool = False) -> Path:
        top = self.superseded if superseded else self.products
        return top / f"{name.partition('.')[0]}/{segments.folder(segment)}/{name}"

    def find(self, segment: int, name: str) -> Path | None:
        """Where a product's file is now."""
        paths = (self.product_path(segment, name, superseded=old) for old in (False, True))
        return next((path for path in paths if path.exists()), None)

    def log_path(self, segment: int, name: str) -> Path:
        return self.logs / f"{segments.folder(segment)}/{name}"

    def ledger_path(self, segment: int) -> Path:
        return self.ledgers / f"{segments.folder(segment)}/{segments.stamp(segment)}.json"

    def ledger(self, segment: int) -> Ledger:
        return stored.load(Ledger, self.ledger_path(segment)) or Ledger(segment)

    def all_ledgers(self) -> Iterator[Ledger]:
        """In time order."""
        for year in durable.visible(self.ledgers):
            for day in durable.visible(self.ledgers / year):
                yield from stored.load_all(Ledger, self.ledgers / year / day)

    def benches(self, segment: int | None = None) -> list[Path]:
        named = filter(None, map(_BENCH.match, durable.visible(self.work)))
        return [self.work / one.string for one in named if segment in (None, int(one[1]))]

    def new_bench(self, segment: int, task: str) -> Path:
        bench = self.work / f"{segment}_{task}_{secrets.token_hex(6)}"
        bench.mkdir(parents=True)
        return bench

    def take_over(self, segment: int, benches: list[Path]) -> list[Path]:
        """Rename the benches of earlier runs, so that one that is still alive can publish
        nothing, and finish what any of them had committed."""
        taken = [bench.with_suffix(_ABANDONED) for bench in benches]
        for old, new in zip(benches, taken, strict=True):
            durable.move(old, new)
        if taken:
            self.settle(self.ledger(segment), taken)
        return taken

    def commit(self, ledger: Ledger, bench: Path) -> None:
        staged, target = bench / "ledger", self.ledger_path(ledger.segment)
        durable.write_behind(staged, stored.dumps(ledger))
        for name in os.listdir(bench):
            if not name.endswith(".log"):  # a power cut may cost a log, but never a product
                durable.sync(f"{bench}/{name}")
        if not durable.move(staged, target):
            raise FileNotFoundError(f"{bench} was taken over by another worker")
        durable.sync(target.parent)

    def settle(self, ledger: Ledger, benches: list[Path]) -> None:
        """New files move in before old ones move out, and each `.met` before its granule."""
        segment = ledger.segment
        for slot in ledger.slots.values():
            for bench in benches:
                if slot.log:
                    durable.move(bench / slot.log, self.log_path(segment, slot.log))
                for name in reversed(slot.current.files if slot.current else {}):
                    durable.move(bench / name, self.product_path(segment, name))
            for name in slot.superseded[-1].files if slot.superseded else ():
                old = self.product_path(segment, name, superseded=True)
                durable.move(self.product_path(segment, name), old)


def segment_of(bench: Path) -> int:
    return int(bench.name.partition("_")[0])


def task_of(bench: Path) -> str:
    return bench.name.split("_")[1]


def clear(benches: list[Path]) -> None:
    for bench in benches:
        try:
            os.rmdir(bench)
        except OSError:
            shutil.rmtree(bench, ignore_errors=True)
