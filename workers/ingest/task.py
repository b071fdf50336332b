"""A worker's turn on the `ingest` queue: take jobs under a lease, and say what became of each."""

import time
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import unquote

from dprep.errors import DprepError
from workers.ingest.datasets import DataSets
from workers.ingest.intake import Intake
from workers.ingest.keeper import Keeper
from workers.ingest.manifests import Manifests
from workers.log import log
from workers.station import Station
from workers.store.arrivals import Claim, Work
from workers.store.connection import StoreError

_TURN_SECONDS = 0.35  # then it goes back to Celery, so that the other queues get their turn
_BACK_OFF_SECONDS = 2.0


class Ingester:
    def __init__(self, station: Station) -> None:
        self._arrivals, keeper = station.store.arrivals, Keeper(station)
        self._data_sets, self._manifests = DataSets(station, keeper), Manifests(station, keeper)
        self._intake = Intake(station, keeper, self._data_sets, self._manifests)
        self._checks: dict[Work, Callable[[str], float | None]] = {
            Work.DATA_SET: self._data_sets.check,
            Work.MANIFEST: self._manifests.check,
            Work.PARKED: self._manifests.check_parked,
        }
        self._manifests.take_again = self._intake.take_again

    def work(self) -> None:
        until = time.monotonic() + _TURN_SECONDS
        while time.monotonic() < until and (claim := self._arrivals.claim()):
            try:
                with claim.lease.kept():
                    self._do(claim)
            except (OSError, DprepError) as error:
                log.error("Taking in %s will be tried again: %s", unquote(claim.job.id), error)
                self._arrivals.put_off(claim, _BACK_OFF_SECONDS)
                time.sleep(_TURN_SECONDS)
            except StoreError:
                with suppress(StoreError):
                    self._arrivals.put_off(claim, 0)
                raise

    def _do(self, claim: Claim) -> None:
        if claim.job.work is not Work.FILE:
            self._arrivals.finish(claim, again=self._checks[claim.job.work](claim.job.id))
        else:
            outcome = self._intake.take(claim.file, claim.attempt - 1) if claim.file else None
            self._arrivals.finish(claim, outcome)
