"""A station that nobody watches never says that all is well when it is not."""

import os
import shutil
import signal

import pytest

from dprep.files.stored import sha256
from dprep.simulator.deliveries import Fault
from tests.harness.deliveries import APRIL, at, edos, write
from tests.harness.fleet_under_faults import Fleet, wrong_clock
from tests.harness.live_station import (
    UNPRIVILEGED,
    Mailbox,
    Site,
    body,
    children_of,
    ftp_server,
    get,
)
from tests.harness.products import paths
from workers.folder.spool import Push, Spool


@pytest.mark.long
def test_damaged_state_is_mended_or_named_and_harms_no_other_segment(tmp_path):
    files = edos(range(6))
    digests = [sha256(data) for data in files.values()]
    with Site(tmp_path) as site:
        site.drop(files)
        site.serve().settle()
        site.stop()
        before, station = paths(site.archive), site.station
        (order,) = site.root.glob("state/orders/*")
        shutil.rmtree(site.root / "state/order-copies")  # as in a folder of the first release
        receipts = [station.receipts.path(digests[step]) for step in (2, 4)]
        damaged = [station.root.archive.ledger_path(APRIL + 1), order, *receipts]
        for path in damaged:
            path.write_bytes(b"")
        station.receipts.path(digests[0]).unlink()
        next(site.root.glob(f"raw/*/*/*/{digests[4][:16]}/*")).write_bytes(b"lost as well")
        said = site.run("verify", status=1).output
        assert all(str(path) in said for path in damaged)

        site.server = site.start("serve", "--workers", 1)
        site.drop(edos([6]))
        site.until(lambda: APRIL + 6 in paths(site.archive))
        site.settle()
        site.until(lambda: len(site.status()["problems"]) == 1)
        for text in (
            site.run("health", status=1).output,
            site.banner(),
            site.run("verify", status=1).output,
        ):
            assert receipts[1].name in text and receipts[0].name not in text
        assert get(f"{site.url}/healthz")[0] == 503
        assert all(paths(site.archive)[APRIL + step] == before[APRIL + step] for step in range(5))

        site.drop(edos([4]))
        site.settle()
        site.until(lambda: "All is well" in site.banner())
        site.assert_same_as_process(edos(range(7)))

        # A product that is deleted, of a segment whose raw copy is damaged too.
        paths(site.archive)[APRIL + 2].unlink()
        assert site.states()[2] == "failed" and "Action needed" in site.banner()
        assert "missing from the archive" in site.page("/segment/ephemeris/2021-04-09T04:00:00Z")
        raw = next(site.root.glob(f"raw/*/*/*/{digests[2][:16]}/*"))
        raw.write_bytes(raw.read_bytes()[:-1] + b"x")
        (worker,) = (one["pid"] for one in site.status()["parts"] if "edos" in one["part"])
        os.kill(*children_of(worker), signal.SIGKILL)  # which still has the sound records
        site.run("reprocess", "2021-04-09T04:00:00Z", "--force")
        site.until(
            lambda: (
                "send it again" in site.log.rpartition("Failed: edos")[2]
                and "Failed: edos" in site.log
            )
        )
        site.drop(edos([2]))
        site.until(lambda: site.states() == ["passed"] * 7)
        site.settle()
        site.run("verify")
        assert not site.requests()


@pytest.mark.long
def test_silence_unreadable_folders_low_disk_and_ordinary_slips(tmp_path):
    with Site(tmp_path, {"station.silence_seconds": 4}) as site:
        (site.inbox / "edos").mkdir()
        site.wrapper = UNPRIVILEGED
        site.serve().until(lambda: site.mail())
        assert "feed is silent" in site.banner() and site.metric("feed_silent") == 1
        assert get(f"{site.url}/healthz")[0] == 200 and site.metric("disk_free_bytes") > 1e6

        (site.inbox / "closed").mkdir(0o000)
        site.until(lambda: "closed: Permission denied" in site.run("health", status=None).output)
        assert f"{site.inbox}/closed" in site.banner()
        (site.inbox / "closed").chmod(0o700)

        write(site.inbox / "edos", edos([0]))
        site.until(lambda: len(site.mail()) == 2)
        assert [subject.split(":")[0] for subject in site.subjects()] == [
            "Feed silent",
            "Feed resumed",
        ]
        site.settle()
        assert sorted(path.name for path in site.inbox.iterdir()) == ["closed", "edos"]

        state = {path: path.read_bytes() for path in site.root.glob("state/order*/*")}
        assert site.start("serve", "--initial-orbit", "5@2021-04-09T00:00:00Z").wait(30) == 200
        assert state == {path: path.read_bytes() for path in site.root.glob("state/order*/*")}

        site.configure({"station.wait_secnds": 1, "mail.smtp_url": "smtp://me:s3cr#t@127.0.0.1"})
        site.server.send_signal(signal.SIGHUP)
        site.until(lambda: "last good settings" in site.log)
        watcher = next(one["pid"] for one in site.status()["parts"] if one["part"] == "watch")
        os.kill(watcher, signal.SIGKILL)
        site.drop(edos([1]))
        site.settle()
        assert "wait_secnds" in site.banner() and site.log.count("starting it again") == 1

        site.configure({"station.low_disk_bytes": 1 << 60})
        site.server.send_signal(signal.SIGHUP)
        site.until(
            lambda: site.log.count("The console is at") == 2 and "Disk space is low" in site.log
        )
        assert "Disk space is low" in site.banner() and "last good" not in site.banner()
        assert (
            site.states() == ["passed"] * 2
            and "s3cr" not in site.log
            and "Traceback" not in site.log
        )


