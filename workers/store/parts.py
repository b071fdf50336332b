"""Which parts of the station are alive, and when each last got something done."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from workers.store.connection import Connection, StoreError
from workers.store.keys import Key
from workers.store.leases import Lease, repeating

HEARTBEAT_SECONDS = 1.0
SILENT_SECONDS = 10.0


class Part(NamedTuple):
    name: str  # `watch`, `schedule`, or `worker:` and its queues
    host: str
    pid: int

    def serves(self, queue: str) -> bool:
        return queue in self.name.partition(":")[2].split(",")


class Parts:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._alive, self._progress = connection.key(Key.ALIVE), connection.key(Key.PROGRESS)

    @contextmanager
    def heartbeat(self, part: str) -> Iterator[None]:
        name = f"{part} {socket.gethostname()} {os.getpid()}"

        def beat() -> None:
            now, batch = self._connection.now(), self._connection.batch()
            batch.zadd(self._alive, {name: now})
            batch.zremrangebyscore(self._alive, 0, now - 600)
            batch.execute()

        try:
            with suppress(StoreError):
                beat()
            with repeating(beat, HEARTBEAT_SECONDS):
                yield
        finally:
            with suppress(StoreError):
                self._connection.call("ZREM", self._alive, name)

    @contextmanager
    def role(self, lease: Lease, part: str) -> Iterator[None]:
        """For one of several watchers, or schedulers: whichever takes the lease is active."""
        try:
            with lease.kept(), self.heartbeat(part):
                yield
        finally:
            lease.release()

    def alive(self) -> list[Part]:
        lately = self._connection.now() - SILENT_SECONDS
        names = self._connection.call("ZRANGEBYSCORE", self._alive, lately, "+inf")
        return sorted(Part(name, host, int(pid)) for name, host, pid in map(str.split, names))

    def note_progress(self, what: str) -> None:
        self._connection.call("HSET", self._progress, what, self._connection.now())

    def idle_seconds(self) -> dict[str, float]:
        """For each part and queue that has ever got anything done."""
        now, noted = self._connection.now(), self._connection.call("HGETALL", self._progress)
        return {what: max(now - float(when), 0) for what, when in noted.items()}
