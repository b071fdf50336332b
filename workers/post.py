"""Mail and FTP pushes. Each waits on disk until it has gone, through any outage or restart."""

import ftplib
import os
import smtplib
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from email import policy
from email.message import EmailMessage
from email.utils import formatdate, parseaddr
from pathlib import Path
from urllib.parse import unquote, urlsplit

from dprep import durable, stored
from dprep.errors import DprepError, printable
from dprep.formats import toolkit
from dprep.formats.granule import parse_name
from workers.letters import Letter
from workers.root import Root
from workers.station import Station, log

_TIMEOUT_SECONDS = 20
_TURN_SECONDS = 5
_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}
_REFUSALS = (smtplib.SMTPRecipientsRefused, smtplib.SMTPDataError)
Send = Callable[[Letter, EmailMessage], tuple[str, ...]]


@dataclass(frozen=True)
class Push:
    id: str
    subscription: str  # its URL may hold a password, so that stays in the settings
    file: str  # under `failed/`


def unsent(root: Root) -> list[Path]:
    folders = (root.state / "post" / kind for kind in ("letters", "pushes"))
    return [folder / name for folder in folders for name in durable.visible(folder)]


class Post:
    def __init__(self, station: Station) -> None:
        self._station, self._mail = station, station.settings.mail
        self._folder = station.root.state / "post"

    def queue(self, item: Letter | Push) -> None:
        """Nothing happens if an item of this id has been queued before."""
        if (isinstance(item, Push) or item.to) and not self._sent(item).exists():
            stored.save(self._waiting(item), item, keep_existing=True)

    def deliver(self) -> None:
        for kind, send in (("letters", self._send_letters), ("pushes", self._send_pushes)):
            pause = self._station.key("pause", kind)
            if durable.visible(self._folder / kind) and not self._station.redis.exists(pause):
                try:
                    done = send()
                except (OSError, EOFError, ftplib.Error, ValueError) as error:
                    log.error("Cannot send %s now, and will try again: %s", kind, error)
                    done = False
                if not done:
                    self._station.redis.set(pause, 1, px=int(self._mail.retry_seconds * 1000) + 1)

    def _waiting(self, item: Letter | Push) -> Path:
        return (
            self._folder / ("pushes" if isinstance(item, Push) else "letters") / f"{item.id}.json"
        )

    def _sent(self, item: Letter | Push) -> Path:
        return self._folder / "sent" / f"{item.id}.json"

    def _send_letters(self) -> bool:
        """False if any was refused."""
        until, done = time.monotonic() + _TURN_SECONDS, True
        letters = stored.load_all(Letter, self._folder / "letters")
        # Oldest first; a refused letter is saved again, and so goes to the back.
        letters.sort(
            key=lambda letter: (bool(letter.reply_to), self._waiting(letter).stat().st_ctime)
        )
        with self._sender() as send:
            for letter in letters:
                if refused := send(letter, self._message(letter)):
                    log.error("The mail server refused %s for %s", letter.id, ", ".join(refused))
                    queued = self._waiting(letter).stat().st_mtime
                    stored.save(self._waiting(letter), replace(letter, to=refused))
                    os.utime(self._waiting(letter), (queued, queued))  # health goes by its age
                    done = False
                else:
                    durable.move(self._waiting(letter), self._sent(letter))
                    where = "" if self._mail.smtp_url else " (in outbox/)"
                    log.info("Mailed %s%s: %s", ", ".join(letter.to), where, letter.subject)
                if time.monotonic() > until:
                    break
        return done

    @contextmanager
    def _sender(self) -> Iterator[Send]:
        """Yields a function that sends one message and returns the recipients refused."""

        def to_outbox(letter: Letter, message: EmailMessage) -> tuple[str, ...]:
            durable.write(self._station.root.outbox / f"{letter.id}.eml", message.as_bytes())
            return ()

        if not self._mail.smtp_url:
            yield to_outbox
            return
        url = urlsplit(self._mail.smtp_url)
        address = url.hostname or "", url.port or _PORTS[url.scheme]
        server: smtplib.SMTP
        if url.scheme == "smtps":
            server = smtplib.SMTP_SSL(*address, timeout=_TIMEOUT_SECONDS, context=self._tls())
        else:
            server = smtplib.SMTP(*address, timeout=_TIMEOUT_SECONDS)

        def by_smtp(letter: Letter, message: EmailMessage) -> tuple[str, ...]:
            try:
                refused = server.send_message(message)
            except _REFUSALS:
                return letter.to
            return tuple(one for one in letter.to if parseaddr(one)[1] in refused)

        with server:
            server.ehlo()
            # A password crosses a network only under TLS.
            remote_login = url.username and address[0] not in ("localhost", "127.0.0.1", "::1")
            offered_login = url.username and server.has_extn("starttls")
            if url.scheme == "smtp+starttls" or (
                url.scheme == "smtp" and (remote_login or offered_login)
            ):
                server.starttls(context=self._tls())
            if url.username:
                server.login(unquote(url.username), unquote(url.password or ""))
            yield by_smtp

    def _tls(self) -> ssl.SSLContext:
        context = ssl.create_default_context()
        if self._mail.ca_file:
            context.load_verify_locations(self._mail.ca_file)
        return context

    def _message(self, letter: Letter) -> EmailMessage:
        # Headers and plain lines stay whole, so that a command can be copied from the raw message.
        unfolded = policy.default.clone(max_line_length=400)
        message = EmailMessage(unfolded if letter.body.isascii() else policy.default)
        domain = f"{self._station.root.id}.dprep"
        message["From"], message["To"] = self._mail.sender, ", ".join(letter.to)
        # "=?" would be decoded as an encoded word, which can hide a line break.
        message["Subject"] = "[DPREP] " + printable(letter.subject).replace("=?", "= ?")
        message["Date"], message["Message-ID"] = formatdate(), f"<{letter.id}@{domain}>"
        message["Auto-Submitted"] = "auto-generated"
        if letter.reply_to:
            message["In-Reply-To"] = message["References"] = f"<{letter.reply_to}@{domain}>"
        message.set_content(letter.body, cte=None if letter.body.isascii() else "quoted-printable")
        message.policy = policy.default  # encoded lines may be no longer than MIME allows
        if image := self._plot(letter.plot_of):
            message.add_attachment(image, "image", "png", filename=f"{letter.plot_of}.png")
        message.policy = unfolded
        return message

    def _plot(self, granule: str) -> bytes | None:
        name = parse_name(granule)
        path = name and self._station.root.archive.find(name.segment, granule)
        if not path:
            return None
        from dprep.timeline import plots

        try:
            return plots.quick_look(toolkit.read(path), granule)
        except (DprepError, ValueError, ArithmeticError) as error:
            log.warning("The mail about %s goes without its plot: %s", granule, error)
            return None

    def _send_pushes(self) -> bool:
        urls = {one.name: one.ftp_url for one in self._station.settings.active_subscriptions}
        broken: set[str] = set()
        for push in stored.load_all(Push, self._folder / "pushes"):
            if push.subscription in broken:
                continue
            try:
                if url := urls.get(push.subscription):
                    self._push(self._station.root.failed / push.file, url)
                    log.info("Pushed %s to %s", push.file, urlsplit(url).hostname)
                durable.move(self._waiting(push), self._sent(push))
            except ftplib.all_errors as error:
                log.error("Cannot push %s now, and will try again: %s", push.file, error)
                broken.add(push.subscription)
        return not broken

    def _push(self, path: Path, address: str) -> None:
        url = urlsplit(address)
        ftp = ftplib.FTP_TLS(context=self._tls()) if url.scheme == "ftps" else ftplib.FTP()
        with ftp, path.open("rb") as file:
            ftp.connect(url.hostname or "", url.port or 21, _TIMEOUT_SECONDS)
            ftp.login(unquote(url.username or ""), unquote(url.password or ""))
            if isinstance(ftp, ftplib.FTP_TLS):
                ftp.prot_p()
            if folder := unquote(url.path).removeprefix("/"):
                ftp.cwd(folder)
            ftp.storbinary(f"STOR {path.name}.part", file)
            with suppress(ftplib.error_perm):
                ftp.delete(path.name)
            ftp.rename(f"{path.name}.part", path.name)
