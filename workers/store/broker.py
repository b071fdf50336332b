"""Celery over the same server, and sending it one message for each job.

A message names its job, such as `dprep.edos("2021-04-09T02:00:00Z")`. The worker plans that again
from the files, so a message that is stale or comes twice does no harm.
"""

import time
import uuid
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from celery import Celery
from kombu import Queue
from kombu.exceptions import KombuError

from workers.store.connection import Connection, StoreError, explained
from workers.store.jobs import QUEUES, SUBSCRIPTIONS, Jobs, Message, Priority
from workers.store.keys import Key

TIME_LIMIT_SECONDS = 900  # a job that takes longer is killed, and that counts as a death
_MOST_SENT_AT_ONCE = 500
_LOOK_FOR_LOST_SECONDS = 0.5
_LEAST_SILENCE_SECONDS = 6.0  # longer than any back-off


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
        task_acks_late=True,
        task_time_limit=TIME_LIMIT_SECONDS,
        worker_prefetch_multiplier=1,
        worker_lost_wait=1,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options=address.timeouts
        | {
            "global_keyprefix": connection.key(Key.CELERY, ""),
            "priority_steps": [int(one) for one in Priority],
            "sep": ":",
        },
    )
    return app


def waiting_messages(connection: Connection, queue: str) -> int:
    """Celery keeps a list for each priority."""
    batch = connection.batch()
    for priority in Priority:
        batch.llen(connection.key(Key.CELERY, f"{queue}:{priority}" if priority else queue))
    return sum(batch.execute())


class Dispatcher:
    """Sends the messages of some queues. Only one part at a time does so for each."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._looked: dict[str, float] = {}

    def dispatch(self, jobs: Jobs) -> None:
        """Send what has been asked for, and again what is due but neither queued nor running."""
        asked = jobs.asked_for.take(_MOST_SENT_AT_ONCE)
        if asked:
            # A job that is running may have read its inputs before it was asked for again.
            later = jobs.running() if jobs.repeats else set()
            sent = jobs.messages(list(asked))
            wanted = {
                job: Priority(int(priority))
                for job, priority in sorted(asked.items(), reverse=True)  # the newest first
                if job not in later and _needs_message(sent.get(job), priority)
            }
            self._send(jobs, wanted, asked.keys() - later)
        if time.monotonic() > self._looked.get(jobs.name, 0) + _LOOK_FOR_LOST_SECONDS:
            self._looked[jobs.name] = time.monotonic()
            if lost := self._lost(jobs):
                self._send(jobs, lost, set())

    def _lost(self, jobs: Jobs) -> dict[str, Priority]:
        dead = [job for job in jobs.running() if not jobs.is_held(job)]
        sent = jobs.messages(dead)
        lost = {job: sent[job].priority if job in sent else Priority.BACKLOG for job in dead}
        if not waiting_messages(self._connection, jobs.name):
            long_ago = self._connection.now() - max(jobs.lease_seconds, _LEAST_SILENCE_SECONDS)
            for job, message in jobs.messages().items():
                if message.sent < long_ago and not jobs.is_held(job):
                    lost[job] = message.priority
        return lost

    def _send(self, jobs: Jobs, wanted: Mapping[str, Priority], dealt_with: set[str]) -> None:
        """Each is noted first, or a quick worker could finish a job before it is due."""
        now = self._connection.now()
        messages = {job: Message(str(uuid.uuid4()), at, now) for job, at in wanted.items()}
        with self._connection.together() as batch:
            jobs.note_sent(batch, messages)
            jobs.asked_for.finish(batch, dealt_with)
        try:
            with explained(KombuError):
                for job, message in messages.items():
                    self._app.send_task(
                        task_name(jobs.name),
                        [job],
                        task_id=message.id,
                        priority=int(message.priority),
                        connection=self._link,
                        ignore_result=True,
                    )
        except StoreError:
            if link := self.__dict__.pop("_link", None):  # it may be to what is now a replica
                link.collect()
            raise

    @cached_property
    def _link(self) -> Any:
        return self._app.connection_for_write()

    @cached_property
    def _app(self) -> Celery:
        app = celery_app(self._connection)
        # A worker waits for its broker for ever, but sending must give up at once.
        app.conf.broker_transport_options["max_retries"] = 0
        return app


def _needs_message(sent: Message | None, priority: float) -> bool:
    """New data for a segment must not wait behind the reprocessing of others."""
    return sent is None or sent.priority == Priority.LAST > priority
