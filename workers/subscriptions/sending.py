"""Emptying the spool. What fails for now is tried again; what is refused for good is set aside."""

import ftplib
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

from dprep.files import durable, stored
from dprep.files.stored import sha256
from workers.folder.spool import Mail, Push, Spool
from workers.log import log, told
from workers.station import Station
from workers.store.leases import Lease
from workers.subscriptions import ftp, smtp
from workers.subscriptions.ftp import RefusedForGood
from workers.subscriptions.smtp import Refusal

_TURN_SECONDS = 5
_OUTAGES = (OSError, EOFError, ftplib.Error, ValueError)


class Sender:
    def __init__(self, station: Station) -> None:
        self._station, self._settings, self._spool = station, station.settings, Spool(station.root)
        self._retry_at: dict[str, float] = {}

    def send(self, lease: Lease | None = None) -> None:
        for kind, folder, send in (
            ("mail", self._spool.mail, self._send_mail),
            ("pushes", self._spool.pushes, self._send_pushes),
        ):
            if durable.visible(folder) and time.monotonic() >= self._retry_at.get(kind, 0):
                if lease:
                    lease.excuse(_TURN_SECONDS + 2 * smtp.TIMEOUT_SECONDS)
                try:
                    trouble = send()
                except _OUTAGES as error:
                    log.error("Cannot send %s now, and will try again: %s", kind, told(error))
                    trouble = told(error)
                self._station.store.parts.note(kind, trouble)
                self._retry_at[kind] = time.monotonic() + self._settings.mail.retry_seconds * bool(
                    trouble
                )
        if lease:
            lease.excuse(0)

    def _send_mail(self) -> str:
        """Returns why any has to be tried again."""
        until, trouble, spool = time.monotonic() + _TURN_SECONDS, "", self._spool
        waiting = stored.load_all(Mail, spool.mail)
        waiting.sort(key=lambda mail: (bool(mail.reply_to), spool.path(mail).stat().st_ctime))
        with smtp.connected(self._station.root, self._settings) as send:
            for mail in waiting:
                # This sends it to the back, lest one that breaks the connection hold up the rest.
                # Its age, which health goes by, stays.
                queued = spool.path(mail).stat().st_mtime
                os.utime(spool.path(mail), (queued, queued))
                if later := self._note_fate(mail, refused := send(mail)):
                    stored.save(spool.path(mail), replace(mail, to=later))
                    os.utime(spool.path(mail), (queued, queued))
                    trouble = f"the mail server says {refused[later[0]]}"
                else:
                    spool.mark_sent(spool.path(mail))
                if time.monotonic() > until:
                    break
        return trouble

    def _note_fate(self, mail: Mail, refused: Mapping[str, Refusal]) -> tuple[str, ...]:
        """Returns the recipients to try again."""
        if accepted := [one for one in mail.to if one not in refused]:
            where = "" if self._settings.mail.smtp_url else " (in outbox/)"
            log.info("Mailed %s%s: %s", ", ".join(accepted), where, mail.subject)
        if never := {to: why for to, why in refused.items() if why.is_permanent}:
            words = "; ".join(dict.fromkeys(map(str, never.values())))
            id = f"{mail.id}-{sha256(repr(sorted(never)).encode())[:6]}"
            what = f"the mail to {', '.join(never)} ({mail.subject})"
            self._spool.set_aside(id, what, f"the mail server says {words}", tuple(never))
        for to in refused.keys() - never.keys():
            log.error("The mail server refused %s for %s for now: %s", mail.id, to, refused[to])
        return tuple(to for to in refused if to not in never)

    def _send_pushes(self) -> str:
        urls = {one.name: one.ftp_url for one in self._settings.active_subscriptions}
        urls[""] = self._settings.replies.ftp_url
        broken, until = dict[str, str](), time.monotonic() + _TURN_SECONDS
        for push in stored.load_all(Push, self._spool.pushes):
            if push.subscription in broken or time.monotonic() > until:
                continue
            path = Path(os.path.normpath(self._station.root.failed / push.file))
            try:
                if url := urls.get(push.subscription):
                    ftp.push(path, push, url, self._settings, self._spool.marks)
                    log.info("Pushed %s to %s", path.name, urlsplit(url).hostname)
            except RefusedForGood as error:
                self._spool.set_aside(push.id, f"the FTP push of {path.name}", str(error))
            except _OUTAGES as error:
                log.error("Cannot push %s now, and will try again: %s", path.name, told(error))
                broken[push.subscription] = told(error)
                continue
            self._spool.mark_sent(self._spool.path(push))
        return "; ".join(broken.values())
