"""Why each granule changed, what made it, and slips of the hand."""

import getpass
import json
import re
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace

import pytest

from dprep.archive import changes
from dprep.simulator.deliveries import Fault
from dprep.version import __version__
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, at, edos, packed, simulator, write
from tests.harness.live_station import Site, program
from tests.harness.operator_desk import WAIT
from tests.harness.products import granules, paths
from tests.harness.reference_data import REPOSITORY
from tests.workers.migration.test_stored_formats import unpack_2b9b1d3

SECOND = "2021-04-09T02:00:00Z"


def history(site, time=SECOND):
    return json.loads(site.run("history", time, "--json").stdout)


def ephemeris_versions(site):
    return [one for one in history(site)["versions"] if one["stream"] == "ephemeris"]


@pytest.mark.long
def test_history_tells_each_cause_and_outlasts_prune_and_redis(tmp_path):
    moved = simulator.ancillary(APRIL + 1)
    moved["position"][:, 0] += 2
    with Site(tmp_path, {"edos.repair_method": "position"}) as site:

        def then(step):
            count = len(ephemeris_versions(site))
            step()
            site.until(lambda: len(ephemeris_versions(site)) > count)
            site.settle()

        site.serve().drop(edos([1], [Fault("gap", at(APRIL + 1, 3000), 400)]))
        site.settle()
        then(lambda: site.drop({"better": packed(moved)}))
        then(lambda: site.drop(edos([0], [Fault("gap", at(APRIL, 7195), 9)])))
        then(lambda: site.run("reprocess", SECOND, "--force", "--why", "new <b>limits</b>"))
        then(lambda: site.run("withdraw", "better", "--why", "it was a test file"))
        told = history(site)
        versions = ephemeris_versions(site)
        causes = [one["cause"].partition(":")[0] for one in versions]
        assert causes == ["a new delivery", "a new delivery", "a neighbour", "an order", "an order"]
        assert "withdraw better" in versions[-1]["cause"]
        assert "change" not in versions[0]
        assert versions[1]["change"] == {
            "records": len(moved),
            "largest": pytest.approx(2, abs=0.01),
            "unit": "metres",
            "kinds": {
                "added": {"records": 400, "largest": 0},
                "moved": {"records": len(moved) - 400, "largest": pytest.approx(2, abs=0.01)},
            },
        }
        assert versions[3]["change"]["records"] == 0
        assert versions[0]["settings"] == {"edos.repair_method": "position"}
        assert versions[0]["software"] in dprep("--version").output
        assert [one["reason"] for one in told["orders"]] == [
            None,
            "new <b>limits</b>",
            "it was a test file",
        ]
        assert {one["user"] for one in told["orders"]} == {getpass.getuser()}
        page = site.page(f"/segment/ephemeris/{SECOND}")
        assert "a new delivery: better" in page
        assert "new &lt;b&gt;limits" in page

        site.stop()
        site.run("prune", "--older-than=0")
        shutil.rmtree(site.root / "run")
        assert history(site) == told
        assert "it was a test file" in site.run("history", SECOND).output


def test_history_says_what_is_known_of_an_older_release(tmp_path):
    root = unpack_2b9b1d3(tmp_path, "terra") / "root"
    told = json.loads(dprep("history", root, "2021-04-09T00:00:00Z", "--json").stdout)
    first, *later = (one for one in told["versions"] if one["stream"] == "ephemeris")
    assert first["software"].startswith("0.1.0")
    assert first["settings"] is None
    assert later[-1]["change"]["records"] > 7000


@pytest.mark.parametrize(("seconds", "is_alike"), [(3e-6, True), (4e-4, True), (1e-3, False)])
def test_a_node_that_moves_within_the_margin_is_no_change(tmp_path, seconds, is_alike):
    process(write(tmp_path / "in", edos([0])), tmp_path / "out")
    old = granules(tmp_path / "out")[APRIL]
    new = replace(old, orbits=old.orbits.copy(), header=old.header.copy())
    new.orbits["ascending"] += seconds
    new.header["version"] = b"9.9.9"
    assert changes.are_alike(old, new) == is_alike


