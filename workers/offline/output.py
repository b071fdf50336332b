"""An output folder, held by one run at a time."""

import secrets
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from dprep import segments
from dprep.archive import products
from dprep.archive.products import Archive
from dprep.archive.recovery import ledger_of
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable, stored, temporaries
from dprep.files.stored import Damaged
from dprep.orbit import iers
from dprep.production import allocator, parallel
from dprep.production.inputs import RawInputs
from dprep.production.job import Runner
from dprep.production.parallel import Mapper
from dprep.settings.station import Settings
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from workers import migration
from workers.folder.filing import Filing
from workers.folder.order_files import OrderFiles
from workers.folder.receipts import Receipts
from workers.folder.root import FORMAT, PRIVATE, Marker, Root
from workers.offline.index import DiskIndex

Progress = Callable[[str, int, int], None]  # the stage, how many are done, and of how many


@dataclass(frozen=True)
class Shared:
    """What each worker process has. It must not touch the index."""

    runner: Runner
    filing: Filing
    receipts: Receipts


@dataclass(frozen=True)
class Output:
    root: Root
    settings: Settings
    shared: Shared
    index: DiskIndex
    each: Mapper
    progress: Progress

    @property
    def orders(self) -> OrderFiles:
        return OrderFiles(self.root)


@contextmanager
def holding(
    out: Path,
    settings: Settings,
    jobs: int = 1,
    progress: Progress = lambda stage, done, total: None,
    on_wait: Callable[[], None] = lambda: None,
) -> Iterator[Output]:
    """Make or open it, once no other run has it, and finish what a killed run left."""
    if durable.exists(out / "format.json"):
        cause = "it is a station's folder; drop the files in its inbox, or name another --out"
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause, str(out))
    allocator.keep_freed_memory()
    iers.look_in(out / PRIVATE)
    migration.bring_up_to_date(out, settings)
    with ExitStack() as stack:
        lock = out / PRIVATE / "run/process.lock"
        try:
            stack.enter_context(durable.file_lock(lock, wait=False))
        except BlockingIOError:
            on_wait()
            stack.enter_context(durable.file_lock(lock))
        root = Root(out) if Root.exists(out) else _made(out, settings.craft)
        _check_spacecraft(root.archive, settings.craft)
        iers.look_in(root.path)
        iers.refresh()
        stack.callback(shutil.rmtree, root.cache, ignore_errors=True)
        receipts = Receipts(root, settings)
        runner = Runner(RawInputs(root.path, root.cache, settings), root.archive, settings)
        shared = Shared(runner, Filing(root, settings, receipts), receipts)
        each = stack.enter_context(parallel.mapper(jobs, shared))
        try:
            index = stack.enter_context(closing(DiskIndex(root, settings, receipts)))
            _finish_earlier_runs(root, shared.filing, index)
            yield Output(root, settings, shared, index, each, progress)
        except sqlite3.Error as error:
            cause = f"{error}; if it is damaged, delete it, and it is made again"
            raise DprepError(Code.E_FILE_ACCESS, cause, str(root.state / "index.sqlite")) from None


def _made(out: Path, craft: Spacecraft) -> Root:
    """Any products that are there already count as known, though their inputs are not."""
    marker = Marker(FORMAT, secrets.token_hex(6), spacecraft="")
    for name in ("state", "raw"):
        (out / PRIVATE / name).mkdir(exist_ok=True)
    root = Root(out, marker)
    archive = root.archive
    held = {at for esdt in craft.esdt.streams for at in archive.segments_held(esdt, segments.ALL)}
    for ledger in (ledger_of(archive, segment, craft) for segment in held):
        for stream, slot in ledger.slots.items():
            assert slot.current, "it was recovered from a product"
            ledger.slots[stream] = replace(slot, current=replace(slot.current, has_inputs=False))
        stored.save(archive.ledger_path(ledger.segment), ledger)
    stored.save(root.path / "format.json", marker)
    return root


def _check_spacecraft(archive: Archive, craft: Spacecraft) -> None:
    """A segment has one ledger, so another spacecraft's run would supersede what is there."""
    held: set[str] = set()
    for segment in islice(archive.recorded(), 1):
        with suppress(Damaged):
            slots = archive.ledger(segment).slots.values()
            held = {slot.current.name.partition(".")[0] for slot in slots if slot.current}
    if strange := held - craft.esdt.streams.keys():
        advice = known.advice(lambda one: strange & one.esdt.streams.keys())
        cause = f"it holds {min(strange)}, which is not a product of {craft.name}{advice}"
        raise DprepError(Code.E_UNKNOWN_SATELLITE, cause, str(archive.products))


def _finish_earlier_runs(root: Root, filing: Filing, index: DiskIndex) -> None:
    durable.make_folder(root.writing)
    temporaries.clear_abandoned(root.writing)
    for staging in root.archive.staging_folders():
        products.clear(root.archive.take_over(products.segment_of(staging), [staging]))
    interrupted = [one for one in filing.arrivals.unsettled() if not one.is_open]
    index.expect(one.sha256 for one in interrupted)
    for arrival in interrupted:
        filing.follow(arrival)
    index.catch_up()
