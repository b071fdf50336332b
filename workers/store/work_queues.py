"""All that is to be done: segments to plan, to make and to tell of, and files to take in."""

from collections.abc import Collection, Mapping
from enum import StrEnum

from dprep import segments, timescale
from dprep.streams import Pge
from workers.store.connection import Batch, Connection
from workers.store.jobs import INGEST, MOST_LIVE, SUBSCRIPTIONS, Jobs, Priority
from workers.store.keys import Key
from workers.store.leases import Lease
from workers.store.pending import Pending

PLANNING = "planning"
ROUND = "round"  # the one job of the subscriptions' queue, which tells of many segments
_LAST = 10**7  # more than any segment number, so that it ranks behind all else
_LIVE_SEGMENTS = 24  # more segments than this at once are a backlog
_CACHE_MILLISECONDS = 10_000


class Replan(StrEnum):
    INPUT = "input"  # an input or an anchor has changed, so counts and far neighbours may too
    LOOK = "look"


class WorkQueues:
    """In each of them new data goes first, and a backlog or reprocessing last."""

    def __init__(self, connection: Connection, lease_seconds: float) -> None:
        self._connection = connection
        self.ingest = Jobs(connection, INGEST, lease_seconds, repeats=True)
        self.runs = {one: Jobs(connection, one, lease_seconds, lease_prefix="run") for one in Pge}
        self.rounds = Jobs(connection, SUBSCRIPTIONS, min(lease_seconds, 10))
        self.jobs = {one.name: one for one in (*self.runs.values(), self.rounds, self.ingest)}
        self.replans = Pending(connection, PLANNING)
        self.to_tell = Pending(connection, SUBSCRIPTIONS)
        self.counted: list[Jobs | Pending] = [
            *self.runs.values(),
            self.to_tell,
            self.ingest,
            self.replans,
        ]

    def depths(self) -> dict[str, int]:
        """At one instant. A rebuild of the index counts as one segment to plan."""
        batch = self._connection.batch(atomic=True)
        answers_of = {}
        for one in self.counted:
            first = len(batch)
            one.count(batch)
            answers_of[one.name] = slice(first, len(batch))
        batch.exists(self._connection.key(Key.BUILDING))
        answers = batch.execute()
        depths = {name: sum(answers[own]) for name, own in answers_of.items()}
        depths[PLANNING] += answers[-1]
        return depths

    def replan(
        self, batch: Batch, kind: Replan, about: Collection[int], bulk: bool = False
    ) -> None:
        behind = _LAST if bulk or len(about) > _LIVE_SEGMENTS else 0
        self.replans.add(batch, {f"{kind}:{segment}": behind - segment for segment in about})
        if about:
            batch.zadd(self._connection.key(Key.WAKE_UP), {"": 0})

    def wait_for_replan(self, seconds: float) -> None:
        self._connection.call("BZPOPMIN", self._connection.key(Key.WAKE_UP), seconds)

    def notify(self, batch: Batch, about: Collection[int]) -> None:
        self.to_tell.add(batch, {str(segment): -segment for segment in about})

    def make_ready(self, batch: Batch, pge: Pge, is_reprocessing: Mapping[int, bool]) -> None:
        """The segments that one pass of the scheduler has found to be due."""
        new = sorted(at for at, is_again in is_reprocessing.items() if not is_again)
        priorities = dict.fromkeys(is_reprocessing, Priority.LAST)
        priorities |= dict.fromkeys(new, Priority.BACKLOG)
        priorities |= dict.fromkeys(self._live(new), Priority.LIVE)
        self.runs[pge].ask_for(batch, {segments.iso(at): one for at, one in priorities.items()})

    def may_publish(self, lease: Lease, epoch: str) -> bool:
        """Whether the lease, and the index that the job was planned from, still stand."""
        return (
            lease.extend()
            and self._connection.call("GET", self._connection.key(Key.EPOCH)) == epoch
        )

    def _live(self, ready: list[int]) -> list[int]:
        """A backlog that is still being taken in falls due a few at a time, and is not live."""
        if not ready:
            return []
        if self.depths()[INGEST] <= MOST_LIVE:
            return _newest_few(ready)
        now = segments.containing(timescale.parse(timescale.wall_iso(self._connection.now())))
        return [at for at in ready if at >= now - segments.PER_DAY]

    def after_run(self, batch: Batch, segment: int, revision: int | None) -> None:
        """`revision` is that of the ledger, if the run wrote one."""
        if revision is not None:
            batch.set(self._connection.key(Key.REVISION, segment), revision, px=_CACHE_MILLISECONDS)
        self.replan(batch, Replan.LOOK, [segment])


def _newest_few(ready: list[int]) -> list[int]:
    """A few segments; or of many, the newest few if they stand apart from the rest."""
    if len(ready) <= MOST_LIVE:
        return ready
    first, last = segments.runs_of(ready)[-1]
    return list(range(first, last + 1)) if last - first < MOST_LIVE else []
