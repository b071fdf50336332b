"""One mail as a message, and sending it by SMTP or to `outbox/`."""

import smtplib
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from email import policy
from email.message import EmailMessage
from email.utils import formatdate, parseaddr
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from dprep.errors import DprepError, printable
from dprep.files import durable
from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import parse_name
from dprep.settings.station import Settings
from workers.folder.root import Root
from workers.folder.spool import Mail
from workers.log import log

TIMEOUT_SECONDS = 20
_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}
_LOGIN_NEEDED = 530  # which says nothing of this one mail


class Refusal(NamedTuple):
    code: int
    words: str

    @classmethod
    def of(cls, code: int, words: bytes | str) -> "Refusal":
        return cls(code, words if isinstance(words, str) else words.decode(errors="replace"))

    @property
    def is_permanent(self) -> bool:
        return self.code >= 500 and self.code != _LOGIN_NEEDED

    def __str__(self) -> str:
        return f"{self.code} {self.words}"


Send = Callable[[Mail], dict[str, Refusal]]  # returns the recipients that were refused


def tls(settings: Settings) -> ssl.SSLContext:
    context = ssl.create_default_context()
    if settings.mail.ca_file:
        context.load_verify_locations(settings.mail.ca_file)
    return context


@contextmanager
def connected(root: Root, settings: Settings) -> Iterator[Send]:
    def to_outbox(mail: Mail) -> dict[str, Refusal]:
        durable.write(root.outbox / f"{mail.id}.eml", _message(root, settings, mail).as_bytes())
        return {}

    if not settings.mail.smtp_url:
        yield to_outbox
        return
    url = urlsplit(settings.mail.smtp_url)
    address = url.hostname or "", url.port or _PORTS[url.scheme]
    server: smtplib.SMTP
    if url.scheme == "smtps":
        server = smtplib.SMTP_SSL(*address, timeout=TIMEOUT_SECONDS, context=tls(settings))
    else:
        server = smtplib.SMTP(*address, timeout=TIMEOUT_SECONDS)

    def by_smtp(mail: Mail) -> dict[str, Refusal]:
        try:
            refused = server.send_message(_message(root, settings, mail))
        except smtplib.SMTPRecipientsRefused as error:
            # After a 421 the rest were never tried.
            untried = {parseaddr(one)[1]: (421, b"not tried") for one in mail.to}
            refused = untried | error.recipients
        except (smtplib.SMTPDataError, smtplib.SMTPSenderRefused) as error:
            return dict.fromkeys(mail.to, Refusal.of(error.smtp_code, error.smtp_error))
        return {
            one: Refusal.of(*said) for one in mail.to if (said := refused.get(parseaddr(one)[1]))
        }

    with server:
        server.ehlo()
        # A password crosses a network only under TLS.
        remote_login = url.username and address[0] not in ("localhost", "127.0.0.1", "::1")
        offered_login = url.username and server.has_extn("starttls")
        if url.scheme == "smtp+starttls" or (
            url.scheme == "smtp" and (remote_login or offered_login)
        ):
            server.starttls(context=tls(settings))
        if url.username:
            try:
                server.login(unquote(url.username), unquote(url.password or ""))
            except UnicodeError:  # whose text would quote a character of the password
                raise smtplib.SMTPException("the login must be ASCII") from None
        yield by_smtp


def _message(root: Root, settings: Settings, mail: Mail) -> EmailMessage:
    # Headers and plain lines stay whole, so that a command can be copied from the raw message.
    unfolded = policy.default.clone(max_line_length=400)
    message = EmailMessage(unfolded if mail.body.isascii() else policy.default)
    domain = f"{root.id}.dprep"
    message["From"], message["To"] = settings.mail.sender, ", ".join(mail.to)
    # "=?" would be decoded as an encoded word, which can hide a line break.
    message["Subject"] = "[DPREP] " + printable(mail.subject).replace("=?", "= ?")
    message["Date"], message["Message-ID"] = formatdate(), f"<{mail.id}@{domain}>"
    message["Auto-Submitted"] = "auto-generated"
    if mail.reply_to:
        message["In-Reply-To"] = message["References"] = f"<{mail.reply_to}@{domain}>"
    message.set_content(mail.body, cte=None if mail.body.isascii() else "quoted-printable")
    message.policy = policy.default  # encoded lines may be no longer than MIME allows
    if image := _plot(root, mail.plot_of):
        message.add_attachment(image, "image", "png", filename=f"{mail.plot_of}.png")
    message.policy = unfolded
    return message


def _plot(root: Root, granule: str) -> bytes | None:
    if not ((name := parse_name(granule)) and (path := root.archive.find(name.segment, granule))):
        return None
    from dprep.reports import plots

    try:
        products = (slot.current for slot in root.archive.ledger(name.segment).slots.values())
        findings = next((one.findings for one in products if one and one.name == granule), ())
        return plots.quick_look(reading.read(path), granule, findings=findings)
    except (DprepError, ValueError, ArithmeticError) as error:
        log.warning("The mail about %s goes without its plot: %s", granule, error)
        return None
