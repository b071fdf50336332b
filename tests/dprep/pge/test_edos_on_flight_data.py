"""The EDOS PGE on flown states, with their real navigation noise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dprep.quality.paper import spikes
from dprep.records import magnitude
from dprep.settings.parameters import EdosParameters
from tests.harness.command_line import ONE_SECOND, UNSMOOTHED, process
from tests.harness.deliveries import APRIL, write_packets
from tests.harness.orbit_campaign import manoeuvre
from tests.harness.products import (
    METRE,
    all_records,
    flagged,
    granules,
    logs,
    met_of,
    met_percentages,
    paths,
)
from tests.harness.reference_data import flight_files, flown, need_the_real_flight

REPAIRED, SHORT_FOLLOWS, SHORT_PRECEDES, LONG_FOLLOWS, LONG_PRECEDES = (
    0x403,
    0x83,
    0x103,
    0x43,
    0x203,
)


@pytest.fixture(scope="module")
def truth():
    return np.concatenate(flown())


def run(tmp_path, records, *options, status=0):
    write_packets(tmp_path / "in", records)
    process(tmp_path / "in", tmp_path / "out", *ONE_SECOND, *options, status=status)
    return all_records(tmp_path / "out")


def push(records, which, size, field="position"):
    """Change the magnitude of a vector by `size`."""
    vectors = records[field][which]
    records[field][which] = vectors * (1 + size / magnitude(vectors))[:, None]


def test_clean_data_gets_no_flag_and_no_altered_value(tmp_path, truth):
    process(flight_files(tmp_path / "flight"), tmp_path, *ONE_SECOND, UNSMOOTHED)
    ephemeris, attitude = all_records(tmp_path), all_records(tmp_path, "AM1ATTN0")
    assert not flagged(ephemeris) and not flagged(attitude)
    for name in ("time", "position", "velocity"):
        assert np.array_equal(ephemeris[name], truth[name])
    assert np.array_equal(attitude["euler"], truth["axes"][:, [2, 0, 1]])
    assert np.array_equal(attitude["rates"], truth["rates"])
    assert len(list(tmp_path.glob("AM1*/2021/099/*"))) == 3 * 8
    for code in ("M_BEGIN", "M_PROCESS_TIMES", "M_QA_SUMMARY", "S_SUCCESS", "M_END"):
        assert f"():DPREP_{code}:" in logs(tmp_path)


@pytest.mark.parametrize("gap_at_boundary", [14400 - 57, 14400 - 30, 14400])
def test_exactly_the_faults_are_repaired_to_within_a_metre(tmp_path, truth, gap_at_boundary):
    records = truth.copy()
    noise = np.random.default_rng(1).uniform(50, 1e5, 20) * np.resize([1, 1, -1], 20)
    spoilt = [
        (slice(500, 501), 30.0, "position"),
        (slice(900, 901), -100e3, "position"),
        (slice(1300, 1301), 0.5, "velocity"),
        (slice(2000, 2002), 500.0, "position"),
        (slice(2500, 2531, 30), 500.0, "position"),
        (slice(3000, 3010), -2000.0, "position"),
        (slice(4000, 4020), noise, "position"),
        (slice(5000, 5020), 3.0, "velocity"),
        (slice(7190, 7210), 1000.0, "position"),
    ]
    expected = {}
    for which, size, field in spoilt:
        push(records, which, size, field)
        expected |= dict.fromkeys(range(len(records))[which], REPAIRED)
    records["position"][9000] = records["velocity"][9000] = 0
    expected[9000] = REPAIRED
    keep = np.ones(len(records), bool)
    for start, count in ((10000, 1), (11000, 57), (gap_at_boundary, 57)):
        keep[start : start + count] = False
        expected |= dict.fromkeys(range(start, start + count), REPAIRED)
        expected |= {start - 1: SHORT_FOLLOWS, start + count: SHORT_PRECEDES}

    made = run(tmp_path, records[keep])

    assert flagged(made) == expected
    repaired = made["flags"] == REPAIRED
    assert magnitude(made["position"] - truth["position"])[repaired].max() < 1 * METRE
    assert magnitude(made["velocity"] - truth["velocity"])[repaired].max() < 0.02
    assert magnitude(made["position"] - truth["position"])[~repaired].max() <= 0.7
    # What fills a gap across a boundary belongs to the granule after it.
    assert len(granules(tmp_path / "out")[APRIL + 2].records) == 21600 - gap_at_boundary
    assert "DPREP_M_DATA_FILLED_REPAIRED" in logs(tmp_path / "out")


@given(
    st.integers(100, 6000),
    st.integers(1, 20),
    st.floats(1.3, 5),
    st.booleans(),
    st.sampled_from([0, 0, 1, 30, 57]),
    st.sampled_from([0, 1]),
)
def test_any_burst_is_flagged_exactly_even_beside_a_gap(truth, start, count, power, up, gap, row):
    records = np.delete(truth[:7200], slice(start - gap, start))
    start -= gap
    sizes = np.array([magnitude(records["position"]), magnitude(records["velocity"])])
    sizes[row, start : start + count] += (1 if up else -1) * 10 ** (power - 3 * row)
    flags = spikes.analyse(records["time"], sizes, EdosParameters(interval_seconds=1)).flags
    assert np.flatnonzero(flags).tolist() == list(range(start, start + count))
    assert set(flags[start : start + count]) <= ({0x10, 0x20} if up else {0x04, 0x08})


def test_no_gap_makes_its_clean_neighbours_look_bad(truth):
    p = EdosParameters(interval_seconds=1)
    sizes = np.array([magnitude(truth["position"]), magnitude(truth["velocity"])])
    for offset in range(0, 200, 3):
        keep = (np.arange(len(truth)) + offset) % 200 >= 57
        keep[:100] = keep[-100:] = True
        assert not spikes.analyse(truth["time"][keep], sizes[:, keep], p).flags.any()


def test_the_sliding_fit_is_the_leave_one_out_polyfit(truth):
    time, radius = truth["time"][:400], magnitude(truth["position"][:400])
    sizes = np.array([radius, magnitude(truth["velocity"][:400])])
    p = EdosParameters(interval_seconds=1, absolute_limits=True)
    scores = spikes.analyse(time, sizes, p).scores[0]
    for tested in (0, 20, 200, 399):
        window = [i for i in range(max(tested - 37, 0), min(tested + 38, 400)) if i != tested]
        fitted = np.polyfit(time[window] - time[tested], radius[window], 2)[-1]
        assert scores[tested] == pytest.approx(radius[tested] - fitted, abs=2e-3)


def test_a_gap_of_58_is_left_flagged_and_asks_for_replacement(tmp_path, truth):
    made = run(tmp_path, np.delete(truth, slice(10000, 10058)), status=216)
    assert flagged(made) == {9999: LONG_FOLLOWS, 10000: LONG_PRECEDES}
    products = paths(tmp_path / "out")
    assert [met_percentages(path) for path in products.values()] == [
        (0, 0, 0),
        (0, 1, 0),
        (0, 0, 0),
    ]
    header = granules(tmp_path / "out")[APRIL + 1].header
    assert header["qaStatistics"][1] == np.float32(100 * 58 / 7200)
    quality = met_of(products[APRIL + 1])["MEASUREDPARAMETER"]["MEASUREDPARAMETERCONTAINER"]
    assert quality["QAFLAGS"]["AUTOMATICQUALITYFLAG"]["VALUE"] == "Failed"
    assert "ask FDD for 2021-04-09T02:00:00Z to 2021-04-09T04:00:00Z" in logs(tmp_path / "out")


@pytest.mark.parametrize(
    "options",
    [(), [f"--set=edos.{pair}" for pair in "5025=1 5004=5 5005=9 5006=0.01 5007=0.02".split()]],  # noqa: SIM905
    ids=["SD", "absolute"],
)
@pytest.mark.parametrize("start, seconds", [(9000, 1), (9000, 12), (7195, 60), (21590, 5)])
@pytest.mark.long
def test_a_burn_and_a_navigation_update_are_left_alone(tmp_path, truth, start, seconds, options):
    records = truth.copy()
    along = records["velocity"][start] / magnitude(records["velocity"][[start]])
    manoeuvre(records, start, speed=0.8 * along, seconds=seconds)
    push(records, slice(16000, None), 60.0)
    made = run(tmp_path, records, *options)
    assert not flagged(made)
    assert np.abs(made["velocity"] - records["velocity"]).max() < 1 / 4096


def test_fitting_position_alone_is_offered_and_is_worse(tmp_path, truth):
    need_the_real_flight()
    records, errors = np.delete(truth, slice(11000, 11057)), {}
    for method in ("velocity_aided", "position"):
        made = run(tmp_path / method, records, "--set", f"edos.repair_method={method}")
        errors[method] = magnitude(made["position"] - truth["position"]).max()
    assert errors["velocity_aided"] < 1 * METRE < errors["position"] < 25 * METRE


def test_absolute_limits_choose_yellow_or_red_by_side(truth):
    sizes = np.array([magnitude(truth["position"][:999]), magnitude(truth["velocity"][:999])])
    sizes[0, [100, 300, 500, 700, 900]] += [70, 150, -70, -150, 30]
    p = EdosParameters(
        interval_seconds=1, absolute_limits=True, position_yellow=50, position_red=100
    )
    flags = spikes.analyse(truth["time"][:999], sizes, p).flags
    assert flagged({"flags": flags}) == {100: 0x10, 300: 0x20, 500: 0x08, 700: 0x04}
