"""Segments for the subscription worker to look at, and its pauses after a failure to send."""

from collections.abc import Collection

from workers.store.connection import Connection
from workers.store.keys import Key


class Notices:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._fresh, self._taken = connection.key(Key.NOTICES), connection.key(Key.NOTICES_TAKEN)

    def add(self, about: Collection[int]) -> None:
        if about:
            self._connection.call("SADD", self._fresh, *about)

    def count(self) -> int:
        batch = self._connection.batch(atomic=True)
        batch.scard(self._fresh)
        batch.scard(self._taken)
        return sum(batch.execute())

    def take(self, most: int) -> list[int]:
        """They move aside until `finish`: a crash keeps them, and a new notice about the same
        segment is not swallowed."""
        call = self._connection.call
        if not call("EXISTS", self._taken) and call("EXISTS", self._fresh):
            call("RENAME", self._fresh, self._taken)
        return sorted(map(int, call("SRANDMEMBER", self._taken, most)))

    def finish(self, taken: Collection[int]) -> None:
        self._connection.call("SREM", self._taken, *taken)

    def pause(self, kind: str, seconds: float) -> None:
        self._connection.call(
            "SET", self._connection.key(Key.PAUSE, kind), 1, "PX", int(seconds * 1000) + 1
        )

    def is_paused(self, kind: str) -> bool:
        return bool(self._connection.call("EXISTS", self._connection.key(Key.PAUSE, kind)))
