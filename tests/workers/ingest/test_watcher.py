"""Deliveries as they really come, into a running station."""

import os
import shutil
import signal
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from dprep.formats.fdd import fixed_attitude
from dprep.formats.level0 import construction
from dprep.records import RAW_ATTITUDE
from tests.harness import jpss_passes
from tests.harness.deliveries import APRIL, at, edos, simulator, write
from tests.harness.fleet_under_faults import Fleet
from tests.harness.live_station import Site
from tests.harness.products import paths


def one(step):
    return next(iter(edos([step]).items()))


@pytest.mark.long
def test_every_way_of_sending_a_file(tmp_path):
    outside = write(tmp_path / "outside", edos(range(9)))
    source = sorted(outside.iterdir())
    with Site(tmp_path, {"station.grace_seconds": 600, "station.scan_seconds": 60}) as site:
        shutil.copy(source[0], site.inbox)  # there at the start
        site.serve()
        subprocess.run(["cp", source[1], site.inbox], check=True)
        subprocess.run(["mv", source[2], site.inbox], check=True)
        if shutil.which("rsync"):
            subprocess.run(["rsync", "-a", source[3], site.inbox], check=True)
        else:
            os.rename(shutil.copy2(source[3], site.inbox / ".name.Xy12Ab"), site.inbox / "name")
        write(tmp_path / "folder" / "deep", edos([4])).parent.rename(site.inbox / "folder")

        name, data = one(5)  # SFTP, under a temporary name for longer than the settle time
        site.drop({f"{name}.filepart": data[:1000]})
        with (site.inbox / "paused").open("wb", buffering=0) as file:
            file.write(one(6)[1][:100_001])
            site.until(lambda: "paused" in site.reasons())
            file.write(one(6)[1][100_001:200_000])  # a whole number of packets
            site.until(lambda: "Arrived: paused" in site.log)
            file.write(one(6)[1][200_000:])
        site.drop({f"{name}.filepart": data})
        os.rename(site.inbox / f"{name}.filepart", site.inbox / name)
        site.until(lambda: site.log.count("Arrived") == 8)
        assert (site.inbox / name).exists(), "the sender may still want to stat it"

        subprocess.run(["rm", "-rf", site.inbox], check=True)
        site.drop(edos([7]))
        site.until(lambda: site.log.count("Arrived") == 9)
        site.drop(edos([8]), {"again": one(1)[1]})
        site.until(lambda: site.log.count("Arrived") == 10 and "is a repeat" in site.log)
        site.configure({"station.grace_seconds": 0})
        site.stop()
        site.serve().settle()

        assert not site.reasons() and not list(site.root.glob("failed/*"))
        assert not list(site.inbox.iterdir())
        site.assert_same_as_process(edos(range(9)))


@pytest.mark.long
def test_unusable_files_are_kept_with_their_reason_and_the_rest_goes_on(tmp_path):
    data = one(1)[1]
    foreign = {path.name: path.read_bytes() for path in jpss_passes.files(tmp_path)[-2:]}
    bad = {
        "empty": b"",
        "cut": data[:-5],
        "unordered": data[64:128] + data[:64],
        "page\n<b>.html": b"<html>" * 99,
        "=?utf-8?q?=0ABcc:_x@example.org?=": b"<p>" * 99,
        "long" * 63: b"<q>" * 99,
        **foreign,
    }
    secret = write(tmp_path / "outside", edos([5]))
    with Site(tmp_path, {"station.file_events": False}) as site:
        site.serve().drop(bad, edos([0, 2]))
        (site.inbox / "link").symlink_to(next(secret.iterdir()))
        (site.inbox / "linked folder").symlink_to(secret)
        os.mkfifo(site.inbox / "pipe")
        with (site.inbox / "huge").open("wb") as file:
            file.truncate(50 << 30)
        site.until(lambda: not list(site.inbox.iterdir()))
        site.settle()

        reasons = site.reasons()
        assert len(reasons) == len(bad) + 4 and all(
            r.startswith("DPREP_E_") for r in reasons.values()
        )
        assert "over the limit" in reasons["huge"] and "a link" in reasons["linked folder"]
        assert next(site.root.glob("rejected/*/cut")).read_bytes() == bad["cut"]
        assert list(paths(site.archive)) == [APRIL, APRIL + 2] and len(list(secret.iterdir())) == 1
        failed = [s.split(": ")[1] for s in site.subjects() if s.startswith("Failed PGE")]
        assert len(list(site.root.glob("failed/*.tar"))) == len(failed)
        assert sorted(failed) == ["cut", "unordered"]
        assert sum("Rejected file" in s for s in site.subjects()) == len(reasons) - len(failed)
        assert sum("--spacecraft jpss-1" in reason for reason in reasons.values()) == len(foreign)
        assert not any(m["Bcc"] or "\n" in m["Subject"] for m in site.mail())
        assert [one["start"] for one in site.requests("open")] == ["2021-04-09T02:00:00Z"]
        assert "Traceback" not in site.log


