"""Health's one rule under a seeded sample of strikes; and the stalls that led to it."""

import re
import shutil
import signal
import threading
from pathlib import Path

import pytest

from dprep.simulator.deliveries import Fault
from tests.harness.deliveries import APRIL, at, edos, simulator
from tests.harness.fleet_under_faults import Fleet
from tests.harness.health_campaign import Target, ailing, every_strike, sick_disk, unwritable
from tests.harness.live_station import PATIENCE, UNPRIVILEGED, Site, body
from tests.harness.products import paths
from tests.harness.reference_data import REPOSITORY
from workers.monitoring import health
from workers.station import Station
from workers.store.fitness import COMMANDS
from workers.store.leases import Lease


@pytest.mark.long
def test_a_struck_fleet_gets_its_work_done_or_names_the_cause(tmp_path):
    """One strike of each kind. `benchmarks/health.py` has them all."""
    strikes = every_strike()
    with Target(tmp_path) as fleet:
        for name in ("UNWATCH denied", "inbox unwritable", "schedule frozen", "mailer failing"):
            assert fleet.strike(strikes[name])[0] in ("done", "named"), name
        fleet.assert_mended()


@pytest.mark.long
def test_a_stall_is_mailed_once_by_whoever_can_and_so_is_its_end(tmp_path):
    with Fleet(tmp_path, {"station.stuck_seconds": 3}) as fleet:
        fleet.launch("redis", "watch", "schedule", "worker", "mailer").drop(edos([0]))
        fleet.until(lambda: paths(fleet.archive) and not fleet.status()["problems"])
        fleet.mailbox.messages.clear()
        for part in ("mailer", "redis"):
            fleet.kill(fleet.parts[part])
        fleet.until(lambda: fleet.mailbox.messages)
        fleet.revive()
        fleet.until(lambda: len(fleet.mailbox.messages) > 1)
        fleet.settle()
        raised, ended = fleet.mailbox.messages
        assert "Work is stuck" in raised["Subject"] and "Redis" in body(raised)
        assert ended["In-Reply-To"] == raised["Message-ID"]


@pytest.mark.long
def test_one_file_that_cannot_be_stored_holds_up_no_other_wait(tmp_path):
    with Fleet(tmp_path, {"station.stuck_seconds": 3}) as fleet:
        fleet.wrapper, (name,) = UNPRIVILEGED, (attitude := simulator.fdd_attitude(APRIL))
        fleet.launch("redis", "watch", "schedule", "worker", "mailer")
        fleet.until(lambda: (fleet.root / "format.json").exists())
        with unwritable("raw/AM1ATTF", fleet):
            fleet.drop(attitude, edos([0]))
            fleet.until(lambda: paths(fleet.archive))
            fleet.until(
                lambda: re.search(
                    f"{name}.*Permission denied", fleet.run("health", status=None).output
                )
            )
        fleet.settle()
        fleet.assert_same_as_process(attitude | edos([0]))


@pytest.mark.long
@pytest.mark.parametrize("how", ["hung", "failing"])
def test_a_part_that_gets_nowhere_gives_way_to_another(tmp_path, how):
    with Fleet(tmp_path, env=sick_disk(tmp_path)) as fleet:
        fleet.launch("redis", "watch", "schedule", "worker", "mailer").drop(edos([0]))
        fleet.until(lambda: paths(fleet.archive))
        with (
            ailing(how, "watch", fleet),
            ailing(how, "schedule", fleet),
            ailing(how, "worker", fleet),
        ):
            fleet.launch("watch2", "schedule2").drop(edos([1]))
            fleet.until(lambda: fleet.station.store.work.ingest.oldest())
            fleet.launch("worker2").until(lambda: APRIL + 1 in paths(fleet.archive))
        fleet.settle()
        fleet.assert_same_as_process(edos(range(2)))


@pytest.mark.long
def test_a_watcher_that_cannot_read_the_inbox_gives_way_to_one_that_can(tmp_path):
    with Fleet(tmp_path, env=sick_disk(tmp_path, "inbox")) as fleet:
        fleet.launch("redis", "watch").until(lambda: "Watching" in fleet.log)
        with ailing("failing", "watch", fleet):
            fleet.until(lambda: "Cannot read" in fleet.run("health", status=1).output)
            fleet.launch("watch2").drop(edos([0]))
            fleet.until(lambda: fleet.station.store.work.ingest.oldest())
            assert "Cannot read" not in fleet.run("health", status=1).output


