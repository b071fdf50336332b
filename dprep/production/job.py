"""One PGE run on one segment: read the inputs of its recipes, and stage whatever has changed."""

import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from dprep import segments
from dprep.archive import changes, publication
from dprep.archive.ledger import Ledger, Slot, Version
from dprep.archive.products import Archive
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import stored
from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import Granule, parse_name
from dprep.orbit.numbering import Reference
from dprep.pge import edos_attitude, ephemeris, fdd_attitude
from dprep.pge.long_gaps import Filler
from dprep.pge.run import Input, Product, Run, log_profile_change
from dprep.planning.rules import Recipe
from dprep.production import causes
from dprep.production.failure_policy import GaveUp
from dprep.production.inputs import RawInputs
from dprep.runlog import RunLog
from dprep.settings.load import defaults
from dprep.settings.station import Settings
from dprep.streams import ESDT_VERSION, Pge, Stream, universal_reference
from dprep.version import software


@dataclass
class RunOutcome:
    ledger: Ledger  # the segment's next revision
    log: RunLog
    made: list[Version] = field(default_factory=list)
    failures: list[tuple[Recipe, DprepError]] = field(default_factory=list)


@dataclass(frozen=True)
class _Made:
    """A product in memory, with what it was made from."""

    recipe: Recipe
    product: Product
    profile: int = 4  # no neighbours
    deliveries: tuple[str, ...] = ()  # those of its own segment that gave a record

    def version(self, files: dict[str, str], produced: float, log: str) -> Version:
        granule = self.product.granule
        return Version(
            files=files,
            produced=produced,
            pge=self.recipe.pge,
            profile=self.profile,
            source=self.recipe.own.key,
            urs=granule.urs,
            summary=self.product.summary,
            replace=self.product.replace,
            orbits=tuple(granule.orbits["number"].tolist()),
            log=log,
            findings=self.product.findings,
            long_gaps=self.product.long_gaps,
            iers_table=self.product.iers_table,
            rests_on=self.deliveries,
            is_provisional=self.recipe.is_provisional,
        )


