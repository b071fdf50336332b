"""The `ingest` queue: settled files from the watcher, and checks of records that wait for files."""

import json
import math
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from dprep.files import stored
from dprep.streams import Pge
from workers.store.connection import Batch, Connection
from workers.store.keys import Key
from workers.store.leases import Lease, Leases
from workers.store.queues import INGEST

_RECHECK_MILLISECONDS = 120_000
_CLAIM = """
local ready, woken, arrivals, attempts = unpack(KEYS)
local leases, token, milliseconds = unpack(ARGV)
for rank = 0, 100000, 16 do
  local jobs = redis.call('ZRANGE', ready, rank, rank + 15)
  if #jobs == 0 then return false end
  for _, job in ipairs(jobs) do
    if redis.call('SET', leases .. job, token, 'NX', 'PX', milliseconds) then
      redis.call('SREM', woken, job)
      return {job, redis.call('HINCRBY', attempts, job, 1), redis.call('HGET', arrivals, job)}
    end
  end
end
"""
_FINISH = """
local lease, ready, since, woken, arrivals, attempts = unpack(KEYS)
local token, job = unpack(ARGV)
if redis.call('GET', lease) ~= token then return end
redis.call('DEL', lease)
redis.call('HDEL', attempts, job)
if redis.call('SISMEMBER', woken, job) == 0 then
  redis.call('ZREM', ready, job)
  redis.call('ZREM', since, job)
  redis.call('HDEL', arrivals, job)
end
"""


class Work(StrEnum):
    FILE = "file"
    DATA_SET = "dataset"
    MANIFEST = "manifest"
    PARKED = "parked"


class Job(NamedTuple):
    work: Work
    id: str

    @classmethod
    def parse(cls, text: str) -> "Job":
        work, _, id = text.partition(":")
        return cls(Work(work), id)

    def __str__(self) -> str:
        return f"{self.work}:{self.id}"


@dataclass(frozen=True)
class Settled:
    """A file of the inbox that has stopped changing."""

    id: str  # its path from the inbox, percent-encoded
    signature: tuple[int, ...]
    ordinal: float  # its place in the order of deliveries
    arrived: float  # Unix time, by the watcher's clock
    complete: bool = False  # its sender has said so
    begun_as: str = ""  # the rejected copy of what may have been its first part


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


class Claim(NamedTuple):
    job: Job
    lease: Lease
    attempt: int
    file: Settled | None


