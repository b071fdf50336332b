"""Crashes and outages during a backlog. `benchmarks/soak.py` is the long version."""

import os
import resource
import signal
import subprocess

import pytest

from dprep import segments
from tests.harness.deliveries import APRIL, edos, simulator
from tests.harness.fleet_under_faults import Fleet, backlog, saboteur
from tests.harness.live_station import Site, body, children_of
from tests.harness.products import paths


@pytest.mark.long
def test_each_fault_in_turn_during_a_backlog(tmp_path):
    files, poor = backlog(68)
    with Fleet(tmp_path) as fleet:
        fleet.launch("redis", "watch", "schedule", "worker", "worker2", "mailer")
        faults, names = fleet.faults(), sorted(files)
        share = -(-len(names) // len(faults))
        for at, fault in enumerate(faults.values()):
            fleet.drop({name: files[name] for name in names[at * share : (at + 1) * share]})
            fleet.progress()
            fault()
        fleet.assert_whole(files, poor)


@pytest.mark.parametrize(
    "event, text, how",
    [
        ("os.rename", "/ledger'", "SIGKILL"),  # just before the commit
        ("os.rename", "/archive/AM1EPHN0", "SIGKILL"),  # after it, with half the files moved
        ("os.rename", "/ledger'", "SIGSTOP"),  # past the lease check, and then asleep
    ],
)
@pytest.mark.long
def test_a_worker_struck_in_mid_publication(tmp_path, event, text, how):
    files, poor = backlog(5)
    with Fleet(tmp_path, env=saboteur(tmp_path, (event, text), signal=how)) as fleet:
        fleet.commands["worker"] = ["worker", "--concurrency", "2"]
        fleet.drop(files)
        fleet.launch("redis", "watch", "schedule", "worker")
        fleet.until(lambda: len(paths(fleet.archive, "AM1ATTNF")) == 4)
        fleet.settle()
        made = paths(fleet.archive)
        os.killpg(fleet.parts["worker"].pid, signal.SIGCONT)
        if how == "SIGSTOP":
            fleet.until(lambda: "will be tried again" in fleet.log)
        fleet.assert_whole(files, poor)
        assert (tmp_path / "struck").is_symlink() and paths(fleet.archive) == made


@pytest.mark.long
def test_a_worker_on_another_host_loses_its_network_and_has_the_wrong_time(tmp_path):
    files, poor = backlog(36)
    with Fleet(tmp_path) as fleet:
        fleet.launch("redis", "watch", "schedule", "remote", "mailer")
        fleet.until(lambda: fleet.log.count("Ready for") == 2 and not fleet.status()["problems"])
        faults, names = list(fleet.network_faults().values())[:3], sorted(files)
        for number, fault in enumerate(faults):
            fleet.drop({name: files[name] for name in names[number * 14 : (number + 1) * 14]})
            fleet.progress()
            if not number:
                fleet.launch("worker")
            fault()
        fleet.assert_whole(files, poor)
        fleet.assert_nothing_published_twice()


@pytest.mark.long
def test_a_job_that_always_kills_its_worker_fails_after_five_tries(tmp_path):
    stamp = segments.stamp(APRIL + 1)
    env = saboteur(
        tmp_path, ("open", f"/AM1EPHN0.A{stamp}"), ("os.mkdir", "/raw/AM1ATTF"), once=False
    )
    with Site(tmp_path, {"station.lease_seconds": 0.7}, env=env) as site:
        site.drop(edos(range(3)), simulator.fdd_attitude(APRIL))  # which kills whoever takes it in
        site.serve().settle()
        assert site.states() == ["passed", "failed", "passed"] and len(site.reasons()) == 1
        assert ["died 5 times" in body(message) for message in site.mail()] == [True, True]
        assert len(list(site.root.glob("failed/*"))) == 1
        site.stop()
        site.env.pop("PYTHONPATH")
        site.run("reprocess", segments.iso(APRIL + 1), "--force")
        site.serve().until(lambda: site.states() == ["passed"] * 3)
        site.settle()
        site.run("verify")


@pytest.mark.long
def test_serve_restarts_every_part_that_dies(tmp_path):
    with Site(tmp_path) as site:
        site.serve().drop(edos(range(3)))
        site.until(lambda: "The console is at" in site.log)
        parts = children_of(site.server.pid)
        for pid in parts:
            os.kill(pid, signal.SIGKILL)
        site.drop(edos(range(3, 6)))
        site.settle()
        assert (
            len(parts)
            == site.log.count("starting it again")
            == len(children_of(site.server.pid))
            == 6
        )
        site.assert_same_as_process(edos(range(6)))


@pytest.mark.long
def test_two_watchers_and_two_schedulers_do_no_harm(tmp_path):
    files, poor = backlog(20)
    with Fleet(tmp_path) as fleet:
        fleet.launch(
            "redis", "watch", "watch2", "schedule", "schedule2", "worker", "mailer", "mailer2"
        )
        fleet.until(lambda: len(fleet.status()["parts"]) == 7)
        fleet.drop(files)
        fleet.assert_whole(files, poor)
        assert len(fleet.mailbox.messages) == len(fleet.requests())
        assert not list(fleet.root.glob("superseded/*"))


@pytest.mark.long
def test_new_data_does_not_queue_behind_a_backlog(tmp_path):
    with Fleet(tmp_path, {"station.wait_seconds": 0, "station.settle_seconds": 0}) as fleet:
        fleet.drop(edos(range(200)))
        fleet.launch("redis", "watch", "schedule", "ingester")
        fleet.until(lambda: fleet.status()["streams"]["ephemeris"]["counts"] == {"queued": 200})
        fleet.launch("worker").progress(16)
        os.killpg(fleet.parts["worker"].pid, signal.SIGSTOP)
        done = fleet.made()
        fleet.drop(edos([200]))
        fleet.until(lambda: sum(fleet.status()["streams"]["ephemeris"]["counts"].values()) == 201)
        fleet.until(lambda: not fleet.status()["waiting"])
        os.killpg(fleet.parts["worker"].pid, signal.SIGCONT)
        fleet.until(lambda: APRIL + 200 in paths(fleet.archive))
        ahead = fleet.log.partition(f"Made AM1EPHN0.A{segments.stamp(APRIL + 200)}")[0].count(
            "Made AM1"
        )
        assert done < 300 and ahead <= done + 4


@pytest.mark.long
def test_a_full_disk_loses_nothing(tmp_path):
    files, poor = backlog(8)
    root = tmp_path / "root"
    root.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=64m", "none", root], capture_output=True
    ).returncode:
        pytest.skip("no right to mount a small file system; the next test covers failing writes")
    try:
        with Site(tmp_path) as site:
            site.serve().drop(files)
            with pytest.raises(OSError, match="No space"), (root / "filler").open("wb") as filler:
                filler.write(bytes(64 << 20))
            site.until(lambda: "No space left" in site.log)
            # Room for the watcher's copies, but not for the products.
            os.truncate(root / "filler", (root / "filler").stat().st_size - (7 << 20))
            site.until(lambda: "will be tried again" in site.log)
            (root / "filler").unlink()
            site.settle()
            site.run("verify")
            site.assert_same_as_process(files)
            assert len(site.requests("open")) >= len(poor) and not list(root.glob("failed/*"))
    finally:
        subprocess.run(["umount", "--lazy", root], check=True)


@pytest.mark.long
def test_writes_that_fail_are_tried_again_and_count_as_no_death(tmp_path):
    files, poor = backlog(4)
    with Fleet(tmp_path) as fleet:
        fleet.launch("redis", "watch", "schedule", "worker", "mailer", "ingester")
        fleet.until(lambda: fleet.log.count("Ready for") == 3)
        (child,) = children_of(fleet.parts["worker"].pid)
        resource.prlimit(child, resource.RLIMIT_FSIZE, (200_000, resource.RLIM_INFINITY))
        fleet.drop(files)
        fleet.until(lambda: fleet.log.count("Z will be tried again") > 8)
        assert not list(fleet.archive.rglob("AM1*.*"))
        resource.prlimit(child, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        fleet.assert_whole(files, poor)
