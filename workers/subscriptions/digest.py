"""Mail about rejected files: the first goes at once, and the rest of a burst go together."""

import math
import time
from functools import lru_cache
from pathlib import Path

from dprep.files import durable, stored
from dprep.files.stored import sha256
from workers.folder.spool import Mail, Spool
from workers.subscriptions import wording


def release(spool: Spool, seconds: float) -> None:
    """Queue what may go now. Each set of recipients has its own interval."""
    for group, waiting in _by_recipients(spool).items():
        marker = spool.marks / f"digest-{group}"
        last_sent = marker.stat().st_mtime if marker.exists() else -math.inf
        if -1 < time.time() - last_sent < seconds:  # a clock that has gone back holds nothing up
            continue
        going = [path for _, path in waiting]
        first_came = waiting[0][0]
        if seconds and first_came > last_sent + seconds:
            going = going[:1]  # the first of a burst goes by itself
        if len(going) == 1 or not seconds:
            for path in going:
                durable.move(path, spool.mail / path.name)
        else:
            mails = [mail for path in going if (mail := stored.load_if_valid(Mail, path))]
            spool.queue(wording.digest(mails))
            for path in going:
                spool.mark_sent(path)
        durable.write(marker, b"")


def _by_recipients(spool: Spool) -> dict[str, list[tuple[float, Path]]]:
    """The mail that is gathered, each with when it was, the oldest first."""
    groups: dict[str, list[tuple[float, Path]]] = {}
    for name in durable.visible(spool.digest):
        path = spool.digest / name
        status = path.stat()
        if mail := _read(path, status.st_mtime_ns):
            group = sha256(repr(sorted(mail.to)).encode())[:12]
            groups.setdefault(group, []).append((status.st_mtime, path))
    return {group: sorted(waiting) for group, waiting in groups.items()}


@lru_cache(maxsize=4096)
def _read(path: Path, stamp: int) -> Mail | None:
    return stored.load_if_valid(Mail, path)
