"""The `ingest` queue: settled files from the watcher, and checks of records that wait for files."""

import json
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple
from urllib.parse import unquote

from dprep.errors import printable
from dprep.files import stored
from dprep.streams import Pge
from workers.store.connection import Connection
from workers.store.keys import Key
from workers.store.leases import Lease
from workers.store.queues import Queue

_RECHECK_MILLISECONDS = 120_000


class JobKind(StrEnum):
    FILE = "file"
    DATA_SET = "dataset"
    MANIFEST = "manifest"
    PARKED = "parked"


class Job(NamedTuple):
    kind: JobKind
    id: str

    @classmethod
    def parse(cls, text: str) -> "Job":
        work, _, id = text.partition(":")
        return cls(JobKind(work), id)

    def __str__(self) -> str:
        return f"{self.kind}:{self.id}"


@dataclass(frozen=True)
class SettledFile:
    """A file of the inbox that has stopped changing."""

    id: str  # its path from the inbox, percent-encoded
    signature: tuple[int, ...]
    ordinal: float  # its place in the order of deliveries
    arrived: float  # Unix time, by the watcher's clock
    complete: bool = False  # its sender has said so
    begun_as: str = ""  # the rejected copy of what may have been its first part

    @property
    def name(self) -> str:
        return os.path.basename(unquote(self.id))

    @property
    def folder(self) -> str:
        return printable(os.path.dirname(unquote(self.id)))


@dataclass(frozen=True)
class Unfinished:
    """A rejection that is not yet a failure, since the sender may still complete the file."""

    kept: str
    pge: Pge | None
    code: str
    cause: str


@dataclass(frozen=True)
class Ingested:
    id: str
    signature: tuple[int, ...]
    changed: bool = False  # so nothing was done
    stays: bool = False  # no copy could be kept
    unfinished: Unfinished | None = None


class Arrivals:
    def __init__(self, connection: Connection, queue: Queue) -> None:
        self._connection = connection
        self._key = connection.key
        self.queue = queue

    def offer(self, files: Sequence[SettledFile]) -> None:
        """The latest arrivals go first, so that a new file does not wait behind thousands."""
        jobs = {str(Job(JobKind.FILE, one.id)): one for one in files}
        with self._connection.together() as batch:
            notes = {job: stored.dumps(one) for job, one in jobs.items()}
            self.queue.add(batch, {job: -one.ordinal for job, one in jobs.items()}, notes=notes)

    def offered(self) -> list[SettledFile]:
        return [stored.loads(SettledFile, text) for text in self.queue.notes()]

    def held_up(self) -> list[str]:
        """The files that a worker has tried to take in, and could not."""
        return [job.id for job in map(Job.parse, self.queue.errors()) if job.kind is JobKind.FILE]

    def collect(self) -> tuple[list[Ingested], int]:
        """What has become of files since the last call, and how many jobs are left."""
        batch = self._connection.batch(atomic=True)
        batch.lrange(self._key(Key.OUTCOMES), 0, -1)
        batch.delete(self._key(Key.OUTCOMES))
        self.queue.count(batch)
        texts, _, left = batch.execute()
        return [stored.loads(Ingested, text) for text in texts], left

    def advance(self, clock: float, faults: Sequence[str]) -> tuple[int, bool]:
        """Say how far the inbox has been read, and wake the checks that are due by then.
        Returns the number of jobs, and whether all waiting records should be checked again."""
        batch = self._connection.batch()
        batch.mset({self._key(Key.CLOCK): clock, self._key(Key.INBOX_FAULTS): json.dumps(faults)})
        batch.zrangebyscore(self._key(Key.CHECKS), 0, clock)
        self.queue.count(batch)
        batch.set(self._key(Key.LOADED), 1, nx=True, px=_RECHECK_MILLISECONDS)
        _, due, jobs, recheck = batch.execute()
        self.wake(map(Job.parse, due))
        return jobs + len(due), bool(recheck)

    def wake(self, jobs: Iterable[Job]) -> None:
        """A data set is checked before any file is taken, and a long PDR after them all."""
        urgency = {str(job): -math.inf if job.kind is JobKind.DATA_SET else 0.0 for job in jobs}
        if not urgency:
            return
        with self._connection.together() as batch:
            batch.zrem(self._key(Key.CHECKS), *urgency)
            self.queue.add(batch, urgency)

    def inbox_faults(self) -> list[str]:
        return list(json.loads(self._connection.call("GET", self._key(Key.INBOX_FAULTS)) or "[]"))

    def finish(self, lease: Lease, outcome: Ingested | None, again: float | None) -> None:
        """`again` is the time at which a check is next due, if no file wakes it first."""
        (job,) = lease.names
        with self._connection.together() as batch:
            self.queue.finish(batch, lease, [job])
            if outcome:
                batch.rpush(self._key(Key.OUTCOMES), stored.dumps(outcome))
            if again is None:
                batch.zrem(self._key(Key.CHECKS), job)
            else:
                batch.zadd(self._key(Key.CHECKS), {job: again})

    def expect(self, job: Job, names: Iterable[str]) -> None:
        """Note that a job is to be woken when a file of any of those names comes."""
        batch = self._connection.batch()
        for name in names:
            batch.sadd(self._key(Key.EXPECTED, name.upper()), str(job))
        batch.execute()

    def stop_expecting(self, job: Job, names: Iterable[str]) -> None:
        batch = self._connection.batch()
        for name in names:
            batch.srem(self._key(Key.EXPECTED, name.upper()), str(job))
        batch.execute()

    def expecting(self, names: Iterable[str]) -> list[Job]:
        keys = (self._key(Key.EXPECTED, name.upper()) for name in names)
        return sorted(map(Job.parse, self._connection.call("SUNION", *keys)))

    def clock(self) -> float:
        """The time up to which the inbox has been read."""
        return float(self._connection.call("GET", self._key(Key.CLOCK)) or 0)
