"""The station's log: one line an event, with no password and no traceback of a library's."""

import logging
import sys
import time

from dprep.errors import printable, redacted

log = logging.getLogger("dprep")


class _OneLine(logging.Formatter):
    converter = staticmethod(time.gmtime)  # type: ignore[assignment,unused-ignore]

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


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
    record.msg, record.args = redacted(record.getMessage()), None
    if not record.name.startswith(("celery.app.trace", "workers")):  # those mean a fault of ours
        record.exc_info = record.exc_text = None
    return True
