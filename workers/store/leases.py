"""Leases, which are kept only while their holder gets on with its work."""

import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import Event, Thread

from workers.store.connection import Connection, StoreError

_LEAST_WORK = 1e-3  # of a processor, over a whole lease. A call that hangs uses none
_LAST_TURN_SECONDS = 2.0  # an action that takes longer is hung, and must not hold up a stop

# Starts each script whose first key is a hash of leases, and whose first argument is a token.
HOLDING = """
local leases, token, clock = KEYS[1], ARGV[1], redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
local function holder(name)
  local owner, deadline = string.match(redis.call('HGET', leases, name) or '', '(%w+) (.+)')
  return owner, owner and tonumber(deadline) > now
end
local function hold(name, seconds)
  redis.call('HSET', leases, name, string.format('%s %.6f', token, now + seconds))
end
"""
_EXTEND = (
    HOLDING
    + """
local count = 0
for at = 4, #ARGV do
  local owner, live = holder(ARGV[at])
  if owner == token or (ARGV[3] == 'take' and not live) then
    hold(ARGV[at], ARGV[2])
    count = count + 1
  end
end
return count
"""
)


class Lease:
    """On one or more names. It lapses by the server's clock, and stays ours until taken."""

    def __init__(
        self,
        connection: Connection,
        key: str,
        names: Sequence[str],
        seconds: float,
        token: str = "",
    ) -> None:
        self._connection = connection
        self._seconds = seconds
        self.names = names
        self.key = key
        self.token = token or secrets.token_hex(8)
        self._excused_until = 0.0

    def take(self) -> bool:
        """Take it if it is free, or extend it if it is ours."""
        return self._hold(self._seconds, "take")

    def extend(self, seconds: float | None = None) -> bool:
        return self._hold(self._seconds if seconds is None else seconds, "keep")

    def release(self) -> None:
        with suppress(StoreError):
            self.extend(0)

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

    def _hold(self, seconds: float, how: str) -> bool:
        held = self._connection.call(
            "EVAL", _EXTEND, 1, self.key, self.token, seconds, how, *self.names
        )
        return bool(held == len(self.names))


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
