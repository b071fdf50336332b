"""A PGE worker's job: take a segment under a lease, run what is due, and publish it."""

import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dprep import segments
from dprep.archive import products
from dprep.archive.ledger import Ledger, Version
from dprep.errors import DprepError
from dprep.files import durable
from dprep.files.stored import sha256
from dprep.planning.planner import Planner
from dprep.planning.rules import Recipe
from dprep.production import allocator
from dprep.production.inputs import RawInputs
from dprep.production.job import Runner, without_orphans
from dprep.streams import Pge
from workers.folder import failures
from workers.log import log
from workers.station import MOST_ATTEMPTS, Station
from workers.store.catalogue import StoredCatalogue
from workers.store.leases import Lease

_AGAIN = "+again"
_TURN_SECONDS = 0.35  # then it goes back to Celery, so that the other queues get their turn
_CACHE_SECONDS = 1.5  # for which another host's writes may be hidden from this one


@dataclass
class _Overtaken(Exception):
    """The lease or the index went while the job ran, or another run has just been stopped."""

    pause_seconds: float = 0.0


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

    def work(self, pge: Pge) -> None:
        queue = self._station.store.work.runs[pge]
        until = time.monotonic() + _TURN_SECONDS
        while time.monotonic() < until:
            taken, lease = queue.take()
            if not taken:
                return
            segment = int(taken[0].job)
            what = f"{pge} {segments.iso(segment)}"
            self._station.attempt(queue, lease, what, partial(self._do, pge, segment, lease))

    def _do(self, pge: Pge, segment: int, lease: Lease) -> None:
        try:
            self._station.store.work.finish_run(pge, segment, lease, self._run(pge, segment, lease))
        except _Overtaken as overtaken:
            lease.extend(overtaken.pause_seconds)

    def _run(self, pge: Pge, segment: int, lease: Lease) -> int | None:
        """Make and publish what is due. Returns the revision of the ledger, if it writes one."""
        catalogue = self._station.store.index.catalogue(range(segment - 1, segment + 2))
        if segment < catalogue.floor:
            return None  # the index is being built, and will queue the segment again
        job = _Job(pge, segment, lease, catalogue, catalogue.planner())
        before, recipes = job.read_afresh()
        fingerprints = " ".join(recipe.fingerprint for recipe in recipes)
        task = f"{pge}+{sha256(fingerprints.encode())[:8]}"
        staging = self._archive.new_staging(segment, task)
        try:
            deaths = self._take_over(job, staging)
            # The last holder of the lease may have published at the last moment.
            if self._archive.ledger_path(segment).exists():
                before, recipes = job.read_afresh()
            ledger, lines = self._stage(job.planner, before, recipes, staging, len(deaths))
            if ledger is not before:
                self._check_lease(job)
                self._archive.commit(ledger, staging)
                self._archive.settle(ledger, [staging])
        except Exception:
            _mark_as_no_death(staging, pge)
            raise
        products.clear([*deaths, staging])
        for line in lines:
            log.info("%s", line)
        return None if ledger is before else ledger.revision

    def _take_over(self, job: _Job, staging: Path) -> list[Path]:
        """Stop any earlier run on the segment, and finish what it had committed.

        Returns the staging folders of runs that died on this same task. They stay, as the count.
        """
        # Listed before the lease is checked, so that only its holder takes over a live folder.
        others = [one for one in self._archive.staging_folders(job.segment) if one != staging]
        self._check_lease(job)
        if any(_may_be_live(one) for one in others):
            self._archive.evict(others)
            raise _Overtaken(_CACHE_SECONDS)  # it may have committed a moment ago
        taken = self._archive.take_over(job.segment, others)
        deaths = [one for one in taken if products.task_of(one) == products.task_of(staging)]
        products.clear([one for one in taken if one not in deaths])
        return deaths

    def _check_lease(self, job: _Job) -> None:
        self._station.root.check()
        if not self._station.store.work.may_publish(job.lease, job.catalogue.epoch):
            raise _Overtaken

    def _stage(
        self, planner: Planner, ledger: Ledger, recipes: list[Recipe], staging: Path, deaths: int
    ) -> tuple[Ledger, list[str]]:
        segment = ledger.segment
        orphans = planner.orphans(ledger.segment)
        lines = [
            f"Withdrew {one} {segments.iso(segment)}: its input is out of use" for one in orphans
        ]
        ledger = without_orphans(ledger, orphans)
        if not recipes:
            return ledger, lines
        refusal = None
        if deaths >= MOST_ATTEMPTS:
            cause = f"the worker died {deaths} times on this job, perhaps for lack of memory"
            refusal = DprepError("DPREP_E_ABORT", cause, recipes[0].own.name)
        outcome = self._runner.stage(ledger, recipes, staging, refusal)
        if outcome.failures and not outcome.failures[0][0].is_provisional:
            recipe, error = outcome.failures[0]
            failures.of_run(self._station.root, self._station.settings, recipe, error, outcome.log)
            lines.append(f"Failed: {recipe.pge} {segments.iso(segment)}: {error}")
        lines += [_made_text(version, outcome.ledger) for version in outcome.made]
        return outcome.ledger, lines


def _made_text(version: Version, ledger: Ledger) -> str:
    text = f"Made {version.name} (profile {version.profile}): {version.summary.verdict}"
    if any(slot.provisional and slot.current is version for slot in ledger.slots.values()):
        return f"{text}; provisional"
    return f"{text}; needs replacement" if version.replace else text
