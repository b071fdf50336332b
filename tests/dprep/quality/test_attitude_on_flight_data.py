"""Faults and real motion put into JPSS-1's and Fermi's attitude, on each path."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep import Flag, Timeline, rotations
from dprep.flags import in_range
from dprep.formats.ccsds import aem
from dprep.formats.fdd import fixed_attitude
from dprep.rotations import ARCSECOND
from dprep.simulator.deliveries import Fault
from tests.harness.attitude_campaign import (
    PATHS,
    dead_band,
    delivered,
    flown,
    kick,
    made,
    moved,
    paths_of,
    rotation,
    slew,
    trial,
)
from tests.harness.command_line import ONE_SECOND, dprep, process
from tests.harness.deliveries import APRIL, NAMES, at, edos, simulator, write, write_packets
from tests.harness.orbit_campaign import FIRST, FLIGHTS, LAST, clean
from tests.harness.products import all_records, flagged, logs, met_percentages, paths
from tests.harness.reference_data import need_the_real_flight

MIDDLE, BAD, X, Y, Z = FIRST + 3000, 0x50023, *np.eye(3)


def unusable(path, records, flight="JPSS-1", flags=frozenset({BAD})):
    published = made(path, flight, records).granule.records
    bad = published[published["flags"] & 0x50000 != 0]
    # A record that is also out of range has the paper's flags for that, in place of red high.
    words = np.where(in_range(bad["flags"]), bad["flags"], bad["flags"] & ~np.uint32(0x3C) | 0x20)
    assert set(words.tolist()) <= flags
    return clean(flight)["time"].searchsorted(bad["time"] - 0.01).tolist()


def offset(path, arcsec, start, stop):
    """Only the attitude is turned, and not the rates."""
    turned, _ = moved(
        "JPSS-1", lambda at: arcsec * ARCSECOND * ((at > start - 0.5) & (at < stop - 0.5)), X
    )
    return delivered(path, "JPSS-1", turned, flown("JPSS-1")[1])


@pytest.mark.parametrize("flight, path", [(f, p) for f in FLIGHTS for p in paths_of(f)])
def test_flown_attitude_gets_no_flag(flight, path):
    records = delivered(path, flight, *flown(flight))
    assert not any(made(path, flight, records, step).findings for step in range(3))


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "arcsec, start, stop",
    [
        (21, MIDDLE, MIDDLE + 1),
        (200, FIRST, FIRST + 1),
        (1500, MIDDLE, MIDDLE + 20),
        (60, 900, 20000),
    ],
)
def test_an_offset_that_comes_back_is_flagged_exactly(path, arcsec, start, stop):
    wrong = range(max(start, FIRST), min(stop, LAST))
    assert unusable(path, offset(path, arcsec, start, stop)) == list(wrong)


@pytest.mark.parametrize("path", PATHS)
def test_a_step_that_never_comes_back_costs_the_two_records_beside_it(path):
    assert unusable(path, offset(path, 100, MIDDLE, 10**6)) == [MIDDLE - 1, MIDDLE]


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.long
def test_a_short_campaign(path):
    for number in range(12):
        rng, kinds = (
            np.random.default_rng([7, number]),
            ("spike", "bit", "noise", "offset", "rates"),
        )
        one = trial(rng, path, kinds=kinds, besides=("nothing", "boundary"))
        assert not one.wrong_and_usable and one.good_but_lost <= 10, one


MOTIONS = {
    "a 90 degree yaw": (slew(MIDDLE, 90, 600), Z),
    "a lunar roll": (slew(LAST - 30, 20, 90, "bang"), X),
    "a pitch-over": (slew(FIRST - 900, 360, 3000, "even"), Y),
    "a roll through 90 degrees": (slew(MIDDLE, 180, 600), X),
    "a kick that rings": (kick(MIDDLE + 0.3, 200, 7), Y),
    "a hard kick that rings fast": (kick(LAST - 9.6, 600, 4.2, ringing=1), X),
    "dead-band cycling": (dead_band(0.4, 900, 47), X),
}


@pytest.mark.parametrize("path", ["quaternion packets", "AEM with rates", "FDD's layout"])
@pytest.mark.parametrize("name", MOTIONS)
def test_real_motion_gets_no_flag_and_is_not_altered(path, name):
    truth = moved("JPSS-1", *MOTIONS[name])
    product = made(path, "JPSS-1", delivered(path, "JPSS-1", *truth))
    given = delivered("FDD's layout", "JPSS-1", *truth)["axes"][FIRST:LAST, [2, 0, 1]]
    ours, theirs = (
        Rotation.from_euler("ZXY", one) for one in (product.granule.records["euler"], given)
    )
    assert not product.findings and (ours.inv() * theirs).magnitude().max() < 2 * ARCSECOND


@pytest.mark.parametrize("path", ["quaternion packets", "AEM"])
def test_a_freeze_that_has_not_ended(path):
    records = delivered(path, "JPSS-1", *flown("JPSS-1"))
    records["quaternion"][MIDDLE:] = records["quaternion"][MIDDLE - 1]
    assert unusable(path, records) == list(range(MIDDLE, LAST))


def test_terras_freeze_shows_by_the_jump_that_ends_it():
    need_the_real_flight()
    records = delivered(PATHS[1], "JPSS-1", *flown("JPSS-1"))
    records["axes"][MIDDLE : MIDDLE + 400] = records["axes"][MIDDLE - 1]
    found = unusable(PATHS[1], records)
    assert set(found) >= set(range(MIDDLE, MIDDLE + 400)) and len(found) < 410


def test_frozen_quaternions_are_flagged_and_other_rates_kept(tmp_path):
    records = delivered("AEM with rates", "JPSS-1", *flown("JPSS-1"))[FIRST:LAST]
    records["quaternion"][3000:3004] = records["quaternion"][2999]
    write(
        write_packets(tmp_path / "in", clean()),
        {"a": "".join(aem.encode([records], NAMES)).encode()},
    )
    process(tmp_path / "in", tmp_path / "out", *ONE_SECOND, "--set=fdd_attitude.5050=1")
    found = all_records(tmp_path / "out", "AM1ATTNF")
    assert np.flatnonzero(found["flags"] == BAD).tolist() == [3000, 3001, 3002, 3003]
    assert np.abs(found["rates"] - records["rates"])[found["flags"] != BAD].max() < 1e-12


@pytest.mark.parametrize("order", [(3, 1, 2), (1, 2, 3), (3, 2, 1), (3, 1, 3), (2, 1, 2)])
@pytest.mark.parametrize("middle", [0, 90, -90, 180])
@pytest.mark.parametrize("off", [0, 1e-9, 1e-6, 1e-4])
def test_euler_angles_at_gimbal_lock_are_the_same_rotation(order, middle, off):
    angles = np.random.default_rng(0).uniform(-3, 3, (3, 50))
    angles[1] = np.radians(middle) + off
    found = rotations.to_euler(rotations.from_euler(angles, order), order)
    axes = "".join("XYZ"[axis - 1] for axis in order)
    ours, theirs = (Rotation.from_euler(axes, one.T) for one in (found, angles))
    assert (ours.inv() * theirs).magnitude().max() < 1e-7


def test_bad_attitude_shows_in_the_percentages_the_log_and_a_request(tmp_path):
    fault = [Fault("attitude-spike", at(APRIL, 999), 300)]
    said = process(write(tmp_path / "in", edos([0], fault)), tmp_path / "out", status=216).output
    assert "Ask FDD for fdd-attitude" in said
    assert met_percentages(paths(tmp_path / "out", "AM1ATTN0")[APRIL]) == (0, 0, 4)
    assert "300 records at 2021-04-09T00:16:39" in logs(tmp_path / "out") and "200 arcsec" in logs(
        tmp_path / "out"
    )
    assert not Timeline(tmp_path / "out").at(at(APRIL, 1100)).usable[0]

    process(write(tmp_path / "in", simulator.fdd_attitude(APRIL)), tmp_path / "answered")
    write(tmp_path / "in", simulator.fdd_attitude(APRIL, fault))
    process(tmp_path / "in", tmp_path / "both", status=216)
    assert list(flagged(all_records(tmp_path / "both", "AM1ATTNF")).values()) == [BAD] * 300

    off = [f"--set={one}.dynamics_check=false" for one in ("edos", "fdd_attitude")]
    process(tmp_path / "in", tmp_path / "off", *off, status=216)
    assert not flagged(all_records(tmp_path / "off", "AM1ATTN0"))
    assert set(flagged(all_records(tmp_path / "off", "AM1ATTNF")).values()) == {0x23}


def test_simulate_makes_an_attitude_fault(tmp_path):
    dprep("simulate", tmp_path / "in", "--segments=1", "--attitude-spike=3@2021-04-09T01:00:00Z")
    process(tmp_path / "in", tmp_path / "out")
    assert list(flagged(all_records(tmp_path / "out", "AM1ATTN0")).values()) == [BAD] * 3


def test_values_that_are_no_numbers_are_flagged(tmp_path):
    records = delivered("FDD's layout", "JPSS-1", *flown("JPSS-1"))[:FIRST]
    records["axes"][10, 0] = records["rates"][50, 1] = np.nan
    write(tmp_path / "in", {"a": fixed_attitude.encode(records, "AM1ATTF")})
    process(tmp_path / "in", tmp_path / "out", "--set=fdd_attitude.5050=1", status=216)
    flags = all_records(tmp_path / "out", "AM1ATTNF")["flags"]
    assert np.flatnonzero(flags == BAD | Flag.YELLOW_HIGH).tolist() == [
        10,
        50,
    ]


def in_a_slew(path, flight):
    """20 degrees in a minute, from 20 records before MIDDLE."""
    return delivered(path, flight, *moved(flight, slew(MIDDLE - 20, 20, 60), (X + Y) / 2**0.5))


@pytest.mark.parametrize("flight", FLIGHTS[:2])
@pytest.mark.parametrize("delay, count", [(3, 15), (19, 266), (8, 900)])
def test_stale_values_that_start_in_a_slew(flight, delay, count):
    records, stop = in_a_slew("AEM", flight), MIDDLE + count
    records["quaternion"][MIDDLE:stop] = records["quaternion"][MIDDLE - delay : stop - delay].copy()
    flags = {BAD, BAD | Flag.SHORT_GAP_FOLLOWS, BAD | Flag.SHORT_GAP_PRECEDES}  # Fermi has a gap
    assert unusable("AEM", records, flight, flags) == list(range(MIDDLE, stop))


@pytest.mark.parametrize("flight", FLIGHTS[:2])
@pytest.mark.parametrize("arcsec, count", [(30, 1), (30, 50), (400, 160)])
def test_an_offset_that_starts_in_a_slew(flight, arcsec, count):
    records, these = in_a_slew("AEM", flight), slice(MIDDLE, MIDDLE + count)
    turned = rotation(records["quaternion"][these]) * Rotation.from_rotvec(X * arcsec * ARCSECOND)
    records["quaternion"][these] = turned.as_quat(scalar_first=True)
    found = set(unusable("AEM", records, flight))
    assert found >= set(range(MIDDLE, MIDDLE + count)) and len(found) <= count + 1


@pytest.mark.parametrize("arcsec, period", [(790, 40), (770, 106), (300, 23)])
def test_dead_band_cycling_through_fermis_slews_gets_no_flag(arcsec, period):
    for flight, axis in zip(FLIGHTS[1:], (X, Y, Z), strict=False):
        truth = moved(flight, dead_band(0.4, arcsec, period), axis)
        assert not unusable("AEM", delivered("AEM", flight, *truth), flight)


def test_the_first_frozen_record_after_a_gap_goes_with_the_rest():
    records = delivered("AEM", "JPSS-1", *flown("JPSS-1"))
    records["quaternion"][MIDDLE : MIDDLE + 50] = records["quaternion"][MIDDLE - 1]
    records = np.delete(records, np.s_[MIDDLE - 20 : MIDDLE])
    found = unusable("AEM", records, flags={BAD, BAD | Flag.LONG_GAP_PRECEDES})
    assert found == list(range(MIDDLE, MIDDLE + 50))


@pytest.mark.parametrize("period, wrong", [(2, 1), (3, 1), (4, 1), (4, 2), (5, 2), (6, 3)])
def test_a_fault_that_comes_and_goes_is_not_taken_for_ringing(period, wrong):
    these = [one for one in range(MIDDLE, MIDDLE + 60) if one % period < wrong]
    turned, rates = flown("JPSS-1")
    error = Rotation.from_rotvec(np.outer(np.isin(range(len(rates)), these), 60 * ARCSECOND * X))
    assert set(unusable("AEM", delivered("AEM", "JPSS-1", turned * error, rates))) >= set(these)


def test_a_spike_shows_in_ringing():
    records = delivered("AEM", "JPSS-1", *moved("JPSS-1", kick(MIDDLE - 24.6, 300, 5), X))
    spiked = rotation(records["quaternion"][MIDDLE]) * Rotation.from_rotvec(200 * ARCSECOND * Y)
    records["quaternion"][MIDDLE] = spiked.as_quat(scalar_first=True)
    assert unusable("AEM", records) == [MIDDLE]


def test_a_few_records_between_two_steps_that_do_not_cancel_agree_with_neither_side():
    def angle(at):
        return ARCSECOND * (900 * (at > MIDDLE - 0.5) + 400 * (at > MIDDLE + 11.5))

    records = delivered("AEM", "JPSS-1", *moved("JPSS-1", angle, X))
    assert unusable("AEM", records) == list(range(MIDDLE - 1, MIDDLE + 13))


@pytest.mark.parametrize("between, lost", [(3, True), (8, False)])
def test_too_few_records_between_a_fault_and_a_gap_go_with_the_fault(between, lost):
    records = offset("AEM", 9000, MIDDLE, MIDDLE + 1)
    records = np.delete(records, np.s_[MIDDLE + 1 + between : MIDDLE + 12 + between])
    found = unusable("AEM", records, flags={BAD, BAD | Flag.LONG_GAP_FOLLOWS})
    assert found == list(range(MIDDLE, MIDDLE + 1 + between * lost))
