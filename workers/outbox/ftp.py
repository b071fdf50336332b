"""The outbox's channel for FTP pushes."""

import ftplib
import os
import socket
import ssl
import time
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import BinaryIO
from urllib.parse import unquote, urlsplit

from dprep.files import durable
from dprep.files.stored import sha256
from dprep.settings.station import Settings
from workers.folder.root import Root
from workers.folder.spool import Push, Spool
from workers.log import error_text, log, log_once
from workers.outbox.outbox import SENT, Result, refused, try_later
from workers.outbox.smtp import TIMEOUT_SECONDS, tls

# A full disk, a quota or a missing folder, which someone may mend. The file's age shows in health.
_PASSING_CODES = ("550", "552")
_LONGEST_RETRY_SECONDS = 86_400  # then such a push is set aside too


class _NotStored(Exception):
    """The server's answer to storing the file."""


class FtpChannel:
    may_be_slow = True

    def __init__(self, root: Root, settings: Settings) -> None:
        self._root = root
        self._settings = settings
        self._urls = {one.name: one.ftp_url for one in settings.active_subscriptions}
        self._urls[""] = settings.replies.ftp_url

    def destination(self, item: Push) -> str:
        return item.subscription

    def send(self, item: Push) -> Result:
        url = self._urls.get(item.subscription)
        if not url:  # the settings no longer ask for it
            return SENT
        path = Path(os.path.normpath(self._root.failed / item.file))
        if not durable.exists(path):
            return refused(f"{path} is gone")
        host = urlsplit(url).hostname
        try:
            push(path, item, url, self._settings, Spool(self._root).marks)
        except _NotStored as answer:
            reason = f"{host} says {answer}"
            waited = time.time() - Spool(self._root).path(item).stat().st_mtime
            if str(answer).startswith(_PASSING_CODES) and waited < _LONGEST_RETRY_SECONDS:
                log_once(f"Cannot push {path.name} now, and will try again", reason)
                return try_later(reason)
            return refused(reason)
        except (ftplib.Error, EOFError, ValueError) as error:
            raise OSError(error_text(error)) from None
        log.info("Pushed %s to %s", path.name, host)
        return SENT


class _Secure(ftplib.FTP_TLS):
    """Its data connections resume the control connection's session, as vsftpd demands."""

    def ntransfercmd(
        self, cmd: str, rest: int | str | None = None
    ) -> tuple[socket.socket, int | None]:
        plain, size = ftplib.FTP.ntransfercmd(self, cmd, rest)
        assert isinstance(self.sock, ssl.SSLSocket), "logging in has secured it"
        session = self.sock.session
        return self.context.wrap_socket(plain, server_hostname=self.host, session=session), size


def push(path: Path, item: Push, address: str, settings: Settings, marks: Path) -> None:
    """Under a temporary name until it is whole, if the account may rename."""
    url = urlsplit(address)
    account = f"{url.username} {url.hostname} {url.port} {url.path}"
    upload_only = marks / f"upload-only-{sha256(account.encode())[:12]}"
    top = PurePosixPath(unquote(url.path).removeprefix("/"))
    name = PurePosixPath(item.name or path.name)
    ftp = _Secure(context=tls(settings)) if url.scheme == "ftps" else ftplib.FTP()
    with path.open("rb") as file, ftp:
        ftp.connect(url.hostname or "", url.port or 21, TIMEOUT_SECONDS)
        ftp.login(unquote(url.username or ""), unquote(url.password or ""))
        if isinstance(ftp, _Secure):
            ftp.prot_p()
        for folder in reversed(name.parents[:-1]):
            with suppress(ftplib.error_perm):
                ftp.mkd(str(top / folder))
        for outdated in item.outdates:
            with suppress(ftplib.error_perm):
                ftp.delete(str(top / name.with_name(outdated)))
        if not upload_only.exists() and _stored_whole(ftp, file, top / name):
            return
        try:
            file.seek(0)
            ftp.storbinary(f"STOR {top / name}", file)
        except ftplib.error_perm as error:
            raise _NotStored(str(error)) from None
        durable.write(marks / upload_only.name, b"")


def _stored_whole(ftp: ftplib.FTP, file: BinaryIO, target: PurePosixPath) -> bool:
    """False if the account may not do it this way."""
    part = target.with_name(target.name.encode()[:250].decode(errors="ignore") + ".part")
    try:
        ftp.storbinary(f"STOR {part}", file)
        with suppress(ftplib.error_perm):
            ftp.delete(str(target))
        ftp.rename(str(part), str(target))
    except ftplib.all_errors as error:
        for _ in range(2):  # the first answer may still be that to the transfer
            with suppress(*ftplib.all_errors):
                ftp.delete(str(part))
        if not isinstance(error, ftplib.error_perm):
            raise
        return False
    return True
