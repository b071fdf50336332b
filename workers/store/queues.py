"""The segments that are ready for each PGE, and how a worker takes one."""

import os
import secrets
import socket
from collections.abc import Sequence

from dprep.streams import Pge
from workers.store.catalogue import LAYOUT, Hint
from workers.store.connection import Batch, Connection
from workers.store.keys import Key
from workers.store.leases import Lease, Leases

SUBSCRIPTIONS, INGEST = "subscriptions", "ingest"
QUEUES = (*map(str, Pge), SUBSCRIPTIONS, INGEST)
_REPROCESSING = 10**7  # more than any segment number, so that it ranks behind all else
# A worker keeps to a day that no other is on, if the most urgent few offer one: it has just
# decoded the next segment as a neighbour, and the day's folders are its own.
_CLAIM = """
local ready, epoch = KEYS[1], KEYS[2]
local leases, token, milliseconds, days, worker, layout = unpack(ARGV)
if string.find(redis.call('GET', epoch) or '', layout, 1, true) ~= 1 then return false end
local function take(segments, polite)
  local busy
  for _, segment in ipairs(segments) do
    local day = days .. math.floor(segment / 12)
    if polite and day ~= busy and (redis.call('GET', day) or worker) ~= worker then busy = day end
    if day ~= busy and redis.call('SET', leases .. segment, token, 'NX', 'PX', milliseconds) then
      redis.call('SET', day, worker, 'PX', 200)
      return segment
    end
  end
end
for rank = 0, 100000, 48 do
  local segments = redis.call('ZRANGE', ready, rank, rank + 47)
  if #segments == 0 then return false end
  local segment = take(segments, true) or take(segments, false)
  if segment then return segment end
end
"""
_FINISH = """
if redis.call('GET', KEYS[1]) == ARGV[1] then
  redis.call('DEL', KEYS[1])
  redis.call('ZREM', KEYS[2], ARGV[2])
  redis.call('ZREM', KEYS[3], ARGV[2])
end
"""


class Queues:
    def __init__(self, connection: Connection, leases: Leases) -> None:
        self._connection, self._key, self._leases = connection, connection.key, leases

    def make_ready(self, batch: Batch, pge: Pge, segment: int, reprocessing: bool) -> None:
        """The newest data goes first, and reprocessing last."""
        urgency = _REPROCESSING * reprocessing - segment
        batch.zadd(self._key(Key.READY, pge), {str(segment): urgency}, lt=True)
        batch.zadd(self._key(Key.READY_SINCE, pge), {str(segment): self._connection.now()}, nx=True)

    def resume(self, pge: Pge, segment: int) -> None:
        """Queue a job again whose worker left it unfinished."""
        batch = self._connection.batch(atomic=True)
        self.make_ready(batch, pge, segment, reprocessing=False)
        batch.execute()

    def claim(self, pge: Pge) -> tuple[int, Lease] | None:
        """The most urgent segment that nobody holds. One lease covers all PGEs of a segment."""
        token, keys = secrets.token_hex(8), (self._key(Key.READY, pge), self._key(Key.EPOCH))
        lease = self._key(Key.LEASE, ""), token, int(self._leases.seconds * 1000)
        day = self._key(Key.DAY, pge, ""), f"{socket.gethostname()} {os.getpid()}"
        segment = self._connection.call("EVAL", _CLAIM, 2, *keys, *lease, *day, LAYOUT)
        return None if segment is None else (int(segment), self._leases.named(segment, token=token))

    def may_publish(self, lease: Lease, epoch: str) -> bool:
        """Whether the lease, and the index that the job was planned from, still stand."""
        return bool(
            self._connection.call("MGET", lease.key, self._key(Key.EPOCH)) == [lease.token, epoch]
        )

    def finish(self, pge: Pge, segment: int, lease: Lease) -> None:
        batch = self._connection.batch(atomic=True)
        keys = lease.key, self._key(Key.READY, pge), self._key(Key.READY_SINCE, pge)
        batch.eval(_FINISH, 3, *keys, lease.token, str(segment))
        batch.hset(self._key(Key.PROGRESS), pge, str(self._connection.now()))
        batch.rpush(self._key(Key.EVENTS), f"{Hint.LOOK}:{segment}")
        batch.execute()

    def depths(self, names: Sequence[str]) -> dict[str, int]:
        """Jobs that are ready or running."""
        batch = self._connection.batch()
        for name in names:
            batch.zcard(self._key(Key.READY, name))
        return dict(zip(names, batch.execute(), strict=True))

    def oldest_seconds(self, name: str) -> float:
        batch = self._connection.batch()
        batch.zrange(self._key(Key.READY_SINCE, name), 0, 0, withscores=True)
        (oldest,) = batch.execute()
        return max(self._connection.now() - float(oldest[0][1]), 0) if oldest else 0

    def have_messages(self, names: Sequence[str]) -> bool:
        return bool(
            self._connection.call("EXISTS", *(self._key(Key.CELERY, name) for name in names))
        )
