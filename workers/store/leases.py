"""Leases that lapse when their holder falls silent."""

import math
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread

from workers.store.connection import Connection, StoreError
from workers.store.keys import Key

_EXTEND = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
return redis.call('PEXPIRE', KEYS[1], ARGV[2])
"""


class Lease:
    def __init__(self, connection: Connection, name: object, seconds: float, token: str) -> None:
        self._connection, self._seconds = connection, seconds
        self.key, self.token = connection.key(Key.LEASE, name), token

    def take(self) -> bool:
        """Take it if it is free, or extend it if it is ours."""
        lasting = "PX", int(self._seconds * 1000)
        return self.extend() or bool(
            self._connection.call("SET", self.key, self.token, "NX", *lasting)
        )

    def extend(self, seconds: float | None = None) -> bool:
        milliseconds = int((self._seconds if seconds is None else seconds) * 1000)
        return bool(self._connection.call("EVAL", _EXTEND, 1, self.key, self.token, milliseconds))

    def release(self) -> None:
        with suppress(StoreError):
            self.extend(0)

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Extend it in the background for as long as this process runs the block."""
        with repeating(self.extend, self._seconds / 3):
            yield


class Leases:
    def __init__(self, connection: Connection, seconds: float) -> None:
        self._connection, self.seconds = connection, seconds

    def named(self, name: object, longest: float = math.inf, token: str = "") -> Lease:
        return Lease(
            self._connection, name, min(self.seconds, longest), token or secrets.token_hex(8)
        )

    def is_held(self, name: object) -> bool:
        return bool(self._connection.call("EXISTS", self._connection.key(Key.LEASE, name)))


@contextmanager
def repeating(action: Callable[[], object], seconds: float) -> Iterator[None]:
    done = Event()

    def loop() -> None:
        while not done.wait(seconds):
            with suppress(StoreError):
                action()

    Thread(target=loop, daemon=True).start()
    try:
        yield
    finally:
        done.set()
