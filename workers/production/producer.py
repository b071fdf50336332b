"""A PGE worker's job: take a segment under a lease, run what is due, and publish it."""

import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dprep import segments
from dprep.archive import products
from dprep.archive.ledger import Ledger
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
from workers.store.leases import Lease

_AGAIN = "+again"
_TURN_SECONDS = 0.35  # then it goes back to Celery, so that the other queues get their turn
_CACHE_SECONDS = 1.5  # for which another host's writes may be hidden from this one


@dataclass
class _Overtaken(Exception):
    """The lease or the index went while the job ran, or another run has just been stopped."""

    pause_seconds: float = 0.0


class Producer:
    def __init__(self, station: Station) -> None:
        self._station, self._archive = station, station.root.archive
        inputs = RawInputs(station.root.path, station.root.cache, station.settings)
        allocator.keep_freed_memory()
        self._runner = Runner(inputs, self._archive, station.settings)

    def work(self, pge: Pge) -> None:
        queue, until = self._station.store.work.runs[pge], time.monotonic() + _TURN_SECONDS
        while time.monotonic() < until:
            taken, lease = queue.take()
            if not taken:
                return
            what = f"{pge} {segments.iso(segment := int(taken[0].job))}"
            self._station.attempt(queue, lease, what, partial(self._do, pge, segment, lease))

    def _do(self, pge: Pge, segment: int, lease: Lease) -> None:
        try:
            self._station.store.work.finish_run(pge, segment, lease, self._run(pge, segment, lease))
        except _Overtaken as overtaken:
            lease.extend(overtaken.pause_seconds)

    def _run(self, pge: Pge, segment: int, lease: Lease) -> int | None:
        """Returns the revision of the ledger, if it writes one."""
        store, archive = self._station.store, self._archive
        catalogue = store.index.catalogue(range(segment - 1, segment + 2))
        if segment < catalogue.floor:
            return None  # the index is being built, and will queue the segment again
        planner = catalogue.planner()

        def check_lease() -> None:
            self._station.root.check()
            if not store.work.may_publish(lease, catalogue.epoch):
                raise _Overtaken

        def due() -> list[Recipe]:
            return [recipe for recipe in planner.due(segment) if recipe.pge is pge]

        before, recipes = catalogue.recover_ledger(segment), due()
        task = f"{pge}+{sha256(' '.join(one.fingerprint for one in recipes).encode())[:8]}"
        staging = archive.new_staging(segment, task)
        try:
            # Listed before the check: so only the lease holder ever takes over a live folder.
            others = [other for other in archive.staging_folders(segment) if other != staging]
            check_lease()
            if any(not (products.is_abandoned(one) or _AGAIN in one.name) for one in others):
                archive.evict(others)
                raise _Overtaken(_CACHE_SECONDS)  # it may have committed a moment ago
            taken = archive.take_over(segment, others)
            # Each folder left on this same task is a run that died. They stay, as the count.
            deaths = [other for other in taken if products.task_of(other) == task]
            products.clear([other for other in taken if other not in deaths])
            # The last holder of the lease may have published at the last moment.
            if taken or archive.ledger_path(segment).exists():
                before, recipes = catalogue.recover_ledger(segment), due()
            ledger, lines = self._stage(planner, before, recipes, staging, len(deaths))
            if ledger is not before:
                check_lease()
                archive.commit(ledger, staging)
                archive.settle(ledger, [staging])
        except Exception:
            # Not a death of the job's own making. It may have committed, so its files stay.
            for one in (staging, products.abandoned(staging)):
                with suppress(OSError):
                    durable.move(one, one.with_name(one.name.replace(task, f"{pge}{_AGAIN}")))
            raise
        products.clear([*deaths, staging])
        for line in lines:
            log.info("%s", line)
        return None if ledger is before else ledger.revision

    def _stage(
        self, planner: Planner, ledger: Ledger, recipes: list[Recipe], staging: Path, deaths: int
    ) -> tuple[Ledger, list[str]]:
        segment, orphans = ledger.segment, planner.orphans(ledger.segment)
        lines = [
            f"Withdrew {one} {segments.iso(segment)}: its input is out of use" for one in orphans
        ]
        ledger = without_orphans(ledger, orphans)
        if not recipes:
            return ledger, lines
        refusal = None
        if deaths >= MOST_ATTEMPTS:
            cause = f"the worker died {deaths} times on this job, perhaps for lack of memory"
            refusal = DprepError("DPREP_E_ABORT", cause, recipes[0].own.pieces[-1].origin.name)
        outcome = self._runner.stage(ledger, recipes, staging, refusal)
        for recipe, error in outcome.failures[:1]:
            failures.of_run(self._station.root, self._station.settings, recipe, error, outcome.log)
            lines.append(f"Failed: {recipe.pge} {segments.iso(segment)}: {error}")
        for made in outcome.made:
            asks = "; needs replacement" if made.replace else ""
            lines.append(f"Made {made.name} (profile {made.profile}): {made.summary.verdict}{asks}")
        return outcome.ledger, lines
