"""`dprep serve` end to end: watchdog, Redis, Celery and mail, all real."""

import random
import signal
import socket
import tarfile
from datetime import UTC, datetime, timedelta

import pytest

from dprep import segments, timescale
from dprep.simulator.deliveries import Fault
from tests.harness.deliveries import APRIL, at, edos, simulator, write
from tests.harness.live_station import DPREP, Mailbox, Site, body, children_of, is_running, until
from tests.harness.products import all_records, flagged, granules, logs, paths
from tests.harness.reference_data import flight_files


@pytest.mark.long
def test_flight_data_becomes_products_and_a_cut_becomes_one_mail(tmp_path):
    files = {path.name: path.read_bytes() for path in flight_files(tmp_path / "flight")}
    middle = list(files)[1]
    files[middle] = files[middle][: 64 * 3000] + files[middle][64 * 3400 :]
    with Mailbox() as mailbox, Site(tmp_path) as site, socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        taken.listen()
        site.serve(
            "--set=edos.5050=1.0",
            f"--set=mail.smtp_url=smtp://127.0.0.1:{mailbox.start().port}",
            f"--set=web.port={taken.getsockname()[1]}",
        )
        site.drop(files)
        site.settle()

        assert len(list(site.archive.glob("*/2021/099/*"))) == 24
        assert site.states() == ["passed", "needs replacement", "passed"]
        (message,) = mailbox.messages
        for text in (
            paths(site.archive)[APRIL + 1].name,
            "a long gap",
            "5.56%",
            "2021-04-09T02:00:00Z to 2021-04-09T04:00:00Z",
        ):
            assert text in body(message)
        (plot,) = message.iter_attachments()
        assert plot.get_content().startswith(b"\x89PNG")
        assert max(map(len, plot.get_payload().split())) <= 76
        assert {p.name: p.read_bytes() for p in site.root.glob("raw/**/*.PDS")} == files
        for line in (
            "Arrived: P042",
            "waits for the",
            "Made AM1EPHN0",
            "Mailed operator",
        ):
            assert line in site.log
        site.until(lambda: "No web page" in site.log)

        assert site.start("serve").wait(30) == 200 and "another `dprep serve`" in site.log
        family = children_of(site.server.pid)
        family += [child for pid in family for child in children_of(pid)]
        assert site.stop(signal.SIGINT) == 0 and "Traceback" not in site.log
        until(lambda: not any(map(is_running, family)), 10)
        assert site.states() == ["passed", "needs replacement", "passed"]  # from the files alone

        before = paths(site.archive)
        site.serve("--set=edos.5050=1.0").settle()
        assert paths(site.archive) == before and not site.mail() and site.stop() == 0
        site.run("verify")


@pytest.mark.long
def test_the_replacement_loop_closes_by_itself(tmp_path):
    first = edos(range(4), [Fault("gap", at(APRIL + 2, -204.8), 200)])
    first |= simulator.fdd_attitude(APRIL + 1, form="aem")
    first |= simulator.fdd_attitude(APRIL + 2, [Fault("attitude-gap", at(APRIL + 2, 99), 50)])
    second = simulator.fdd_ephemeris(APRIL + 1) | simulator.fdd_attitude(APRIL + 2)
    with Site(tmp_path) as site:
        site.drop(first)
        site.serve().settle()
        assert len(site.requests("open")) == 2  # none for attitude that only lacks its ephemeris
        assert list(flagged(granules(site.archive)[APRIL + 2].records).values()) == [0x203]
        untouched = paths(site.archive)[APRIL + 3], paths(site.archive, "AM1ATTN0")

        site.drop(second)
        site.settle()

        assert site.states() == ["passed", "replaced", "passed", "passed"]
        assert not flagged(all_records(site.archive))
        assert not flagged(all_records(site.archive, "AM1ATTNF"))
        assert (paths(site.archive)[APRIL + 3], paths(site.archive, "AM1ATTN0")) == untouched
        assert granules(site.root / "superseded")[APRIL + 1].source == "On-Board"
        assert not site.requests("open") and len(site.requests("closed")) == 2
        asked = {m["Message-ID"] for m in site.mail() if "needed" in m["Subject"]}
        assert {m["In-Reply-To"] for m in site.mail() if "closed" in m["Subject"]} == asked
        assert len(site.mail()) == 4
        site.assert_same_as_process(first, second)
        site.run("verify")


