"""Mail about rejected files: the first goes at once, and the rest of a burst go together."""

import math
import time
from functools import lru_cache
from pathlib import Path

from dprep.files import durable, stored
from dprep.files.stored import sha256
from workers.folder.awaiting import mark
from workers.folder.spool import Mail, Spool
from workers.subscriptions import wording


def release(spool: Spool, seconds: float) -> None:
    """Queue what may go now. Each set of recipients has its own interval."""
    groups: dict[str, list[tuple[float, Path]]] = {}
    for path in (spool.digest / name for name in durable.visible(spool.digest)):
        if mail := _read(path, path.stat().st_mtime_ns):
            group = sha256(repr(sorted(mail.to)).encode())[:12]
            groups.setdefault(group, []).append((path.stat().st_mtime, path))
    for group, waiting in groups.items():
        marker = spool.marks / f"digest-{group}"
        last = marker.stat().st_mtime if marker.exists() else -math.inf
        if -1 < time.time() - last < seconds:  # a clock that has gone back holds nothing up
            continue
        waiting.sort()
        after_quiet = waiting[0][0] > last + seconds
        going = [path for _, path in (waiting[:1] if after_quiet and seconds else waiting)]
        if len(going) == 1 or not seconds:
            for path in going:
                durable.move(path, spool.mail / path.name)
        else:
            spool.queue(wording.digest(list(filter(None, (_read(path, 0) for path in going)))))
            for path in going:
                spool.mark_sent(path)
        mark(spool.marks, marker.name)


@lru_cache(maxsize=4096)
def _read(path: Path, stamp: int) -> Mail | None:
    return stored.load_if_valid(Mail, path)
