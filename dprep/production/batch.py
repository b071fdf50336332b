"""`dprep process`: the production rules on a set of files, with every wait already over."""

import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from dprep import durable, segments
from dprep.archive import orders, products
from dprep.archive.deliveries import Delivery, Origin
from dprep.errors import DprepError, Status, blaming, printable
from dprep.formats import construction, delivery
from dprep.formats.construction import ConstructionRecord
from dprep.formats.delivery import Form
from dprep.formats.tle import Tle, anchor_from
from dprep.orbit.numbering import Anchor
from dprep.planning.catalogue import MemoryCatalogue
from dprep.planning.planner import Hole, Planner, State, state_of
from dprep.planning.rules import Recipe
from dprep.production import allocator, datasets, parallel
from dprep.production.inputs import RawInputs
from dprep.production.job import Runner
from dprep.production.parallel import Mapper
from dprep.production.survey import survey
from dprep.settings.station import Settings
from dprep.stored import sha256
from dprep.terra import Pge, Stream

Progress = Callable[[str, int, int], None]
_PRIVATE = ".dprep"
_NO_ORBIT_NUMBER = "DPREP_E_INVALID_ORBNUM: no orbit number; give --initial-orbit or --tle"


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
        if self.rejected or states & {State.FAILED, State.HALTED}:
            return Status.FATAL
        return Status.REPLACE if self.holes or State.NEEDS_REPLACEMENT in states else Status.SUCCESS


def out_archive(out: Path) -> products.Archive:
    private = out / _PRIVATE
    return products.Archive(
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
    with _runner(out, settings, jobs) as each:
        found = []
        for result in each(_read, enumerate(files), len(files)):
            found.append(result)
            progress("Reading", len(found), len(files))
        for one in _sound_deliveries(files, found, report, settings):
            catalogue.add(one)
        del found
        _anchor(catalogue, initial, tles, settings, report)
        planner = Planner(catalogue, settings, math.inf)
        changed = planner.recount_all(catalogue.received[Stream.EPHEMERIS])
        counts = (catalogue.entry(segment).count for segment in changed)
        report.notes += [count.warning for count in counts if count and count.warning]
        _produce_all(planner, catalogue, each, report, progress)
    report.rows.sort(key=lambda row: (row.segment, list(Stream).index(row.stream)))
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


_shop: Runner  # set before any worker is forked


@contextmanager
def _runner(out: Path, settings: Settings, jobs: int) -> Iterator[Mapper]:
    """Hold the output folder, and yield a `map` that runs on `jobs` processes."""
    global _shop
    allocator.keep_freed_memory()
    private = out / _PRIVATE
    _shop = Runner(RawInputs(Path(), private / "cache", settings), out_archive(out), settings)
    with durable.locked(private / "lock", "another run is writing here"):
        for staging in _shop.archive.staging_folders():
            products.clear(_shop.archive.take_over(products.segment_of(staging), [staging]))
        try:
            with parallel.mapper(jobs) as each:
                yield each
        finally:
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
    _shop.inputs.split(content, origin)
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


def _produce_all(
    planner: Planner, catalogue: MemoryCatalogue, each: Mapper, report: Report, progress: Progress
) -> None:
    """Plan as the workers take, and keep of each product only its row, so memory stays flat."""
    inertial = {
        segment
        for segment in catalogue.received[Stream.FDD_ATTITUDE]
        if (source := planner.source(Stream.FDD_ATTITUDE, segment)) and source.is_inertial
    }

    def planned(segments: list[int], late: bool) -> Iterator[list[Recipe]]:
        for segment in segments:
            recipes = []
            for stream in Stream:
                if late != (stream is Stream.FDD_ATTITUDE and segment in inertial):
                    continue
                if hole := planner.hole_before(stream, segment):
                    report.holes.append(hole)
                if isinstance(decision := planner.decision(stream, segment), Recipe):
                    recipes.append(decision)
                elif decision:
                    report.rows.append(Row(segment, stream, State.HALTED, _NO_ORBIT_NUMBER))
            yield recipes

    def run(stage: str, segments: list[int], late: bool) -> None:
        for done, rows in enumerate(each(_produce, planned(segments, late), len(segments)), 1):
            report.rows += rows
            progress(stage, done, len(segments))

    run("Processing", sorted(catalogue.entries), late=False)
    # Inertial attitude needs ephemeris products: those just made, or any already in the folder.
    for near in {segment + step for segment in inertial for step in (-1, 0, 1)}:
        slot = _shop.archive.ledger(near).slot(Stream.EPHEMERIS)
        entry = catalogue.entries.setdefault(near, catalogue.entry(near))
        entry.ledger.slots[Stream.EPHEMERIS] = slot
    run("Attitude", sorted(inertial), late=True)


def _produce(recipes: list[Recipe]) -> list[Row]:
    """Run one segment's recipes."""
    store, rows = _shop.archive, []
    for pge in dict.fromkeys(recipe.pge for recipe in recipes):
        own, segment = [one for one in recipes if one.pge is pge], recipes[0].segment
        staging = store.new_staging(segment, pge)
        ledger = _shop.stage(store.ledger(segment), own, staging).ledger
        store.commit(ledger, staging)
        store.settle(ledger, [staging])
        products.clear([staging])
        for recipe in own:
            slot = ledger.slot(recipe.stream)
            made = None if slot.error else slot.current
            detail, orbits = (made.summary.verdict, made.orbits) if made else (slot.error, ())
            state = state_of(recipe, slot) or State.FAILED
            rows.append(Row(segment, recipe.stream, state, detail, orbits))
    return rows