@pytest.mark.long
def test_a_part_of_a_fleet_reloads_on_sighup_and_a_correction_wins_after_the_clock_goes_back(
    tmp_path,
):
    with Fleet(tmp_path, {"station.wait_seconds": 0}) as fleet:
        fleet.commands["worker"] = ["worker"]
        fleet.launch("redis", "watch", "schedule", "worker").drop(
            edos([0], [Fault("gap", at(APRIL, 99), 400)])
        )
        fleet.until(lambda: fleet.states() and fleet.requests("open"))

        settings = fleet.root / "station.toml"
        settings.write_text(settings.read_text() + "\nnot a setting")
        fleet.parts["worker"].send_signal(signal.SIGHUP)
        fleet.env |= wrong_clock(tmp_path, -3600)
        fleet.restart("watch")
        fleet.until(lambda: fleet.log.count("Ready for") == fleet.log.count("Watching") == 2)
        fleet.drop(edos([0]))
        os.utime(next(fleet.inbox.iterdir()), (1e9, 1e9))
        fleet.until(lambda: fleet.requests("closed"))
        assert fleet.states() == ["passed"] and fleet.log.count("last good settings") == 2
        assert all(part.poll() is None for part in fleet.parts.values())


@pytest.mark.long
def test_what_is_refused_for_good_is_set_aside_and_a_burst_makes_a_digest(tmp_path):
    strays = {
        f"picture{number}.png": b"\x89PNG\r\n\x1a\n" + b"%d" % number * 200 for number in range(60)
    }
    with (
        Mailbox(data_size_limit=60_000) as mailbox,
        ftp_server(tmp_path / "ftp", perm="ew") as url,
        Site(tmp_path) as site,
    ):
        settings = {
            "mail.smtp_url": f"smtp://127.0.0.1:{mailbox.start().port}",
            "mail.to": ["a@example.org", "nobody@example.org"],
            "mail.digest_seconds": 6,
        }
        site.configure(
            settings, f'[[subscriptions]]\nname = "failures"\nfailed_pge = "any"\nftp_url = "{url}"'
        )
        site.serve().drop(strays)
        Spool(site.station.root).queue(Push("push-gone", "failures", "FAILPGE.gone.tar"))
        site.until(lambda: mailbox.messages)
        site.drop(
            edos([0], [Fault("gap", at(APRIL, 99), 400)]), {"cut": edos([3]).popitem()[1][:-5]}
        )
        site.settle()
        assert not site.status()["problems"]
        impatient = site.status("--set=station.stuck_seconds=4")["problems"]
        assert "unsent" not in str(impatient), "mail that waits for a digest is not stuck"
        site.until(lambda: sum(body(m).count("Rejected file: ") for m in mailbox.messages) == 59)
        site.until(lambda: list((tmp_path / "ftp/drop").glob("*.tar")))

        assert (
            "Rejected file: picture" in mailbox.messages[0]["Subject"]
            and len(mailbox.messages) <= 3
        )
        assert {tuple(message.recipients) for message in mailbox.messages} == {("a@example.org",)}
        assert len(list(site.root.glob("failed/*"))) == 1 and site.status()["rejected_count"] == 61
        site.settle()
        said = " ".join(one["reason"] for one in site.status()["set_aside"])
        for words in ("550 5.1.1 no such user here", "552", "FAILPGE.gone.tar is gone"):
            assert words in said and words in site.log
        assert "no such user here" in site.page() and "refused for good" in site.banner()
