"""Flags, summaries and refusals of the EDOS PGE, on simulated and broken deliveries."""

import json
from dataclasses import replace

import numpy as np
import pytest

from dprep import segments, timescale
from dprep.formats.level0 import construction
from dprep.simulator.deliveries import Fault
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, at, packed, simulator, write, write_packets
from tests.harness.products import (
    all_records,
    differences,
    flagged,
    granules,
    logs,
    met_percentages,
    paths,
)
from tests.harness.reference_data import shared


def run(tmp_path, faults=(), which=range(3), options=(), status=0, first=APRIL):
    write(tmp_path / "in", *(simulator.edos(first + step, faults) for step in which))
    process(tmp_path / "in", tmp_path / "out", *options, status=status)
    return tmp_path / "out"


def words(granule):
    return list(flagged(granule.records).values())


def test_safe_mode_is_repaired_if_short_and_flagged_if_long(tmp_path):
    out = run(
        tmp_path,
        [Fault("safe-mode", at(APRIL, 900), 5), Fault("safe-mode", at(APRIL, 3000), 80)],
        status=216,
    )
    assert words(granules(out)[APRIL]) == [0x403] * 5 + [0x30001] * 80
    assert words(granules(out, "AM1ATTN0")[APRIL]) == [0x30001] * 85
    assert "DPREP_W_SAFE_MODE" in logs(out) and "DPREP_W_FLAGGED_DATA_REMAINS" in logs(out)


def test_the_safe_mode_mask_is_a_setting(tmp_path):
    faults = [Fault("safe-mode", at(APRIL, 900), 80)]
    assert not flagged(
        all_records(run(tmp_path, faults, [0], ["--set", "edos.safe_mode_mask=0x40"]))
    )


def test_range_violations_that_remain_set_both_bits_and_ask_for_replacement(tmp_path):
    records = simulator.ancillary(APRIL)
    records["position"][0] = 0
    records["velocity"][-1] *= 2
    process(write_packets(tmp_path / "in", records), tmp_path / "out", status=216)
    assert words(granules(tmp_path / "out")[APRIL]) == [0x5000F, 0x50033]  # and so unusable
    assert met_percentages(paths(tmp_path / "out")[APRIL]) == (0, 0, 1)
    assert "DPREP_W_RANGE_VIOLATION" in logs(tmp_path / "out")


def test_too_few_records_in_the_window_is_a_failure_of_qa(tmp_path):
    records = np.delete(simulator.ancillary(APRIL), [*range(1000, 1100), *range(1110, 1200)])
    process(write_packets(tmp_path / "in", records), tmp_path / "out", status=216)
    assert words(granules(tmp_path / "out")[APRIL]) == [0x43, 0xA03, *[0x803] * 8, 0x843, 0x203]


def test_a_short_gap_without_ten_close_records_stays_flagged(tmp_path):
    records = np.delete(simulator.ancillary(APRIL), [*range(1000, 1057), 1059])
    process(write_packets(tmp_path / "in", records), tmp_path / "out", status=216)
    assert words(granules(tmp_path / "out")[APRIL]) == [0x83, 0x103, 0x83, 0x103]
    assert "DPREP_W_SHORT_GAP_REMAINS" in logs(tmp_path / "out")


def test_a_gap_is_long_by_its_whole_length_and_both_sides_ask(tmp_path):
    out = run(tmp_path, [Fault("gap", at(APRIL + 1, -30), 60)], status=216)
    assert [words(granule) for granule in granules(out).values()] == [[0x43], [0x203], []]
    assert [met_percentages(path)[1] for path in paths(out).values()] == [1, 1, 0]


def test_a_complete_neighbour_keeps_its_gap_bit_and_passes(tmp_path):
    out = run(tmp_path, [Fault("gap", at(APRIL + 1), 100)], status=216)
    assert words(granules(out)[APRIL]) == [0x43]
    assert [met_percentages(path)[1] for path in paths(out).values()] == [0, 1, 0]


def test_a_short_gap_across_the_end_counts_as_interpolated_in_the_next(tmp_path):
    out = run(tmp_path, [Fault("gap", at(APRIL + 1, -45), 50)])
    first, second, _ = (granule.header["qaStatistics"] for granule in granules(out).values())
    assert first.tolist() == [0, 0, 0, 0]
    assert second.tolist() == pytest.approx([100 * 50 / 7032, 0, 0, 0])


