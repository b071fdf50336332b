"""Making all that is due in an output folder, by the production rules."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from dprep import segments
from dprep.archive import products
from dprep.archive.ledger import Ledger, Slot, Version
from dprep.archive.products import Archive
from dprep.archive.recovery import ledger_of
from dprep.codes import Code
from dprep.errors import printable
from dprep.orbit import iers
from dprep.pge import long_gaps
from dprep.planning.replacements import refusal_of
from dprep.planning.rules import Recipe
from dprep.planning.segment_state import State, state_of
from dprep.planning.sources import streams_fed
from dprep.production import parallel
from dprep.production.failure_policy import MOST_TRIES, GaveUp, is_outage
from dprep.production.job import Runner, RunOutcome, without_orphans
from dprep.streams import Pge, Stream
from workers.offline.intake import Given
from workers.offline.known_products import OutputPlanner
from workers.offline.numbering import recount
from workers.offline.output import Output, Shared
from workers.offline.report import Report, Row

_NO_ORBIT_NUMBER = f"{Code.E_INVALID_ORBNUM}: no orbit number; give --initial-orbit or --tle"
Place = tuple[int, Stream]


@dataclass(frozen=True)
class _Work:
    segment: int
    recipes: list[Recipe]
    orphans: list[Stream]  # whose product has lost its input


@dataclass(frozen=True)
class _Done:
    rows: list[Row]
    changed: list[Stream]


def make_due(output: Output, report: Report, given: Sequence[Given] = ()) -> None:
    """The report tells of the segments of the `given` files, and of any product that changes."""
    _Making(output, report, given).run()
    output.index.finish()
    _answer_edos_attitude(output, report.rows)
    report.rows.sort(key=lambda row: (row.segment, list(Stream).index(row.stream)))
    report.notes += [f"Warning: {row.warning}" for row in report.rows if row.warning][-1:]


class _Making:
    def __init__(self, output: Output, report: Report, given: Sequence[Given]) -> None:
        self._output = output
        self._index = output.index
        self._report = report
        self._planner = OutputPlanner(output)
        self._paths = {one.arrival.sha256: one.path for one in given}
        pieces = [piece for one in given for piece in one.delivery.pieces]
        self._own: set[Place] = {(p.segment, one) for p in pieces for one in streams_fed(p)}
        self._forced = self._index.due(only_forced=True)

    def run(self) -> None:
        """Plan as the workers take, and keep of each product only its row, so memory stays flat."""
        recount(self._planner, self._output)
        self._index.commit()
        planned = self._affected()
        counts = (self._index.count(segment) for segment in sorted(self._index.due()))
        self._report.notes += [count.warning for count in counts if count and count.warning]
        needing_ephemeris: list[int] = []

        def first_pass() -> Iterator[_Work]:
            for segment in planned:
                streams = [s for s in Stream if not self._planner.needs_ephemeris(s, segment)]
                if len(streams) < len(Stream):
                    needing_ephemeris.append(segment)
                self._report_refusals(segment)
                yield _Work(
                    segment, self._recipes(segment, streams), self._planner.orphans(segment)
                )

        def second_pass() -> Iterator[_Work]:
            for segment in needing_ephemeris:
                streams = [s for s in Stream if self._planner.needs_ephemeris(s, segment)]
                yield _Work(segment, self._recipes(segment, streams), [])

        self._do("Processing", first_pass(), len(planned))
        self._index.forget()  # inertial attitude needs the ephemeris products that were just made
        self._do("Attitude", second_pass(), len(needing_ephemeris))
        self._index.forget()
        self._note_unused()

    def _affected(self) -> list[int]:
        """Every segment whose recipes may have changed, and those of the given files."""
        planner = self._planner
        changed = self._index.due()
        changed |= planner.judged_with(changed)
        reach = long_gaps.REACH if planner.fills else 1
        found = segments.around(changed, reach) | planner.beside(changed)
        found |= planner.after_possible_leaps(changed) | {segment for segment, _ in self._own}
        found.update(planner.segments_to_fill(segments.around(found, 2)))
        return sorted(segments.around(found, 1))  # whose attitude may rest on their ephemeris

    def _do(self, stage: str, work: Iterator[_Work], count: int) -> None:
        for number, done in enumerate(self._output.each(_produce, work, count), 1):
            for row in done.rows:
                if (row.segment, row.stream) in self._own:
                    self._report.rows.append(replace(row, is_news=True))
                elif row.stream in done.changed:
                    self._report.rows.append(row)
            self._output.progress(stage, number, count)

    def _recipes(self, segment: int, streams: list[Stream]) -> list[Recipe]:
        """Those that are to be run. What is to be said of the rest goes into the report."""
        ledger = self._index.ledger(segment)
        recipes = []
        for stream in streams:
            self._report_hole(stream, segment)
            decision = self._planner.decision(stream, segment)
            is_own = (segment, stream) in self._own
            if not isinstance(decision, Recipe):
                if decision and is_own:
                    self._report.rows.append(Row(segment, stream, State.HALTED, _NO_ORBIT_NUMBER))
            elif not decision.is_met_by(ledger.slot(stream)) or self._runs_anyway(decision, is_own):
                recipes.append(decision)
            elif is_own:
                self._report.rows.append(_row(decision, ledger))
        return recipes

    def _runs_anyway(self, recipe: Recipe, is_own: bool) -> bool:
        """With other settings than before; or to mend a run that failed, or a lost product."""
        slot = self._index.ledger(recipe.segment).slot(recipe.stream)
        if recipe.segment in self._forced or not is_own:
            return recipe.segment in self._forced
        archive = self._output.root.archive
        return not slot.current or bool(slot.error or archive.unsound(recipe.segment, slot.current))

    def _report_hole(self, stream: Stream, segment: int) -> None:
        hole = self._planner.hole_before(stream, segment)
        if not (hole and self._output.settings.asks_for(stream)):
            return
        if not self._own.isdisjoint([(hole.first - 1, stream), (segment, stream)]):
            self._report.holes.append(hole)

    def _report_refusals(self, segment: int) -> None:
        """Of a replacement that is given now, or was in use until now. Each is reported once."""
        product = self._index.ledger(segment).slot(Stream.EPHEMERIS).current
        for piece, why in self._planner.refusals(segment):
            origin = piece.origin
            was_in_use = product and origin.short_sha256 in product.rests_on
            if piece.padding or not (was_in_use or origin.sha256 in self._paths):
                continue
            file = str(self._paths.get(origin.sha256, Path(origin.folder, origin.name)))
            if all(error.file != file for error in self._report.rejected):
                self._report.rejected.append(refusal_of(file, why))

    def _note_unused(self) -> None:
        """Each given file that has lost to others, or to a known product, in every segment."""
        used: set[str] = set()
        for segment, stream in sorted(self._own):
            used.update(piece.origin.short_sha256 for piece, _ in self._planner.refusals(segment))
            slot = self._index.ledger(segment).slot(stream)
            source = self._planner.source(stream, segment)
            if slot.current and not slot.error:
                used.update(slot.current.rests_on)
            elif source:
                used.update(piece.origin.short_sha256 for piece in source.pieces)
        unused = sorted(path for digest, path in self._paths.items() if digest[:24] not in used)
        self._report.notes += [
            printable(f"Not used: {one}, since later or fuller data covers its times")
            for one in unused
        ]


def _produce(shared: Shared, work: _Work) -> Future[_Done] | _Done:
    """Run one segment's recipes."""
    iers.refresh()  # a table may have been fetched since this process was forked
    runner = shared.runner
    archive = runner.archive
    segment = work.segment
    current = partial(ledger_of, archive, segment, runner.settings.craft)
    done = _Done([], list(work.orphans))
    if work.orphans:
        staging = archive.new_staging(segment, Pge.EDOS)
        _publish(archive, without_orphans(current(), work.orphans), staging)
        detail = "its input is out of use, so its product is withdrawn"
        done.rows.extend(Row(segment, one, State.MISSING, detail) for one in work.orphans)
    staged: tuple[Ledger, Path] | None = None
    for pge in dict.fromkeys(recipe.pge for recipe in work.recipes):
        if staged:
            _publish(archive, *staged)
        recipes = [one for one in work.recipes if one.pge is pge]
        before = current()
        outcome, staging = _tried(runner, before, recipes)
        staged = outcome.ledger, staging
        for recipe in recipes:
            slot = outcome.ledger.slot(recipe.stream)
            is_news = _standing(slot) != _standing(before.slot(recipe.stream))
            done.rows.append(replace(_row(recipe, outcome.ledger), is_news=is_news))
            if slot.current in outcome.made or slot.error != before.slot(recipe.stream).error:
                done.changed.append(recipe.stream)

    def finish() -> _Done:
        assert staged
        _publish(archive, *staged)
        return done

    return parallel.in_background(finish) if staged else done  # the disk syncs meanwhile


