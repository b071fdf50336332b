"""What a fleet meets on shared disks: bad moments, empty mount points, copies and other users."""

import os
import shutil
import subprocess

import pytest

from tests.harness.deliveries import APRIL, edos, listing, simulator, write
from tests.harness.fleet_under_faults import Fleet
from tests.harness.live_station import DPREP, Site, free_port, get, program
from tests.harness.products import paths
from workers.station import Station

# Every so many opens and listings under ROOT, a part meets one of the errors that pass.
FLAKY = """
import errno, itertools, os, random, sys
draw, codes = random.Random(" ".join(sys.argv[2:])), "ESTALE EIO ENOTCONN ETIMEDOUT EMFILE ENOMEM"

def strike(event, arguments):
    if event in ("open", "os.listdir", "os.rename") and {root!r} in str(arguments[0]):
        if os.access({flag!r}, 0) and draw.random() < 0.03:
            code = getattr(errno, draw.choice(codes.split()))
            raise OSError(code, os.strerror(code), arguments[0])

sys.addaudithook(strike)
"""


@pytest.mark.long
def test_a_bad_moment_is_never_taken_for_a_bad_file(tmp_path):
    code = FLAKY.format(root=str(tmp_path / "root"), flag=str(flag := tmp_path / "flaky"))
    env = {"PYTHONPATH": str(write(tmp_path / "hook", {"sitecustomize.py": code.encode()}))}
    files = edos(range(7)) | simulator.edos(APRIL + 7, record=True) | simulator.fdd_attitude(APRIL)
    with Fleet(tmp_path, {"station.wait_seconds": 600, "handoff.folder": "daac"}, env=env) as fleet:
        fleet.launch("redis", "watch", "schedule", "worker", "mailer")
        fleet.until(lambda: fleet.log.count("Ready for") == 2 and not fleet.status()["problems"])
        flag.touch()
        fleet.drop(files, {"a.PDR": listing(edos([2]))})
        fleet.until(lambda: len(paths(fleet.archive)) >= 6 and "tried again" in fleet.log)
        flag.unlink()
        fleet.settle(waits=True)
        fleet.run("release")
        fleet.settle()
        fleet.assert_same_as_process(files)
        assert "SHORTPAN" in (fleet.root / "replies/a.PAN").read_text()
        assert not (fleet.reasons() or fleet.mailbox.messages or fleet.requests())
        assert "damaged" not in fleet.log and not list(fleet.root.glob("failed/*"))


@pytest.mark.long
def test_one_estale_from_the_kernel_loses_no_delivery(tmp_path):
    with Fleet(tmp_path) as fleet:
        (name,) = files = edos([0])
        fleet.launch("redis", "watch", "schedule", "mailer")
        inject = ["-P", fleet.inbox / name, "-e", "inject=openat:error=ESTALE:when=1"]
        fleet.wrapper = [program("strace"), "-f", "--seccomp-bpf", "-e", "trace=openat", *inject]
        fleet.launch("worker").drop(files)
        fleet.settle()
        assert "Stale file handle" in fleet.log and not fleet.reasons()
        fleet.assert_same_as_process(files)


@pytest.mark.long
def test_parts_wait_for_their_station_and_a_copy_is_refused(tmp_path):
    port = free_port()
    with Fleet(tmp_path) as fleet:
        settings, url = (fleet.root / "station.toml").read_bytes(), f"http://127.0.0.1:{port}"
        shutil.rmtree(fleet.root)
        fleet.root.mkdir()
        fleet.commands["web"] = ["web", f"--set=web.port={port}", "--set=web.names=dprep.example"]
        fleet.launch("redis", "worker", "mailer", "web")
        fleet.until(lambda: fleet.log.count("Waiting for a station") == 3)
        status, said = get(f"{url}/healthz")
        assert status == 503 and b"Waiting" in said and not list(fleet.root.iterdir())
        write(fleet.root, {"station.toml": settings})
        fleet.launch("watch", "schedule").until(fleet.inbox.exists)
        fleet.drop(edos([0]))
        fleet.until(lambda: paths(fleet.archive) and get(f"{url}/healthz")[0] == 200)
        assert [get(url, name)[0] for name in ("DPREP.example", "evil.example")] == [200, 403]

        (tmp_path / "link").symlink_to(fleet.root)
        fleet.run("detach", status=200)
        copy = shutil.copytree(fleet.root, tmp_path / "copy")
        assert fleet.spawn([*DPREP, "watch", copy]).wait(60) == 2 and "dprep detach" in fleet.log
        assert subprocess.run([*DPREP, "health", tmp_path / "link"]).returncode == 0
        subprocess.run([*DPREP, "detach", copy], check=True)
        fleet.spawn([*DPREP, "watch", copy])
        fleet.until(lambda: f"Watching {copy}" in fleet.log)


@pytest.mark.long
def test_a_folder_can_be_moved_and_a_backup_restored(tmp_path):
    parts = "watch", "schedule", "worker", "mailer"
    with Fleet(tmp_path) as fleet:
        fleet.launch("redis", *parts).drop(edos([0]))
        fleet.settle()
        backup = shutil.copytree(fleet.root, tmp_path / "backup")
        fleet.drop(edos([1]))
        fleet.settle()
        for part in parts:
            fleet.kill(fleet.parts[part])
        fleet.root, fleet.inbox, fleet.archive = backup, backup / "inbox", backup / "archive"
        fleet.launch(*parts).until(lambda: "Indexed 1 segments" in fleet.log)
        fleet.until(lambda: fleet.states() == ["passed"])
        fleet.drop(edos([1]))
        fleet.settle()
        fleet.assert_same_as_process(edos(range(2)))


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a folder away")
def test_what_root_writes_in_a_users_station_stays_that_users(tmp_path):
    with Site(tmp_path) as site:
        os.chown(site.inbox, 4321, 4321)
        os.chown(site.root / "station.toml", 4321, 4321)
        (site.root / "state").mkdir()
        for name in (".", "state"):
            os.chown(site.root / name, 4321, 4321)
        Station.open(site.root, create=True)
        site.run("boot", "17000@2021-04-09T00:00:00Z")
        assert len(list(site.root.glob("state/order*/*"))) == 2
        assert {path.stat().st_uid for path in (site.root / "state").rglob("*")} == {4321}
