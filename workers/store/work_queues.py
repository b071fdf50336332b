"""The queues of segments: replan jobs, runs for each PGE, and notify jobs."""

from collections.abc import Collection
from enum import StrEnum

from dprep.streams import Pge
from workers.store.connection import Batch, Connection
from workers.store.keys import Key
from workers.store.leases import Lease
from workers.store.queues import INGEST, SUBSCRIPTIONS, Queue

PLANNING = "planning"
_LAST = 10**7  # more than any segment number, so that it ranks behind all else
_LIVE_SEGMENTS = 24  # more segments than this at once are a backlog
_CACHE_MILLISECONDS = 10_000


class Replan(StrEnum):
    INPUT = "input"  # an input or an anchor has changed, so counts and far neighbours may too
    LOOK = "look"


class WorkQueues:
    """In each of them the newest data goes first, and a backlog or reprocessing last."""

    def __init__(self, connection: Connection, lease_seconds: float) -> None:
        self._connection = connection
        brief = min(lease_seconds, 5)
        self.ingest = Queue(connection, INGEST, lease_seconds)
        self.replans = Queue(connection, PLANNING, brief)
        self.runs = {pge: Queue(connection, pge, lease_seconds, "segment") for pge in Pge}
        self.notify_jobs = Queue(connection, SUBSCRIPTIONS, brief)
        self.queues = *self.runs.values(), self.notify_jobs, self.ingest, self.replans

    def depths(self) -> dict[str, int]:
        """At one instant. A rebuild of the index counts as one replan job."""
        batch = self._connection.batch(atomic=True)
        for queue in self.queues:
            queue.count(batch)
        batch.exists(self._connection.key(Key.BUILDING))
        *counts, building = batch.execute()
        counts[-1] += building
        return {queue.name: count for queue, count in zip(self.queues, counts, strict=True)}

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
        self.notify_jobs.add(batch, {str(segment): -segment for segment in about})

    def make_ready(self, batch: Batch, pge: Pge, segment: int, reprocessing: bool = False) -> None:
        behind = _LAST if reprocessing else 0
        # Not again if it is running, since the end of a run is itself a replan job.
        self.runs[pge].add(batch, {str(segment): behind - segment}, again=False)

    def may_publish(self, lease: Lease, epoch: str) -> bool:
        """Whether the lease, and the index that the job was planned from, still stand."""
        return (
            lease.extend()
            and self._connection.call("GET", self._connection.key(Key.EPOCH)) == epoch
        )

    def finish_run(self, pge: Pge, segment: int, lease: Lease, revision: int | None) -> None:
        """`revision` is that of the ledger, if the run wrote one."""
        with self._connection.together() as batch:
            if revision is not None:
                key = self._connection.key(Key.REVISION, segment)
                batch.set(key, revision, px=_CACHE_MILLISECONDS)
            self.runs[pge].finish(batch, lease, lease.names)
            self.replan(batch, Replan.LOOK, [segment])
