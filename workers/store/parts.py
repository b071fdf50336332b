"""Which parts of the station are alive, and the rounds that are always due.

A round is work that never ends: a look at the inbox, the scheduler's pass, the subscriptions. It
falls due again the moment that it is done, so health judges it by age like any job.
"""

import math
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from workers.log import error_text
from workers.store.connection import Connection, StoreError
from workers.store.keys import Key
from workers.store.leases import Lease, repeating
from workers.store.pending import Overdue

HEARTBEAT_SECONDS = 1.0
SILENT_SECONDS = 10.0


class Part(NamedTuple):
    name: str  # `watch`, `schedule`, or `worker:` and its queues
    host: str
    pid: int

    def serves(self, queue: str) -> bool:
        return queue in (self.name, *self.name.partition(":")[2].split(","))


class Parts:
    def __init__(self, connection: Connection, lease_seconds: float) -> None:
        self._connection = connection
        self._seconds = lease_seconds
        self._alive = connection.key(Key.ALIVE)
        self._since, self._errors = (
            connection.key(Key.JOBS, "rounds", n) for n in ("since", "errors")
        )

    @contextmanager
    def heartbeat(self, part: str) -> Iterator[None]:
        name = f"{part} {socket.gethostname()} {os.getpid()}"

        def beat() -> None:
            now = self._connection.now()
            with self._connection.together() as batch:
                batch.zadd(self._alive, {name: now})
                batch.zremrangebyscore(self._alive, 0, now - 600)

        try:
            with suppress(StoreError):
                beat()
            with repeating(beat, HEARTBEAT_SECONDS):
                yield
        finally:
            with suppress(StoreError):
                self._connection.call("ZREM", self._alive, name)

    def alive(self, since: float | None = None) -> list[Part]:
        since = since or self._connection.now() - SILENT_SECONDS
        names = self._connection.call("ZRANGEBYSCORE", self._alive, since, "+inf")
        return sorted(Part(name, host, int(pid)) for name, host, pid in map(str.split, names))

    def lease(self, name: str, longest: float) -> Lease:
        """The right to a round."""
        return Lease(self._connection, f"round:{name}", min(self._seconds, longest))

    def note(self, name: str, error: object = None) -> None:
        """That a round has been done, or else what kept it from being."""
        with suppress(StoreError), self._connection.together() as batch:
            if error:
                batch.hset(self._errors, name, error_text(error))
            else:
                batch.zadd(self._since, {name: self._connection.now()})
                batch.hdel(self._errors, name)

    def round(self, name: str) -> Overdue:
        """One that has never been done has been due for ever."""
        batch = self._connection.batch()
        batch.zscore(self._since, name)
        batch.hget(self._errors, name)
        since, error = batch.execute()
        return Overdue(name, self._connection.now() - since if since else math.inf, error or "")
