"""A PGE worker's job: take a segment under a lease, run what is due, and publish it."""

import time
from contextlib import suppress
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
from workers.station import MOST_ATTEMPTS, TROUBLE, Station
from workers.store.leases import Lease

_TURN_SECONDS = 0.35  # then it goes back to Celery, so that the other queues get their turn
_BACK_OFF_SECONDS = 2.0


class _Overtaken(Exception):
    """The lease or the index went while the job ran."""


class Producer:
    def __init__(self, station: Station) -> None:
        self._station, self._archive = station, station.root.archive
        inputs = RawInputs(station.root.path, station.root.cache, station.settings)
        allocator.keep_freed_memory()
        self._runner = Runner(inputs, self._archive, station.settings)

    def work(self, pge: Pge) -> None:
        queues, until = self._station.store.queues, time.monotonic() + _TURN_SECONDS
        while time.monotonic() < until and (claimed := queues.claim(pge)):
            segment, lease = claimed
            try:
                with lease.kept():
                    self._run(pge, segment, lease)
            except _Overtaken:
                lease.release()
            except (OSError, DprepError) as error:
                log.error("%s %s will be tried again: %s", pge, segments.iso(segment), error)
                lease.extend(_BACK_OFF_SECONDS)
                time.sleep(_TURN_SECONDS)
            else:
                queues.finish(pge, segment, lease)

    def _run(self, pge: Pge, segment: int, lease: Lease) -> None:
        store, archive = self._station.store, self._archive
        catalogue = store.index.catalogue(range(segment - 1, segment + 2))
        if segment < catalogue.floor:
            return  # the index is being built, and the segment is queued again when that is done
        planner = catalogue.planner()

        def check_lease() -> None:
            if not store.queues.may_publish(lease, catalogue.epoch):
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
        except (_Overtaken, *TROUBLE):
            # Not a death of the job's own making. It may have committed, so its files stay.
            with suppress(OSError):
                durable.move(staging, staging.with_name(staging.name.replace(task, f"{pge}+again")))
            raise
        products.clear([*deaths, staging])
        for line in lines:
            log.info("%s", line)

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
