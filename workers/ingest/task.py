"""The jobs of the `ingest` queue: taking in a file, and checking an arrival that waits."""

import os
import secrets
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from dprep.files import durable, stored
from dprep.files.stored import sha256
from dprep.intake import listings
from dprep.production import allocator
from dprep.production.failure_policy import GaveUp, is_outage
from workers import tries
from workers.folder.arrivals import Arrival, Event, Kind, Standing
from workers.folder.filing import Filing
from workers.ingest import claims
from workers.ingest.admission import Admission
from workers.ingest.datasets import DataSets
from workers.ingest.intake import Intake
from workers.ingest.listed import ListedFiles
from workers.ingest.manifests import Manifests
from workers.ingest.notifications import Notifications
from workers.ingest.telling import Teller, log_refusal
from workers.station import Station
from workers.store.arrivals import Job, JobKind, SettledFile
from workers.tries import Done, Try

T = TypeVar("T")

_LOOK_AGAIN_SECONDS = 0.5


class Ingester:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._queue = station.store.arrivals
        self._filing = Filing(station.root, station.settings, station.receipts, Teller(station))
        self._listed = ListedFiles(station, self._filing)
        self._data_sets = DataSets(station, self._filing)
        admission = Admission(station, self._filing, self._listed, self._data_sets)
        self._manifests = Manifests(station, self._filing, self._listed, admission)
        self._intake = Intake(station, self._filing, admission, self._manifests)
        self._notifications = Notifications(station, self._filing, self._intake)
        allocator.keep_freed_memory()

    def do(self, this: Try) -> Done:
        job = Job.parse(this.job)
        if job.kind is not JobKind.FILE:
            arrival = self._filing.arrivals.get(*job.arrival)
            again = self._check(self._filing.settled(arrival)) if arrival else None
            return Done(partial(self._queue.after_check, job=job, again=again))
        if this.note is None:  # its message has come twice
            return Done()
        file = stored.loads(SettledFile, this.note)
        outcome = self._counted((file.id, file.signature), partial(self._intake.take, file))
        return Done(partial(self._queue.after_file, outcome=outcome))

    def _counted(self, what: object, work: Callable[[GaveUp | None], T]) -> T:
        """Each try has a folder until it ends well, so that the count outlasts Redis."""
        top = self._station.root.cache / f"taking-{sha256(repr(what).encode())[:16]}"
        gave_up = tries.gave_up([top / name for name in durable.visible(top)])
        own = top / secrets.token_hex(4)
        with suppress(OSError):  # the disk may be full
            durable.make_folder(own)
        try:
            outcome = work(gave_up)
        except Exception as error:
            if is_outage(error):
                shutil.rmtree(own, ignore_errors=True)
            else:
                tries.note_fault(own, error)
            raise
        shutil.rmtree(top, ignore_errors=True)
        return outcome

    def _check(self, arrival: Arrival) -> float | None:
        """Returns the time at which to look again, unless it is settled."""
        if arrival.kind is Kind.MANIFEST:
            return self._manifests.check(arrival)
        if arrival.kind is Kind.NOTIFICATION:
            return self._counted(arrival.id, partial(self._notifications.check, arrival))
        if arrival.kind is Kind.CONSTRUCTION:
            return self._data_sets.check(arrival)
        if arrival.standing is Standing.HELD:
            return self._data_sets.check_held(arrival)
        if arrival.standing is Standing.CUT:
            return self._check_cut(self._filing.follow(arrival))
        if arrival.standing is Standing.WAITING:
            return self._check_unlisted(arrival)
        return None

    def _check_cut(self, arrival: Arrival) -> float | None:
        """It is a failure once its sender has let the grace go by."""
        clock = self._queue.clock()
        due = arrival.came + claims.grace_seconds(self._station.settings.station)
        if clock < due:
            return due
        with suppress(OSError):
            sent = self._station.root.inbox / (arrival.folder or "") / arrival.name
            has_grown = os.lstat(sent).st_size > self._filing.path(arrival).stat().st_size
            if has_grown and clock < arrival.came + self._station.settings.station.wait_seconds:
                return clock + _LOOK_AGAIN_SECONDS
        self._filing.change(arrival, Event.REJECT, is_failure=True)
        return None

    def _check_unlisted(self, arrival: Arrival) -> float | None:
        """Reject what may be metadata, if no manifest has listed it in time."""
        assert arrival.fault, "it was kept though it is no delivery"
        clock = self._queue.clock()
        due = arrival.came + self._station.settings.station.wait_seconds
        if clock < due:
            return due
        with suppress(FileNotFoundError), self._filing.path(arrival).open("rb") as file:
            listed = self._listed.listings_of(arrival.name)
            if any(not listings.check(one, file, "") for _, one in listed):
                return clock + _LOOK_AGAIN_SECONDS
        fault = replace(arrival.fault, cause=f"{arrival.fault.cause}, and no PDR lists it as it is")
        log_refusal(self._filing.change(arrival, Event.REJECT, fault=fault, is_failure=True))
        return None
