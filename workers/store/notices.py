"""Segments for the subscription worker to look at, and its pauses after a failure to send."""

from collections.abc import Collection

from workers.store.connection import Batch, Connection
from workers.store.keys import Key

_TAKE = """
local due, taken, most = KEYS[1], KEYS[2], tonumber(ARGV[1])
if redis.call('EXISTS', taken) == 0 then
  local newest = redis.call('ZRANGE', due, -most, -1)
  if #newest > 0 then
    redis.call('SADD', taken, unpack(newest))
    redis.call('ZREM', due, unpack(newest))
  end
end
return redis.call('SMEMBERS', taken)
"""


class Notices:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._due, self._taken = connection.key(Key.NOTICES), connection.key(Key.NOTICES_TAKEN)

    def add(self, about: Collection[int]) -> None:
        batch = self._connection.batch()
        self.add_in(batch, about)
        batch.execute()

    def add_in(self, batch: Batch, about: Collection[int]) -> None:
        if about:
            batch.zadd(self._due, {str(segment): segment for segment in about})

    def count(self) -> int:
        batch = self._connection.batch(atomic=True)
        batch.zcard(self._due)
        batch.scard(self._taken)
        return sum(batch.execute())

    def take(self, most: int) -> list[int]:
        """The newest, so that a request never waits for the review of an old archive. They move
        aside until `finish`: a crash keeps them, and a new notice about one is not swallowed."""
        taken = self._connection.call("EVAL", _TAKE, 2, self._due, self._taken, most)
        return sorted(map(int, taken))

    def finish(self, taken: Collection[int]) -> None:
        self._connection.call("SREM", self._taken, *taken)

    def pause(self, kind: str, seconds: float) -> None:
        self._connection.call(
            "SET", self._connection.key(Key.PAUSE, kind), 1, "PX", int(seconds * 1000) + 1
        )

    def is_paused(self, kind: str) -> bool:
        return bool(self._connection.call("EXISTS", self._connection.key(Key.PAUSE, kind)))
