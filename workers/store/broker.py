"""Celery over the same server, and the messages that call its workers.

A message names no job. It says "there is work on this queue", and the worker takes the most
urgent job under a lease. So a lost or doubled message does no harm, and new data never stands
behind messages for a backlog.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from celery import Celery
from kombu import Queue
from kombu.exceptions import KombuError

from workers.store.connection import Connection, StoreError, explained
from workers.store.keys import Key
from workers.store.queues import QUEUES, SUBSCRIPTIONS

_MOST_MESSAGES = 16  # on one queue; each keeps a worker busy for a while


def task_name(queue: str) -> str:
    return f"dprep.{queue.replace('-', '_')}"


def celery_app(connection: Connection) -> Celery:
    address = connection.address
    app = Celery("dprep", set_as_current=False)
    app.conf.update(
        # These two outrank CELERY_BROKER_URL, which may be another program's.
        broker_read_url=address.broker_url,
        broker_write_url=address.broker_url,
        broker_url=address.broker_url,
        broker_use_ssl=address.broker_tls,
        accept_content=["json"],
        task_serializer="json",
        task_queues=[Queue(name) for name in QUEUES],
        task_default_queue=SUBSCRIPTIONS,
        task_routes={task_name(name): {"queue": name} for name in QUEUES},
        task_ignore_result=True,
        task_publish_retry=False,
        task_time_limit=900,
        worker_prefetch_multiplier=1,
        worker_lost_wait=1,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options=address.timeouts
        | {"global_keyprefix": connection.key(Key.CELERY, "")},
    )
    return app


class WorkerWaker:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def call(self, jobs: Mapping[str, int]) -> None:
        """See that each queue has a message for each of its jobs, up to a limit."""
        wanted = [queue for queue in jobs if jobs[queue]]
        batch = self._connection.batch()
        for queue in wanted:
            batch.llen(self._connection.key(Key.CELERY, queue))
        try:
            with explained(KombuError):
                for queue, waiting in zip(wanted, batch.execute(), strict=True):
                    for _ in range(min(jobs[queue], _MOST_MESSAGES) - waiting):
                        self._app.send_task(
                            task_name(queue), connection=self._link, ignore_result=True
                        )
        except StoreError:
            if link := self.__dict__.pop("_link", None):  # it may be to what is now a replica
                link.collect()
            raise

    def have_messages(self, names: Sequence[str]) -> bool:
        keys = (self._connection.key(Key.CELERY, name) for name in names)
        return bool(self._connection.call("EXISTS", *keys))

    @cached_property
    def _link(self) -> Any:
        return self._app.connection_for_write()

    @cached_property
    def _app(self) -> Celery:
        app = celery_app(self._connection)
        # A worker waits for its broker for ever, but sending must give up at once.
        app.conf.broker_transport_options["max_retries"] = 0
        return app
