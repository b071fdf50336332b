"""A station that is given one file for each pass."""

import json
from collections import Counter

import numpy as np
import pytest

from dprep import Timeline
from dprep.records import ephemeris_records
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, edos, oem_text, write
from tests.harness.jpss_passes import flight
from tests.harness.live_station import Site
from tests.harness.products import all_records, granules, paths
from tests.harness.raw_data_records import write_rdr

PROVISIONAL = {"station.provisional": True, "station.wait_seconds": 600}


def entries(site, stream="ephemeris"):
    return site.status()["streams"][stream]["segments"]


def same_as_one_file(site, rows):
    folder = site.folder / f"whole-{len(rows)}"
    write(folder, {"whole": rows.tobytes()})
    process(folder / "whole", folder / "out", "--spacecraft=jpss-1", status=None)
    return all(
        all_records(site.archive, esdt).tobytes() == all_records(folder / "out", esdt).tobytes()
        for esdt in ("J01EPHN0", "J01ATTN0")
    )


@pytest.mark.long
def test_passes_are_merged_and_a_withdrawn_one_is_made_up_from_the_rest(tmp_path):
    rows = flight(7200)
    early = np.arange(5000)
    late = np.delete(np.arange(2000, 7200), slice(1000, 1300))
    with Site(tmp_path) as site:
        site.serve("--spacecraft", "jpss-1").drop({"early": rows[early].tobytes()})
        site.settle()
        site.drop({"late": rows[late].tobytes()})
        site.settle()
        assert same_as_one_file(site, rows)
        assert site.states() == ["passed"]

        site.run("withdraw", "early")
        site.settle()
        assert same_as_one_file(site, rows[late])


@pytest.mark.long
def test_a_provisional_segment_is_silent_until_it_is_whole_and_has_its_neighbours(tmp_path):
    rows = flight()
    rows = np.delete(rows, slice(18_000, 18_400), axis=0)
    daac = tmp_path / "daac"
    daac.mkdir()
    with Site(tmp_path, PROVISIONAL | {"handoff.folder": str(daac)}) as site:
        site.serve("--spacecraft", "jpss-1")
        for at, start in enumerate(range(0, 9000, 3000)):
            site.drop({f"pass{at}": rows[start : start + 3300].tobytes()})
            site.until(lambda: site.is_idle(waits=True) and entries(site))
            assert len(all_records(site.archive, "J01EPHN0")) == start + 3300
            assert all(one["provisional"] is True for one in entries(site))
        assert "provisional" in site.page().lower()
        assert '"provisional": true' in json.dumps(json.loads(site.page("/api/granules")))
        assert not site.requests()
        assert not site.mail()
        assert not list(daac.rglob("*.PDR"))

        site.drop({"rest": rows[9000:].tobytes()})
        site.until(lambda: not entries(site)[0].get("provisional") and list(daac.rglob("*.PDR")))
        assert [bool(one.get("provisional")) for one in entries(site)] == [False, True, True]
        assert not site.requests()

        site.stop()
        site.configure(PROVISIONAL | {"handoff.folder": str(daac), "station.wait_seconds": 1})
        site.serve()
        site.until(lambda: not any(one.get("provisional") for one in entries(site)))
        site.until(lambda: len(list(daac.rglob("*.PDR"))) >= 6 and site.mail())
        site.settle()
        offered = Counter(path.name.split(".001.")[0] for path in daac.rglob("*.PDR"))
        assert set(offered.values()) == {1}
        assert len([one for one in site.requests() if one["stream"] == "ephemeris"]) == 1
        assert same_as_one_file(site, rows)


@pytest.mark.long
def test_attitude_follows_an_oem_that_replaces_the_ephemeris_and_its_withdrawal(tmp_path):
    rows = flight(7200)
    with Site(tmp_path) as site:
        site.serve("--spacecraft", "jpss-1").drop({"pass": rows.tobytes()})
        site.settle()
        times = all_records(site.archive, "J01ATTN0")["time"][5:-5]
        flown = Timeline(site.archive).at(times).quaternion
        own = Timeline(site.archive).ephemeris_records()
        moved = ephemeris_records(own["time"] + 0.04, own["position"], own["velocity"])

        def source_and_worst_arcseconds():
            (granule,) = granules(site.archive, "J01EPHN0").values()
            now = Timeline(site.archive).at(times).quaternion
            apart = np.minimum(*(np.linalg.norm(now + s * flown, axis=1) for s in (1, -1)))
            return granule.source, np.degrees(2 * apart.max()) * 3600

        first_source, _ = source_and_worst_arcseconds()
        site.drop({"fdd.oem": oem_text(moved).replace("TERRA", "JPSS-1").encode()})
        site.settle()
        source, worst = source_and_worst_arcseconds()
        assert source != first_source
        assert worst < 3
        site.run("withdraw", "fdd.oem")
        site.settle()
        assert source_and_worst_arcseconds() == (first_source, 0)


def passes(count):
    """Of twelve minutes each, an orbit apart."""
    rows = flight()
    return {f"pass{at}": rows[300 + 6000 * at :][:720].tobytes() for at in range(count)}


def test_passes_are_no_failure_but_a_fault_within_one_shows(tmp_path):
    readout = "--set=station.direct_readout=true"
    said = process(write(tmp_path / "in", passes(4)), tmp_path / "out", readout).output
    assert "Ask FDD" not in said
    broken = np.delete(flight()[:900], slice(300, 500), axis=0).tobytes()
    said = process(write(tmp_path / "bad", {"p": broken}), tmp_path / "other", readout, status=None)
    assert "gap" in said.output
    assert "Ask FDD" not in said.output


@pytest.mark.long
def test_two_stations_share_a_drop_folder_and_neither_complains(tmp_path):
    drop = write(tmp_path / "drop")
    settings = {"station.direct_readout": True, "station.drop_folder": str(drop)}
    record = write_rdr(tmp_path / "pass.h5", flight(720)).read_bytes()
    with (
        Site(write(tmp_path / "a"), settings) as jpss,
        Site(write(tmp_path / "b"), settings) as terra,
    ):
        jpss.serve("--spacecraft=noaa-20")
        terra.serve()
        write(drop, {"pass.h5": record}, edos([0]))
        jpss.until(lambda: not any(one.is_file() for one in drop.iterdir()))
        for site, esdt in ((jpss, "J01EPHN0"), (terra, "AM1EPHN0")):
            site.settle()
            assert list(paths(site.archive, esdt)) == [APRIL]
            assert not (site.mail() or site.requests() or site.reasons())
            assert "All is well" in site.banner()