@dataclass(frozen=True)
class Runner:
    inputs: RawInputs
    archive: Archive
    settings: Settings

    def stage(
        self,
        ledger: Ledger,
        recipes: Sequence[Recipe],
        staging: Path,
        gave_up: GaveUp | None = None,
    ) -> RunOutcome:
        """Run one PGE's recipes into `staging`; or, if its caller `gave_up`, fail them unrun.

        A fault of the input fails a recipe. Any other error is raised, for the caller's policy.
        """
        pge = recipes[0].pge
        log = RunLog(pge.executable)
        log.add(Code.M_BEGIN, f"Version {self.settings.of(pge).pge_version}, of DPREP {software()}")
        now = time.strftime("%Y%j%H%M%S", time.gmtime())
        log_name = f"{pge}.{segments.stamp(ledger.segment)}.{now}.{secrets.token_hex(2)}.log"
        slots = dict(ledger.slots)
        outcome = RunOutcome(replace(ledger, revision=ledger.revision + 1, slots=slots), log)
        refusal = gave_up.error(recipes[0].own.name) if gave_up else None
        for line in gave_up.traceback.splitlines() if gave_up else ():
            log.add(Code.E_ERROR, line)
        for recipe in recipes:
            slots[recipe.stream] = self._try(recipe, log_name, staging, outcome, refusal)
        if not outcome.failures:
            asks = any(one and one.replace for one in (slots[r.stream].current for r in recipes))
            log.add(Code.S_SUCCESS, f"The run ended with status {216 if asks else 0}")
        log.add(Code.M_END, "End of run")
        (staging / log_name).write_bytes(str(log).encode())
        return outcome

    def _try(
        self,
        recipe: Recipe,
        log_name: str,
        staging: Path,
        outcome: RunOutcome,
        refusal: DprepError | None,
    ) -> Slot:
        """The recipe's slot after its run."""
        filler = self._filler(recipe)
        made = None
        failure = refusal
        if not refusal:
            try:
                made = self._make(recipe, outcome.log, filler)
            except DprepError as error:
                failure = error
        has_context = bool(filler and filler.was_consulted)
        slot = replace(
            outcome.ledger.slot(recipe.stream),
            fingerprint=recipe.fingerprint_with_context if has_context else recipe.fingerprint,
            has_context=has_context,
            pge=recipe.pge,
            log=log_name,
            error=str(failure or ""),
            error_file=failure.file if failure else "",
            error_code=failure.code if failure else None,
            orbit=_plain_count(recipe),
            provisional=recipe.is_provisional,
            tables=recipe.tables,
        )
        if failure:
            outcome.log.abort(failure)
            outcome.failures.append((recipe, failure))
            return slot
        slot = replace(slot, basis=causes.basis_of(recipe))
        return self._keep_or_publish(made, slot, staging, outcome) if made else retired(slot)

    def _filler(self, recipe: Recipe) -> Filler | None:
        sources = {source.segment: source for source in recipe.context}
        if not sources:
            return None
        return Filler(
            recipe.segment, sources, lambda at: self.inputs.input(sources[at]), self.settings
        )

    def _keep_or_publish(self, made: _Made, slot: Slot, staging: Path, outcome: RunOutcome) -> Slot:
        """The old product stands if the new one would be the same."""
        old = slot.current
        last_granule = self._last_granule(made.recipe.segment, slot)
        recipe = made.recipe
        if old and self._is_known_and_better(old, made):
            outcome.log.add(Code.N_NOTICE, f"The inputs at hand give less, so {old.name} stands")
            return replace(slot, redo=recipe.redo.given)
        is_forced = recipe.redo.forced > slot.redo
        if old and last_granule and not is_forced and self._is_same(old, last_granule, made):
            outcome.log.add(Code.N_NOTICE, f"Nothing changes, so {old.name} stands")
            if old.is_recovered:
                confirmed = made.version(old.files, old.produced, slot.log)
                old = replace(confirmed, urs=old.urs, sizes=old.sizes)
            old = replace(old, rests_on=made.deliveries, is_provisional=recipe.is_provisional)
            old = replace(old, has_inputs=True, iers_table=made.product.iers_table)
            return replace(slot, current=old, redo=recipe.redo.given)
        was_lost = bool(old and self.archive.unsound(made.recipe.segment, old))
        version = self._write(made, slot, staging)
        slot_before = outcome.ledger.slot(made.recipe.stream)
        version = replace(
            version,
            cause=causes.cause_of(made.recipe, slot_before, version.orbits, was_lost=was_lost),
            software=software(),
            settings=self._unusual_settings,
            change=changes.between(last_granule, made.product.granule) if last_granule else None,
        )
        outcome.log.add(Code.N_NOTICE, f"Wrote {version.name}")
        outcome.made.append(version)
        return replace(retired(slot), current=version, redo=recipe.redo.given)

    def _make(self, recipe: Recipe, log: RunLog, filler: Filler | None) -> _Made | None:
        """None for a segment that never came, and cannot be filled."""
        if recipe.own.pieces:
            return self._make_from_data(recipe, log, filler)
        assert recipe.count and filler
        origin = recipe.count.origin
        product = ephemeris.make_from_fill(recipe.segment, origin, self.settings, log, filler)
        return _Made(recipe, product) if product else None

    def _make_from_data(self, recipe: Recipe, log: RunLog, filler: Filler | None) -> _Made:
        preceding = self.inputs.input(recipe.preceding) if recipe.preceding else None
        run = Run(
            craft=self.settings.craft,
            span=segments.span(recipe.segment),
            current=self.inputs.input(recipe.own),
            preceding=self._known_preceding(recipe) or preceding,
            following=self.inputs.input(recipe.following) if recipe.following else None,
            is_of_passes=self.settings.station.direct_readout,
            follows_missed_leap=recipe.follows_missed_leap,
            hole_seconds=self._hole_seconds(recipe),
        )
        boots = recipe.count and recipe.count.boots and not run.preceding
        log_profile_change(bool(run.preceding), bool(run.following), 2 if boots else 1, log)
        product = self._product(recipe, run, log, filler)
        return _Made(recipe, product, run.profile, run.current.deliveries)

    def _product(self, recipe: Recipe, run: Run, log: RunLog, filler: Filler | None) -> Product:
        if recipe.stream is Stream.EPHEMERIS:
            assert recipe.count, "the rules halt a segment that has no count"
            if recipe.count.warning:
                log.add(Code.N_NOTICE, f"Warning: {recipe.count.warning}")
            return ephemeris.make(run, recipe.count.origin, self.settings, log, filler)
        orbit = []
        if any(segment == recipe.segment for segment, _ in recipe.ephemeris):
            orbit = [self._product_input(segment, name) for segment, name in recipe.ephemeris]
        if recipe.stream is Stream.EDOS_ATTITUDE:
            return edos_attitude.make(run, self.settings, log, orbit, filler)
        return fdd_attitude.make(run, orbit, self.settings.fdd_attitude, log)

    def _product_input(self, segment: int, name: str) -> Input:
        path = self.archive.find(segment, name)
        if path is None and any(
            Path(one, name).exists() for one in self.archive.staging_folders(segment)
        ):
            raise FileNotFoundError(f"{name} has yet to be moved into the archive")
        slots = self.archive.ledger(segment).slots.values() if path is None else ()
        if any(old.name == name for slot in slots for old in slot.superseded):
            raise FileNotFoundError(f"{name} has just been superseded")
        return product_input(
            reading.read(path or self.archive.product_path(segment, name)), product_ur(name)
        )

    def _is_known_and_better(self, old: Version, made: _Made) -> bool:
        """Whether it was made from inputs that are not at hand, and those at hand give less."""
        has_them_now = old.rests_on and made.recipe.own.in_use.issuperset(old.rests_on)
        if old.has_inputs or has_them_now or self.archive.unsound(made.recipe.segment, old):
            return False
        is_replacement = old.pge is Pge.FDD_EPHEMERIS and made.recipe.pge is Pge.EDOS
        if not old.summary.faults and (is_replacement or made.product.summary.faults):
            return True
        old_share, new_share = (s.usable / s.nominal for s in (old.summary, made.product.summary))
        is_mended = old.summary.is_wrong_as_a_whole and not made.product.summary.faults
        return old_share > new_share and not is_mended

    def _known_preceding(self, recipe: Recipe) -> Input | None:
        """The product of the segment before, if that has no input to stand for it."""
        segment = recipe.segment - 1
        if recipe.preceding and recipe.preceding.segment == segment:
            return None
        product = self._product_without_inputs(recipe.stream, segment)
        return self._product_input(segment, product.name) if product else None

    def _hole_seconds(self, recipe: Recipe) -> float:
        """How far back its posts reach: over segments that have neither input nor product."""
        first = recipe.segment
        while recipe.hole_from is not None and first > recipe.hole_from:
            if self._product_without_inputs(recipe.stream, first - 1):
                break
            first -= 1
        return segments.start(recipe.segment) - segments.start(first)

    def _product_without_inputs(self, stream: Stream, segment: int) -> Version | None:
        ledger = stored.load_if_valid(Ledger, self.archive.ledger_path(segment))
        product = ledger.slot(stream).current if ledger else None
        if product is None or product.has_inputs or self.archive.unsound(segment, product):
            return None
        return product

    def _is_same(self, version: Version, granule: Granule, made: _Made) -> bool:
        """Whether the archive already holds what was made, give or take its input pointers."""
        product = made.product
        if not version.is_recovered:
            if version.summary.faults != product.summary.faults:
                return False
            if version.replace != product.replace:
                return False
            if not made.recipe.own.in_use.issuperset(version.rests_on):
                return False  # it names a delivery that has been withdrawn
        if self.archive.unsound(made.recipe.segment, version):
            return False
        return changes.are_alike(granule, product.granule)

    def _last_granule(self, segment: int, slot: Slot) -> Granule | None:
        """That of the latest version. None if there is none, or it can no longer be read."""
        path = self.archive.find(segment, slot.versions[0].name) if slot.versions else None
        try:
            return reading.read_with_withheld(path) if path else None
        except DprepError:
            return None

    @cached_property
    def _unusual_settings(self) -> dict[str, Any]:
        return self.settings.differences_from(defaults(self.settings.craft))

    def _is_name_taken(self, recipe: Recipe, produced: float) -> bool:
        stamp = segments.stamp(recipe.segment)
        native, _ = publication.local_ids(recipe.stream, recipe.pge, stamp, produced, self.settings)
        return self.archive.find(recipe.segment, native) is not None

    def _write(self, made: _Made, slot: Slot, staging: Path) -> Version:
        recipe = made.recipe
        stamp = segments.stamp(recipe.segment)
        last = slot.versions[0] if slot.versions else None
        # The later version must have the later name, even within one second.
        produced = max(time.time(), int(last.produced) + 1 if last else 0)
        while self._is_name_taken(recipe, produced):
            produced += 1
        files = publication.write(
            made.product,
            recipe.pge,
            staging,
            stamp=stamp,
            produced=produced,
            settings=self.settings,
            reprocessed=last is not None,
        )
        version = made.version(files, produced, slot.log)
        sizes = tuple((staging / name).stat().st_size for name in files)
        return replace(version, hand_off=self.settings.handoff.is_on, sizes=sizes)


