"""One try at a job, and the count of those that went wrong.

Each try has a folder, which it removes when it ends well or meets an outage. So those that are
left are the tries that died or raised, and the count outlasts Redis.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dprep.files import stored
from dprep.production.failure_policy import MOST_TRIES, GaveUp, Outage
from workers.store.connection import Batch
from workers.store.leases import Lease

_FAULT = "fault"


@dataclass(frozen=True)
class Try:
    job: str
    note: str | None
    lease: Lease


@dataclass(frozen=True)
class Done:
    """`then` adds to the transaction that finishes the job."""

    then: Callable[[Batch], object] = lambda batch: None
    failure: str = ""  # why its PGE has failed, for Celery's tools to show


class NotYet(Outage):
    """The job is to be tried again after so many seconds. Nothing is wrong."""

    def __init__(self, seconds: float) -> None:
        super().__init__(seconds)
        self.seconds = seconds


def note_fault(folder: Path, error: BaseException) -> None:
    with suppress(OSError):
        (folder / _FAULT).write_bytes(stored.dumps(GaveUp.after(error)))


def gave_up(earlier_tries: Sequence[Path]) -> GaveUp | None:
    """None while the job is to be tried again."""
    if len(earlier_tries) < MOST_TRIES:
        return None
    faults = (stored.load_if_valid(GaveUp, folder / _FAULT) for folder in earlier_tries)
    return next(filter(None, faults), GaveUp())
