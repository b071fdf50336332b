"""A jump that never comes back fails its granule; noise, by itself, fails nothing."""

import csv

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep import rotations
from dprep.orbit.numbering import Anchor
from dprep.pge import edos_attitude, ephemeris, fdd_attitude
from dprep.pge.run import Input, Run
from dprep.records import RAW_ATTITUDE, AttitudeFrame, magnitude
from dprep.rotations import ARCSECOND
from dprep.runlog import RunLog
from dprep.segments import Span
from dprep.settings.load import load
from dprep.streams import Pge
from dprep.timeline.times import to_tai93
from tests.harness import attitude_campaign as pointing
from tests.harness import orbit_campaign
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, SETTINGS, TERRA, at, simulator
from tests.harness.orbit_campaign import FIRST, LAST, UNUSABLE, clean, run_late, run_of
from tests.harness.products import all_records
from tests.harness.reference_data import shared

JPSS = load(craft=pointing.JPSS)
PACKETS = "quaternion packets"


def usable(product):
    return product.granule.records["flags"] & UNUSABLE == 0


def jpss_packets(error=None, flight="simulated"):
    turned, rates = pointing.flown(flight)
    turned = turned if error is None else turned * Rotation.from_rotvec(error)
    return pointing.delivered(PACKETS, flight, turned, rates)


def jpss_attitude(packets, step=1):
    return edos_attitude.make(run_of(packets, step, craft=pointing.JPSS), JPSS, RunLog("test"))


def stepped(start, degrees, axis=0):
    error = np.zeros((len(clean("simulated")), 3))
    error[start:, axis] = np.radians(degrees)
    return error


@pytest.mark.parametrize("start", [FIRST + 40, 10_000, LAST - 40])
@pytest.mark.parametrize(("degrees", "axis"), [(5, 0), (0.5, 1), (0.1, 2)])
def test_the_side_that_has_left_the_usual_pointing_is_unusable(start, degrees, axis):
    packets = jpss_packets(stepped(start, degrees, axis))
    product = jpss_attitude(packets)
    assert product.replace and "a break of" in product.summary.verdict
    assert usable(product)[: start - FIRST - 2].all() and not usable(product)[start - FIRST :].any()
    assert not usable(jpss_attitude(packets, 2)).any()


def test_a_step_back_to_the_usual_pointing_condemns_what_came_before():
    product = jpss_attitude(jpss_packets(stepped(0, 2) - stepped(10_000, 2)))
    assert not usable(product)[:2800].any() and usable(product)[2802:].all()


def test_hours_after_a_step_the_attitude_is_still_unusable():
    product = jpss_attitude(jpss_packets(stepped(0, 5)))
    assert product.replace and not usable(product).any()


def test_a_step_whose_wrong_side_is_not_known_fails_and_asks():
    product = jpss_attitude(jpss_packets(stepped(10_000, 0.02, 1)))
    assert product.replace and product.summary.break_arcsec == pytest.approx(72, abs=5)


def test_terras_wrong_side_is_known_by_the_other():
    packets = np.concatenate([simulator.ancillary(APRIL + step) for step in range(3)])
    packets["axes"][6000:, 0] += np.radians(0.3)
    first, second = (edos_attitude.make(run_of(packets, n), SETTINGS, RunLog("")) for n in (0, 1))
    assert usable(first).sum() == 5999 and not usable(second).any()


@pytest.mark.parametrize(
    ("settings", "metres", "is_break"),
    [(orbit_campaign.ONE_HERTZ, 90, False), (orbit_campaign.ONE_HERTZ, 110, True)]
    + [(load(None, ["edos.5050=1.0"]), metres, metres > 300) for metres in (280, 320)],
)
def test_a_lasting_jump_of_position_is_a_break_past_its_limit(settings, metres, is_break):
    records = orbit_campaign.manoeuvre(clean("simulated").copy(), 10_000.5, metres=(metres, 0, 0))
    assert orbit_campaign.made(records, settings).replace == is_break


def test_a_clock_step_of_a_tenth_of_a_second_is_a_break():
    records = clean("simulated").copy()
    run_late(records, np.s_[10_000:], 0.1)
    assert orbit_campaign.made(records).summary.break_metres == pytest.approx(750, abs=10)


