"""`dprep process`: the production rules on a set of files, with every wait already over."""

import math
import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path

from dprep import segments
from dprep.archive import orders, products
from dprep.archive.ledger import Ledger
from dprep.archive.products import Archive
from dprep.archive.recovery import ledger_of
from dprep.errors import DprepError, Status, printable
from dprep.files import durable
from dprep.files.stored import Damaged
from dprep.formats.fdd.tle import Tle, anchor_from
from dprep.intake.steps import Refused
from dprep.orbit import iers
from dprep.orbit.numbering import Anchor
from dprep.planning.catalogue import MemoryCatalogue
from dprep.planning.planner import Hole, Planner
from dprep.planning.replacements import refusal_of
from dprep.planning.rules import Recipe
from dprep.planning.segment_state import State, state_of
from dprep.production import allocator, given_files, parallel
from dprep.production.inputs import RawInputs
from dprep.production.job import Runner, without_orphans
from dprep.production.parallel import Mapper
from dprep.settings.station import Settings
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Pge, Stream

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
    deliveries: tuple[str, ...] = ()  # short checksums of those that gave a record
    warning: str = ""
    is_past_iers_table: bool = False
    has_many_unusable: bool = False


@dataclass(frozen=True)
class _Work:
    segment: int
    recipes: list[Recipe]
    has_lost_ephemeris: bool = False  # its only ephemeris is refused, so any old product must go


@dataclass
class Report:
    rows: list[Row] = field(default_factory=list)
    rejected: list[DprepError] = field(default_factory=list)
    holes: list[Hole] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def status(self) -> Status:
        states = {row.state for row in self.rows}
        lacks_table = any(row.is_past_iers_table for row in self.rows)
        if self.rejected or lacks_table or states & {State.FAILED, State.HALTED}:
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
    *,
    initial: Sequence[Anchor | int] = (),
    tles: Sequence[Tle] = (),
    jobs: int = 1,
    progress: Progress = lambda stage, done, total: None,
) -> Report:
    iers.refresh()
    given = given_files.gather(paths, out)
    report = Report(rejected=given.faults, notes=given.notes)
    with _holding(out, settings) as runner, parallel.mapper(jobs, runner) as each:
        catalogue = _read(given, each, settings, report, progress)
        _anchor(catalogue, initial, tles, settings, report)
        planner = Planner(catalogue, settings, math.inf)
        counts = map(catalogue.count, planner.recount_all(catalogue.received[Stream.EPHEMERIS]))
        report.notes += [count.warning for count in counts if count and count.warning]
        _produce_all(runner, planner, each, report, progress)
        report.notes += _unused(planner, catalogue, report.rows)
    _answer_edos_attitude(report.rows)
    report.rows.sort(key=lambda row: (row.segment, list(Stream).index(row.stream)))
    report.notes += [f"Warning: {row.warning}" for row in report.rows if row.warning][-1:]
    if not (catalogue.segments or report.rejected):
        raise DprepError("DPREP_E_FILE_ACCESS", "no delivery is among the files", str(paths[0]))
    if not (report.rows or report.rejected):
        report.notes.append("DPREP_W_NO_OUTPUT_GEN: the settings ask for no product")
    return report


@contextmanager
def _holding(out: Path, settings: Settings) -> Iterator[Runner]:
    """Hold the output folder, and finish what a killed run left in it."""
    allocator.keep_freed_memory()
    private = out / _PRIVATE
    archive = out_archive(out)
    with durable.locked(private / "lock", "another run is writing here"):
        _check_spacecraft(archive, settings.craft)
        for staging in archive.staging_folders():
            products.clear(archive.take_over(products.segment_of(staging), [staging]))
        try:
            yield Runner(RawInputs(Path(), private / "cache", settings), archive, settings)
        finally:
            shutil.rmtree(private / "cache", ignore_errors=True)


def _check_spacecraft(archive: Archive, craft: Spacecraft) -> None:
    """A segment has one ledger, so another spacecraft's run would supersede what is there."""
    for segment in islice(archive.recorded(), 1):
        with suppress(Damaged):
            for slot in archive.ledger(segment).slots.values():
                if (
                    slot.current
                    and (esdt := slot.current.name.partition(".")[0]) not in craft.esdt.streams
                ):
                    advice = known.advice(lambda one: esdt in one.esdt.streams)
                    cause = f"it holds {esdt}, which is not a product of {craft.name}{advice}"
                    raise DprepError("DPREP_E_UNKNOWN_SATELLITE", cause, str(archive.products))


