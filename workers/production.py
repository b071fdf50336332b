"""A PGE worker's job: take a segment under a lease, run what is due, and publish it."""

import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dprep import durable, segments
from dprep.archive import products
from dprep.archive.ledger import Ledger, Slot
from dprep.errors import DprepError
from dprep.planning.planner import Planner
from dprep.planning.rules import Recipe
from dprep.production import allocator
from dprep.production.inputs import RawInputs
from dprep.production.job import Runner, retired
from dprep.stored import sha256
from dprep.terra import Pge
from workers import advice, failures, queues
from workers.index import RedisCatalogue
from workers.leases import Lease
from workers.station import TROUBLE, Station, log

MOST_ATTEMPTS = 5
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

    def attend(self, pge: Pge) -> None:
        until = time.monotonic() + _TURN_SECONDS
        while time.monotonic() < until and (claimed := queues.claim(self._station, pge)):
            segment, lease = claimed
            try:
                with lease.kept():
                    ledger = self._run(pge, segment, lease)
            except _Overtaken:
                lease.release()
            except (OSError, DprepError) as error:
                log.error("%s %s will be tried again: %s", pge, segments.iso(segment), error)
                lease.extend(_BACK_OFF_SECONDS)
                time.sleep(_TURN_SECONDS)
            else:
                queues.finish(self._station, pge, ledger, lease)

    def _run(self, pge: Pge, segment: int, lease: Lease) -> Ledger:
        station, store = self._station, self._archive
        catalogue = RedisCatalogue(station, range(segment - 1, segment + 2))
        planner, entry = (
            Planner(catalogue, station.settings, catalogue.clock),
            catalogue.entry(segment),
        )

        def check_lease() -> None:
            holder, epoch = station.redis.mget(lease.key, station.key("index:epoch"))
            if not epoch or (holder, epoch) != (lease.token, catalogue.epoch):
                raise _Overtaken

        def due() -> list[Recipe]:
            return [recipe for recipe in planner.due(segment) if recipe.pge is pge]

        recipes = due()
        task = f"{pge}+{sha256(' '.join(one.fingerprint for one in recipes).encode())[:8]}"
        staging = store.new_staging(segment, task)
        try:
            # Listed before the check: so only the lease holder ever takes over a live staging.
            others = [other for other in store.staging_folders(segment) if other != staging]
            check_lease()
            taken = store.take_over(segment, others)
            # Each staging left on this same task is a run that died. They stay, as the count.
            deaths = [other for other in taken if products.task_of(other) == task]
            products.clear([other for other in taken if other not in deaths])
            indexed, entry.ledger = entry.ledger, store.ledger(segment)
            if indexed.revision != entry.ledger.revision:
                recipes = due()
            ledger, lines = self._stage(planner, entry.ledger, recipes, staging, len(deaths))
            if ledger is not entry.ledger:
                check_lease()
                store.commit(ledger, staging)
                store.settle(ledger, [staging])
        except (_Overtaken, *TROUBLE):
            # Not a death of the job's own making. It may have committed, so its files stay.
            with suppress(OSError):
                durable.move(staging, staging.with_name(staging.name.replace(task, f"{pge}+again")))
            raise
        products.clear([*deaths, staging])
        for line in lines:
            log.info("%s", line)
        return ledger

    def _stage(
        self, planner: Planner, ledger: Ledger, recipes: list[Recipe], staging: Path, deaths: int
    ) -> tuple[Ledger, list[str]]:
        segment, lines = ledger.segment, []
        for stream in planner.orphans(segment):
            emptied = Slot(superseded=retired(ledger.slot(stream)).superseded)
            ledger = replace(
                ledger, revision=ledger.revision + 1, slots=ledger.slots | {stream: emptied}
            )
            lines.append(f"Withdrew {stream} {segments.iso(segment)}: its input was rejected")
        if not recipes:
            return ledger, lines
        refusal = None
        if deaths >= MOST_ATTEMPTS:
            cause = f"the worker died {deaths} times on this job, perhaps for lack of memory"
            refusal = DprepError("DPREP_E_ABORT", cause, recipes[0].own.pieces[-1].origin.name)
        outcome = self._runner.stage(ledger, recipes, staging, refusal)
        for recipe, error in outcome.failures[:1]:
            command = advice.reprocess(self._station.root, segment)
            failures.of_run(self._station, recipe, error, outcome.log, command)
            lines.append(f"Failed: {recipe.pge} {segments.iso(segment)}: {error}")
        for made in outcome.made:
            asks = "; needs replacement" if made.replace else ""
            lines.append(f"Made {made.name} (profile {made.profile}): {made.summary.verdict}{asks}")
        return outcome.ledger, lines
