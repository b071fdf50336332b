"""The one policy for failures, which `process` and the station's workers share.

| What went wrong | Then |
|---|---|
| The input is at fault | The run fails at once, and says why |
| An outage, as of the disk | The job is tried again until it works |
| Anything else, or a death | The job is tried `MOST_TRIES` times, and then fails |
"""

import errno
import traceback
from dataclasses import dataclass
from typing import Self

from dprep.codes import Code
from dprep.errors import DprepError

MOST_TRIES = 5


class Outage(Exception):
    """Something that a job needs is away for now."""


def is_outage(error: BaseException) -> bool:
    """A `DprepError` that a job lets out is of the station's own files or settings."""
    if isinstance(error, OSError):
        return error.errno != errno.ENOMEM or error.filename is not None  # a file system's own
    return isinstance(error, Outage | DprepError)


@dataclass(frozen=True)
class GaveUp:
    """Why a job is not tried again. Both texts are empty if it killed its process."""

    fault: str = ""
    traceback: str = ""

    @classmethod
    def after(cls, error: BaseException) -> Self:
        return cls(repr(error)[:300], "".join(traceback.format_exception(error)))

    def error(self, file: str) -> DprepError:
        if not self.fault:
            cause = f"the worker died {MOST_TRIES} times on this job, perhaps for lack of memory"
            return DprepError(Code.E_ABORT, cause, file)
        cause = (
            f"a lack of memory or a fault in DPREP itself stopped it {MOST_TRIES} times "
            f"({self.fault}); if it is not memory, please report it with the run's log"
        )
        return DprepError(Code.E_UNEXPECT_RUNTIME_ERROR, cause, file)