def _read(
    given: given_files.GivenFiles,
    each: Mapper,
    settings: Settings,
    report: Report,
    progress: Progress,
) -> MemoryCatalogue:
    files = given.files
    found = []
    catalogue = MemoryCatalogue()
    for at, taken in enumerate(each(given_files.take, enumerate(files), len(files))):
        if files[at] in given.metadata and isinstance(taken, Refused) and not taken.pge:
            report.notes.append(printable(f"Not used: {files[at]}, which is listed as metadata"))
        else:
            found.append(taken)
        progress("Reading", at + 1, len(files))
    deliveries, faults = given_files.sound_deliveries(found, settings.edos.clock_epsilon_seconds)
    report.rejected += faults
    for one in deliveries:
        catalogue.add(one)
        report.notes += [printable(f"Warning: {one.origin.path}: {text}") for text in one.warnings]
    return catalogue


def _anchor(
    catalogue: MemoryCatalogue,
    initial: Sequence[Anchor | int],
    tles: Sequence[Tle],
    settings: Settings,
    report: Report,
) -> None:
    received = catalogue.received[Stream.EPHEMERIS]
    if not received:
        if initial or tles:
            report.notes.append("The orbit number is not used: there is no ephemeris to number")
        return
    start = segments.start(received[0])
    anchors = [Anchor(one, start) if isinstance(one, int) else one for one in initial]
    if tles and anchors:
        report.notes.append("The TLE is not used: --initial-orbit wins over it")
    elif tles:
        anchors = [anchor_from(tles, received, settings.station.reach)]
        report.notes.append(f"From the TLE: orbit {anchors[0]}")
    catalogue.orders += [orders.anchoring(anchor) for anchor in anchors]
    standing = orders.standing_anchors(catalogue.orders)
    for order in catalogue.orders:
        if order != standing[order.first]:
            why = "a later one is for the same segment"
        elif min(abs(segment - order.first) for segment in received) > settings.station.reach:
            why = "no segment lies within station.lookback_days of it"
        else:
            continue
        report.notes.append(f"--initial-orbit {order.anchor} is not used: {why}")


def _produce_all(
    runner: Runner, planner: Planner, each: Mapper, report: Report, progress: Progress
) -> None:
    """Plan as the workers take, and keep of each product only its row, so memory stays flat."""
    catalogue = planner.catalogue
    assert isinstance(catalogue, MemoryCatalogue)
    needing_ephemeris: list[int] = []
    planned = sorted({*catalogue.segments, *planner.segments_to_fill(catalogue.segments)})

    def first_pass() -> Iterator[_Work]:
        for segment in planned:
            streams = [one for one in Stream if not planner.needs_ephemeris(one, segment)]
            if len(streams) < len(Stream):
                needing_ephemeris.append(segment)
            is_refused = _report_refusals(planner, segment, report)
            has_lost_ephemeris = is_refused and not planner.source(Stream.EPHEMERIS, segment)
            yield _Work(segment, _recipes(planner, segment, streams, report), has_lost_ephemeris)

    def second_pass() -> Iterator[_Work]:
        for segment in needing_ephemeris:
            streams = [one for one in Stream if planner.needs_ephemeris(one, segment)]
            yield _Work(segment, _recipes(planner, segment, streams, report))

    def run(stage: str, work: Iterator[_Work], count: int) -> None:
        for done, rows in enumerate(each(_produce, work, count), 1):
            report.rows += rows
            progress(stage, done, count)

    run("Processing", first_pass(), len(planned))
    # Inertial attitude needs ephemeris products: those just made, or any already in the folder.
    for near in {segment + step for segment in needing_ephemeris for step in (-1, 0, 1)}:
        slot = ledger_of(runner.archive, near, runner.settings.craft).slot(Stream.EPHEMERIS)
        catalogue.ledgers[near] = Ledger(near, slots={Stream.EPHEMERIS: slot})
    run("Attitude", second_pass(), len(needing_ephemeris))


