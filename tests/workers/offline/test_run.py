"""Any runs of `dprep process` into one folder end as one run on all their files would."""

import shutil
import subprocess
from hashlib import md5
from itertools import permutations
from unittest.mock import Mock

import numpy as np
import pytest

from dprep.files import stored
from dprep.records import ephemeris_records
from dprep.simulator.deliveries import Fault
from tests.harness import toolkit_model
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, at, edos, oem_text, packed, simulator, write
from tests.harness.live_station import DPREP
from tests.harness.products import differences, granules, paths
from tests.workers.migration.test_stored_formats import unpack

ANCHOR = "17000@2021-04-09T00:00:00Z"
START = "2021-04-09T00:00:00Z"


def daily(folder, files, *options, **more):
    """One run, whose inputs are deleted afterwards."""
    result = process(write(folder / "today", files), folder / "out", *options, **more)
    shutil.rmtree(folder / "today")
    return result


def test_a_small_overlap_leaves_yesterdays_granule_whole(tmp_path):
    daily(tmp_path, edos([0]))
    overlapping = packed(simulator.ancillary(APRIL)[-10:]) + packed(simulator.ancillary(APRIL + 1))
    daily(tmp_path, {"overlapping": overlapping})
    process(write(tmp_path / "all", edos([0, 1])), tmp_path / "whole")
    assert not differences(tmp_path / "out", tmp_path / "whole")


@pytest.mark.parametrize("order", list(permutations(range(3)))[1::2])
def test_days_in_any_order_end_as_one_run(tmp_path, order):
    gap = [Fault("gap", at(APRIL + 1, 900), 300)]
    days = [
        edos([0]) | simulator.fdd_attitude(APRIL),
        edos([1], gap),
        simulator.fdd_ephemeris(APRIL + 1),
    ]
    for day in order:
        daily(tmp_path, days[day], orbit=ANCHOR, status=None)
    process(write(tmp_path / "all", *days), tmp_path / "whole", orbit=ANCHOR)
    assert not differences(tmp_path / "out", tmp_path / "whole")


def test_a_run_reads_no_more_of_a_large_folder_than_of_a_small_one(tmp_path, monkeypatch):
    reads = {}
    for count in (5, 15):
        daily(tmp_path / str(count), edos(range(-count, 0)))
        with monkeypatch.context() as patch:
            patch.setattr(stored, "_read", spy := Mock(wraps=stored._read))
            daily(tmp_path / str(count), edos([0]), "--jobs=1")
        reads[count] = spy.call_count
    assert 0 < reads[15] == reads[5]


def test_the_status_and_the_table_are_of_this_run(tmp_path):
    daily(tmp_path, edos([0], [Fault("gap", at(APRIL, 900), 300)]), status=216)
    assert "Ask FDD" not in daily(tmp_path, edos([1]), orbit=None).output
    said = daily(tmp_path, edos([2]), orbit=None).output
    assert START not in said
    assert "2021-04-09T04:00:00Z" in said


def test_a_wrong_replacement_is_refused_on_a_later_day_too(tmp_path):
    daily(tmp_path, edos([0]))
    before = paths(tmp_path / "out")
    states = ephemeris_records(*wrong_orbit())
    daily(tmp_path, {"wrong.oem": oem_text(states).encode()}, status=200)
    assert paths(tmp_path / "out") == before


def wrong_orbit():
    times = at(APRIL) + np.arange(0, 7201, 10.0)
    return times, *simulator.flight.states(times + 1800)


def test_level0_given_again_leaves_its_replacement(tmp_path):
    poor = edos([0], [Fault("gap", at(APRIL, 900), 300)])
    daily(tmp_path, poor, status=216)
    daily(tmp_path, simulator.fdd_ephemeris(APRIL))
    before = paths(tmp_path / "out")
    daily(tmp_path, poor)
    assert paths(tmp_path / "out") == before


def test_a_delivery_is_withdrawn_and_restored(tmp_path):
    daily(tmp_path, edos([0]) | {"second": packed(simulator.ancillary(APRIL + 1))})
    dprep("withdraw", tmp_path / "out", "second")
    assert list(paths(tmp_path / "out")) == [APRIL]
    dprep("restore", tmp_path / "out", "second")
    assert list(paths(tmp_path / "out")) == [APRIL, APRIL + 1]


def test_boot_renumbers_and_history_says_so(tmp_path):
    daily(tmp_path, edos([0]))
    dprep("boot", tmp_path / "out", f"500@{START}")
    assert granules(tmp_path / "out")[APRIL].orbits["number"][0] == 500
    assert "boot 500" in dprep("history", tmp_path / "out", START).output


def test_reprocess_publishes_only_what_differs_and_prune_clears_the_rest(tmp_path):
    out = tmp_path / "out"
    daily(tmp_path, edos([0]))
    before = paths(out)
    dprep("reprocess", out, START)
    assert paths(out) == before
    dprep("reprocess", out, START, "--force")
    assert paths(out) != before
    dprep("prune", out, "--older-than=0")
    assert not list(out.glob("superseded/*/*/*/*"))
    dprep("verify", out)


def test_two_runs_at_once_do_no_harm(tmp_path):
    days = [write(tmp_path / str(day), edos([day])) for day in range(2)]
    options = "--out", tmp_path / "out", f"--initial-orbit={ANCHOR}"
    runs = [subprocess.Popen([*DPREP, "process", day, *options]) for day in days]
    assert [one.wait() for one in runs] == [0, 0]
    process(days, tmp_path / "whole")
    assert not differences(tmp_path / "out", tmp_path / "whole")


def test_the_products_of_0_5_0_count_as_known(tmp_path):
    unpack("output-da12d45", tmp_path)
    out = (tmp_path / "products").rename(tmp_path / "out")
    before = paths(out)
    overlapping = packed(simulator.ancillary(APRIL + 1)[-10:]) + packed(
        simulator.ancillary(APRIL + 2)
    )
    daily(tmp_path, {"overlapping": overlapping}, orbit=None, status=216)
    assert paths(out).items() > before.items()
    process(write(tmp_path / "all", edos(range(3))), tmp_path / "whole")
    ours, whole = (granules(one)[APRIL + 2].orbits["number"] for one in (out, tmp_path / "whole"))
    assert ours.tolist() == whole.tolist()


def test_posts_cover_a_hole_and_not_the_products_of_0_5_0_before_it(tmp_path):
    unpack("output-da12d45", tmp_path)
    out = (tmp_path / "products").rename(tmp_path / "out")
    daily(tmp_path, edos([-1, 3]), orbit=None, status=216)
    for files in toolkit_model.of_archive(out, "H").streams:
        assert len(files) == 4 and files[-1].start == at(APRIL + 2)


def test_a_line_of_a_checksum_file_means_one_folder(tmp_path):
    files = {"2": packed(simulator.ancillary(APRIL)), "12": packed(simulator.ancillary(APRIL + 1))}
    for folder, data in files.items():
        write(tmp_path / "in" / folder, {"a.PDS": data})
    write(tmp_path / "in", {"sums.md5": f"{md5(files['2']).hexdigest()}  2/a.PDS\n".encode()})
    process(tmp_path / "in", tmp_path / "out")
    assert len(paths(tmp_path / "out")) == 2