@pytest.mark.parametrize("lacking, status", [(20, 0), (58, 216)])
def test_records_lacking_at_an_open_end_count_as_missing(tmp_path, lacking, status):
    records = simulator.ancillary(APRIL)[:-lacking]
    process(write_packets(tmp_path / "in", records), tmp_path / "out", status=status)
    granule = granules(tmp_path / "out")[APRIL]
    assert granule.header["qaStatistics"][1] == pytest.approx(100 * lacking / 7032)
    assert not words(granule)


def test_beside_an_absent_segment_only_the_record_after_it_is_flagged(tmp_path):
    out = run(tmp_path, which=[0, 3], status=216)
    assert [words(granule) for granule in granules(out).values()] == [[], [0x203]]
    assert "DPREP_W_NEXT_PROFILE_CHANGE" in logs(out)


def test_every_gap_in_edos_attitude_is_long_and_never_asks(tmp_path):
    out = run(tmp_path, [Fault("gap", at(APRIL, 500), 1)])
    assert words(granules(out, "AM1ATTN0")[APRIL]) == [0x43, 0x203]
    assert met_percentages(paths(out, "AM1ATTN0")[APRIL]) == (0, 1, 0)


def test_5038_silences_the_request_but_not_the_metadata(tmp_path):
    out = run(tmp_path, [Fault("gap", at(APRIL, 500), 400)], [0], ["--set", "edos.5038=1"])
    assert met_percentages(paths(out)[APRIL]) == (0, 6, 0)


@pytest.mark.parametrize(
    "id, made, absent", [(5028, "AM1EPHN0", "AM1ATTN0"), (5029, "AM1ATTN0", "AM1EPHN0")]
)
def test_either_product_can_be_turned_off(tmp_path, id, made, absent):
    out = run(tmp_path, which=[0], options=["--set", f"edos.{id}=0"])
    assert paths(out, made) and not paths(out, absent)


def test_another_euler_order_is_the_same_attitude(tmp_path):
    from scipy.spatial.transform import Rotation

    usual = all_records(run(tmp_path / "a", which=[0]), "AM1ATTN0")
    order = [f"--set=edos.{pair}" for pair in ("5039=1", "5040=2", "5041=3")]
    other = granules(run(tmp_path / "b", which=[0], options=order), "AM1ATTN0")[APRIL]
    assert other.euler_order == (1, 2, 3)
    expected = Rotation.from_euler("ZXY", usual["euler"]).as_euler("XYZ")
    assert np.abs(other.records["euler"] - expected).max() < 1e-12


def test_the_orbital_rate_is_added_when_the_packets_lack_it(tmp_path):
    records = simulator.ancillary(APRIL)
    inertial = records["rates"].copy()
    records["rates"] = 0
    process(write_packets(tmp_path / "in", records), tmp_path / "out")
    assert np.abs(all_records(tmp_path / "out", "AM1ATTN0")["rates"] - inertial).max() < 1e-6


def test_a_leap_second_and_a_year_end_leave_no_mark(tmp_path):
    first = segments.containing(timescale.parse("2016-12-31T20:00:00"))
    out = run(tmp_path, first=first)
    assert not flagged(all_records(out))
    assert np.abs(np.diff(all_records(out)["time"]) - 1.024).max() < 1e-5
    assert [path.parent.as_posix()[-8:] for path in paths(out).values()] == ["2016/366"] * 2 + [
        "2017/001"
    ]
    assert not any(granule.header["qaStatistics"].any() for granule in granules(out).values())


def test_past_the_iers_tables_it_goes_on_with_a_warning(tmp_path):
    out = run(tmp_path, which=[0], first=segments.containing(timescale.parse("2040-01-01")))
    assert "leap-second table has expired" in logs(out) and "its last UT1 and pole" in logs(out)


def test_files_are_split_joined_and_known_by_content(tmp_path):
    run(tmp_path)
    whole = b"".join(packed(simulator.ancillary(APRIL + step)) for step in range(3))
    foreign = b"\x08\x0b\xc0\x00\x00\x03abcd"
    cut = 64 * 9000
    write(tmp_path / "odd", {"b.txt": whole[: cut + 640], "a": foreign + whole[cut:] + foreign})
    process(tmp_path / "odd", tmp_path / "again")
    assert not differences(tmp_path / "out", tmp_path / "again")
    assert granules(tmp_path / "again")[APRIL + 1].urs[:2] == (
        "LGID:AM1ANC:001:b.txt",
        "LGID:AM1ANC:001:a",
    )