@pytest.mark.long
def test_holes_late_granules_and_the_operators_commands(tmp_path):
    with Site(tmp_path, {"station.wait_seconds": 14400}) as site:
        site.serve(orbit=None).drop(edos([0, 1, 2, 5]))
        site.settle(waits=True)
        waiting = site.status()["waiting"]
        assert not paths(site.archive) and not site.mail()
        assert waiting[0]["waits_for"] == [
            "the preceding segment, 2021-04-08T22:00:00Z",
            "an orbit number",
        ]
        deadline = datetime.fromisoformat(waiting[0]["until"]) - datetime.now(UTC)
        assert timedelta(hours=3, minutes=55) < deadline <= timedelta(hours=4)
        assert "until 20" in site.run("status").output

        assert "Released 4" in site.run("release").output
        site.until(lambda: len(site.mail()) == 2)
        site.settle()
        assert site.states() == ["halted"] * 3 + ["missing"] * 2 + ["halted"]
        (halt,) = (m for m in site.mail() if "Halted" in m["Subject"])
        assert f"dprep boot {site.root} --initial-orbit N@2021-04-09T00:00:00Z" in body(halt)
        assert (
            "Replacement ephemeris needed: 2021-04-09T06:00:00Z to 2021-04-09T10:00:00Z"
            in site.subjects()
        )

        assert "17000@2021-04-09T00:00:00Z" in site.run("boot", 17000).output
        site.until(lambda: len(paths(site.archive)) == 4)
        site.settle()
        assert list(flagged(granules(site.archive)[APRIL + 5].records).values()) == [0x203]
        assert [one["kind"] for one in site.requests("open")] == ["hole"]
        assert "DPREP_W_NEXT_PROFILE_CHANGE" in logs(site.root)
        before = paths(site.archive)

        site.drop(edos([3, 4]))
        site.settle()
        after = paths(site.archive)
        assert [before[APRIL + step] == after[APRIL + step] for step in (0, 1, 5)] == [
            True,
            True,
            False,
        ]
        assert not site.requests("open") and len(site.mail()) == 3
        site.assert_same_as_process(edos(range(6)))

        # A redelivery that is only damaged remakes nothing.
        nodes = granules(site.archive)[APRIL + 2].orbits["descending"]
        far = next(time + 900 for time in nodes if at(APRIL + 2) < time < at(APRIL + 2, 5500))
        site.drop(edos([2], [Fault("spike", far, 1)]))
        site.settle()
        assert paths(site.archive) == after

        before = paths(site.archive)
        site.run("reprocess", "2021-04-09T02:00:00Z", "2021-04-09T06:00:00Z", "--force")
        site.until(lambda: paths(site.archive)[APRIL + 1] != before[APRIL + 1])
        site.settle()
        assert [s - APRIL for s, path in paths(site.archive).items() if path != before[s]] == [1, 2]
        assert "no input" in site.run("reprocess", "2005-01-01", status=200).stderr

        site.run("boot", "--initial-orbit", "20000@2021-04-09T00:00:00Z")
        site.until(lambda: paths(site.archive)[APRIL + 5] != before[APRIL + 5])
        site.settle()
        assert granules(site.archive)[APRIL + 5].orbits["number"][0] > 20000
        site.run("verify")


@pytest.mark.long
def test_any_order_delay_and_repetition_ends_as_process_does(tmp_path):
    """Across the leap second and the year's end of 2016."""
    first, rng = segments.containing(timescale.parse("2016-12-31T16:00:00")), random.Random(7)
    faults = [
        Fault("gap", at(first + 4, -20), 45),
        Fault("spike", at(first + 2, -4), 9),
        Fault("gap", at(first + 6, -100), 300),
        Fault("safe-mode", at(first + 1, -3), 6),
        Fault("attitude-gap", at(first + 4, -1), 4),
    ]
    files = edos([0, 1, 2, 3, 4, 5, 6, 9], faults, first) | simulator.fdd_ephemeris(
        first + 6, "oem"
    )
    for step, form in ((2, "fixed"), (3, "aem"), (4, "aem")):
        files |= simulator.fdd_attitude(first + step, faults, form)
    order = [*files, *rng.sample(sorted(files), 4)]
    rng.shuffle(order)
    anchor = "90000@2016-12-31T23:59:60Z"
    with Site(tmp_path, {"station.wait_seconds": 0.3}) as site:
        site.serve(orbit=anchor)
        for name in order:
            site.drop({name: files[name]})
            if rng.random() < 0.5:
                site.settle(mail=True)
        site.settle()
        assert list((site.root / "superseded").rglob("AM1*")), "the order should have mattered"
        site.assert_same_as_process(files, orbit=anchor)
        starts = sorted((one["kind"], one["start"]) for one in site.requests("open"))
        assert starts == [("granule", "2017-01-01T02:00:00Z"), ("hole", "2017-01-01T06:00:00Z")]


@pytest.mark.long
def test_a_plain_initial_orbit_is_stored_once_on_the_earliest_segment(tmp_path):
    with Site(tmp_path) as site:
        site.drop(edos([2, 1]))
        site.serve(orbit="500").settle()
        assert granules(site.archive)[APRIL + 1].orbits["number"][0] == 500
        site.stop()
        site.drop(edos([0]))
        site.serve(orbit="500").settle()
        site.assert_same_as_process(edos(range(3)), orbit="500@2021-04-09T02:00:00Z")


@pytest.mark.long
def test_an_aem_fails_without_ephemeris_and_runs_again_when_it_comes(tmp_path):
    attitude = simulator.fdd_attitude(APRIL, form="aem")
    with Site(tmp_path) as site:
        site.serve().drop(attitude)
        site.settle()
        assert site.states("fdd-attitude") == ["failed"]
        (message,), (archived,) = site.mail(), (site.root / "failed").iterdir()
        assert "DPREP_E_BAD_EPHEMERIS" in body(message) and str(archived) in body(message)
        with tarfile.open(archived) as tar:
            texts = {name: tar.extractfile(name).read().decode() for name in tar.getnames()}
        assert "DPREP_E_BAD_EPHEMERIS" in texts["LogStatus"] and "Status 200" in texts["LogReport"]
        write(tmp_path, {"PCF": texts["PCF"].replace("!  .", f"!  {tmp_path}").encode()})
        again = site.spawn([*DPREP, "pge", "fdd-attitude", "--pcf", tmp_path / "PCF"])
        assert again.wait(60) == 200 and "BAD_EPHEMERIS" in (tmp_path / "LogReport").read_text()
        site.run("verify", status=1)

        site.drop(edos([0]))
        site.settle()
        assert site.states("fdd-attitude") == ["passed"]