def _recipes(planner: Planner, segment: int, streams: list[Stream], report: Report) -> list[Recipe]:
    """Any hole before the segment, and any halt, goes into the report."""
    recipes = []
    for stream in streams:
        if hole := planner.hole_before(stream, segment):
            report.holes.append(hole)
        decision = planner.decision(stream, segment)
        if isinstance(decision, Recipe):
            recipes.append(decision)
        elif decision:
            report.rows.append(Row(segment, stream, State.HALTED, _NO_ORBIT_NUMBER))
    return recipes


def _report_refusals(planner: Planner, segment: int, report: Report) -> bool:
    """True if any replacement for the segment is refused. Each file is reported once."""
    refusals = [(piece, why) for piece, why in planner.refusals(segment) if not piece.padding]
    for piece, why in refusals:
        if all(error.file != piece.origin.path for error in report.rejected):
            report.rejected.append(refusal_of(piece.origin.path, why))
    return bool(refusals)


def _unused(planner: Planner, catalogue: MemoryCatalogue, rows: list[Row]) -> list[str]:
    """A note on each delivery that has lost to others in every segment."""
    made_from = {(row.segment, row.stream): row.deliveries for row in rows if row.deliveries}
    paths: dict[str, str] = {}
    used: set[str] = set()
    for segment in catalogue.segments:
        paths |= {one.origin.short_sha256: one.origin.path for one in catalogue.pieces(segment)}
        used.update(piece.origin.short_sha256 for piece, _ in planner.refusals(segment))
        for stream in Stream:
            if source := planner.source(stream, segment):
                planned = [piece.origin.short_sha256 for piece in source.pieces]
                used.update(made_from.get((segment, stream), planned))
    unused = sorted(paths[digest] for digest in paths.keys() - used)
    return [
        printable(f"Not used: {one}, since later or fuller data covers its times") for one in unused
    ]


def _produce(runner: Runner, work: _Work) -> Future[list[Row]]:
    """Run one segment's recipes."""
    archive = runner.archive
    segment = work.segment
    current = partial(ledger_of, archive, segment, runner.settings.craft)
    if work.has_lost_ephemeris and current().slot(Stream.EPHEMERIS).pge is Pge.FDD_EPHEMERIS:
        staging = archive.new_staging(segment, Pge.FDD_EPHEMERIS)
        _publish(archive, without_orphans(current(), [Stream.EPHEMERIS]), staging)
    rows = []
    staged: tuple[Ledger, Path] | None = None
    for pge in dict.fromkeys(recipe.pge for recipe in work.recipes):
        if staged:
            _publish(archive, *staged)
        recipes = [one for one in work.recipes if one.pge is pge]
        staging = archive.new_staging(segment, pge)
        ledger = runner.stage(current(), recipes, staging).ledger
        staged = ledger, staging
        rows += [_row(recipe, ledger) for recipe in recipes]

    def finish() -> list[Row]:
        if staged:
            _publish(archive, *staged)
        return rows

    return parallel.in_background(finish)  # the disk syncs while the next segment is worked out


def _row(recipe: Recipe, ledger: Ledger) -> Row:
    slot = ledger.slot(recipe.stream)
    state = state_of(recipe, ledger, recipe.stream) or State.FAILED
    if state is State.MISSING:
        return Row(recipe.segment, recipe.stream, state, "it cannot be filled; its log says why")
    if slot.error or not slot.current:
        return Row(recipe.segment, recipe.stream, state, slot.error)
    made = slot.current
    return Row(
        recipe.segment,
        recipe.stream,
        state,
        detail=made.summary.verdict,
        orbits=made.orbits,
        deliveries=made.rests_on,
        has_many_unusable=made.summary.has_many_unusable,
        warning=made.iers_table.warning if made.iers_table else "",
        is_past_iers_table=bool(made.summary.past_iers_table),
    )


def _answer_edos_attitude(rows: list[Row]) -> None:
    """FDD's attitude of a segment may have been made after EDOS's asked for it."""
    made = {
        r.segment for r in rows if r.stream is Stream.FDD_ATTITUDE and r.state is not State.FAILED
    }
    for at, row in enumerate(rows):
        asks = row.stream is Stream.EDOS_ATTITUDE and row.state is State.NEEDS_REPLACEMENT
        if asks and row.segment in made:
            rows[at] = replace(row, state=State.FLAGGED)


def _publish(archive: Archive, ledger: Ledger, staging: Path) -> None:
    archive.commit(ledger, staging)
    archive.settle(ledger, [staging])
    products.clear([staging])