def beside_a_gap(records, count, gap, is_before):
    """Which records a fault takes up, and which are delivered."""
    start = 10_000 - count * is_before
    lacking = np.s_[10_000 : 10_000 + gap] if is_before else np.s_[10_000 - gap : 10_000]
    kept = np.ones(len(records), bool)
    kept[lacking] = False
    return np.s_[start : start + count], kept


def assert_only_the_fault_is_withheld(product, times_of_fault):
    time = product.granule.records["time"]
    beyond = np.maximum(times_of_fault[0] - time, time - times_of_fault[-1])
    assert not usable(product)[beyond < 0.5].any() and usable(product)[beyond > 3].all()
    assert product.replace


@pytest.mark.parametrize("is_before", [False, True])
@pytest.mark.parametrize(
    ("count", "gap", "metres"), [(60, 9000, 400), (1200, 1800, 3000), (1200, 5000, 5e4)]
)
def test_a_fault_of_position_that_runs_into_a_long_gap(count, gap, metres, is_before):
    records = clean("simulated").copy()
    fault, kept = beside_a_gap(records, count, gap, is_before)
    records["position"][fault] += metres * np.array([0.6, 0, 0.8])
    assert_only_the_fault_is_withheld(orbit_campaign.made(records[kept]), records["time"][fault])


@pytest.mark.parametrize("is_before", [False, True])
@pytest.mark.parametrize(("count", "gap", "arcsec"), [(400, 300, 100), (1200, 1800, 18_000)])
def test_a_fault_of_attitude_that_runs_into_a_long_gap(count, gap, arcsec, is_before):
    error = np.zeros((len(clean("simulated")), 3))
    fault, kept = beside_a_gap(error, count, gap, is_before)
    error[fault, 0] = arcsec * ARCSECOND
    packets = jpss_packets(error)
    assert_only_the_fault_is_withheld(jpss_attitude(packets[kept]), packets["time"][fault])


def noisy_fixes(metres, metres_a_second, rng):
    records = clean("simulated").copy()
    records["position"] += rng.normal(0, metres, (len(records), 3))
    records["velocity"] += rng.normal(0, metres_a_second, (len(records), 3))
    return records


@pytest.mark.parametrize("noise", [(1, 0.01), (3, 0.05), (10, 0.2), (10, 0.001), (0.1, 0.2)])
def test_noisy_fixes_are_kept_and_steadied(noise):
    records = noisy_fixes(*noise, np.random.default_rng(1))
    product = orbit_campaign.made(records)
    assert usable(product).mean() > 0.995 and not product.replace and not product.granule.posts
    metres, speed = orbit_campaign.errors(product.granule.records, clean("simulated"))
    assert np.median(metres) < 0.3 + noise[0] / 3 + noise[1] * 5
    assert np.median(speed) < 0.003 + noise[0] / 300 + noise[1] / 4


def test_faults_and_a_noisier_stretch_stand_out_of_noisy_fixes():
    rng = np.random.default_rng(2)
    records = noisy_fixes(3, 0.05, rng)
    records["position"][8000] += 60
    records["position"][9000:9300] += 200
    records["position"][11_000:12_000] += rng.normal(0, 25, (1000, 3))
    flags = orbit_campaign.made(records).granule.records["flags"]
    assert flags[800] == 0x403 and (flags[1800:2100] & UNUSABLE).all()
    assert (flags[3800:4800] & UNUSABLE != 0).mean() > 0.99
    assert np.count_nonzero(flags) < 1330


def test_a_segment_that_is_much_noisier_than_its_neighbours_is_caught():
    records = clean("simulated").copy()
    records[FIRST:LAST] = noisy_fixes(8, 0.1, np.random.default_rng(3))[FIRST:LAST]
    assert usable(orbit_campaign.made(records)).mean() < 0.01


def test_the_run_states_its_noise_and_too_much_fails_with_the_setting():
    records = noisy_fixes(200, 0.01, np.random.default_rng(4))
    log = RunLog("test")
    product = ephemeris.make(run_of(records), Anchor(1, at(APRIL)), orbit_campaign.ONE_HERTZ, log)
    assert "the noise of a record is 2" in str(log)
    assert "too much to judge by, since edos.tolerance_metres" in product.summary.verdict
    assert product.replace and not usable(product).any()


