"""A Celery worker for some of the four queues."""

import logging
import os
import socket
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from typing import Any

from celery import signals
from celery.apps import worker as celery_worker
from celery.exceptions import CPendingDeprecationWarning
from celery.worker import state

from dprep.terra import Pge
from workers import leases, queues
from workers.production import Producer
from workers.station import TROUBLE, Station, log
from workers.subscriptions import Subscriber

_DEAF_SECONDS = 12


def run(station: Station, names: Sequence[str], concurrency: int) -> int:
    """Work until SIGTERM or Ctrl-C. Returns the exit status."""
    if list(names) == [queues.SUBSCRIPTIONS]:
        os.nice(10)  # it draws plots, which must never slow production
    # One warning is about running as root, which containers do; the others are for developers.
    warnings.filterwarnings("ignore", module="celery")
    warnings.filterwarnings("ignore", category=CPendingDeprecationWarning)
    app = queues.celery_app(station)
    # A worker waits for its broker for ever; only the scheduler's sending gives up at once.
    del app.conf.broker_transport_options["max_retries"]

    @cache
    def hands() -> tuple[Producer, Subscriber]:
        """Made in each child process, with connections of its own."""
        own = Station(station.root, station.settings)
        return Producer(own), Subscriber(own)

    def attend(queue: str) -> None:
        producer, subscriber = hands()
        try:
            subscriber.attend() if queue == queues.SUBSCRIPTIONS else producer.attend(Pge(queue))
        except TROUBLE as error:
            log.error("The %s queue is held up: %s", queue, error)
            time.sleep(0.5)

    app.task(name=queues.TASK)(attend)
    with ExitStack() as stack:

        def ready(**_: Any) -> None:
            stack.enter_context(leases.heartbeat(station, f"worker:{','.join(names)}"))
            stack.enter_context(leases.repeating(_Hearing(station, names).check, 1))
            log.info("Ready for %s, with %d at a time", ", ".join(names), concurrency)

        celery_worker.safe_say = lambda *_, **__: None  # it would write past our log
        signals.worker_ready.connect(ready)
        signals.setup_logging.connect(_keep_our_log)
        worker = app.Worker(
            hostname=f"dprep-{os.getpid()}@{socket.gethostname()}",
            queues=list(names),
            concurrency=concurrency,
            pool_cls="prefork",
            quiet=True,
            redirect_stdouts=False,
            without_gossip=True,
            without_mingle=True,
            without_heartbeat=True,
        )
        worker.start()
    return int(worker.exitcode or 0)


def _keep_our_log(**_: Any) -> None:
    """Celery leaves logging alone when this signal has a receiver."""

    def without_traceback(record: logging.LogRecord) -> bool:
        if not record.name.startswith("celery.app.trace"):  # that one means a fault of ours
            record.exc_info = record.exc_text = None
        return True

    for handler in logging.getLogger().handlers:
        handler.addFilter(without_traceback)


class _Hearing:
    """Celery can stop consuming after a reconnect. A worker that idles beside a full queue
    exits, so that whatever started it starts a fresh one."""

    def __init__(self, station: Station, names: Sequence[str]) -> None:
        self._station, self._names = station, names
        self._taken, self._idle_checks = -1, 0

    def check(self) -> None:
        keys = (queues.message_key(self._station, name) for name in self._names)
        called, taken = self._station.redis.exists(*keys), state.all_total_count[0]
        idle = called and taken == self._taken and not state.active_requests
        self._taken, self._idle_checks = taken, self._idle_checks + 1 if idle else 0
        if self._idle_checks >= _DEAF_SECONDS:
            log.error("This worker no longer hears its queues, so it exits to be started again")
            os._exit(1)
