"""The `ingest` queue: settled files from the watcher, and checks of arrivals that wait."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple
from urllib.parse import quote, unquote

from dprep.errors import printable
from dprep.files import stored
from workers.folder.arrivals import Arrival, Kind
from workers.store.connection import Batch, Connection
from workers.store.jobs import MOST_LIVE, Jobs, Priority
from workers.store.keys import Key

_RECHECK_MILLISECONDS = 120_000


class JobKind(StrEnum):
    FILE = "file"  # of the inbox
    DATA_SET = "dataset"  # the rest are checks of an arrival
    MANIFEST = "manifest"
    OTHER = "arrival"


_CHECKS = {Kind.CONSTRUCTION: JobKind.DATA_SET, Kind.MANIFEST: JobKind.MANIFEST}


class Job(NamedTuple):
    kind: JobKind
    id: str  # a path from the inbox, or an arrival's NAME/ID; percent-encoded

    @classmethod
    def check_of(cls, arrival: Arrival) -> "Job":
        return cls(_CHECKS.get(arrival.kind, JobKind.OTHER), f"{quote(arrival.name)}/{arrival.id}")

    @property
    def arrival(self) -> tuple[str, str]:
        """The name and the id of the one that it checks."""
        name, _, id = self.id.rpartition("/")
        return unquote(name), id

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

    @property
    def name(self) -> str:
        return os.path.basename(unquote(self.id))

    @property
    def modified_ns(self) -> int:
        return self.signature[1]

    @property
    def folder(self) -> str:
        return printable(os.path.dirname(unquote(self.id)))


@dataclass(frozen=True)
class Ingested:
    id: str
    signature: tuple[int, ...]
    changed: bool = False  # so nothing was done
    stays: bool = False  # no copy could be kept
    is_foreign: bool = False  # it is another spacecraft's


class IngestQueue:
    def __init__(self, connection: Connection, jobs: Jobs) -> None:
        self._connection = connection
        self._key = connection.key
        self.jobs = jobs

    def offer(self, files: Sequence[SettledFile]) -> None:
        """A few files go before a backlog, so that a new one does not wait behind thousands."""
        notes = {str(Job(JobKind.FILE, one.id)): stored.dumps(one) for one in files}
        priority = Priority.LIVE if len(files) <= MOST_LIVE else Priority.BACKLOG
        with self._connection.together() as batch:
            self.jobs.ask_for(batch, dict.fromkeys(notes, priority), notes)

    def offered(self) -> list[SettledFile]:
        return [stored.loads(SettledFile, text) for text in self.jobs.notes().values()]

    def held_up(self) -> list[str]:
        """The files that a worker has tried to take in, and could not."""
        return [job.id for job in map(Job.parse, self.jobs.errors()) if job.kind is JobKind.FILE]

    def collect(self) -> tuple[list[Ingested], int]:
        """What has become of files since the last call, and how many have yet to be done."""
        batch = self._connection.batch(atomic=True)
        batch.lrange(self._key(Key.OUTCOMES), 0, -1)
        batch.delete(self._key(Key.OUTCOMES))
        self.jobs.count_notes(batch)
        texts, _, left = batch.execute()
        return [stored.loads(Ingested, text) for text in texts], left

    def advance(self, clock: float, faults: Sequence[str]) -> bool:
        """Say how far the inbox has been read, and wake the checks that are due by then.
        Returns whether every arrival that is unsettled should be checked again."""
        batch = self._connection.batch()
        batch.mset({self._key(Key.CLOCK): clock, self._key(Key.INBOX_FAULTS): json.dumps(faults)})
        batch.zrangebyscore(self._key(Key.CHECKS), 0, clock)
        batch.set(self._key(Key.LOADED), 1, nx=True, px=_RECHECK_MILLISECONDS)
        _, due, recheck = batch.execute()
        self.wake(map(Job.parse, due))
        return bool(recheck)

    def wake(self, jobs: Iterable[Job]) -> None:
        """A PDR is checked after a backlog of files, so that a long one is not checked for each."""
        priorities = {
            str(job): Priority.LAST if job.kind is JobKind.MANIFEST else Priority.LIVE
            for job in jobs
        }
        if priorities:
            with self._connection.together() as batch:
                batch.zrem(self._key(Key.CHECKS), *priorities)
                self.jobs.ask_for(batch, priorities)

    def inbox_faults(self) -> list[str]:
        return list(json.loads(self._connection.call("GET", self._key(Key.INBOX_FAULTS)) or "[]"))

    def after_file(self, batch: Batch, outcome: Ingested) -> None:
        batch.rpush(self._key(Key.OUTCOMES), stored.dumps(outcome))

    def after_check(self, batch: Batch, job: Job, again: float | None) -> None:
        """`again` is the time at which it is next due, if no file wakes it first."""
        if again is None:
            batch.zrem(self._key(Key.CHECKS), str(job))
        else:
            batch.zadd(self._key(Key.CHECKS), {str(job): again})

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
