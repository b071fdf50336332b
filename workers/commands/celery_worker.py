"""A Celery worker as `dprep worker` runs it: quiet, and writing to the station's own log."""

import os
import socket
import warnings
from collections.abc import Callable, Sequence

from celery import signals
from celery.exceptions import CPendingDeprecationWarning

from workers import app
from workers.station import Station


def run(
    station: Station, names: Sequence[str], concurrency: int, on_start: Callable[[], None]
) -> int:
    """Work until SIGTERM or Ctrl-C. Returns the exit status."""
    # One warning is about running as root, which containers do; the others are for developers.
    warnings.filterwarnings("ignore", module="celery")
    warnings.filterwarnings("ignore", category=CPendingDeprecationWarning)
    signals.setup_logging.connect(lambda **_: None, weak=False)  # so Celery leaves logging alone
    signals.worker_ready.connect(lambda **_: on_start(), weak=False)
    running = app.create(station).Worker(
        hostname=f"dprep-{os.getpid()}@{socket.gethostname()}",
        queues=list(names),
        concurrency=concurrency,
        pool_cls="prefork",
        quiet=True,
        redirect_stdouts=False,
        without_gossip=True,
        without_mingle=True,
    )
    running.start()
    return int(running.exitcode or 0)
