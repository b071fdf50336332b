"""Pushing one file to an FTP server."""

import ftplib
import os
from contextlib import suppress
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urlsplit

from dprep.files.stored import sha256
from dprep.settings.station import Settings
from workers.folder.awaiting import mark
from workers.subscriptions.smtp import TIMEOUT_SECONDS, tls


class RefusedForGood(Exception):
    pass


def push(path: Path, address: str, settings: Settings, marks: Path) -> None:
    """Under a temporary name until it is whole, if the account may rename."""
    url = urlsplit(address)
    account = f"{url.username} {url.hostname} {url.port} {url.path}"
    upload_only = marks / f"upload-only-{sha256(account.encode())[:12]}"
    try:
        file = path.open("rb")
    except FileNotFoundError:
        raise RefusedForGood(f"{os.path.normpath(path)} is gone") from None
    ftp = ftplib.FTP_TLS(context=tls(settings)) if url.scheme == "ftps" else ftplib.FTP()
    with file, ftp:
        ftp.connect(url.hostname or "", url.port or 21, TIMEOUT_SECONDS)
        ftp.login(unquote(url.username or ""), unquote(url.password or ""))
        if isinstance(ftp, ftplib.FTP_TLS):
            ftp.prot_p()
        target = str(PurePosixPath(unquote(url.path).removeprefix("/"), path.name))
        if not upload_only.exists():
            with suppress(ftplib.error_perm):
                ftp.storbinary(f"STOR {target}.part", file)
                with suppress(ftplib.error_perm):
                    ftp.delete(target)
                ftp.rename(f"{target}.part", target)
                return
            with suppress(ftplib.error_perm):
                ftp.delete(f"{target}.part")
        try:
            file.seek(0)
            ftp.storbinary(f"STOR {target}", file)
        except ftplib.error_perm as error:
            raise RefusedForGood(f"{url.hostname} says {error}") from None
        mark(marks, upload_only.name)
