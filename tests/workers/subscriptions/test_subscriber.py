"""Mail and FTP against real servers on loopback."""

import ssl
from datetime import UTC, datetime, timedelta

import pytest
from aiosmtpd.smtp import AuthResult

from dprep.simulator.deliveries import Fault
from tests.harness.deliveries import APRIL, at, edos
from tests.harness.live_station import (
    Mailbox,
    Site,
    any_redis_server,
    certificates,
    free_port,
    ftp_server,
    until,
)
from workers.folder.spool import Mail, Spool
from workers.station import Station
from workers.subscriptions.sending import Sender

GAP = [Fault("gap", at(APRIL, 500), 200)]


@pytest.mark.long
def test_subscriptions_choose_recipients_expire_and_push_by_ftp(tmp_path):
    today = datetime.now(UTC).date()
    toml = f"""
        [[subscriptions]]
        name = "fdd desk"
        esdt = "am1ephn0"
        missing_percent = 3
        to = ["FDD desk <fdd@example.org>"]
        expires = {today + timedelta(5)}
        [[subscriptions]]
        esdt = "AM1EPHN0"
        missing_percent = 4
        to = "strict@example.org"
        [[subscriptions]]
        name = "old"
        esdt = "AM1EPHN0"
        to = "gone@example.org"
        expires = 2020-01-01
        [[subscriptions]]
        esdt = "AM1ATTH0"
        to = "every@example.org"
        [[subscriptions]]
        name = "failures"
        failed_pge = "EcDpPrAm1EdosEphAttDPREP_PGE"
        to = "fix@example.org"
    """
    with (
        ftp_server(tmp_path / "ftp") as url,
        Site(tmp_path, toml=f'{toml}ftp_url = "{url}"') as site,
    ):
        (data,) = edos([1]).values()
        site.drop(edos([0], GAP), {"twice": data + data, "page": b"<html>" * 99})
        site.serve().settle()
        sent = sorted((m["Subject"].split()[1], m["To"]) for m in site.mail())
    assert sent == [
        ("Failed", "fix@example.org"),
        ("New", "every@example.org"),
        ("Replacement", "operator@localhost, FDD desk <fdd@example.org>"),
        ("Subscription", "FDD desk <fdd@example.org>"),
        ("Subscription", "gone@example.org"),
    ]
    (pushed,) = (tmp_path / "ftp" / "drop").iterdir()
    assert pushed.read_bytes() == (site.root / "failed" / pushed.name).read_bytes()
    assert not any(b"p%40ss" in p.read_bytes() for p in site.root.glob("state/**/*.json"))


@pytest.mark.long
def test_mail_is_retried_across_a_restart_under_one_message_id(tmp_path):
    with Mailbox() as mailbox:
        settings = {"mail.smtp_url": f"smtp://127.0.0.1:{mailbox.port}"}
        with Site(tmp_path, settings | {"mail.to": ["a@example.org", "b@example.org"]}) as site:
            site.serve().drop(edos([0], GAP))
            site.until(lambda: "Cannot send" in site.log)
            impatient = "--set=station.stuck_seconds=1"  # or the station would mail an alarm too
            site.until(lambda: "unsent" in site.run("health", impatient, status=None).output)
            site.kill(site.server)
            mailbox.refuse = {"b@example.org"}
            mailbox.start()
            site.start("serve")
            site.until(lambda: "The mail server refused" in site.log)
            mailbox.refuse = set()
            site.settle()
    assert [message.recipients for message in mailbox.messages] == [
        ["a@example.org"],
        ["b@example.org"],
    ]
    assert len({message["Message-ID"] for message in mailbox.messages}) == 1


@pytest.mark.parametrize("scheme", ["smtp", "smtp+starttls", "smtps"])
@pytest.mark.filterwarnings("ignore:Requiring AUTH", "ignore:Session.login_data")
def test_tls_and_login_and_an_untrusted_server_gets_nothing(tmp_path, scheme):
    authority, certificate = certificates(tmp_path)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    tls = (
        {"ssl_context": context, "auth_require_tls": False}
        if scheme == "smtps"
        else {"tls_context": context}
    )

    def login(server, session, envelope, mechanism, given):
        return AuthResult(
            success=(given.login, given.password) == (b"dprep", b"p@ss"), handled=False
        )

    port = free_port()
    with Mailbox(authenticator=login, auth_required=True, **tls) as mailbox, Site(tmp_path) as site:
        site.spawn(
            [
                any_redis_server(),
                "--bind",
                "127.0.0.1",
                "--port",
                port,
                "--save",
                "",
                "--dir",
                tmp_path,
            ]
        )
        site.until(lambda: "Ready to accept" in site.log)
        given = [
            f"station.redis_url=redis://127.0.0.1:{port}",
            f"mail.smtp_url={scheme}://dprep:p%40ss@127.0.0.1:{mailbox.start().port}",
        ]
        wary = Station.open(site.root, None, given, create=True)
        spool = Spool(wary.root)
        spool.queue(Mail("one", ("a@example.org",), "Subject", "Text"))
        Sender(wary).send()
        assert spool.unsent() and not mailbox.messages
        trusting = Sender(Station.open(site.root, None, [*given, f"mail.ca_file={authority}"]))
        until(lambda: trusting.send() or mailbox.messages)
        assert not spool.unsent()