def test_a_change_counts_each_record_that_differs_or_is_gone(tmp_path):
    process(write(tmp_path / "in", edos([0])), tmp_path / "out")
    old = granules(tmp_path / "out")[APRIL]
    assert changes.between(old, old) == changes.Change(0, 0, "metres")

    records = old.records[3:].copy()
    records["position"][100] += 3, 4, 0
    records["flags"][200] |= 1
    said = "5 records differ: 1 moved, by up to 5 metres; 1 only flagged anew; 3 dropped"
    assert str(changes.between(old, replace(old, records=records))) == said


def test_a_neighbour_that_only_confirms_the_nodes_makes_no_new_version(tmp_path):
    raw = write(tmp_path / "in", edos(range(3)))
    process(raw, tmp_path / "out")
    before = paths(tmp_path / "out")
    records = simulator.ancillary(APRIL + 2)
    records["position"][:, 2] += 0.25  # which moves its nodes by 30 microseconds
    process([raw, write(tmp_path / "again", {"again": packed(records)})], tmp_path / "out")
    after = paths(tmp_path / "out")
    assert [before[one] == after[one] for one in before] == [True, True, False]


@pytest.mark.long
def test_a_wheel_built_from_git_names_its_commit(tmp_path):
    source = tmp_path / "source"
    for name in ("dprep", "workers"):
        shutil.copytree(REPOSITORY / name, source / name, ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(REPOSITORY / name, source)
    git = [program("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in ("init -q", "commit -q --allow-empty -m one"):
        subprocess.run([*git, *command.split()], check=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True)[:12]
    build = "from setuptools import build_meta; build_meta.build_wheel('.')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")

    def installed(*arguments):
        command = [sys.executable, "-m", "dprep", *map(str, arguments)]
        return subprocess.check_output(command, cwd=tmp_path / "installed", text=True)

    wanted = f"{__version__}+g{commit}"
    assert wanted in installed("--version")
    raw = write(tmp_path / "in", edos([0]))
    installed("process", raw, "--out", tmp_path / "out", "--initial-orbit=1", "--set=edos.990=7.1")
    dprep("export", tmp_path / "out", "--umm-g", "--out", tmp_path / "cmr")
    for path in (next(tmp_path.glob("out/*/*/*/*.met")), next(tmp_path.glob("cmr/*"))):
        assert wanted in path.read_text()


@pytest.mark.long
def test_a_slip_in_boot_is_told_at_once_and_shown_until_undone_or_dismissed(tmp_path):
    with Site(tmp_path) as site:
        site.serve().drop(edos(range(3)))
        site.settle()
        right = int(granules(site.archive)[APRIL + 1].orbits["number"][0])
        said = site.run("boot", f"71000@{SECOND}").output
        assert f"{71000 - right:+d}" in said
        site.settle()
        assert "orbit count was moved" in site.banner()
        site.run("boot", "--undo", re.search(r"--undo (\S+)", said)[1])
        site.settle()
        assert "All is well" in site.banner()
        assert granules(site.archive)[APRIL + 1].orbits["number"][0] == right
        assert "boot" in ephemeris_versions(site)[-1]["cause"]

        site.run("boot", f"{right + 3}@{SECOND}", "--why=FOT says so")
        site.run("dismiss", site.status()["count_changes"][0]["id"])
        site.settle()
        assert "All is well" in site.banner()


def test_a_withdrawal_that_ends_a_request_sends_the_closing_mail(desk):
    files = edos([0], [Fault("gap", at(APRIL, 3000), 400)])
    desk.after(0, files)
    desk.after(2 * WAIT)
    desk.order("withdraw", *files)
    (closing,) = desk.mailed("Request closed")
    assert "its granule was withdrawn" in closing
