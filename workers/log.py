"""The station's log: one line an event, with no password and no traceback of a library's."""

import logging
import sys
import time
from functools import lru_cache

from dprep.errors import printable, redacted

log = logging.getLogger("dprep")


class _OneLine(logging.Formatter):
    converter = staticmethod(time.gmtime)  # type: ignore[assignment,unused-ignore]

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def error_text(error: object) -> str:
    """An error in one line, with its file."""
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = ": ".join(
            map(str, filter(None, (error.filename2 or error.filename, error.strerror)))
        )
    elif isinstance(error, BaseException) and not text:
        text = type(error).__name__
    return printable(redacted(text[:2000]))[:500]


def log_once(what: str, error: object) -> None:
    """For what is tried again every second or so."""
    _log_once(what, error_text(error), int(time.monotonic() // 60))


@lru_cache(maxsize=256)
def _log_once(what: str, error: str, minute: int) -> None:
    log.error("%s: %s", what, error)


def start_log(part: str) -> None:
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_OneLine(f"%(asctime)s {part:<9} %(message)s", "%Y-%m-%dT%H:%M:%SZ"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.raiseExceptions = False  # the terminal may have been closed
    guard_log()


def guard_log() -> None:
    """Apply our rules to whatever handlers there are, Celery's included."""
    log.setLevel(logging.INFO)
    for handler in logging.getLogger().handlers:
        handler.addFilter(_tidy)


def _tidy(record: logging.LogRecord) -> bool:
    record.msg = redacted(record.getMessage())
    record.args = None
    is_our_fault = record.name.startswith(("celery.app.trace", "workers", "dprep"))
    if not is_our_fault:
        record.exc_info = record.exc_text = None
    return True