def tracker(hertz, across, about, rng, seconds=1800):
    """An AEM against the orbital frame, from a tracker whose axis is none of the body's."""
    records = np.zeros(int(seconds * hertz), RAW_ATTITUDE)
    records["time"] = at(APRIL) + np.arange(len(records)) / hertz
    mount = Rotation.from_euler("xy", [40, 25], degrees=True)
    error = mount.apply(rng.normal(size=(len(records), 3)) * [across, across, about] * ARCSECOND)
    records["quaternion"] = Rotation.from_rotvec(error).as_quat(scalar_first=True)
    records["frame"], records["rates"] = AttitudeFrame.LVLH, np.nan
    return records, mount


def from_fdd(records, hertz, craft=TERRA):
    p = SETTINGS.fdd_attitude.model_copy(update={"interval_seconds": 1 / hertz})
    span = Span(records["time"][0], records["time"][-1] + 1 / hertz)
    run = Run(craft, span, Input(Pge.FDD_ATTITUDE, records, ("aem",)))
    return fdd_attitude.make(run, [], p, RunLog("test"))


@pytest.mark.parametrize("hertz", [1, 5, 10])
@pytest.mark.parametrize(("across", "about"), [(3, 20), (10, 100)])
def test_a_noisy_tracker_is_kept(hertz, across, about):
    product = from_fdd(tracker(hertz, across, about, np.random.default_rng(5))[0], hertz)
    assert usable(product).mean() > 0.995 and not product.replace


def test_a_fault_across_a_trackers_axis_is_caught_under_its_noise_about_it():
    records, mount = tracker(1, 3, 100, np.random.default_rng(6))
    fault = Rotation.from_rotvec(mount.apply([150 * ARCSECOND, 0, 0]))
    wrong = pointing.rotation(records["quaternion"][900:903]) * fault
    records["quaternion"][900:903] = wrong.as_quat(scalar_first=True)
    assert np.flatnonzero(~usable(from_fdd(records, 1))).tolist() == [900, 901, 902]


def test_gps_noise_stays_out_of_the_attitude_that_is_read_back():
    packets = jpss_packets()
    noisy = noisy_fixes(10, 0.2, np.random.default_rng(7))
    packets["position"], packets["velocity"] = noisy["position"], noisy["velocity"]
    angles = (jpss_attitude(one).granule.records["euler"] for one in (packets, jpss_packets()))
    assert np.abs(np.subtract(*angles)).max() < 2.5 * ARCSECOND


def test_swifts_slews_are_kept():
    with np.load(shared("other-flights/swift-*.npz")[0]) as file:
        records = np.zeros(len(file["utc"]), RAW_ATTITUDE)
        records["time"] = to_tai93(file["utc"])
        records["quaternion"] = rotations.unit(np.roll(file["quaternion"], 1, 1).T.astype(float)).T
    records["frame"], records["rates"] = AttitudeFrame.LVLH, np.nan
    hertz = 1 / np.median(np.diff(records["time"]))
    product = from_fdd(records, hertz, TERRA.model_copy(update={"points_at_earth": False}))
    assert usable(product).mean() > 0.98 and product.summary.break_arcsec is None


def test_many_small_faults_are_not_taken_for_a_trackers_steps():
    rng = np.random.default_rng(8)
    error = np.zeros((len(clean("simulated")), 3))
    for start in range(200, 21_400, 320):
        size = rng.uniform(25, 64) * ARCSECOND
        error[start : start + rng.integers(3, 100)] = orbit_campaign.direction(rng) * size
    is_wrong = magnitude(error)[FIRST:LAST] > 0
    assert (usable(jpss_attitude(jpss_packets(error))) == ~is_wrong).all()


def test_faults_do_not_condemn_the_good_records_between_them(tmp_path):
    process(shared("terra/short-faults/*.PDS"), tmp_path, "--set=edos.5050=1.0", status=216)
    records = all_records(tmp_path, "AM1ATTN0")
    seconds = np.rint(records["time"] - records["time"][0]) + 7200
    is_near_fault = np.zeros(len(records), bool)
    with shared("terra/short-faults/faults.csv")[0].open() as file:
        for fault in csv.DictReader(file):
            into = seconds - int(fault["first_second"])
            is_near_fault |= (into >= -1) & (into <= int(fault["seconds"]))
    assert np.count_nonzero(records["flags"][~is_near_fault] & UNUSABLE) < 10


def test_attitude_that_only_its_ephemeris_spoils_says_so_and_asks_for_nothing():
    packets = jpss_packets()
    packets["position"][9000:10_000] += 5000
    product = jpss_attitude(packets)
    assert product.summary.lacks_orbit == 1000 and not product.replace
    assert "only for want of good ephemeris" in product.summary.verdict