def _standing(slot: Slot) -> object:
    """All that the exit status goes by."""
    return slot.error, slot.current and (slot.current.replace, slot.current.summary.lacks_table)


def _tried(runner: Runner, ledger: Ledger, recipes: list[Recipe]) -> tuple[RunOutcome, Path]:
    """By the policy for failures, but an outage ends the run. Returns the staging folder too."""
    gave_up = None
    for _ in range(MOST_TRIES):
        staging = runner.archive.new_staging(ledger.segment, recipes[0].pge)
        try:
            return runner.stage(ledger, recipes, staging), staging
        except Exception as error:
            if is_outage(error):
                raise
            gave_up = GaveUp.after(error)
            products.clear([staging])
    staging = runner.archive.new_staging(ledger.segment, recipes[0].pge)
    return runner.stage(ledger, recipes, staging, gave_up), staging


def _row(recipe: Recipe, ledger: Ledger) -> Row:
    slot = ledger.slot(recipe.stream)
    state = state_of(recipe, ledger, recipe.stream) or State.FAILED
    if state is State.MISSING:
        return Row(recipe.segment, recipe.stream, state, "it cannot be filled; its log says why")
    if slot.error or not slot.current:
        return Row(recipe.segment, recipe.stream, state, slot.error)
    made = slot.current
    stands = "" if made.has_inputs else "; the product that was here is better, and stands"
    return Row(
        recipe.segment,
        recipe.stream,
        state,
        detail=made.summary.verdict + stands,
        orbits=made.orbits,
        deliveries=made.rests_on,
        has_many_unusable=made.summary.has_many_unusable,
        warning=_warning_of(made),
        lacks_table=made.summary.lacks_table,
    )


def _warning_of(made: Version) -> str:
    if made.summary.follows_missed_leap:
        return f"A leap second has been missed. To mend what follows it, {iers.RENEW_LEAPS}"
    return made.iers_table.warning if made.iers_table else ""


def _answer_edos_attitude(output: Output, rows: list[Row]) -> None:
    """FDD's attitude of a segment may have been made after EDOS's asked for it."""
    for at, row in enumerate(rows):
        asked = row.stream is Stream.EDOS_ATTITUDE and row.state is State.NEEDS_REPLACEMENT
        if asked and not output.index.ledger(row.segment).asks(row.stream):
            rows[at] = replace(row, state=State.FLAGGED)


def _publish(archive: Archive, ledger: Ledger, staging: Path) -> None:
    archive.commit(ledger, staging)
    archive.settle(ledger, [staging])
    products.clear([staging])
