"""`dprep process`: the production rules on a set of files, with every wait already over."""

import math
import multiprocessing
import os
import shutil
import signal
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from dprep import durable, segments
from dprep.errors import DprepError, Status, blaming, printable
from dprep.formats import construction, delivery
from dprep.formats.construction import ConstructionRecord
from dprep.formats.delivery import Form
from dprep.formats.tle import Tle, anchor_from
from dprep.orbit.numbering import Anchor
from dprep.production import allocator, archive, datasets, orders
from dprep.production.catalogue import MemoryCatalogue
from dprep.production.job import Workshop
from dprep.production.ledger import Ledger
from dprep.production.planner import Hole, Planner, State, state_of
from dprep.production.rules import Recipe
from dprep.production.shelf import Shelf
from dprep.production.survey import Delivery, Origin, sha256, survey
from dprep.settings.station import Settings
from dprep.terra import Pge, Stream

Progress = Callable[[str, int, int], None]
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
_PRIVATE = ".dprep"


@dataclass(frozen=True, slots=True)
class Row:
    segment: int
    stream: Stream
    state: State
    detail: str
    orbits: tuple[int, ...] = ()


@dataclass
class Report:
    rows: list[Row] = field(default_factory=list)
    rejected: list[DprepError] = field(default_factory=list)
    holes: list[Hole] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def status(self) -> Status:
        states = {row.state for row in self.rows}
        if self.rejected or states & {State.FAILED, State.HALTED, State.WAITING}:
            return Status.FATAL
        return Status.REPLACE if self.holes or State.NEEDS_REPLACEMENT in states else Status.SUCCESS


def out_archive(out: Path) -> archive.Archive:
    private = out / _PRIVATE
    return archive.Archive(
        out, out / "superseded", out / "logs", private / "ledgers", private / "work"
    )


def process(
    paths: Sequence[Path],
    out: Path,
    settings: Settings,
    initial: Sequence[Anchor | int] = (),
    tles: Sequence[Tle] = (),
    jobs: int = 1,
    progress: Progress = lambda stage, done, total: None,
) -> Report:
    report, catalogue = Report(), MemoryCatalogue()
    files = [file for path in paths for file in _files(path, out)]
    if not files:
        raise DprepError("DPREP_E_FILE_ACCESS", "no files to process", str(paths[0]))
    with _workshop(out, settings, jobs) as each:
        found = []
        for result in each(_read, list(enumerate(files))):
            found.append(result)
            progress("Reading", len(found), len(files))
        for one in _sound_deliveries(files, found, report, settings):
            catalogue.add(one)
        _anchor(catalogue, initial, tles, settings, report)
        planner = Planner(catalogue, settings, math.inf)
        changed = planner.recount_all(catalogue.received[Stream.EPHEMERIS])
        counts = (catalogue.entry(segment).count for segment in changed)
        report.notes += [count.warning for count in counts if count and count.warning]
        _borrow_ephemeris(catalogue, planner)
        # Inertial attitude comes due only once the ephemeris is made.
        for stage in ("Processing", "Attitude"):
            work = [recipes for s in sorted(catalogue.entries) if (recipes := planner.due(s))]
            for done, ledger in enumerate(each(_produce, work), 1):
                slots = catalogue.entries[ledger.segment].ledger.slots
                slots.update(ledger.slots)
                progress(stage, done, len(work))
    for segment in sorted(catalogue.entries):
        for stream in Stream:
            _report_on(planner, stream, segment, report)
    if not (report.rows or report.rejected):
        report.notes.append("DPREP_W_NO_OUTPUT_GEN: the settings ask for no product")
    return report


def _files(path: Path, out: Path) -> Iterator[Path]:
    if not path.is_dir():
        if path.suffix.upper() != ".XFR":
            yield path
        return
    for name in sorted(os.listdir(path)):
        inner = path / name
        if not name.startswith(".") and inner.resolve() != out.resolve():
            yield from () if inner.is_symlink() and inner.is_dir() else _files(inner, out)


_shop: Workshop  # set before any worker is forked


