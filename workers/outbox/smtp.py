"""One mail as a message, and sending it by SMTP or to `outbox/`."""

import smtplib
import ssl
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from email import policy
from email.message import EmailMessage
from email.utils import formatdate, parseaddr
from urllib.parse import unquote, urlsplit

from dprep.errors import DprepError, printable
from dprep.files import durable
from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import parse_name
from dprep.settings.station import Settings
from workers.folder.root import Root
from workers.folder.spool import Mail
from workers.log import log
from workers.outbox.outbox import SENT, Result

TIMEOUT_SECONDS = 20  # for each answer but the last
ACCEPT_SECONDS = 600  # for the answer to the message itself (RFC 5321, 4.5.3.2.6)
_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}
_START_DATA = 354
_CLOSING = 421
_LOGIN_NEEDED = 530  # which says nothing of this one mail
_TOO_MANY_RECIPIENTS = 552  # to a recipient, it means 452 (RFC 5321, 4.5.3.1.10)


class _Patient(smtplib.SMTP):
    """Waits long for the server to accept a message. To give up sooner would send it twice."""

    def getreply(self) -> tuple[int, bytes]:
        code, words = super().getreply()
        if self.sock:
            self.sock.settimeout(ACCEPT_SECONDS if code == _START_DATA else TIMEOUT_SECONDS)
        return code, words


class _PatientOverTls(_Patient, smtplib.SMTP_SSL):
    pass


def tls(settings: Settings) -> ssl.SSLContext:
    context = ssl.create_default_context()
    if settings.mail.ca_file:
        context.load_verify_locations(settings.mail.ca_file)
    return context


class MailChannel:
    """Sends by SMTP or, with no server set, writes to `outbox/`."""

    def __init__(self, root: Root, settings: Settings) -> None:
        self._root = root
        self._settings = settings
        self.may_be_slow = bool(settings.mail.smtp_url)

    def destination(self, item: Mail) -> str:
        return "the mail server"

    def send(self, item: Mail) -> Result:
        message = _message(self._root, self._settings, item)
        if not self._settings.mail.smtp_url:
            durable.write(self._root.outbox / f"{item.id}.eml", message.as_bytes())
            log.info("Mailed %s (in outbox/): %s", ", ".join(item.to), item.subject)
            return SENT
        server = _connect(self._settings)
        try:
            result = _submit(server, message, item.to)
            with suppress(OSError):  # the mail is taken, however the server says goodbye
                server.quit()
        finally:
            server.close()
        failed = {**result.try_later, **result.refused}
        accepted = [address for address in item.to if address not in failed]
        if accepted:
            log.info("Mailed %s: %s", ", ".join(accepted), item.subject)
        for address, reason in result.try_later.items():
            log.error("The mail server refused %s for %s for now: %s", item.id, address, reason)
        return result


def _connect(settings: Settings) -> smtplib.SMTP:
    """A connection that is secured and logged in, as far as the URL asks."""
    url = urlsplit(settings.mail.smtp_url)
    host = url.hostname or ""
    port = url.port or _PORTS[url.scheme]
    server: smtplib.SMTP
    if url.scheme == "smtps":
        server = _PatientOverTls(host, port, timeout=TIMEOUT_SECONDS, context=tls(settings))
    else:
        server = _Patient(host, port, timeout=TIMEOUT_SECONDS)
    with ExitStack() as on_failure:
        on_failure.callback(server.close)
        server.ehlo()
        # A password crosses a network only under TLS.
        is_remote = host not in ("localhost", "127.0.0.1", "::1")
        login_needs_tls = url.username and (is_remote or server.has_extn("starttls"))
        if url.scheme == "smtp+starttls" or (url.scheme == "smtp" and login_needs_tls):
            server.starttls(context=tls(settings))
        if url.username:
            try:
                server.login(unquote(url.username), unquote(url.password or ""))
            except UnicodeError:  # whose text would quote a character of the password
                raise smtplib.SMTPException("the login must be ASCII") from None
        on_failure.pop_all()
    return server


def _submit(server: smtplib.SMTP, message: EmailMessage, to: tuple[str, ...]) -> Result:
    passing_codes = {_LOGIN_NEEDED, _TOO_MANY_RECIPIENTS}
    mailboxes = {address: parseaddr(address)[1] for address in to}
    answers: Mapping[str, tuple[int, bytes | str]]
    try:
        answers = server.send_message(message)
    except smtplib.SMTPRecipientsRefused as error:
        # After a 421 the rest were never tried.
        answers = {**dict.fromkeys(mailboxes.values(), (_CLOSING, "not tried")), **error.recipients}
    except (smtplib.SMTPDataError, smtplib.SMTPSenderRefused) as error:
        answers = dict.fromkeys(mailboxes.values(), (error.smtp_code, error.smtp_error))
        passing_codes = {_LOGIN_NEEDED}  # here 552 says that the message is too large

    for_now = {}
    for_good = {}
    for address, mailbox in mailboxes.items():
        if mailbox not in answers:
            continue
        code, words = answers[mailbox]
        text = words if isinstance(words, str) else words.decode(errors="replace")
        if code >= 500 and code not in passing_codes:
            for_good[address] = f"the mail server says {code} {text}"
        else:
            for_now[address] = f"the mail server says {code} {text}"
    return Result(try_later=for_now, refused=for_good)


def _message(root: Root, settings: Settings, mail: Mail) -> EmailMessage:
    # Headers and plain lines stay whole, so that a command can be copied from the raw message.
    unfolded = policy.default.clone(max_line_length=400)
    message = EmailMessage(unfolded if mail.body.isascii() else policy.default)
    domain = f"{root.id}.dprep"
    message["From"] = settings.mail.sender
    message["To"] = ", ".join(mail.to)
    # "=?" would be decoded as an encoded word, which can hide a line break.
    message["Subject"] = "[DPREP] " + printable(mail.subject).replace("=?", "= ?")
    message["Date"] = formatdate()
    message["Message-ID"] = f"<{mail.id}@{domain}>"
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
        return plots.quick_look(reading.read_as_delivered(path), granule, findings=findings)
    except (DprepError, ValueError, ArithmeticError) as error:
        log.warning("The mail about %s goes without its plot: %s", granule, error)
        return None
