"""What the smaller commands print."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest

from dprep.commands import GROUPS
from dprep.streams import Form
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, edos, surveyed, write
from tests.harness.live_station import DPREP, children_of, is_running, until
from tests.harness.products import granules, paths
from tests.harness.reference_data import shared
from workers.station import Station


def test_simulate_writes_every_format_and_inspect_knows_each(tmp_path):
    kinds = "--kind=edos", "--kind=fdd-attitude", "--kind=fdd-ephemeris", "--segments=1"
    faults = (
        "--gap=9@2021-04-09T01:00:00Z",
        "--spike=2@2021-04-09T00:10:00Z",
        "--safe-mode=3@2021-04-09T00:20:00Z",
    )
    dprep("simulate", tmp_path / "a", *kinds, "--construction-records", *faults)
    said = dprep(
        "simulate", tmp_path / "b", *kinds[1:], "--attitude-format=aem", "--ephemeris-format=oem"
    )
    facts = {
        one["kind"]: one
        for one in json.loads(dprep("inspect", *tmp_path.glob("?/*"), "--json").stdout)
    }
    assert set(facts) == set(Form) - {Form.LEVEL0_STATES, Form.LEVEL0_ATTITUDE, Form.SP3}
    assert (
        facts["Level-0 packets"]["records_missing_in_gaps"] == 9 and facts["EPHEM"]["segments"] == 1
    )

    (tmp_path / "a" / "AM1EPHF.2021099.0000.ephem").unlink()
    result = process(tmp_path / "a", tmp_path / "out", orbit=said.output.split()[-1])
    assert "14 repaired" in result.output
    shown = dprep("inspect", *(tmp_path / "out").glob("AM1EPH*/*/*/*")).output
    for text in ("On-Board", "HDF4", "flag 0x403, records 14, meaning repaired", "Passed"):
        assert text in shown


def test_inspect_describes_a_file_of_another_satellite():
    facts = json.loads(dprep("inspect", *shared("ephem/sat_leo.ephem"), "--json").stdout)
    assert (facts["records"], facts["segments"]) == (14401, 120) and "9901101" in facts[
        "would_be_refused"
    ]


def test_process_shows_a_progress_bar_on_a_terminal(tmp_path):
    command = [*DPREP, "process", write(tmp_path / "in", edos(range(3))), "--out", tmp_path / "out"]
    ours, theirs = pty.openpty()
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(
        [*command, "--initial-orbit=1", "--jobs=2"], stdout=theirs, stderr=theirs, env=environment
    ):
        os.close(theirs)
        with suppress(OSError):
            while part := os.read(ours, 4096):
                shown += part
    os.close(ours)
    assert b"Processing" in shown and b"100%" in shown and b"6 passed" in shown
    assert granules(tmp_path / "out")[APRIL].orbits["number"][0] == 1


@pytest.mark.long
def test_process_finishes_the_work_of_a_run_that_was_killed(tmp_path):
    raw, out = write(tmp_path / "in", edos(range(60))), tmp_path / "out"
    with subprocess.Popen(
        [*DPREP, "process", raw, "--out", out, "--initial-orbit=17000", "--jobs=2"]
    ) as run:
        until(lambda: paths(out))
        family = children_of(run.pid)
        run.kill()
    until(lambda: not any(map(is_running, family)), 10)
    process(raw, out)
    assert family and "120 products" in dprep("verify", out).output


def test_boot_takes_a_tle_while_stopped_and_the_operators_number_wins(tmp_path):
    row = shared("terra-crossings.csv")[0].read_text().splitlines()[2].split(",")
    tle = write(tmp_path, {"tle": "\n".join(row[3:]).encode()}) / "tle"
    station = Station.open(tmp_path / "root", create=True)
    root = station.root
    dprep("simulate", tmp_path / "in", "--start", row[1], "--segments", 1)
    data = next((tmp_path / "in").iterdir()).read_bytes()
    station.receipts.issue(surveyed("a", data))
    assert "Halted" in dprep("status", root.path).output

    assert row[:2] == ["41471", "2007-10-05T03:59:17.646425Z"]  # so one orbit before that:
    assert "orbit 41470@2007-10-05T02:20" in dprep("boot", root.path, "--tle", tle).output
    assert "1 queued" in dprep("status", root.path).output
    assert "orbit 7@" in dprep("boot", root.path, 7, "--tle", tle).output
    assert "not used" in dprep("boot", root.path, "--tle", tle).output
    assert station.orders.every()[-1].anchor.number == 7


def test_the_demo_will_not_replace_a_folder_that_it_did_not_make(tmp_path):
    assert "no demo made" in dprep("demo", write(tmp_path, {"mine": b"x"}), status=200).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["mine"]


def test_help_groups_every_command_on_a_whole_line_and_loads_nothing_else():
    code = (
        "import sys; from dprep.commands import main\n"
        "main(['--help'], standalone_mode=False)\n"
        "print('loaded:', *{'numpy', 'pydantic', 'workers'} & set(sys.modules))"
    )
    text = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert text.endswith("loaded:\n")
    for title, group in GROUPS.items():
        assert f"{title}:" in text
        for name, (_, line) in group.items():
            assert line in text and f" {name} [OPTIONS]" in dprep(name, "--help").output
