"""Redis, SMTP and FTP servers that behave as their documents allow."""

import asyncio
import re
import shutil
import time

import pytest
import redis

from dprep.simulator.deliveries import Fault
from dprep.streams import Pge
from tests.harness.deliveries import APRIL, at, edos, listing, write
from tests.harness.faulty_proxy import Proxy
from tests.harness.live_station import (
    Mailbox,
    Site,
    any_redis_server,
    free_port,
    ftp_server,
    until,
)
from tests.harness.products import differences
from tests.harness.reference_data import REPOSITORY
from workers.station import Station
from workers.store.broker import Dispatcher
from workers.store.jobs import Priority

GAP = [Fault("gap", at(APRIL, 3000), 400)]


def start_redis(site, *options):
    port = free_port()
    folder = write(site.folder / str(port))
    site.spawn(
        [any_redis_server(), "--bind", "127.0.0.1", "--port", port, "--dir", folder, *options]
    )
    until(lambda: site.log.count("Ready to accept") >= len(site.processes))
    return port, redis.Redis("127.0.0.1", port)


@pytest.mark.long
def test_after_a_failover_the_station_finds_the_new_primary(tmp_path):
    with Site(tmp_path) as site:
        old_port, old = start_redis(site, "--repl-diskless-sync-delay", 0)
        new_port, new = start_redis(site, "--repl-diskless-sync-delay", 0)
        with Proxy(old_port) as name:
            site.configure({"station.redis_url": f"redis://127.0.0.1:{name.port}"})
            site.serve().drop(edos([0]))
            site.settle()
            new.replicaof("127.0.0.1", old_port)
            until(lambda: new.info("replication")["master_link_status"] == "up")
            new.replicaof("NO", "ONE")
            name.point_at(new_port)
            old.replicaof("127.0.0.1", new_port)
            site.drop(edos([1, 2]))
            site.until(lambda: site.states() == ["passed"] * 3 and not site.status()["problems"])
            assert not re.search("exited|restart", site.log, re.IGNORECASE)


class SlowMailbox(Mailbox):
    async def handle_DATA(self, server, session, envelope):
        await super().handle_DATA(server, session, envelope)
        await asyncio.sleep(24)
        return "250 OK"


@pytest.mark.long
def test_a_server_that_is_slow_to_accept_gets_a_mail_once_and_holds_up_no_offer(tmp_path):
    daac = write(tmp_path / "daac")
    with SlowMailbox().start() as mailbox:
        settings = {
            "mail.smtp_url": f"smtp://127.0.0.1:{mailbox.port}",
            "handoff.folder": str(daac),
        }
        with Site(tmp_path, settings) as site:
            site.serve().drop(edos([0], GAP))
            site.until(lambda: mailbox.messages)
            began = time.monotonic()
            site.drop(edos([1]))
            site.until(lambda: list(daac.glob("*.0200.*.PDR")))
            assert time.monotonic() - began < 20
            site.until(lambda: "Mailed" in site.log)
            assert len(mailbox.messages) == 1


class FullMailbox(Mailbox):
    is_full = True

    async def handle_RCPT(self, server, session, envelope, address, options):
        if self.is_full:
            return "552 too many recipients"
        return await super().handle_RCPT(server, session, envelope, address, options)


@pytest.mark.long
def test_smtp_552_and_ftp_550_are_tried_again(tmp_path):
    with FullMailbox().start() as mailbox, ftp_server(tmp_path / "ftp") as url:
        settings = {
            "mail.smtp_url": f"smtp://127.0.0.1:{mailbox.port}",
            "replies.ftp_url": f"{url}/new",
        }
        with Site(tmp_path, settings) as site:
            files = edos([0], GAP)
            site.serve().drop(files, {"one.PDR": listing(files)})
            site.until(lambda: "552" in site.log and "550" in site.log)
            mailbox.is_full = False
            (tmp_path / "ftp/drop/new").mkdir()
            site.until(lambda: mailbox.messages and list(tmp_path.glob("ftp/drop/new/*.PAN")))
            assert not site.status()["set_aside"]

        with Site(write(tmp_path / "other")) as site:
            said = site.run("serve", "--set=replies.ftp_url=ftps://host:990/", status=2)
            assert "implicit FTPS" in said.stderr


@pytest.mark.long
def test_an_alarm_that_is_refused_for_good_is_set_aside(tmp_path):
    with Mailbox().start() as mailbox:
        settings = {
            "mail.smtp_url": f"smtp://127.0.0.1:{mailbox.port}",
            "mail.to": ["nobody@example.org"],
            "station.low_disk_bytes": 10**18,
        }
        with Site(tmp_path, settings) as site:
            site.serve().until(lambda: "no such user" in site.page())
            assert "refused for good" in site.banner()


@pytest.mark.long
def test_a_restore_from_exactly_what_the_manual_lists(tmp_path):
    manual = (REPOSITORY / "docs/operating.md").read_text()
    names = re.findall(r"`([\w.]+)/?`", re.search(r"(?s)\*\*Back up\*\*.*?\.\s", manual)[0])
    with Site(tmp_path, {"edos.fill_seconds": 600}) as site:
        site.serve().drop(edos(range(2), GAP))
        site.until(lambda: site.mail())
        site.settle()
        site.stop()
    restored = write(tmp_path / "new" / "root")
    with Site(tmp_path / "new") as again:
        shutil.rmtree(restored)
        restored.mkdir()
        for source in (site.root / name for name in names if (site.root / name).exists()):
            (shutil.copytree if source.is_dir() else shutil.copy)(source, restored / source.name)
        again.serve(orbit=None).settle()
        assert again.station.settings.edos.fill_seconds == 600
        assert not differences(site.archive, again.archive)
        assert "Made " not in again.log
        assert not again.mail()
        assert len(again.requests("open")) == 1
        again.drop(edos([2]))
        again.until(lambda: len(again.states()) == 3)
        again.settle()
        again.run("verify")


def test_a_backlog_that_moves_is_healthy_and_one_that_stops_is_not(tmp_path):
    with Site(tmp_path) as site:
        port, _ = start_redis(site)
        site.configure({"station.redis_url": f"redis://127.0.0.1:{port}"})
        store = Station.open(site.root, create=True).store
        queue = store.work.runs[Pge.EDOS]
        with store.connection.together() as batch:
            queue.ask_for(batch, dict.fromkeys("0123", Priority.BACKLOG))
        Dispatcher(store.connection).dispatch(queue)

        def finish(job):
            queue.begin(job)
            with store.connection.together() as batch:
                queue.finish(batch, job)

        time.sleep(1.1)
        assert queue.oldest().seconds > 1
        finish("0")
        assert queue.oldest().seconds < 1

        queue.begin("2")
        queue.put_off("2", "the disk is full")
        time.sleep(1.1)
        finish("3")
        name, seconds, error = queue.oldest()
        assert (name, error) == ("2", "the disk is full") and seconds > 1