def test_an_earlier_delivery_fills_the_gaps_of_a_later_one(tmp_path):
    records = simulator.ancillary(APRIL)
    patch = np.delete(records[2000:3000], slice(400, 600))
    folder = write(tmp_path / "in", {"whole": packed(records), "patch": packed(patch)})
    result = process([folder / "whole", folder / "patch"], tmp_path / "a")
    process([folder / "patch", folder / "whole"], tmp_path / "b")
    assert not differences(tmp_path / "a", tmp_path / "b")
    assert len(all_records(tmp_path / "a")) == len(records)
    assert "Not used" not in result.output


GOOD = packed(simulator.ancillary(APRIL + 1))
BROKEN = {
    "empty": (b"", "L0_DATA_ERROR", "empty"),
    "cut": (GOOD[:-10], "CANT_READ_PKT", "cut off inside packet 7031"),
    "unordered": (GOOD[:640] + GOOD[704:768] + GOOD[640:704], "RECORD_ORDER_ERROR", "record 12"),
    "duplicated": (GOOD[:704] + GOOD[640:], "RECORD_ORDER_ERROR", "repeats the time"),
    "page": (
        b"<!DOCTYPE html><html><body>404</body></html>" * 9,
        "NO_MATCHING_APID",
        "not Level-0",
    ),
    "time": (GOOD[:8] + b"\xff" + GOOD[9:], "BAD_TIME_CONVERSION", "record 1"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_bad_file_gives_200_its_code_and_no_product(tmp_path, name):
    data, code, cause = BROKEN[name]
    write(tmp_path / "in", {name: data}, simulator.edos(APRIL))
    result = process(tmp_path / "in", tmp_path / "out", status=200)
    assert f"DPREP_E_{code}: {tmp_path / 'in' / name}: " in result.stderr and cause in result.stderr
    assert list(paths(tmp_path / "out")) == [APRIL]


def test_the_jpss_originals_are_read_but_refused(tmp_path):
    files = shared("edos-jpss1/*.PDS")
    result = process(files, tmp_path, "--spacecraft=terra", status=200)
    assert result.stderr.count("--spacecraft jpss-1") == 6 and not paths(tmp_path)
    for record, packets in zip(files[::2], files[1::2], strict=True):
        facts = json.loads(dprep("inspect", record, "--json").stdout)
        assert (facts["packets"], facts["bytes"]) == (7200, packets.stat().st_size)
        assert facts["files"] == [packets.name]
        assert facts["sources"] == [{"spacecraft": 159, "apid": 11}]
        assert facts["start"].startswith("2021-04-09T0")


@pytest.mark.parametrize(
    "change", [{}, {"packets": 7000}, {"octets": 64}, {"last_tai93": at(APRIL, 9000)}]
)
@pytest.mark.parametrize("names", [None, ("x00.pds", "x01.pds"), ("record", "packets")])
def test_a_construction_record_checks_its_packets_under_any_name(tmp_path, change, names):
    (packet_name, packets), (record_name, record) = simulator.edos(APRIL, record=True).items()
    record = construction.encode(replace(construction.decode(record), **change))
    write(
        tmp_path / "in",
        dict(zip(names or (record_name, packet_name), (record, packets), strict=True)),
    )
    result = process(tmp_path / "in", tmp_path / "out", status=200 if change else 0)
    assert ("DPREP_E_L0_DATA_ERROR" in result.stderr) == bool(change)
    unmatched = names == ("record", "packets") and "last_tai93" in change
    assert bool(paths(tmp_path / "out")) == (not change or unmatched)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(40 << 30)
    assert "over the limit" in process(tmp_path / "huge", tmp_path / "out", status=200).stderr


def test_jobs_give_what_a_serial_run_gives_and_a_rerun_changes_nothing(tmp_path):
    faults = [Fault("gap", at(APRIL + 2, -20), 40), Fault("spike", at(APRIL + 4, -3), 6)]
    out = run(tmp_path, faults, [0, 1, 2, 3, 4, 6, 7], status=216)
    before = paths(out)
    process(tmp_path / "in", tmp_path / "parallel", "--jobs", 3, status=216)
    process(tmp_path / "in", out, status=216)
    assert not differences(out, tmp_path / "parallel")
    assert paths(out) == before and not (out / "superseded").exists()
