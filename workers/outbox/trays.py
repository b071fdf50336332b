"""Where items wait for the outbox: the spool's mail and FTP pushes."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from dprep.files import durable, stored
from dprep.files.stored import sha256
from workers.folder.spool import Mail, Push, Spool


class _SpoolTray:
    def __init__(self, spool: Spool) -> None:
        self._spool = spool

    @contextmanager
    def reserve(self, item: Mail | Push) -> Iterator[bool]:
        """By a lock file, since a send may outlast the lease of the worker that began it."""
        path = self._spool.path(item)
        lock = path.with_name(f".{sha256(item.id.encode())[:16]}.lock")
        with ExitStack() as stack:
            try:
                stack.enter_context(durable.file_lock(lock, wait=False))
            except BlockingIOError:
                yield False
                return
            if stored.load_if_valid(type(item), path) != item:
                yield False
            else:
                # Touching it sends it to the back, lest one that breaks the connection hold up
                # the rest. Its age, which health goes by, stays.
                queued = path.stat().st_mtime
                os.utime(path, (queued, queued))
                yield True
            if not path.exists():
                lock.unlink(missing_ok=True)

    def mark_sent(self, item: Mail | Push) -> None:
        self._spool.mark_sent(self._spool.path(item))


class MailTray(_SpoolTray):
    def due(self) -> list[Mail]:
        """A mail that follows up another goes after it."""
        waiting = stored.load_all(Mail, self._spool.mail)
        ids = {mail.id for mail in waiting}
        ranked = []
        for mail in waiting:
            with suppress(FileNotFoundError):  # it has just been sent
                last_tried = self._spool.path(mail).stat().st_ctime
                ranked.append((mail.reply_to in ids, last_tried, mail.id, mail))
        return [mail for *_, mail in sorted(ranked)]

    def keep(self, item: Mail, recipients: tuple[str, ...]) -> None:
        path = self._spool.path(item)
        queued = path.stat().st_mtime
        stored.save(path, replace(item, to=recipients))
        os.utime(path, (queued, queued))

    def set_aside(self, item: Mail, reasons: Mapping[str, str]) -> None:
        id = f"{item.id}-{sha256(repr(sorted(reasons)).encode())[:6]}"
        what = f"the mail to {', '.join(reasons)} ({item.subject})"
        self._spool.set_aside(id, what, "; ".join(dict.fromkeys(reasons.values())), tuple(reasons))


class PushTray(_SpoolTray):
    def due(self) -> list[Push]:
        return stored.load_all(Push, self._spool.pushes)

    def keep(self, item: Push, recipients: tuple[str, ...]) -> None:
        """It stays as it is."""

    def set_aside(self, item: Push, reasons: Mapping[str, str]) -> None:
        what = f"the FTP push of {os.path.basename(item.file)}"
        self._spool.set_aside(item.id, what, reasons[""])