class Arrivals:
    def __init__(self, connection: Connection, leases: Leases) -> None:
        self._connection, self._key, self._leases = connection, connection.key, leases
        self._ready, self._since = (self._key(key, INGEST) for key in (Key.READY, Key.READY_SINCE))

    # The watcher's side.

    def offer(self, files: Sequence[Settled]) -> None:
        """The latest arrivals go first, so that a new file does not wait behind thousands."""
        if files:
            batch, jobs = (
                self._connection.batch(atomic=True),
                {str(Job(Work.FILE, f.id)): f for f in files},
            )
            batch.hset(
                self._key(Key.ARRIVALS), mapping={j: stored.dumps(f) for j, f in jobs.items()}
            )
            self._wake(batch, {job: -file.ordinal for job, file in jobs.items()})

    def offered(self) -> list[Settled]:
        texts = self._connection.call("HVALS", self._key(Key.ARRIVALS))
        return [stored.loads(Settled, text) for text in texts]

    def collect(self) -> tuple[list[Ingested], int]:
        """What has become of files since the last call, and how many are still to be taken."""
        batch = self._connection.batch(atomic=True)
        batch.lrange(self._key(Key.OUTCOMES), 0, -1)
        batch.delete(self._key(Key.OUTCOMES))
        batch.hlen(self._key(Key.ARRIVALS))
        texts, _, left = batch.execute()
        return [stored.loads(Ingested, text) for text in texts], left

    def advance(self, clock: float, faults: Sequence[str]) -> tuple[int, bool]:
        """Say how far the inbox has been read, and wake the checks that are due by then.
        Returns the number of jobs, and whether all waiting records should be checked again."""
        batch = self._connection.batch()
        batch.mset({self._key(Key.CLOCK): clock, self._key(Key.INBOX_FAULTS): json.dumps(faults)})
        batch.hset(self._key(Key.PROGRESS), "watch", str(self._connection.now()))
        batch.zrangebyscore(self._key(Key.CHECKS), 0, clock)
        batch.zcard(self._ready)
        batch.set(self._key(Key.LOADED), 1, nx=True, px=_RECHECK_MILLISECONDS)
        *_, due, jobs, recheck = batch.execute()
        self.wake(map(Job.parse, due))
        return jobs + len(due), bool(recheck)

    def wake(self, jobs: Iterable[Job]) -> None:
        """A data set is checked before any file is taken, and a long PDR after them all."""
        urgency = {str(job): -math.inf if job.work is Work.DATA_SET else 0.0 for job in jobs}
        if urgency:
            batch = self._connection.batch(atomic=True)
            batch.zrem(self._key(Key.CHECKS), *urgency)
            self._wake(batch, urgency)

    def inbox_faults(self) -> list[str]:
        return list(json.loads(self._connection.call("GET", self._key(Key.INBOX_FAULTS)) or "[]"))

    # A worker's side.

    def claim(self) -> Claim | None:
        token = secrets.token_hex(8)
        keys = self._ready, *map(self._key, (Key.WOKEN, Key.ARRIVALS, Key.ATTEMPTS))
        lease = self._key(Key.LEASE, ""), token, int(self._leases.seconds * 1000)
        if not (found := self._connection.call("EVAL", _CLAIM, 4, *keys, *lease)):
            return None
        job, attempt, text = found
        file = stored.loads(Settled, text) if text else None
        return Claim(Job.parse(job), self._leases.named(job, token=token), attempt, file)

    def finish(
        self, claim: Claim, outcome: Ingested | None = None, again: float | None = None
    ) -> None:
        """`again` is the time at which a check is next due, if no file wakes it first."""
        batch, job = self._connection.batch(atomic=True), str(claim.job)
        keys = self._ready, self._since, *map(self._key, (Key.WOKEN, Key.ARRIVALS, Key.ATTEMPTS))
        batch.eval(_FINISH, 6, claim.lease.key, *keys, claim.lease.token, job)
        batch.hset(self._key(Key.PROGRESS), INGEST, str(self._connection.now()))
        if outcome:
            batch.rpush(self._key(Key.OUTCOMES), stored.dumps(outcome))
        if again is None:
            batch.zrem(self._key(Key.CHECKS), job)
        else:
            batch.zadd(self._key(Key.CHECKS), {job: again})
        batch.execute()

    def put_off(self, claim: Claim, seconds: float) -> None:
        """The job was held up, which is no death of its own making."""
        self._connection.call("HDEL", self._key(Key.ATTEMPTS), str(claim.job))
        claim.lease.extend(seconds)

    def expect(self, job: Job, names: Iterable[str], expecting: bool = True) -> None:
        batch = self._connection.batch()
        for name in names:
            (batch.sadd if expecting else batch.srem)(
                self._key(Key.EXPECTED, name.upper()), str(job)
            )
        batch.execute()

    def expecting(self, names: Iterable[str]) -> list[Job]:
        keys = (self._key(Key.EXPECTED, name.upper()) for name in names)
        return sorted(map(Job.parse, self._connection.call("SUNION", *keys)))

    def clock(self) -> float:
        """The time up to which the inbox has been read."""
        return float(self._connection.call("GET", self._key(Key.CLOCK)) or 0)

    def _wake(self, batch: Batch, urgency: dict[str, float]) -> None:
        batch.zadd(self._ready, urgency)
        batch.zadd(self._since, dict.fromkeys(urgency, self._connection.now()), nx=True)
        batch.sadd(self._key(Key.WOKEN), *urgency)
        batch.execute()
