"""One pass of the scheduler: what it reads, and what it then writes, all or none."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from dprep.planning.planner import State
from dprep.streams import Pge, Stream
from workers.store import Store
from workers.store.catalogue import Hint
from workers.store.connection import Batch
from workers.store.keys import Key
from workers.store.views import UNSETTLED, View


class Pass:
    def __init__(self, store: Store, batch: Batch) -> None:
        self._store, self._batch, self._key = store, batch, store.connection.key
        self.catalogue = store.index.catalogue()
        self._known_damage = set(self.catalogue.damaged)
        self._changed: set[int] = set()
        self._timers: dict[int, float | None] = {}
        self._states: defaultdict[tuple[Stream, State, bool], list[int]] = defaultdict(list)
        self._notices: set[int] = set()

    def take_hints(self, most: int) -> list[tuple[Hint, int]]:
        """Up to `most` each of events, the backlog, and waits that have ended."""
        reading = self._store.connection.batch()
        for key in (Key.EVENTS, Key.BACKLOG):
            reading.lrange(self._key(key), 0, most - 1)
        reading.zrangebyscore(self._key(Key.TIMERS), 0, self.catalogue.clock, 0, most)
        live, bulk, due = reading.execute()
        for key, taken in ((Key.EVENTS, live), (Key.BACKLOG, bulk)):
            if taken:
                self._batch.ltrim(self._key(key), len(taken), -1)
        hints = [text.split(":") for text in live + bulk] + [(Hint.LOOK, text) for text in due]
        return [(Hint(kind), int(segment)) for kind, segment in hints]

    def put_off(self, kind: Hint, about: Collection[int]) -> None:
        self._store.index.hint_in(self._batch, kind, about, bulk=True)

    def keep_count(self, segment: int) -> None:
        """Store the count that the catalogue now has."""
        self._changed.add(segment)

    def set_view(self, stream: Stream, segment: int, view: View | None) -> None:
        views = self.catalogue.views(segment)
        if old := views.pop(stream, None):
            self._states[stream, old.state, False].append(segment)
        if view:
            views[stream] = view
            self._states[stream, view.state, True].append(segment)
        if not view or view.state not in UNSETTLED or view.hole_from is not None:
            self._notices.add(segment)
        self._changed.add(segment)

    def set_timer(self, segment: int, deadline: float | None) -> None:
        self._timers[segment] = deadline

    def make_ready(self, pge: Pge, segment: int, reprocessing: bool) -> None:
        self._store.queues.make_ready(self._batch, pge, segment, reprocessing)

    def set_floor(self, floor: int | None) -> None:
        """None says that the index is whole."""
        if floor is None:
            self._batch.delete(self._key(Key.FLOOR))
        else:
            self._batch.set(self._key(Key.FLOOR), floor)

    def commit(self) -> None:
        batch, key = self._batch, self._key
        if self._changed:
            batch.mset({key(Key.PLAN, at): self.catalogue.plan_text(at) for at in self._changed})
        # Segments leave their states before any enters one, which may be the same.
        for (stream, state, enter), moved in sorted(self._states.items(), key=lambda x: x[0][2]):
            if enter:
                batch.zadd(key(Key.STATE, stream, state), {str(at): at for at in moved})
            else:
                batch.zrem(key(Key.STATE, stream, state), *moved)
        if timed := {str(at): when for at, when in self._timers.items() if when is not None}:
            batch.zadd(key(Key.TIMERS), timed)
        if untimed := [at for at, when in self._timers.items() if when is None]:
            batch.zrem(key(Key.TIMERS), *untimed)
        self._store.notices.add_in(batch, self._notices)
        for path in self.catalogue.damaged.keys() - self._known_damage:
            batch.hset(key(Key.DAMAGED), path, self.catalogue.damaged[path])
        if len(batch):
            batch.incr(key(Key.TURN))
            batch.execute()


@contextmanager
def planning(store: Store) -> Iterator[Pass]:
    """Commits as the block ends. Raises `Conflict` if the index has changed hands meanwhile."""
    batch = store.connection.batch(atomic=True)
    with batch:
        batch.watch(store.connection.key(Key.TURN))  # type: ignore[no-untyped-call,unused-ignore]
        batch.multi()
        current = Pass(store, batch)
        yield current
        current.commit()
