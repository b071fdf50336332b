"""The one kind of queue: jobs by urgency, each with how long it has been due and its last error.

A job stays until it is finished, so a worker that dies loses nothing, and health can go by age.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from dprep.streams import Pge
from workers.log import error_text
from workers.store.connection import Batch, Connection
from workers.store.keys import Key
from workers.store.leases import HOLDING, Lease

SUBSCRIPTIONS = "subscriptions"
INGEST = "ingest"
QUEUES = (*map(str, Pge), SUBSCRIPTIONS, INGEST)  # those that Celery's workers serve
_PARTS = (
    "jobs",  # by urgency, the lowest first
    "since",  # the same by the time at which each fell due
    "again",  # those called for since they were taken
    "attempts",  # how often each was begun, and neither finished nor put off
    "notes",  # what a job needs beside its name
    "errors",
    "begun",  # when each was first taken; under the empty name, when any was last finished
)
_SCRIPT = HOLDING + "local jobs, since, again, attempts, notes, errors, begun = unpack(KEYS, 2)"
_TAKE = (
    _SCRIPT
    + """
local most, found = tonumber(ARGV[3]), {}
for rank = 0, 100000, most + 15 do
  local some = redis.call('ZRANGE', jobs, rank, rank + most + 14)
  if #some == 0 then break end
  for _, job in ipairs(some) do
    if not select(2, holder(job)) then
      hold(job, ARGV[2])
      redis.call('SREM', again, job)
      if not redis.call('HGET', begun, job) then redis.call('HSET', begun, job, now) end
      local attempt = redis.call('HINCRBY', attempts, job, 1)
      table.insert(found, {job, attempt, redis.call('HGET', notes, job)})
      if #found == most then return found end
    end
  end
end
return found
"""
)
_FINISH = (
    _SCRIPT
    + """
for at = 2, #ARGV do
  local job = ARGV[at]
  if holder(job) == token then
    for _, hash in ipairs({leases, attempts, errors, begun}) do redis.call('HDEL', hash, job) end
    redis.call('HSET', begun, '', now)
    if redis.call('SISMEMBER', again, job) == 1 then
      redis.call('ZADD', since, 'XX', now, job)
    else
      redis.call('ZREM', jobs, job)
      redis.call('ZREM', since, job)
      redis.call('HDEL', notes, job)
    end
  end
end
"""
)
_PUT_OFF = (
    _SCRIPT
    + """
local job, seconds, why = unpack(ARGV, 2)
local owner, live = holder(job)
if redis.call('ZSCORE', jobs, job) then
  if owner == token or not live then hold(job, seconds) end
  if why ~= '' then redis.call('HSET', errors, job, why) end
  redis.call('HDEL', attempts, job)
  if not redis.call('HGET', begun, job) then redis.call('HSET', begun, job, now) end
end
"""
)


class TakenJob(NamedTuple):
    job: str
    attempt: int
    note: str | None


class DueJob(NamedTuple):
    job: str
    seconds: float
    error: str


class Queue:
    """Queues of one `kind` share their leases, so no two of them work on one name at once."""

    def __init__(self, connection: Connection, name: str, seconds: float, kind: str = "") -> None:
        self._connection = connection
        self._seconds = seconds
        self.name = name
        self._leases = connection.key(Key.LEASES, kind or name)
        self._key = {part: connection.key(Key.QUEUE, name, part) for part in _PARTS}
        self._keys: tuple[Any, ...] = 1 + len(_PARTS), self._leases, *self._key.values()

    def add(
        self,
        batch: Batch,
        urgency: Mapping[str, float],
        *,
        notes: Mapping[str, bytes] | None = None,
        again: bool = True,
    ) -> None:
        """With `again`, a job that is in progress is done once more."""
        if not urgency:
            return
        if notes:
            batch.hset(self._key["notes"], mapping=dict(notes))  # type: ignore[arg-type,unused-ignore]
        batch.zadd(self._key["jobs"], dict(urgency), lt=True)
        batch.zadd(self._key["since"], dict.fromkeys(urgency, self._connection.now()), nx=True)
        if again:
            batch.sadd(self._key["again"], *urgency)

    def take(self, most: int = 1) -> tuple[list[TakenJob], Lease]:
        """The most urgent jobs that nobody holds."""
        lease = Lease(self._connection, self._leases, (), self._seconds)
        found = self._connection.call("EVAL", _TAKE, *self._keys, lease.token, self._seconds, most)
        lease.names = [job for job, *_ in found]
        return [TakenJob(*one) for one in found], lease

    def finish(self, batch: Batch, lease: Lease, jobs: Iterable[str]) -> None:
        batch.eval(_FINISH, *self._keys, lease.token, *jobs)

    def put_off(self, batch: Batch, lease: Lease, job: str, seconds: float, why: object) -> None:
        """It was held up. It keeps its age, and the jobs behind it go on."""
        batch.eval(_PUT_OFF, *self._keys, lease.token, job, seconds, error_text(why))

    def clear(self, batch: Batch) -> None:
        batch.unlink(*self._key.values())

    def count(self, batch: Batch) -> None:
        """Ask for the number of jobs that are ready or running."""
        batch.zcard(self._key["jobs"])

    def notes(self) -> list[str]:
        return list(self._connection.call("HVALS", self._key["notes"]))

    def errors(self) -> dict[str, str]:
        return dict(self._connection.call("HGETALL", self._key["errors"]))

    def is_held(self, job: str) -> bool:
        held = self._connection.call("HGET", self._leases, job)
        return bool(held) and float(held.split()[1]) > self._connection.now()

    def oldest(self) -> DueJob | None:
        """The job that has gone longest with nothing done for it.

        One that has yet to be begun counts from when the queue last moved, so a backlog that is
        being worked through is never old.
        """
        batch = self._connection.batch()
        batch.zrange(self._key["since"], 0, 0, withscores=True)
        batch.hgetall(self._key["begun"])
        first_due, begun = batch.execute()
        if not first_due:
            return None
        last_moved = float(begun.pop("", 0))
        ages = [(float(since), job) for job, since in begun.items()]
        ages += [(max(since, last_moved), job) for job, since in first_due]
        since, job = min(ages)
        error = self._connection.call("HGET", self._key["errors"], job)
        return DueJob(job, max(self._connection.now() - since, 0), error or "")
