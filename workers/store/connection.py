"""The connection to Redis, whose failures come out as one error that gives the real cause."""

import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cached_property
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.client import Pipeline
from redis.lock import Lock
from redis.retry import Retry

from dprep.codes import Code
from dprep.errors import DprepError, redacted
from dprep.production.failure_policy import Outage
from workers.folder.root import Root
from workers.store.address import Address
from workers.store.keys import Key

_READ_ONLY = "Redis is read-only, as a replica is; point station.redis_url at the primary"
_LOGIN_REFUSED = "Redis refuses the login in station.redis_url"
# By what the server says. Only its own words tell these apart, once Celery has passed them on.
_CAUSES = {
    "maxmemory": "Redis is out of memory, and refuses writes; raise its maxmemory",
    "read only": _READ_ONLY,
    "misconf": "Redis refuses writes because it cannot save to its disk",
    "noreplicas": "Redis refuses writes for want of replicas",
    "loading": "Redis is still loading its data",
    "password": _LOGIN_REFUSED,
    "authenticat": _LOGIN_REFUSED,
    "permission": "Redis does not allow this user a command or key that DPREP needs",
}
_IMPATIENT_SECONDS = 2.0
_ANSWERS = (redis.ResponseError, redis.AuthenticationError, redis.BusyLoadingError)


class StoreError(Outage):
    pass


class Unreachable(StoreError):
    pass


class ReadOnly(StoreError):
    """The server has become a replica, and a new connection may find the new primary."""


class Denied(StoreError):
    """Names the commands."""


class Conflict(StoreError):
    """Redis was wiped, or another scheduler acted, during a transaction."""


@contextmanager
def explained(*others: type[Exception]) -> Iterator[None]:
    """Turn an error of redis-py, or one of `others`, into a `StoreError`."""
    failures: tuple[type[Exception], ...] = (redis.RedisError, *others)
    try:
        yield
    except redis.WatchError as error:
        raise Conflict(str(error)) from None
    except failures as error:
        raise _as_store_error(error) from None


def _as_store_error(error: Exception) -> StoreError:
    # A pipeline's error starts by quoting the command.
    words = redacted(str(error).rpartition("caused error: ")[2])[:200]
    cause = next((text for sign, text in _CAUSES.items() if sign in words.lower()), None)
    if not isinstance(error, _ANSWERS):
        is_link_down = isinstance(error, redis.ConnectionError | redis.TimeoutError)
        if is_link_down or cause is None:
            return Unreachable(f"Redis does not answer: {words}")
    message = f"{cause or 'Redis refuses a command'} ({words})"
    if isinstance(error, redis.ReadOnlyError) or cause is _READ_ONLY:
        return ReadOnly(message)
    return StoreError(message)


@contextmanager
def _leaving_a_replica(pool: redis.ConnectionPool) -> Iterator[None]:
    """After a failover the old primary keeps its connections, and refuses every write."""
    try:
        with explained():
            yield
    except ReadOnly:
        pool.disconnect(inuse_connections=False)
        raise


class Batch(Pipeline):
    def execute(self, raise_on_error: bool = True) -> list[Any]:
        with _leaving_a_replica(self.connection_pool):
            return super().execute(raise_on_error)

    def immediate_execute_command(self, *args: Any, **options: Any) -> Any:
        with _leaving_a_replica(self.connection_pool):
            return super().immediate_execute_command(*args, **options)  # type: ignore[no-untyped-call]

    def reset(self) -> None:  # type: ignore[override,unused-ignore]
        try:
            super().reset()
        except redis.RedisError:  # hanging up ends a WATCH as well
            if self.connection:
                self.connection.disconnect()  # type: ignore[no-untyped-call,unused-ignore]
            self.watching = False
            super().reset()


class Connection:
    def __init__(self, root: Root, url: str, is_impatient: bool = False) -> None:
        self._url = url
        self._is_impatient = is_impatient
        self.prefix = f"dprep:{root.id}"
        self.url_file = root.run / "redis.url"
        self._offset = 0.0
        self._offset_until = 0.0

    @property
    def address(self) -> Address:
        """Of the server in the settings, or else of the one that `dprep serve` has started."""
        try:
            return Address.parse(self._url or self.url_file.read_text())
        except FileNotFoundError:
            cause = "no Redis server: set station.redis_url, or use `dprep serve`"
            raise DprepError(Code.E_BAD_INPUT_PARAM, cause, str(self.url_file.parents[1])) from None

    def key(self, key: Key, *parts: object) -> str:
        return ":".join(map(str, (self.prefix, key, *parts)))

    def batch(self, *, atomic: bool = False) -> Batch:
        """Commands that go in one round trip."""
        return Batch(self._client.connection_pool, self._client.response_callbacks, atomic, None)

    @contextmanager
    def together(self) -> Iterator[Batch]:
        """A transaction, which is carried out as the block ends."""
        batch = self.batch(atomic=True)
        yield batch
        batch.execute()

    def call(self, *command: str | bytes | float) -> Any:
        with _leaving_a_replica(self._client.connection_pool):
            return self._client.execute_command(*command)  # type: ignore[no-untyped-call]

    def lock(self, key: str, seconds: float) -> Lock:
        """Use it within `explained`."""
        return Lock(self._client, key, seconds, sleep=0.02, thread_local=False)

    def explained(self) -> AbstractContextManager[None]:
        return _leaving_a_replica(self._client.connection_pool)

    def scan(self, pattern: str) -> Iterator[str]:
        with explained():
            yield from self._client.scan_iter(pattern, count=2000)

    def server_run(self) -> str:
        """Changes with every restart, failover or eviction, after which keys may be missing."""
        evicted = self.call("INFO", "stats").get("evicted_keys", 0)
        return f"{self.call('INFO', 'server')['run_id']}-{evicted}"

    def check_commands(self, commands: Sequence[tuple[str, ...]]) -> None:
        """Have the server accept each command, in a transaction that is never carried out."""
        pool = self._client.connection_pool
        denied = []
        link: Any = pool.connection_class(**pool.connection_kwargs)
        with explained(), ExitStack() as stack:
            stack.callback(link.disconnect)
            for command in (("MULTI",), ("EXEC",), ("MULTI",), *commands):
                try:
                    link.send_command(*command)
                    link.read_response()
                except redis.ResponseError as error:
                    if "permission" in str(error).lower() or "unknown command" in str(error):
                        denied.append(command[0])
                    elif command[0] != "WATCH":  # which no transaction may hold
                        raise
                if denied and denied[0] in ("MULTI", "EXEC"):
                    break
        if denied:
            raise Denied(", ".join(denied))

    def now(self) -> float:
        """Unix time by the server's clock, so that a host whose own is wrong misleads nobody."""
        if time.monotonic() > self._offset_until:
            seconds, microseconds = self.call("TIME")
            self._offset = seconds + microseconds / 1e6 - time.monotonic()
            self._offset_until = time.monotonic() + 2
        return time.monotonic() + self._offset

    @cached_property
    def _client(self) -> redis.Redis:
        # No hidden retries: each part's own loop tries again, from a known state.
        options: dict[str, Any] = self.address.options | {
            "decode_responses": True,
            "retry": Retry(NoBackoff(), 0),
        }
        if self._is_impatient:
            options |= dict.fromkeys(self.address.timeouts, _IMPATIENT_SECONDS)
        return redis.Redis(connection_pool=redis.ConnectionPool(**options))