@contextmanager
def _workshop(out: Path, settings: Settings, jobs: int) -> Iterator[Mapper]:
    """Hold the output folder, and yield a `map` that runs on `jobs` processes."""
    global _shop
    allocator.keep_freed_memory()
    private = out / _PRIVATE
    _shop = Workshop(Shelf(Path(), private / "cache", settings), out_archive(out), settings)
    with durable.locked(private / "lock", "another run is writing here"):
        for bench in _shop.archive.benches():
            archive.clear(_shop.archive.take_over(archive.segment_of(bench), [bench]))
        pool = None
        if jobs > 1:
            ignore_interrupt = (signal.SIGINT, signal.SIG_IGN)
            fork = multiprocessing.get_context("fork")
            pool = ProcessPoolExecutor(jobs, fork, signal.signal, ignore_interrupt)

        def each(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterable[Any]:
            # Runs of neighbours go to one process, which then decodes each input once.
            chunk = max(1, min(16, len(items) // (4 * jobs)))
            return pool.map(function, items, chunksize=chunk) if pool else map(function, items)

        try:
            yield each
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)
            shutil.rmtree(private / "cache", ignore_errors=True)


def _read(item: tuple[int, Path]) -> Delivery | ConstructionRecord | DprepError:
    rank, path = item
    settings = _shop.settings
    try:
        with blaming(path):
            if path.exists() and not path.is_file():
                raise DprepError("DPREP_E_FILE_ACCESS", "not a regular file")
            with path.open("rb") as file:
                data = delivery.read_limited(file, settings)
            form = delivery.identify(data, settings)
            if form is Form.CONSTRUCTION:
                return construction.decode_terra(data)
            content = delivery.decode(data, form, settings)
    except DprepError as error:
        return error
    origin = Origin(printable(path.name), str(path), sha256(data), (0.0, rank, ""), 0.0)
    _shop.shelf.split(content, origin)
    return survey(content, origin, len(data), settings)


def _sound_deliveries(
    files: list[Path],
    found: list[Delivery | ConstructionRecord | DprepError],
    report: Report,
    settings: Settings,
) -> Iterable[Delivery]:
    """Each distinct delivery that has passed its own checks and its construction record's."""
    report.rejected += [one for one in found if isinstance(one, DprepError)]
    deliveries = [one for one in found if isinstance(one, Delivery)]
    known = {
        (Path(one.origin.path).parent, key): one
        for one in deliveries
        if one.pieces[0].pge is Pge.EDOS
        for key in datasets.keys(one)
    }
    anywhere = {key: one for (_, key), one in known.items()}
    refused: set[str] = set()
    for path, record in zip(files, found, strict=True):
        if isinstance(record, ConstructionRecord):

            def find(key: str, folder: Path = path.parent) -> Delivery | None:
                return known.get((folder, key)) or anywhere.get(key)

            members = datasets.members(record, path.name, find)
            try:
                with blaming(path):
                    datasets.check(record, members, settings.edos.clock_epsilon_seconds)
            except DprepError as error:
                report.rejected.append(error)
                refused.update(one.origin.path for one in members if one)
    sound = (one for one in reversed(deliveries) if one.origin.path not in refused)
    return {one.origin.sha256: one for one in sound}.values()


def _anchor(
    catalogue: MemoryCatalogue,
    initial: Sequence[Anchor | int],
    tles: Sequence[Tle],
    settings: Settings,
    report: Report,
) -> None:
    received = catalogue.received[Stream.EPHEMERIS]
    if not received:
        return
    start = segments.start(received[0])
    anchors = [Anchor(one, start) if isinstance(one, int) else one for one in initial]
    if tles and anchors:
        report.notes.append("The TLE is not used: --initial-orbit wins over it")
    elif tles:
        anchors = [anchor_from(tles, received, settings.station.reach)]
        report.notes.append(f"From the TLE: orbit {anchors[0]}")
    catalogue.orders += [orders.anchoring(anchor, 0.0) for anchor in anchors]


def _borrow_ephemeris(catalogue: MemoryCatalogue, planner: Planner) -> None:
    """An AEM given without raw ephemeris uses the products already in the output folder."""
    for segment in catalogue.received[Stream.FDD_ATTITUDE]:
        source = planner.source(Stream.FDD_ATTITUDE, segment)
        for near in range(segment - 1, segment + 2) if source and source.is_inertial else ():
            if not planner.source(Stream.EPHEMERIS, near):
                slot = _shop.archive.ledger(near).slot(Stream.EPHEMERIS)
                entry = catalogue.entries.setdefault(near, catalogue.entry(near))
                entry.ledger.slots[Stream.EPHEMERIS] = slot


def _produce(recipes: list[Recipe]) -> Ledger:
    """Run one segment's recipes. Returns the slots that they touched, cut down for the report."""
    store, segment = _shop.archive, recipes[0].segment
    ledger = store.ledger(segment)
    for pge, group in groupby(sorted(recipes, key=lambda r: r.pge), lambda r: r.pge):
        bench = store.new_bench(segment, pge)
        ledger = _shop.stage(ledger, list(group), bench).ledger
        store.commit(ledger, bench)
        store.settle(ledger, [bench])
        archive.clear([bench])
    slots = {}
    for recipe in recipes:
        slot = ledger.slot(recipe.stream)
        brief = slot.current and replace(slot.current, files={slot.current.name: ""}, urs=())
        slots[recipe.stream] = replace(slot, current=brief, superseded=())
    return Ledger(segment, slots=slots)


def _report_on(planner: Planner, stream: Stream, segment: int, report: Report) -> None:
    if hole := planner.hole_before(stream, segment):
        report.holes.append(hole)
    slot = planner.catalogue.entry(segment).ledger.slot(stream)
    decision = planner.decision(stream, segment)
    state = state_of(decision, slot) if decision else None
    if state in (State.HALTED, State.WAITING):
        detail = "DPREP_E_INVALID_ORBNUM: no orbit number; give --initial-orbit or --tle"
        report.rows.append(Row(segment, stream, State.HALTED, detail))
    elif state is State.FAILED:
        report.rows.append(Row(segment, stream, state, slot.error))
    elif state and slot.current:
        detail = slot.current.summary.verdict
        report.rows.append(Row(segment, stream, state, detail, slot.current.orbits))
