"""Leases that lapse when their holder falls silent, and the heartbeats of the parts."""

import os
import secrets
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread

from redis import RedisError

from workers.station import Station

HEARTBEAT_SECONDS = 1.0
SILENT_SECONDS = 10.0
_EXTEND = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
return redis.call('PEXPIRE', KEYS[1], ARGV[2])
"""


class Lease:
    def __init__(self, station: Station, name: object, seconds: float, token: str = "") -> None:
        self._redis, self.key, self._seconds = station.redis, station.key("lease", name), seconds
        self.token = token or secrets.token_hex(8)

    def take(self) -> bool:
        """Take it if it is free, or extend it if it is ours."""
        milliseconds = int(self._seconds * 1000)
        return self.extend() or bool(
            self._redis.set(self.key, self.token, nx=True, px=milliseconds)
        )

    def extend(self, seconds: float | None = None) -> bool:
        milliseconds = int((self._seconds if seconds is None else seconds) * 1000)
        return bool(self._redis.eval(_EXTEND, 1, self.key, self.token, milliseconds))

    def release(self) -> None:
        with suppress(RedisError):
            self.extend(0)

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Extend it in the background for as long as this process runs the block."""
        with repeating(self.extend, self._seconds / 3):
            yield


@contextmanager
def role(station: Station, name: str) -> Iterator[Lease]:
    """The lease that makes one of several watchers, or schedulers, the active one."""
    lease = Lease(station, name, min(station.settings.station.lease_seconds, 5))
    try:
        with lease.kept(), heartbeat(station, name):
            yield lease
    finally:
        lease.release()


@contextmanager
def repeating(action: Callable[[], object], seconds: float) -> Iterator[None]:
    done = Event()

    def loop() -> None:
        while not done.wait(seconds):
            with suppress(RedisError):
                action()

    Thread(target=loop, daemon=True).start()
    try:
        yield
    finally:
        done.set()


@contextmanager
def heartbeat(station: Station, part: str) -> Iterator[None]:
    key, name = station.key("alive"), f"{part} {socket.gethostname()} {os.getpid()}"

    def beat() -> None:
        now = time.time()
        station.redis.pipeline().zadd(key, {name: now}).zremrangebyscore(
            key, 0, now - 600
        ).execute()

    try:
        with suppress(RedisError):
            beat()
        with repeating(beat, HEARTBEAT_SECONDS):
            yield
    finally:
        with suppress(RedisError):
            station.redis.zrem(key, name)


def alive(station: Station) -> list[tuple[str, str, int]]:
    """The part, host and process id of everything that has been heard from lately."""
    names = station.redis.zrangebyscore(station.key("alive"), time.time() - SILENT_SECONDS, "+inf")
    return sorted((part, host, int(pid)) for part, host, pid in map(str.split, names))


def note_progress(station: Station, what: str) -> None:
    station.redis.hset(station.key("progress"), what, time.time())
