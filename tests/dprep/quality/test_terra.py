"""With the defaults, the checks do no harm to Terra's data, and fail what is plainly wrong."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep import Flag, rotations, segments
from dprep.formats.fdd import fixed_attitude
from dprep.pge import edos_attitude
from dprep.records import ephemeris_records
from dprep.rotations import ARCSECOND
from dprep.runlog import RunLog
from dprep.settings.load import defaults, load
from dprep.simulator.deliveries import Simulator
from dprep.spacecraft import known
from tests.harness import attitude_campaign as pointing
from tests.harness import orbit_campaign, terra_navigation
from tests.harness.command_line import process
from tests.harness.deliveries import (
    APRIL,
    decoded,
    oem_text,
    packed,
    simulator,
    write,
    write_packets,
)
from tests.harness.orbit_campaign import UNUSABLE, errors, made, run_late, run_of
from tests.harness.products import all_records, flagged, granules, met_percentages, paths

DEFAULTS = load()
JPSS = Simulator(defaults(known.built_in("jpss-1")))


@pytest.mark.parametrize("seed", range(4))
def test_healthy_navigation_is_neither_masked_nor_asked_for(seed):
    packets = terra_navigation.flight(seed)
    for step in range(3):
        product = made(packets, DEFAULTS, step)
        assert not (product.granule.records["flags"] & Flag.FATAL).any() and not product.replace


@pytest.mark.parametrize("metres, count", [(12, 1), (20, 4), (60, 15), (200, 90), (200, 2500)])
def test_a_fault_among_the_updates_is_caught(metres, count):
    healthy = terra_navigation.flight(1)
    packets = healthy.copy()
    packets["position"][9003 : 9003 + count] += metres * np.array([0.6, 0, 0.8])
    records = made(packets, DEFAULTS).granule.records
    assert np.count_nonzero(records["flags"]) == count
    assert errors(records[records["flags"] & UNUSABLE == 0], healthy)[0].max() < metres / 2


def test_a_short_gap_among_the_updates_is_repaired():
    healthy = terra_navigation.flight(1)
    largest = 7100 + np.abs(np.diff(healthy["position"][7100:14000], 3, 0)).sum(axis=1).argmax()
    product = made(np.delete(healthy, np.s_[largest - 20 : largest + 30]), DEFAULTS)
    assert product.summary.repaired == 50 and not product.replace


def fdd_attitude(folder, angle, wrong_rate=None):
    (data,) = simulator.fdd_attitude(APRIL).values()
    records = decoded(data).records.copy()
    seconds = records["time"] - records["time"][0]
    records["axes"][:, 0] += angle(seconds)
    records["rates"] = Rotation.from_euler("x", -angle(seconds)[:, None]).apply(records["rates"])
    records["rates"][:, 0] += (angle(seconds + 1e-3) - angle(seconds - 1e-3)) / 2e-3
    if wrong_rate:
        records["rates"][500, 2] = wrong_rate
    return write(folder, {"a": fixed_attitude.encode(records, "AM1ATTF")})


@pytest.mark.parametrize("start", [900, 5000])
def test_a_slew_keeps_its_limit_flags_and_asks_for_nothing(tmp_path, start):
    fdd_attitude(tmp_path / "in", pointing.slew(start, 14, 300))
    assert "passed" in process(tmp_path / "in", tmp_path / "out").output
    flags = all_records(tmp_path / "out", "AM1ATTNF")["flags"]
    assert flags[-1] == 0x23 and not (flags & UNUSABLE).any()
    assert met_percentages(paths(tmp_path / "out", "AM1ATTNF")[APRIL])[2] > 20


@pytest.mark.parametrize("rate, flags", [(0.01, 0x50033), (-0.01, 0x5000F)])
def test_the_papers_range_check_stands_beside_ours(tmp_path, rate, flags):
    process(fdd_attitude(tmp_path / "in", np.zeros_like, rate), tmp_path / "out", status=216)
    assert flagged(all_records(tmp_path / "out", "AM1ATTNF")) == {500: flags}


@pytest.mark.parametrize("path", ["quaternion packets", "AEM with rates", "Terra's packets"])
def test_a_star_trackers_updates_cost_next_to_nothing(path):
    rng = np.random.default_rng(4)
    turned, rates = pointing.flown("simulated")
    update = np.cumsum(rng.random(len(rates)) < 1 / 240)
    error = Rotation.from_rotvec(rng.normal(0, 15 * ARCSECOND, (update[-1] + 1, 3))[update])
    records = pointing.delivered(path, "simulated", turned * error, rates)
    product = pointing.made(path, "simulated", records)
    assert product.summary.dynamics_failed < 0.003 * 7200 and not product.replace


def test_one_update_of_a_steady_attitude_does_not_end_a_freeze():
    packets = simulator.ancillary(APRIL)
    packets["axes"] = 0
    packets["axes"][5000:, 0] = 30 * ARCSECOND
    product = edos_attitude.make(run_of(packets, 0), DEFAULTS, RunLog("test"))
    assert not product.granule.records["flags"][:4999].any()


@pytest.mark.parametrize("name, sign", [("axes", 1), ("axes", -1), ("rates", -1)])
def test_a_saturated_field_is_unusable_and_asks_for_nothing(tmp_path, name, sign):
    packets = simulator.ancillary(APRIL)
    bump = np.sin(np.pi * np.arange(1000) / 1000) ** 2 * sign
    packets[name][2000:3000, 0] += 0.02 * bump
    if name == "axes":
        packets["rates"][2000:3000, 0] += np.gradient(0.02 * bump) / 1.024
    else:
        packets["rates"][2000:3000, 0] = -0.1
    process(write_packets(tmp_path / "in", packets), tmp_path / "out")
    counts = decoded(packed(packets)).records[name][:, 0] / ARCSECOND * (1 + (name == "rates"))
    unusable = all_records(tmp_path / "out", "AM1ATTN0")["flags"] & UNUSABLE != 0
    assert unusable.sum() > 400 and (unusable == (np.abs(counts) > 2046.5)).all()


def test_quaternions_the_wrong_way_round_fail(tmp_path):
    packets = JPSS.ancillary(APRIL)
    packets["quaternion"] = rotations.inverse(packets["quaternion"].T).T
    write(tmp_path / "in", JPSS.data_set(packets, APRIL))
    said = process(tmp_path / "in", tmp_path / "out", "--spacecraft=jpss-1", status=216).output
    assert "conjugate" in said
    assert (all_records(tmp_path / "out", "J01ATTN0")["flags"] & UNUSABLE).all()


def test_attitude_that_points_elsewhere_for_another_cause_fails_too(tmp_path):
    fdd_attitude(tmp_path / "in", lambda seconds: np.full_like(seconds, 1.0))
    said = process(tmp_path / "in", tmp_path / "out", status=216).output
    assert "away from the Earth" in said and "conjugate" not in said


def test_packets_from_before_the_launch_are_refused(tmp_path):
    packets = JPSS.ancillary(APRIL)[:99]
    for name in ("time", "attitude_time"):
        packets[name] -= 1024 * 7 * 86400
    write(tmp_path / "in", JPSS.data_set(packets, APRIL))
    said = process(tmp_path / "in", tmp_path / "out", "--spacecraft=jpss-1", status=200).output
    assert "before JPSS-1's launch" in said


def test_the_summary_shows_a_total_failure_beside_a_gap(tmp_path):
    packets = simulator.ancillary(APRIL)[:30]
    packets["position"] += np.random.default_rng(0).normal(0, 3000, (30, 3))
    said = process(write_packets(tmp_path / "in", packets), tmp_path / "out", status=216).output
    assert "a long gap" in said and "all 30 records fail the dynamics check" in said


@pytest.mark.parametrize("stop", [14063, 17000, None])
@pytest.mark.parametrize("start", [8000, 10500, 13000])
@pytest.mark.long
def test_a_replacement_is_judged_by_the_edos_data_that_is_not_in_doubt(tmp_path, start, stop):
    packets = np.concatenate([simulator.ancillary(APRIL + step) for step in range(3)])
    run_late(packets, slice(start, stop), 1.0)
    write(write_packets(tmp_path / "in", packets), simulator.fdd_ephemeris(APRIL + 1))
    assert "refused" not in process(tmp_path / "in", tmp_path / "out", status=None).output
    assert granules(tmp_path / "out")[APRIL + 1].source == "GSFC FDD"


def test_a_replacement_that_shares_the_fault_is_refused(tmp_path):
    packets = np.concatenate([simulator.ancillary(APRIL + step) for step in range(3)])
    late = packets.copy()
    run_late(late, slice(None), 1.0)
    packets[8000:13500] = late[8000:13500]
    middle = late[dict(segments.split(late["time"]))[APRIL + 1]]
    oem = oem_text(ephemeris_records(middle["time"], middle["position"], middle["velocity"]))
    write(write_packets(tmp_path / "in", packets), {"a.oem": oem.encode()})
    assert "1.00 s late" in process(tmp_path / "in", tmp_path / "out", status=200).output


def test_an_update_that_many_small_ones_happen_to_undo_is_no_fault():
    packets = terra_navigation.flight(12_092)
    assert not (orbit_campaign.made(packets, load(), 2).granule.records["flags"] & Flag.FATAL).any()
