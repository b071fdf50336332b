"""The Celery application: one task for each kind of work.

`dprep worker` runs it, and so does `DPREP_ROOT=ROOT celery -A workers.app worker`.
"""

import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from celery import Celery, Task, signals
from celery.exceptions import Ignore

from dprep.errors import DprepError
from dprep.production.parallel import die_with
from dprep.streams import Pge
from workers import membership
from workers.jobs import Doer, PgeFailed
from workers.log import error_text, guard_log, log
from workers.monitoring import alarm
from workers.station import Station
from workers.store import broker
from workers.store.connection import StoreError
from workers.store.jobs import INGEST, QUEUES, SUBSCRIPTIONS
from workers.store.leases import repeating
from workers.tries import NotYet

_MOST_IDLE_SECONDS = 12
_FIRST_BACK_OFF_SECONDS = 0.25
_MOST_DOUBLINGS = 3


class HeldUp(Exception):
    """Why a job is tried again, in words that hold no password."""


class JobTask(Task):  # type: ignore[misc]
    """Every task. `dprep.production.failure_policy` says what is tried again, and how often.

    The count of tries is kept on disk by the job itself, since it must include deaths.
    """

    max_retries = None
    throws = (PgeFailed,)

    def attempt(self, doer: Doer, queue: str, job: str) -> None:
        try:
            doer.do(queue, job)
        except PgeFailed:
            raise
        except Exception as error:
            seconds = _FIRST_BACK_OFF_SECONDS * 2 ** min(self.request.retries, _MOST_DOUBLINGS)
            if isinstance(error, NotYet):
                seconds = error.seconds
            with suppress(StoreError):  # then the job is sent again once Redis is back
                if doer.is_latest_message(queue, job, self.request.id):
                    raise self.retry(exc=HeldUp(error_text(error)), countdown=seconds) from None
            raise Ignore from None


def create(station: Station) -> Celery:
    app = broker.celery_app(station.store.connection)
    doer_of = cache(lambda pid: Doer(station))
    one_at_a_time = threading.Lock()  # HDF4 is not thread-safe, whatever pool is chosen
    watchdog = _ConsumerWatchdog(station)

    def add_task(queue: str) -> None:
        def run(task: JobTask, job: str) -> None:
            watchdog.note_work()
            with one_at_a_time, repeating(watchdog.note_work, 1):
                task.attempt(doer_of(os.getpid()), queue, job)

        app.task(run, name=broker.task_name(queue), base=JobTask, bind=True, shared=False)

    for queue in QUEUES:
        add_task(queue)
    _join_the_fleet(station, watchdog)
    return app


def __getattr__(name: str) -> Celery:
    """`app` is made when the `celery` command asks for it, from the environment."""
    if name != "app":
        raise AttributeError(name)
    if not (root := os.environ.get("DPREP_ROOT")):
        sys.exit("Error: set DPREP_ROOT to the station's folder")
    try:
        if "worker" in sys.argv:
            membership.wait_for_station(Path(root), threading.Event())
        station = Station.join(Path(root), spacecraft=os.environ.get("DPREP_SPACECRAFT"))
        if "worker" in sys.argv:
            membership.join(station, "worker")
        globals()["app"] = app = create(station)
    except DprepError as error:
        sys.exit(f"Error: {error}")
    return app


class _ConsumerWatchdog:
    """Celery can stop consuming after a reconnect. A worker that idles beside a full queue
    exits, so that whatever started it starts a fresh one."""

    def __init__(self, station: Station) -> None:
        self._connection = station.store.connection
        self._last_work = multiprocessing.RawValue("d", 0.0)  # which its children share
        self._idle_checks = 0

    def note_work(self) -> None:
        self._last_work.value = time.monotonic()

    def check(self, queues: Sequence[str]) -> None:
        is_called = any(broker.waiting_messages(self._connection, one) for one in queues)
        is_idle = is_called and time.monotonic() > self._last_work.value + 2
        self._idle_checks = self._idle_checks + 1 if is_idle else 0
        if self._idle_checks >= _MOST_IDLE_SECONDS:
            log.error("This worker no longer hears its queues, so it exits to be started again")
            os._exit(1)


def _join_the_fleet(station: Station, watchdog: _ConsumerWatchdog) -> None:
    """What any worker does, however it was started."""
    names: list[str] = []
    concurrency = os.cpu_count()
    stack = ExitStack()

    def note_options(options: dict[str, Any], **_: Any) -> None:
        nonlocal concurrency
        concurrency = options.get("concurrency") or concurrency

    def choose_queues(instance: Any, **_: Any) -> None:
        queues = instance.app.amqp.queues
        if set(queues.consume_from) & set(Pge):
            queues.select_add(INGEST)
        names[:] = [name for name in QUEUES if name in queues.consume_from]
        if names == [SUBSCRIPTIONS]:
            os.nice(10)  # it draws plots, which must never slow production
        guard_log()
        parent = os.getpid()
        signals.worker_process_init.connect(lambda **_: die_with(parent), weak=False)

    def ready(**_: Any) -> None:
        stack.enter_context(station.store.parts.heartbeat(f"worker:{','.join(names)}"))
        stack.enter_context(repeating(partial(watchdog.check, names), 1))
        hold_place = partial(membership.hold_place, station.root)
        stack.enter_context(repeating(hold_place, membership.HOLD_SECONDS))
        stack.enter_context(alarm.monitoring(station))
        log.info("Ready for %s, with %d at a time", ", ".join(names), concurrency)

    signals.celeryd_init.connect(note_options, weak=False)
    signals.celeryd_after_setup.connect(choose_queues, weak=False)
    signals.worker_ready.connect(ready, weak=False)
    signals.worker_shutdown.connect(lambda **_: stack.close(), weak=False)
