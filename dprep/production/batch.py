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
from dprep.orbit.numbering import Anchor
from dprep.planning.catalogue import MemoryCatalogue
from dprep.planning.planner import Hole, Planner, State, state_of
from dprep.planning.replacements import refusal_of
from dprep.planning.rules import Recipe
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
    files = [file for path in paths for file in given_files.under(path, out)]
    if not files:
        raise DprepError("DPREP_E_FILE_ACCESS", "no files to process", str(paths[0]))
    files, metadata, faults = given_files.check_manifests(files)
    report = Report(rejected=faults)
    with _holding(out, settings) as runner, parallel.mapper(jobs, runner) as each:
        catalogue = _read(files, metadata, each, settings, report, progress)
        _anchor(catalogue, initial, tles, settings, report)
        planner = Planner(catalogue, settings, math.inf)
        counts = map(catalogue.count, planner.recount_all(catalogue.received[Stream.EPHEMERIS]))
        report.notes += [count.warning for count in counts if count and count.warning]
        _produce_all(runner, planner, catalogue, each, report, progress)
        report.notes += _unused(planner, catalogue)
    _answer_edos_attitude(report.rows)
    report.rows.sort(key=lambda row: (row.segment, list(Stream).index(row.stream)))
    if not (catalogue.segments or report.rejected):
        raise DprepError("DPREP_E_FILE_ACCESS", "no delivery is among the files", str(paths[0]))
    if not (report.rows or report.rejected):
        report.notes.append("DPREP_W_NO_OUTPUT_GEN: the settings ask for no product")
    return report


@contextmanager
def _holding(out: Path, settings: Settings) -> Iterator[Runner]:
    """Hold the output folder, and finish what a killed run left in it."""
    allocator.keep_freed_memory()
    private, archive = out / _PRIVATE, out_archive(out)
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
    files: list[Path],
    metadata: set[Path],
    each: Mapper,
    settings: Settings,
    report: Report,
    progress: Progress,
) -> MemoryCatalogue:
    found, catalogue = [], MemoryCatalogue()
    for at, taken in enumerate(each(given_files.take, enumerate(files), len(files))):
        if files[at] in metadata and isinstance(taken, Refused) and not taken.pge:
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
    runner: Runner,
    planner: Planner,
    catalogue: MemoryCatalogue,
    each: Mapper,
    report: Report,
    progress: Progress,
) -> None:
    """Plan as the workers take, and keep of each product only its row, so memory stays flat."""
    inertial = {
        segment
        for segment in catalogue.received[Stream.FDD_ATTITUDE]
        if (source := planner.source(Stream.FDD_ATTITUDE, segment)) and source.is_inertial
    }

    refused: dict[str, DprepError] = {}

    def planned(segments: list[int], late: bool) -> Iterator[tuple[int, list[Recipe], bool]]:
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
            refusals = (
                [] if late else [one for one in planner.refusals(segment) if not one[0].padding]
            )
            for piece, why in refusals:
                refused.setdefault(piece.origin.path, refusal_of(piece.origin.path, why))
            yield segment, recipes, bool(refusals) and not planner.source(Stream.EPHEMERIS, segment)

    def run(stage: str, segments: list[int], late: bool) -> None:
        for done, rows in enumerate(each(_produce, planned(segments, late), len(segments)), 1):
            report.rows += rows
            progress(stage, done, len(segments))

    run("Processing", catalogue.segments, late=False)
    report.rejected += refused.values()
    # Inertial attitude needs ephemeris products: those just made, or any already in the folder.
    for near in {segment + step for segment in inertial for step in (-1, 0, 1)}:
        slot = ledger_of(runner.archive, near, runner.settings.craft).slot(Stream.EPHEMERIS)
        catalogue.ledgers[near] = Ledger(near, slots={Stream.EPHEMERIS: slot})
    run("Attitude", sorted(inertial), late=True)


def _answer_edos_attitude(rows: list[Row]) -> None:
    """FDD's attitude of a segment may have been made after EDOS's asked for it."""
    made = {
        r.segment for r in rows if r.stream is Stream.FDD_ATTITUDE and r.state is not State.FAILED
    }
    for at, row in enumerate(rows):
        asks = row.stream is Stream.EDOS_ATTITUDE and row.state is State.NEEDS_REPLACEMENT
        if asks and row.segment in made:
            rows[at] = replace(row, state=State.FLAGGED)


def _unused(planner: Planner, catalogue: MemoryCatalogue) -> list[str]:
    """Of each delivery that has lost to others in every segment."""
    given, used = set[str](), set[str]()
    for segment in catalogue.segments:
        given.update(piece.origin.path for piece in catalogue.pieces(segment))
        used.update(piece.origin.path for piece, _ in planner.refusals(segment))
        for source in filter(None, (planner.source(stream, segment) for stream in Stream)):
            used.update(piece.origin.path for piece in source.pieces)
    why = "since later or fuller data covers its times"
    return [printable(f"Not used: {path}, {why}") for path in sorted(given - used)]


def _produce(runner: Runner, work: tuple[int, list[Recipe], bool]) -> Future[list[Row]]:
    """Run one segment's recipes. If its only ephemeris is refused, withdraw what that once made."""
    (segment, recipes, refused), archive, rows = work, runner.archive, []
    current = partial(ledger_of, archive, segment, runner.settings.craft)
    if refused and current().slot(Stream.EPHEMERIS).pge is Pge.FDD_EPHEMERIS:
        staging = archive.new_staging(segment, Pge.FDD_EPHEMERIS)
        _publish(archive, without_orphans(current(), [Stream.EPHEMERIS]), staging)
    staged: tuple[Ledger, Path] | None = None
    for pge in dict.fromkeys(recipe.pge for recipe in recipes):
        if staged:
            _publish(archive, *staged)
        own, staging = [one for one in recipes if one.pge is pge], archive.new_staging(segment, pge)
        ledger = runner.stage(current(), own, staging).ledger
        staged = ledger, staging
        for recipe in own:
            slot = ledger.slot(recipe.stream)
            made = None if slot.error else slot.current
            detail, orbits = (made.summary.verdict, made.orbits) if made else (slot.error, ())
            state = state_of(recipe, ledger, recipe.stream) or State.FAILED
            rows.append(Row(segment, recipe.stream, state, detail, orbits))

    def finish() -> list[Row]:
        if staged:
            _publish(archive, *staged)
        return rows

    return parallel.in_background(finish)  # the disk syncs while the next segment is worked out


def _publish(archive: Archive, ledger: Ledger, staging: Path) -> None:
    archive.commit(ledger, staging)
    archive.settle(ledger, [staging])
    products.clear([staging])
