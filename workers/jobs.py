"""Doing one job, whichever its queue: under a lease, and with what came of it noted for health."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from dprep.production.failure_policy import is_outage
from dprep.streams import Pge
from workers.ingest.task import Ingester
from workers.log import error_text, log
from workers.monitoring.health import job_in_words
from workers.production.producer import Producer
from workers.station import Station, take_up_new_tables
from workers.store.jobs import INGEST, SUBSCRIPTIONS
from workers.subscriptions.subscriber import Subscriber
from workers.tries import Done, NotYet, Try

_PATIENCE_SECONDS = 1.0  # for a lease that another job holds, as of the same segment


class PgeFailed(Exception):
    """The job is done, but its PGE has failed, and has left a FAILPGE file."""


class Doer:
    """One for each process, with connections of its own."""

    def __init__(self, station: Station) -> None:
        self.station = station = replace(station)
        producer = Producer(station)
        self._stages: dict[str, Callable[[Try], Done]] = {
            INGEST: Ingester(station).do,
            **{pge: partial(producer.do, pge) for pge in Pge},
            SUBSCRIPTIONS: Subscriber(station).do,
        }

    def do(self, queue: str, job: str) -> None:
        """Any error but `PgeFailed` leaves the job due."""
        store = self.station.store
        jobs = store.work.jobs[queue]
        lease = jobs.lease(job)
        if not lease.take(_PATIENCE_SECONDS):
            raise NotYet(_PATIENCE_SECONDS)
        try:
            this = Try(job, jobs.begin(job), lease)
            with lease.kept():
                if queue != SUBSCRIPTIONS:  # whose round reports such things by itself
                    self.station.root.check()
                take_up_new_tables()
                done = self._stages[queue](this)
            # Once its lease has lapsed the job is another's to finish, and is sent again.
            is_ours = lease.extend()
            with store.connection.together() as batch:
                done.then(batch)
                if is_ours:
                    jobs.finish(batch, job)
        except NotYet:
            jobs.put_off(job, "")
            raise
        except Exception as error:
            what = job_in_words(queue, job)
            is_our_fault = not is_outage(error)
            log.error("%s will be tried again: %s", what, error_text(error), exc_info=is_our_fault)
            jobs.put_off(job, error)
            if queue == SUBSCRIPTIONS:  # health goes by its round, which did not get to report
                store.parts.note(SUBSCRIPTIONS, error)
            raise
        finally:
            lease.release()
        if done.failure:
            raise PgeFailed(done.failure)

    def is_latest_message(self, queue: str, job: str, id: str) -> bool:
        """Only that one is tried again, or one that came twice would be so for ever."""
        message = self.station.store.work.jobs[queue].messages([job]).get(job)
        return message is not None and message.id == id
