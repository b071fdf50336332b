"""A set of things to be looked at, which many add to and one part at a time works through."""

import time
from collections.abc import Collection, Mapping
from typing import NamedTuple

from workers.log import error_text
from workers.store.connection import Batch, Connection
from workers.store.keys import Key

_BACK_OFF_SECONDS = 0.7


class Overdue(NamedTuple):
    """What has gone longest with nothing done for it."""

    name: str
    seconds: float
    error: str


class Pending:
    """An item moves from `new` to `taken` before it is worked on, and stays there until it is done.

    So one that is added again meanwhile is looked at again, and a crash loses none.
    """

    def __init__(self, connection: Connection, name: str) -> None:
        self._connection = connection
        self.name = name
        self._new, self._taken, self._since, self._errors = (
            connection.key(Key.PENDING, name, part) for part in ("new", "taken", "since", "errors")
        )
        self._resting_until: dict[str, float] = {}

    def add(self, batch: Batch, urgency: Mapping[str, float]) -> None:
        """The lowest is taken first."""
        if urgency:
            batch.zadd(self._new, dict(urgency), lt=True)

    def take(self, most: int, *, fence: str = "") -> dict[str, float]:
        """Up to `most` new items, and all that are unfinished, each with its urgency.

        The key `fence` is changed as any is taken, for a part that watches it to give way.
        """
        batch = self._connection.batch()
        batch.zrange(self._new, 0, most - 1, withscores=True)
        batch.zrange(self._taken, 0, -1, withscores=True)
        new, unfinished = map(dict, batch.execute())
        if new:
            with self._connection.together() as batch:
                batch.zrem(self._new, *new)
                batch.zadd(self._taken, new, lt=True)
                batch.zadd(self._since, dict.fromkeys(new, self._connection.now()), nx=True)
                if fence:
                    batch.incr(fence)
        now = time.monotonic()
        self._resting_until = {one: end for one, end in self._resting_until.items() if end > now}
        return {one: at for one, at in unfinished.items() if one not in self._resting_until} | new

    def finish(self, batch: Batch, items: Collection[str]) -> None:
        if items:
            batch.zrem(self._taken, *items)
            batch.zrem(self._since, *items)
            batch.hdel(self._errors, *items)

    def put_off(self, batch: Batch, item: str, why: object) -> None:
        """It was held up. It keeps its age, and the items behind it go on."""
        batch.zadd(self._taken, {item: 0}, nx=True)
        batch.zadd(self._since, {item: self._connection.now()}, nx=True)
        batch.hset(self._errors, item, error_text(why))
        self._resting_until[item] = time.monotonic() + _BACK_OFF_SECONDS

    def count(self, batch: Batch) -> None:
        """Ask for two numbers, whose sum is how many there are."""
        batch.zcard(self._new)
        batch.zcard(self._taken)

    def errors(self) -> dict[str, str]:
        return dict(self._connection.call("HGETALL", self._errors))

    def oldest(self) -> Overdue | None:
        """Of those that have been taken. If none is taken, the round of their part is overdue."""
        batch = self._connection.batch()
        batch.zrange(self._since, 0, 0, withscores=True)
        for item, since in batch.execute()[0]:
            error = self._connection.call("HGET", self._errors, item)
            return Overdue(item, max(self._connection.now() - since, 0), error or "")
        return None