def _plain_count(recipe: Recipe) -> int | None:
    """The number of the recipe's first orbit, where that and its own phase are the whole count."""
    if recipe.stream is not Stream.EPHEMERIS or not (recipe.count and recipe.count.forward):
        return None
    origin = recipe.count.origin
    if isinstance(origin, Reference) and origin.phase == recipe.own.phase:
        return origin.number
    return None


def without_orphans(ledger: Ledger, streams: Sequence[Stream]) -> Ledger:
    """The ledger with the products of those streams taken out of use."""
    if not streams:
        return ledger
    old = {one: retired(ledger.slot(one)) for one in streams}
    emptied = {one: Slot(superseded=slot.superseded, basis=slot.basis) for one, slot in old.items()}
    return replace(ledger, revision=ledger.revision + 1, slots=ledger.slots | emptied)


def retired(slot: Slot) -> Slot:
    """The slot with its product moved among the earlier versions."""
    if slot.current is None:
        return slot
    return replace(slot, current=None, superseded=(*slot.superseded, slot.current))


def product_ur(name: str) -> str:
    parsed = parse_name(name)
    return universal_reference(
        name.partition(".")[0], name, parsed.version if parsed else ESDT_VERSION
    )


def product_input(granule: Granule, ur: str) -> Input:
    from_fdd = Pge.FDD_EPHEMERIS if granule.is_ephemeris else Pge.FDD_ATTITUDE
    pge = from_fdd if granule.source == from_fdd.source else Pge.EDOS
    return Input(pge, granule.records, (ur,), is_product=True)
