"""Leases: locks in Redis that lapse unless their holder gets on with its work."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread

from redis.exceptions import LockError

from workers.store.connection import Connection, StoreError
from workers.store.keys import Key

_LEAST_WORK = 1e-3  # of a processor, over a whole lease. A call that hangs uses none
_LAST_TURN_SECONDS = 2.0  # an action that takes longer is hung, and must not hold up a stop


class Lease:
    def __init__(self, connection: Connection, name: str, seconds: float) -> None:
        self._connection = connection
        self._seconds = seconds
        self._lock = connection.lock(connection.key(Key.LEASE, name), seconds)
        self._excused_until = 0.0

    def take(self, patience_seconds: float = 0.0) -> bool:
        """Take it if it is free, or extend it if it is ours."""
        if self.extend():
            return True
        with self._connection.explained():
            return bool(self._lock.acquire(blocking_timeout=patience_seconds))

    def extend(self) -> bool:
        """False if it is not ours, or has lapsed."""
        with self._connection.explained(), suppress(LockError):
            return bool(self._lock.reacquire())
        return False

    def release(self) -> None:
        with suppress(StoreError), self._connection.explained(), suppress(LockError):
            self._lock.release()

    def keep_while_waiting(self, seconds: float) -> None:
        """Its holder is about to wait for up to so long on purpose, as for a mail server."""
        self._excused_until = time.monotonic() + seconds

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Extend it in the background, for as long as the rest of this process does any work."""
        worked = time.process_time()

        def extend() -> None:
            nonlocal worked
            before = worked
            worked = time.process_time() - time.thread_time()
            has_worked = worked > before + _LEAST_WORK * self._seconds
            if has_worked or time.monotonic() < self._excused_until:
                self.extend()

        with repeating(extend, self._seconds / 4):
            yield


@contextmanager
def repeating(action: Callable[[], object], seconds: float) -> Iterator[None]:
    done = Event()

    def loop() -> None:
        while not done.wait(seconds):
            with suppress(StoreError):
                action()

    thread = Thread(target=loop, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(_LAST_TURN_SECONDS)  # or it could renew what the caller then gives up