@pytest.mark.long
def test_construction_records_and_signal_files_in_either_order(tmp_path):
    def data_set(step, **change):
        (name, packets), (record_name, record) = simulator.edos(APRIL + step, record=True).items()
        wrong = construction.encode(replace(construction.decode(record), **change))
        return {name: packets}, {record_name: wrong}

    def send(files):
        """Nothing would settle in this test but for its signal file."""
        site.drop(files, {f"{name}.XFR": b"" for name in files})
        site.until(lambda: all(any(site.root.glob(f"r*/**/{name}")) for name in files))

    ((name, whole),), _ = (files.items() for files in data_set(2))
    halves = {name: whole[:6400], name.replace("01.PDS", "02.PDS"): whole[6400:]}
    settings = {
        "station.settle_seconds": 600,
        "station.wait_seconds": 600,
        "station.grace_seconds": 0,
    }
    with Site(tmp_path, settings) as site:
        site.serve()
        for files in (*data_set(0), *reversed(data_set(1))):
            send(files)
        send(data_set(2, files=tuple(halves))[1])
        send({name: halves[name]})
        site.until(lambda: len(list(site.root.glob("state/unsettled/delivery.*"))) == 1)
        assert len(site.states()) == 2, "half of a data set must wait for the rest"
        send(dict([halves.popitem()]))
        for files in reversed(data_set(3, packets=5)):
            send(files)
        packets, wrong_record = data_set(4, packets=9000)
        send(packets)
        site.until(lambda: len(site.states()) == 5)
        site.run("release")
        site.until(lambda: APRIL + 4 in paths(site.archive))

        send(wrong_record)
        site.until(lambda: APRIL + 4 not in paths(site.archive) and len(site.reasons()) == 4)
        assert all("DPREP_E_L0_DATA_ERROR" in reason for reason in site.reasons().values())
        site.until(lambda: site.states() == ["passed"] * 3 and not site.status()["unplanned"])
        site.assert_same_as_process(edos(range(3)))


@pytest.mark.long
def test_a_signal_file_that_comes_first_does_not_hurry_the_data(tmp_path):
    def pass_by(files):
        """Once these are in, the watcher has seen all that came before them."""
        site.drop(files, {f"{name}.XFR": b"" for name in files})
        site.until(lambda: all(f"Arrived: {name}" in site.log for name in files))

    name, data = one(0)
    with Site(tmp_path, {"station.settle_seconds": 600}) as site:
        site.serve().drop({f"{name}.XFR": b""})
        pass_by(edos([1]))
        site.drop({name: data[:1001]})
        pass_by(edos([2]))
        pass_by({name: data})
        site.until(lambda: APRIL in paths(site.archive))
        assert "Rejected" not in site.log


@pytest.mark.long
def test_600_files_at_once_and_no_wait_expires_while_they_lie_unread(tmp_path):
    """In the order of their names, each segment's neighbours come long after it."""
    files = {}
    for step in range(60):
        records = np.zeros(20, RAW_ATTITUDE)
        records["time"] = at(APRIL + step) + 360 * np.arange(20)
        for part, two in enumerate(np.split(records, 10)):
            files[f"{step % 2}-{step:03d}-{part}"] = fixed_attitude.encode(two, "AM1ATTF")
    with Fleet(tmp_path, {"station.wait_seconds": 0, "fdd_attitude.5050": 360}) as fleet:
        fleet.drop(files)
        fleet.launch("redis", "watch", "schedule", "ingester")
        fleet.until(lambda: fleet.log.count("Arrived") > 100)
        os.killpg(fleet.parts["ingester"].pid, signal.SIGSTOP)
        fleet.until(lambda: not fleet.status()["unplanned"])
        assert set(fleet.status()["streams"]["fdd-attitude"]["counts"]) == {"waiting", "missing"}
        os.killpg(fleet.parts["ingester"].pid, signal.SIGCONT)
        fleet.until(lambda: len(list(fleet.root.glob("state/receipts/*/*.json"))) == 600, 200)
        fleet.launch("worker", "mailer").settle()
        assert len(list(fleet.root.glob("raw/*/*/*/*/*"))) == 600
        assert fleet.status()["streams"]["fdd-attitude"]["counts"] == {"passed": 60}
        assert fleet.made() == 60 and not fleet.requests()
