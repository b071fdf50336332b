"""The Celery application: one task for each kind of work.

`dprep worker` runs it, and so does `DPREP_ROOT=ROOT celery -A workers.app worker`.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from celery import Celery, signals
from celery.worker import state

from dprep.errors import DprepError
from dprep.production.parallel import die_with
from dprep.streams import Pge
from workers import membership
from workers.ingest.task import Ingester
from workers.log import guard_log, log
from workers.monitoring import alarm
from workers.production.producer import Producer
from workers.station import OUTAGES, Station
from workers.store import broker
from workers.store.leases import repeating
from workers.store.queues import INGEST, QUEUES, SUBSCRIPTIONS
from workers.subscriptions.subscriber import Subscriber

_MOST_IDLE_SECONDS = 12


class _Stages:
    """Made in each child process, with connections of its own."""

    def __init__(self, station: Station) -> None:
        own = replace(station)
        producer = Producer(own)
        self.work: dict[str, Callable[[], None]] = {
            INGEST: Ingester(own).work,
            **{pge: partial(producer.work, pge) for pge in Pge},
            SUBSCRIPTIONS: Subscriber(own).work,
        }


def create(station: Station) -> Celery:
    app = broker.celery_app(station.store.connection)
    stages = cache(lambda pid: _Stages(station))
    one_at_a_time = threading.Lock()  # HDF4 is not thread-safe, whatever pool is chosen

    def work_on(queue: str) -> Callable[[], None]:
        def work() -> None:
            try:
                with one_at_a_time:
                    stages(os.getpid()).work[queue]()
            except OUTAGES as error:
                log.error("The %s queue is held up: %s", queue, error)
                time.sleep(0.5)

        return work

    for queue in QUEUES:
        app.task(name=broker.task_name(queue), shared=False)(work_on(queue))

    @app.task(name="dprep.attend", shared=False)  # type: ignore[untyped-decorator]
    def ignore(*_: object) -> None:
        """The one task of the first release. Whatever work it called for is called for again."""

    _join_the_fleet(station)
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
            membership.join(station)
        globals()["app"] = app = create(station)
    except DprepError as error:
        sys.exit(f"Error: {error}")
    return app


def _join_the_fleet(station: Station) -> None:
    """What any worker does, however it was started."""
    names: list[str] = []
    stack = ExitStack()

    def choose_queues(instance: Any, **_: Any) -> None:
        queues = instance.app.amqp.queues
        # So that a fleet whose workers name only the queues of the first release takes files in.
        if set(queues.consume_from) & set(Pge):
            queues.select_add(INGEST)
        names[:] = [name for name in QUEUES if name in queues.consume_from]
        if names == [SUBSCRIPTIONS]:
            os.nice(10)  # it draws plots, which must never slow production
        guard_log()
        parent = os.getpid()
        signals.worker_process_init.connect(lambda **_: die_with(parent), weak=False)

    def ready(sender: Any, **_: Any) -> None:
        stack.enter_context(station.store.parts.heartbeat(f"worker:{','.join(names)}"))
        stack.enter_context(repeating(_ConsumerWatchdog(station, names).check, 1))
        hold_place = partial(membership.hold_place, station.root)
        stack.enter_context(repeating(hold_place, membership.HOLD_SECONDS))
        stack.enter_context(alarm.monitoring(station))
        log.info("Ready for %s, with %d at a time", ", ".join(names), sender.controller.concurrency)

    signals.celeryd_after_setup.connect(choose_queues, weak=False)
    signals.worker_ready.connect(ready, weak=False)
    signals.worker_shutdown.connect(lambda **_: stack.close(), weak=False)


class _ConsumerWatchdog:
    """Celery can stop consuming after a reconnect. A worker that idles beside a full queue
    exits, so that whatever started it starts a fresh one."""

    def __init__(self, station: Station, names: Sequence[str]) -> None:
        self._queues = broker.WorkerWaker(station.store.connection)
        self._names = names
        self._taken = -1
        self._idle_checks = 0

    def check(self) -> None:
        called = self._queues.have_messages(self._names)
        taken = state.all_total_count[0]
        idle = called and taken == self._taken and not state.active_requests
        self._taken = taken
        self._idle_checks = self._idle_checks + 1 if idle else 0
        if self._idle_checks >= _MOST_IDLE_SECONDS:
            log.error("This worker no longer hears its queues, so it exits to be started again")
            os._exit(1)