@pytest.mark.long
def test_the_alarm_reaches_a_recipient_who_was_first_told_to_wait(tmp_path):
    settings = {"mail.to": ["a@example.org", "b@example.org"], "station.low_disk_bytes": 10**15}
    with Fleet(tmp_path, settings | {"station.stuck_seconds": 10}) as fleet:
        fleet.mailbox.refuse = {"b@example.org"}

        def alarms():
            return [one for one in fleet.mailbox.messages if "Disk" in one["Subject"]]

        fleet.launch("redis", "watch", "schedule", "mailer").until(alarms)
        fleet.mailbox.refuse = set()
        fleet.until(lambda: len(alarms()) > 1)
        first, second = alarms()
        assert (first.recipients, second.recipients) == (["a@example.org"], ["b@example.org"])
        assert first["Message-ID"] == second["Message-ID"]


@pytest.mark.long
def test_a_swept_socket_and_a_restart_that_keeps_the_count_of_silence(tmp_path):
    with Site(tmp_path) as site:
        site.serve().drop(edos([0]))
        site.settle()
        shutil.rmtree(Path(site.station.store.connection.address.options["path"]).parent)
        site.until(lambda: "socket or address has gone" in site.log)
        site.drop(edos([1]))
        site.settle()
        site.assert_same_as_process(edos(range(2)))
        before = health.examine(site.station).silent_seconds
        site.stop()
        assert health.examine(site.serve().station).silent_seconds > before


def test_an_unfit_redis_server_is_refused_and_named(tmp_path):
    with Fleet(tmp_path) as fleet:
        fleet.launch("redis").until(lambda: "Ready to accept" in fleet.log)
        fleet.launch("watch").until(lambda: fleet.status()["parts"])
        for spoil, mend, cause in (
            (
                "CONFIG SET maxmemory-policy allkeys-lru",
                "CONFIG SET maxmemory-policy noeviction",
                "may evict",
            ),
            ("ACL SETUSER dprep -info", "ACL SETUSER dprep +info", "INFO"),
        ):
            fleet.redis.execute_command(*spoil.split())
            assert cause in fleet.run("health", status=1).output
            assert fleet.start("schedule").wait(60) == 2 and cause in fleet.log
            fleet.redis.execute_command(*mend.split())


@pytest.mark.long
def test_we_use_no_command_that_the_check_and_the_manual_omit(tmp_path):
    listed = re.search(r"(?s)ACL SETUSER (.*?)```", (REPOSITORY / "docs/deploying.md").read_text())
    assert set(re.findall(r"\+(\w+)", listed[1].upper())) == set(COMMANDS)
    with Fleet(tmp_path, {"mail.to": "nobody@example.org"}) as fleet:
        fleet.launch("redis").until(lambda: "Ready to accept" in fleet.log)
        Station.open(fleet.root, create=True)
        fleet.launch("watch", "schedule", "worker", "mailer")
        fleet.drop(edos(range(2), [Fault("gap", at(APRIL, 900), 300)]), {"x.md5": b"0" * 32})
        fleet.until(lambda: "Set aside" in fleet.log)
        fleet.settle()
        assert {one["object"].partition("|")[0] for one in fleet.redis.acl_log()} <= {
            "client",
            "hello",
        }

        # Mail that was refused for good can be sent again.
        assert "Queued again" in fleet.run("remail", "--to", "ops@example.org").output
        (mail,) = fleet.until(lambda: fleet.mailbox.messages)
        assert mail.recipients == ["ops@example.org"] and "Replacement" in mail["Subject"]
        assert "Nothing has been set aside" in fleet.run("remail").output


@pytest.mark.long
def test_low_disk_is_mailed_once_and_so_is_its_end(tmp_path):
    low = {"station.stuck_seconds": 10, "station.low_disk_bytes": 10**15}
    with Site(tmp_path, low) as site:
        site.serve().until(site.mail)
        site.configure(low | {"station.low_disk_bytes": 0})
        site.server.send_signal(signal.SIGHUP)
        site.until(lambda: "Disk space is sufficient again" in site.subjects())
        assert [one for one in site.subjects() if "Disk" in one][:-1] == ["Disk space is low"]


def test_a_released_lease_is_free_at_once_even_with_a_renewal_on_its_way(tmp_path):
    with Fleet(tmp_path) as fleet:
        fleet.configure({"station.redis_url": f"redis://127.0.0.1:{fleet.port}"})
        fleet.launch("redis").until(lambda: "Ready to accept" in fleet.log)
        parts = Station.open(fleet.root, create=True).store.parts
        lease = parts.lease("round", 0.4)
        sent, released, arrived = (threading.Event() for _ in range(3))

        def slowly():
            sent.set()
            released.wait(0.2)
            Lease.extend(lease)
            arrived.set()

        assert lease.take()
        lease.keep_while_waiting(60)
        lease.extend = slowly
        with lease.kept():
            assert sent.wait(PATIENCE)
        lease.release()
        released.set()
        assert arrived.wait(PATIENCE)
        for next_one in [parts.lease("round", 1) for _ in range(200)]:
            assert next_one.take()
            next_one.release()
