"""What is due on each of Celery's queues, and since when. Celery's messages carry the jobs.

This is kept beside them for three things that a broker cannot do: to send a job only once, to send
it again if its message or its worker is lost, and to tell health what has gone longest undone.
"""

import json
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

from dprep.streams import Pge
from workers.log import error_text
from workers.store.connection import Batch, Connection
from workers.store.keys import Key
from workers.store.leases import Lease
from workers.store.pending import Overdue, Pending

SUBSCRIPTIONS = "subscriptions"
INGEST = "ingest"
QUEUES = (*map(str, Pge), SUBSCRIPTIONS, INGEST)
MOST_LIVE = 4  # more jobs than this at once are a backlog
_LAST_FINISHED = ""  # in place of a job's name


class Priority(IntEnum):
    """Celery's. On Redis the lowest goes first."""

    LIVE = 0
    BACKLOG = 1
    LAST = 2  # reprocessing


class Message(NamedTuple):
    """The latest that was sent for a job."""

    id: str
    priority: Priority
    sent: float  # Unix time


class Jobs:
    """Of one queue. Queues with one `lease_prefix` never work on the same name at once.

    With `repeats`, a job that is asked for while it runs is run once more.
    """

    def __init__(
        self,
        connection: Connection,
        name: str,
        lease_seconds: float,
        *,
        lease_prefix: str = "",
        repeats: bool = False,
    ) -> None:
        self._connection = connection
        self.name = name
        self.lease_seconds = lease_seconds
        self.repeats = repeats
        self._lease_prefix = lease_prefix or name
        self.asked_for = Pending(connection, f"{name}-asked")  # and yet to be sent
        self._due = self._key("due")  # by the time at which each fell due
        self._messages = self._key("messages")
        self._running = self._key("running")
        self._begun = self._key("begun")  # when each first was, and when any was last finished
        self._errors = self._key("errors")
        self._notes = self._key("notes")  # what a job needs beside its name

    def _key(self, part: str) -> str:
        return self._connection.key(Key.JOBS, self.name, part)

    def ask_for(
        self, batch: Batch, jobs: Mapping[str, Priority], notes: Mapping[str, bytes] | None = None
    ) -> None:
        if notes:
            batch.hset(self._notes, mapping=dict(notes))  # type: ignore[arg-type,unused-ignore]
        self.asked_for.add(batch, {job: int(priority) for job, priority in jobs.items()})

    def lease(self, job: str) -> Lease:
        return Lease(self._connection, f"{self._lease_prefix}:{job}", self.lease_seconds)

    def is_held(self, job: str) -> bool:
        key = self._connection.key(Key.LEASE, self._lease_prefix, job)
        return bool(self._connection.call("EXISTS", key))

    def note_sent(self, batch: Batch, messages: Mapping[str, Message]) -> None:
        if messages:
            batch.zadd(self._due, {job: one.sent for job, one in messages.items()}, nx=True)
            batch.hset(self._messages, mapping={j: json.dumps(m) for j, m in messages.items()})
            batch.srem(self._running, *messages)

    def messages(self, jobs: list[str] | None = None) -> dict[str, Message]:
        """Of those jobs that are due, or of all that are."""
        if jobs is None:
            texts = self._connection.call("HGETALL", self._messages)
        else:
            found = self._connection.call("HMGET", self._messages, *jobs) if jobs else []
            texts = dict(zip(jobs, found, strict=True))
        return {job: Message(*json.loads(text)) for job, text in texts.items() if text}

    def running(self) -> set[str]:
        """With those whose worker has died."""
        return set(self._connection.call("SMEMBERS", self._running))

    def begin(self, job: str) -> str | None:
        """Returns its note, if it has one."""
        batch = self._connection.batch(atomic=True)
        batch.sadd(self._running, job)
        batch.hsetnx(self._begun, job, str(self._connection.now()))
        batch.hget(self._notes, job)
        note: str | None = batch.execute()[-1]
        return note

    def put_off(self, job: str, why: object) -> None:
        """It keeps its age, and the jobs behind it go on."""
        with self._connection.together() as batch:
            batch.srem(self._running, job)
            if why:
                batch.hset(self._errors, job, error_text(why))

    def finish(self, batch: Batch, job: str) -> None:
        batch.zrem(self._due, job)
        batch.srem(self._running, job)
        for key in (self._messages, self._begun, self._errors, self._notes):
            batch.hdel(key, job)
        batch.hset(self._begun, _LAST_FINISHED, str(self._connection.now()))

    def count(self, batch: Batch) -> None:
        """Ask for three numbers, whose sum is how many are ready or running."""
        batch.zcard(self._due)
        self.asked_for.count(batch)

    def count_notes(self, batch: Batch) -> None:
        batch.hlen(self._notes)

    def notes(self) -> dict[str, str]:
        return dict(self._connection.call("HGETALL", self._notes))

    def errors(self) -> dict[str, str]:
        return dict(self._connection.call("HGETALL", self._errors))

    def oldest(self) -> Overdue | None:
        """One that has yet to be begun counts from when the queue last moved, so a backlog that
        is being worked through is never old."""
        batch = self._connection.batch()
        batch.zrange(self._due, 0, 0, withscores=True)
        batch.hgetall(self._begun)
        first_due, begun = batch.execute()
        if not first_due:
            return None
        last_moved = float(begun.pop(_LAST_FINISHED, 0))
        ages = [(float(since), job) for job, since in begun.items()]
        ages += [(max(since, last_moved), job) for job, since in first_due]
        since, job = min(ages)
        error = self._connection.call("HGET", self._errors, job)
        return Overdue(job, max(self._connection.now() - since, 0), error or "")
