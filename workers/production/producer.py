"""A PGE worker's job: take a segment under a lease, run what is due, and publish it."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dprep import segments, timescale
from dprep.archive import products
from dprep.archive.ledger import Ledger, Version
from dprep.files import durable
from dprep.files.stored import sha256
from dprep.planning.planner import Planner
from dprep.planning.rules import Recipe
from dprep.production import allocator
from dprep.production.failure_policy import GaveUp, is_outage
from dprep.production.inputs import RawInputs
from dprep.production.job import Runner, without_orphans
from dprep.streams import Pge
from workers import tries
from workers.folder import failures
from workers.log import log
from workers.station import Station
from workers.store.catalogue import StoredCatalogue
from workers.store.leases import Lease
from workers.tries import Done, NotYet, Try

_AGAIN = "+again"
_CACHE_SECONDS = 1.5  # for which another host's writes may be hidden from this one


@dataclass(frozen=True)
class _Staged:
    ledger: Ledger
    lines: list[str]  # for the log
    failure: str = ""


@dataclass(frozen=True)
class _Job:
    pge: Pge
    segment: int
    lease: Lease
    catalogue: StoredCatalogue
    planner: Planner

    def read_afresh(self) -> tuple[Ledger, list[Recipe]]:
        """The segment's ledger, and this PGE's recipes that it shows to be due."""
        ledger = self.catalogue.recover_ledger(self.segment)
        return ledger, [one for one in self.planner.due(self.segment) if one.pge is self.pge]


def _may_be_live(staging: Path) -> bool:
    return not products.is_abandoned(staging) and _AGAIN not in staging.name


def _mark_as_no_death(staging: Path, pge: Pge) -> None:
    """Rename the folder of a run that was held up. It may have committed, so its files stay."""
    task = products.task_of(staging)
    for folder in (staging, products.abandoned(staging)):
        with suppress(OSError):
            durable.move(folder, folder.with_name(folder.name.replace(task, f"{pge}{_AGAIN}")))


class Producer:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._archive = station.root.archive
        inputs = RawInputs(station.root.path, station.root.cache, station.settings)
        allocator.keep_freed_memory()
        self._runner = Runner(inputs, self._archive, station.settings)

    def do(self, pge: Pge, this: Try) -> Done:
        """Make and publish what is due."""
        segment = segments.containing(timescale.parse(this.job))
        after_run = partial(self._station.store.work.after_run, segment=segment)
        catalogue = self._station.store.index.catalogue(range(segment - 1, segment + 2))
        if segment < catalogue.floor:  # the index is being built, and will queue the segment again
            return Done(partial(after_run, revision=None))
        job = _Job(pge, segment, this.lease, catalogue, catalogue.planner())
        before, recipes = job.read_afresh()
        fingerprints = " ".join(recipe.fingerprint for recipe in recipes)
        staging = self._archive.new_staging(segment, f"{pge}+{sha256(fingerprints.encode())[:8]}")
        try:
            earlier_tries = self._take_over(job, staging)
            # The last holder of the lease may have published at the last moment.
            if self._archive.ledger_path(segment).exists():
                before, recipes = job.read_afresh()
            staged = self._stage(job, before, recipes, staging, tries.gave_up(earlier_tries))
            if staged.ledger is not before:
                self._check_lease(job)
                self._archive.commit(staged.ledger, staging)
                self._archive.settle(staged.ledger, [staging])
        except Exception as error:
            if is_outage(error):
                _mark_as_no_death(staging, pge)
            else:
                tries.note_fault(staging, error)
                self._archive.evict([staging])
            raise
        products.clear([*earlier_tries, staging])
        for line in staged.lines:
            log.info("%s", line)
        revision = None if staged.ledger is before else staged.ledger.revision
        return Done(partial(after_run, revision=revision), staged.failure)

    def _take_over(self, job: _Job, staging: Path) -> list[Path]:
        """Stop any earlier run on the segment, and finish what it had committed.

        Returns the folders of runs that died or raised on this task. They stay, to be counted.
        """
        # Listed before the lease is checked, so that only its holder takes over a live folder.
        others = [one for one in self._archive.staging_folders(job.segment) if one != staging]
        self._check_lease(job)
        if any(_may_be_live(one) for one in others):
            self._archive.evict(others)
            raise NotYet(_CACHE_SECONDS)  # it may have committed a moment ago
        taken = self._archive.take_over(job.segment, others)
        deaths = [one for one in taken if products.task_of(one) == products.task_of(staging)]
        products.clear([one for one in taken if one not in deaths])
        return deaths

    def _check_lease(self, job: _Job) -> None:
        self._station.root.check()
        if not self._station.store.work.may_publish(job.lease, job.catalogue.epoch):
            raise NotYet(0)

    def _stage(
        self,
        job: _Job,
        ledger: Ledger,
        recipes: list[Recipe],
        staging: Path,
        gave_up: GaveUp | None,
    ) -> _Staged:
        start = segments.iso(job.segment)
        orphans = job.planner.orphans(job.segment)
        lines = [f"Withdrew {one} {start}: its input is out of use" for one in orphans]
        ledger = without_orphans(ledger, orphans)
        if not recipes:
            return _Staged(ledger, lines)
        outcome = self._runner.stage(ledger, recipes, staging, gave_up)
        failure = ""
        if outcome.failures and not outcome.failures[0][0].is_provisional:
            recipe, error = outcome.failures[0]
            failures.of_run(self._station.root, self._station.settings, recipe, error, outcome.log)
            failure = str(error)
            lines.append(f"Failed: {recipe.pge} {start}: {error}")
        lines += [_made_text(version, outcome.ledger) for version in outcome.made]
        return _Staged(outcome.ledger, lines, failure)


def _made_text(version: Version, ledger: Ledger) -> str:
    text = f"Made {version.name} (profile {version.profile}): {version.summary.verdict}"
    if any(slot.provisional and slot.current is version for slot in ledger.slots.values()):
        return f"{text}; provisional"
    return f"{text}; needs replacement" if version.replace else text
