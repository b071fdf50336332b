"""One pass of the scheduler: what it reads, and what it then writes, all or none."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from dprep.streams import Pge, Stream
from workers.store import Store
from workers.store.connection import Batch
from workers.store.keys import Key
from workers.store.views import UNSETTLED, View
from workers.store.work_queues import Replan


class Pass:
    def __init__(self, store: Store, batch: Batch, taken: Collection[str]) -> None:
        self._store = store
        self._batch = batch
        self._key = store.connection.key
        self.catalogue = store.index.catalogue()
        self._known_damage = set(self.catalogue.damaged)
        self._changed: set[int] = set()
        self._timers: dict[int, float | None] = {}
        self._leaving: defaultdict[tuple[Stream, str], list[int]] = defaultdict(list)
        self._entering: defaultdict[tuple[Stream, str], list[int]] = defaultdict(list)
        self._to_notify: set[int] = set()
        self._held_up: dict[str, Exception] = {}
        self._ready: defaultdict[Pge, dict[int, bool]] = defaultdict(dict)
        self._taken = taken
        self._is_dealing_with_them = False

    def take_replans(self, most: int) -> list[tuple[Replan, int]]:
        """Those that the pass was opened with, and up to `most` waits that have ended."""
        self._is_dealing_with_them = True
        timers = self._key(Key.TIMERS), 0, self.catalogue.clock, "LIMIT", 0, most
        due = self._store.connection.call("ZRANGEBYSCORE", *timers)
        replans = [one.split(":") for one in self._taken] + [(Replan.LOOK, text) for text in due]
        return [(Replan(kind), int(segment)) for kind, segment in replans]

    def replan_later(self, kind: Replan, about: Collection[int]) -> None:
        self._store.work.replan(self._batch, kind, about, bulk=True)

    def put_off(self, kind: Replan, segment: int, error: Exception) -> None:
        """One segment is held up. Its job keeps its age, and the rest of the pass goes on."""
        self._held_up[f"{kind}:{segment}"] = error
        self._timers.setdefault(segment, None)

    def keep_count(self, segment: int) -> None:
        """Store the count that the catalogue now has."""
        self._changed.add(segment)

    def set_view(self, stream: Stream, segment: int, view: View | None) -> None:
        views = self.catalogue.views(segment)
        if old := views.pop(stream, None):
            for name in old.listed_as:
                self._leaving[stream, name].append(segment)
        if view:
            views[stream] = view
            for name in view.listed_as:
                self._entering[stream, name].append(segment)
        if not view or view.state not in UNSETTLED or view.hole_from is not None:
            self._to_notify.add(segment)
        self._changed.add(segment)

    def set_timer(self, segment: int, deadline: float | None) -> None:
        self._timers[segment] = deadline

    def make_ready(self, pge: Pge, segment: int, reprocessing: bool) -> None:
        self._ready[pge][segment] = reprocessing

    def set_floor(self, floor: int | None) -> None:
        """None says that the index is whole."""
        if floor is None:
            self._batch.delete(self._key(Key.FLOOR))
        else:
            self._batch.set(self._key(Key.FLOOR), floor)

    def commit(self) -> None:
        batch = self._batch
        self._write_plans()
        self._write_timers()
        self._store.work.notify(batch, self._to_notify)
        for pge, ready in self._ready.items():
            self._store.work.make_ready(batch, pge, ready)
        if self._is_dealing_with_them:
            self._end_replans()
        for path in self.catalogue.damaged.keys() - self._known_damage:
            batch.hset(self._key(Key.DAMAGED), path, self.catalogue.damaged[path])
        if len(batch):
            batch.incr(self._key(Key.TURN))
            batch.execute()

    def _write_plans(self) -> None:
        plans = {self._key(Key.PLAN, at): self.catalogue.plan_text(at) for at in self._changed}
        if plans:
            self._batch.mset(plans)
        # Segments leave their states before any enters one, which may be the same.
        for (stream, state), leaving in self._leaving.items():
            self._batch.zrem(self._key(Key.STATE, stream, state), *leaving)
        for (stream, state), entering in self._entering.items():
            self._batch.zadd(self._key(Key.STATE, stream, state), {str(at): at for at in entering})

    def _write_timers(self) -> None:
        timed = {str(at): when for at, when in self._timers.items() if when is not None}
        untimed = [at for at, when in self._timers.items() if when is None]
        if timed:
            self._batch.zadd(self._key(Key.TIMERS), timed)
        if untimed:
            self._batch.zrem(self._key(Key.TIMERS), *untimed)

    def _end_replans(self) -> None:
        replans = self._store.work.replans
        replans.finish(self._batch, [one for one in self._taken if one not in self._held_up])
        for item, error in self._held_up.items():
            replans.put_off(self._batch, item, error)


@contextmanager
def planning(store: Store, most_replans: int = 0) -> Iterator[Pass]:
    """Commits as the block ends. Raises `Conflict` if the index has changed hands meanwhile."""
    turn = store.connection.key(Key.TURN)
    taken = store.work.replans.take(most_replans, fence=turn) if most_replans else {}
    batch = store.connection.batch(atomic=True)
    with batch:
        batch.watch(turn)  # type: ignore[no-untyped-call,unused-ignore]
        batch.multi()
        current = Pass(store, batch, taken)
        yield current
        current.commit()
