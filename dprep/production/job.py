"""One PGE run on one segment: read the inputs of its recipes, and stage whatever has changed."""

import secrets
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from dprep import segments
from dprep.archive import publication
from dprep.archive.ledger import Ledger, Slot, Version
from dprep.archive.products import Archive
from dprep.errors import DprepError
from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import Granule, parse_name
from dprep.orbit.numbering import Reference
from dprep.pge import attitude, ephemeris
from dprep.pge.run import Input, Product, Run, log_profile_change
from dprep.planning.rules import Recipe
from dprep.production.inputs import RawInputs
from dprep.runlog import RunLog
from dprep.settings.station import Settings
from dprep.streams import ESDT_VERSION, Pge, Stream, universal_reference


@dataclass
class Outcome:
    ledger: Ledger  # the segment's next revision
    log: RunLog
    made: list[Version] = field(default_factory=list)
    failures: list[tuple[Recipe, DprepError]] = field(default_factory=list)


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
        refusal: DprepError | None = None,
    ) -> Outcome:
        """Run one PGE's recipes into `staging`. With a `refusal`, fail them all unrun."""
        pge, slots = recipes[0].pge, dict(ledger.slots)
        log = RunLog(pge.executable)
        log.add("DPREP_M_BEGIN", f"Version {self.settings.of(pge).pge_version}")
        now = time.strftime("%Y%j%H%M%S", time.gmtime())
        log_name = f"{pge}.{segments.stamp(ledger.segment)}.{now}.{secrets.token_hex(2)}.log"
        outcome = Outcome(replace(ledger, revision=ledger.revision + 1, slots=slots), log)
        for recipe in recipes:
            old = ledger.slot(recipe.stream)
            slot = replace(old, fingerprint=recipe.fingerprint, pge=pge, log=log_name, error="")
            slot = replace(slot, orbit=_plain_count(recipe))
            try:
                if refusal:
                    raise refusal
                run, product = self._make(recipe, log)
            except DprepError as error:
                log.abort(error)
                outcome.failures.append((recipe, error))
                slots[recipe.stream] = replace(slot, error=str(error), error_file=error.file)
                continue
            if (
                old.current
                and recipe.redo <= old.redo
                and self._is_same(old.current, product, recipe)
            ):
                log.add("DPREP_N_NOTICE", f"Nothing changes, so {old.current.name} stands")
                if old.current.is_recovered:
                    files, produced = old.current.files, old.current.produced
                    confirmed = _version(files, produced, recipe, run, product, log_name)
                    slot = replace(slot, current=replace(confirmed, urs=old.current.urs))
            else:
                version = self._write(recipe, run, product, old, staging, log_name)
                log.add("DPREP_N_NOTICE", f"Wrote {version.name}")
                outcome.made.append(version)
                slot = replace(retired(slot), current=version, redo=recipe.redo)
            slots[recipe.stream] = slot
        if not outcome.failures:
            asks = any(one and one.replace for one in (slots[r.stream].current for r in recipes))
            log.add("DPREP_S_SUCCESS", f"The run ended with status {216 if asks else 0}")
        log.add("DPREP_M_END", "End of run")
        (staging / log_name).write_bytes(str(log).encode())
        return outcome

    def _make(self, recipe: Recipe, log: RunLog) -> tuple[Run, Product]:
        neighbours = (
            self.inputs.input(one) if one else None for one in (recipe.preceding, recipe.following)
        )
        run = Run(
            self.settings.craft,
            segments.span(recipe.segment),
            self.inputs.input(recipe.own),
            *neighbours,
        )
        boots = recipe.count and recipe.count.boots and not recipe.preceding
        log_profile_change(bool(run.preceding), bool(run.following), 2 if boots else 1, log)
        orbit = [self._ephemeris(*product) for product in recipe.ephemeris]
        try:
            if recipe.stream is Stream.EDOS_ATTITUDE:
                return run, attitude.from_edos(run, self.settings, log)
            if recipe.stream is Stream.FDD_ATTITUDE:
                own = any(segment == recipe.segment for segment, _ in recipe.ephemeris)
                p = self.settings.fdd_attitude
                return run, attitude.from_fdd(run, orbit if own else [], p, log)
            assert recipe.count, "the rules halt a segment that has no count"
            if recipe.count.warning:
                log.add("DPREP_N_NOTICE", f"Warning: {recipe.count.warning}")
            return run, ephemeris.make(run, recipe.count.origin, self.settings, log)
        except (ArithmeticError, LookupError, ValueError) as error:
            log.add("DPREP_E_ERROR", traceback.format_exc())
            cause = f"a fault in DPREP itself ({error!r}); please report it with the run's log"
            raise DprepError("DPREP_E_UNEXPECT_RUNTIME_ERROR", cause, run.urs[0]) from error

    def _ephemeris(self, segment: int, name: str) -> Input:
        path = self.archive.find(segment, name)
        if path is None and any(
            Path(one, name).exists() for one in self.archive.staging_folders(segment)
        ):
            raise FileNotFoundError(f"{name} has yet to be moved into the archive")
        return product_input(
            reading.read(path or self.archive.product_path(segment, name)), product_ur(name)
        )

    def _is_same(self, version: Version, product: Product, recipe: Recipe) -> bool:
        """Whether the archive already holds this, give or take its input pointers."""
        paths = [self.archive.product_path(recipe.segment, name) for name in version.files]
        old_verdict = version.summary.faults, version.replace
        if not version.is_recovered and old_verdict != (product.summary.faults, product.replace):
            return False
        try:
            old, new = reading.read(paths[0]), product.granule
        except DprepError:
            return False
        old.header["nURs"] = new.header["nURs"]
        return all(path.exists() for path in paths) and all(
            getattr(old, part).tobytes() == getattr(new, part).tobytes()
            for part in ("header", "records", "orbits")
        )

    def _write(
        self, recipe: Recipe, run: Run, product: Product, old: Slot, staging: Path, log_name: str
    ) -> Version:
        settings, stamp = self.settings, segments.stamp(recipe.segment)
        last = old.current or (old.superseded[-1] if old.superseded else None)
        # The later version must have the later name, even within one second.
        produced = max(time.time(), int(last.produced) + 1 if last else 0)
        while self.archive.find(
            recipe.segment,
            publication.local_ids(recipe.stream, recipe.pge, stamp, produced, settings)[0],
        ):
            produced += 1
        files = publication.write(
            product, recipe.pge, staging, stamp, produced, settings, bool(last)
        )
        version = _version(files, produced, recipe, run, product, log_name)
        return replace(version, hand_off=bool(settings.handoff.folder))


def _version(
    files: dict[str, str], produced: float, recipe: Recipe, run: Run, product: Product, log: str
) -> Version:
    return Version(
        files,
        produced,
        recipe.pge,
        run.profile,
        recipe.own.key,
        product.granule.urs,
        product.summary,
        product.replace,
        tuple(product.granule.orbits["number"].tolist()),
        log,
        product.findings,
    )


def _plain_count(recipe: Recipe) -> int | None:
    """The number of the recipe's first orbit, where that and its own phase are the whole count."""
    origin = recipe.count.origin if recipe.count and recipe.count.forward else None
    plain = recipe.stream is Stream.EPHEMERIS
    return (
        origin.number
        if plain and isinstance(origin, Reference) and origin.phase == recipe.own.phase
        else None
    )


def without_orphans(ledger: Ledger, streams: Sequence[Stream]) -> Ledger:
    """The ledger with the products of those streams taken out of use."""
    if not streams:
        return ledger
    emptied = {one: Slot(superseded=retired(ledger.slot(one)).superseded) for one in streams}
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
    return Input(
        from_fdd if granule.source == from_fdd.source else Pge.EDOS, granule.records, (ur,)
    )
