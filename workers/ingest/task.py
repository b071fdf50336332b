"""A worker's turn on the `ingest` queue: take jobs under a lease, and say what became of each."""

import errno
import secrets
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from urllib.parse import unquote

from dprep.files import durable, stored
from dprep.files.stored import sha256
from workers.ingest.datasets import DataSets
from workers.ingest.intake import Intake
from workers.ingest.manifests import Manifests
from workers.ingest.raw_store import RawStore
from workers.station import Station
from workers.store.arrivals import Ingested, Job, JobKind, SettledFile
from workers.store.leases import Lease
from workers.store.queues import TakenJob

_TURN_SECONDS = 0.35  # then it goes back to Celery, so that the other queues get their turn


class Ingester:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._arrivals = station.store.arrivals
        raw_store = RawStore(station)
        self._data_sets = DataSets(station, raw_store)
        self._manifests = Manifests(station, raw_store)
        self._intake = Intake(station, raw_store, self._data_sets, self._manifests)
        self._checks: dict[JobKind, Callable[[str], float | None]] = {
            JobKind.DATA_SET: self._data_sets.check,
            JobKind.MANIFEST: self._manifests.check,
            JobKind.PARKED: self._manifests.check_parked,
        }
        self._manifests.take_again = self._intake.take_again

    def work(self) -> None:
        until = time.monotonic() + _TURN_SECONDS
        queue = self._arrivals.queue
        while time.monotonic() < until:
            taken, lease = queue.take()
            if not taken:
                return
            what = f"Taking in {unquote(Job.parse(taken[0].job).id)}"
            self._station.attempt(queue, lease, what, partial(self._do, taken[0], lease))

    def _do(self, taken: TakenJob, lease: Lease) -> None:
        job = Job.parse(taken.job)
        if job.kind is not JobKind.FILE:
            self._arrivals.finish(lease, None, self._checks[job.kind](job.id))
        else:
            file = stored.loads(SettledFile, taken.note) if taken.note else None
            self._arrivals.finish(lease, self._take(file) if file else None, None)

    def _take(self, file: SettledFile) -> Ingested:
        """Each try leaves a mark until it ends. Those of the dead outlast Redis."""
        folder = (
            self._station.root.cache
            / f"taking-{sha256(repr((file.id, file.signature)).encode())[:16]}"
        )
        deaths = len(durable.visible(folder))
        mark = folder / secrets.token_hex(4)
        with suppress(OSError):  # the disk may be full
            durable.make_folder(mark)
        try:
            ingested = self._intake.take(file, deaths)
        except Exception as error:
            if not (isinstance(error, MemoryError) or getattr(error, "errno", 0) == errno.ENOMEM):
                with suppress(OSError):
                    mark.rmdir()
            raise
        shutil.rmtree(folder, ignore_errors=True)
        return ingested
