"""Faults put into flight data, each of a kind that the paper's checks let through."""

import re
from functools import partial

import numpy as np
import pytest

from dprep.orbit import frames
from dprep.records import ephemeris_records
from dprep.settings.load import load
from dprep.simulator.deliveries import Fault
from tests.harness import orbit_campaign
from tests.harness.command_line import BY_GPS, ONE_SECOND, process
from tests.harness.deliveries import APRIL, at, edos, oem_text, simulator, write, write_packets
from tests.harness.orbit_campaign import (
    FIRST,
    FLIGHTS,
    LAST,
    UNUSABLE,
    clean,
    errors,
    made,
    manoeuvre,
    orbit_axes,
)
from tests.harness.products import METRE, all_records, flagged, granules, logs
from tests.harness.reference_data import need_the_real_flight

MIDDLE = FIRST + 3000


def offset(name, axis, size, count=1):
    def spoil(records):
        these = slice(MIDDLE, MIDDLE + count)
        records[name][these] += orbit_axes(records[these])[axis] * size
        return count

    return spoil


def late(seconds, count=1):
    def spoil(records):
        records["time"][MIDDLE : MIDDLE + count] += seconds
        return count

    return spoil


def axes(order, signs):
    def spoil(records):
        records["position"][MIDDLE] = records["position"][MIDDLE, order] * signs
        return 1

    return spoil


def frozen(records):
    for name in ("position", "velocity"):
        records[name][MIDDLE : MIDDLE + 30] = records[name][MIDDLE - 1]
    return 30


def noisy(records):
    records["position"][MIDDLE : MIDDLE + 40] += np.random.default_rng(1).normal(0, 30, (40, 3))
    return 40


FAULTS = {
    **{
        f"{size} m on axis {axis}": offset("position", axis, size)
        for axis in range(3)
        for size in (5, 50, 2e4)
    },
    **{
        f"{size} m/s on axis {axis}": offset("velocity", axis, size)
        for axis in range(3)
        for size in (0.021, 20)
    },
    "z negated": axes([0, 1, 2], [1, 1, -1]),
    "x and y swapped": axes([1, 0, 2], 1),
    "10 ms late": late(0.01),
    "400 ms late": late(0.4),
    "a clock that jumps and comes back": late(0.3, 200),
    "frozen": frozen,
    **{f"{n} records 100 m out": offset("position", 2, 100, n) for n in (21, 600)},
    **{f"{n} records 0.1 m/s out": offset("velocity", 1, 0.1, n) for n in (21, 600)},
    "noise": noisy,
}


def assert_true_where_usable(published, truth):
    metres, speed = errors(published[published["flags"] & UNUSABLE == 0], truth)
    assert metres.max() < 5 * METRE and speed.max() < 0.02


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_flagged_exactly_and_its_neighbours_are_untouched(name):
    records = clean().copy()
    count = FAULTS[name](records)
    product = made(records)
    published, bad = product.granule.records, np.s_[3000 : 3000 + count]
    assert set(published["flags"][bad].tolist()) == {0x403 if count < 58 else 0x50023}
    assert not np.delete(published["flags"], bad).any()
    moves = published["position"] - clean()[FIRST:LAST]["position"]
    assert np.linalg.norm(np.delete(moves, bad, 0), axis=1).max() <= 0.7
    assert_true_where_usable(published, clean())
    assert sum(one.records for one in product.findings) == count
    assert product.replace == (count > 70)


@pytest.mark.parametrize("beside", ["gap", "boundary", "burn", "update"])
@pytest.mark.parametrize("side", [0, 1])
def test_a_spike_beside_something_else_is_caught_and_not_spread(beside, side):
    truth, place = clean().copy(), FIRST if beside == "boundary" else MIDDLE
    if beside == "burn":
        manoeuvre(truth, place - 0.5, speed=(0.5, 0.2, 0))
    elif beside == "update":
        manoeuvre(truth, place - 0.5, metres=(75, 0, 50))
    records = truth.copy()
    records["position"][place - side] += 60 * orbit_axes(records[[place]])[2][0]
    if beside == "gap":
        records = np.delete(
            records, np.s_[place : place + 30] if side else np.s_[place - 30 : place]
        )
    published = np.concatenate([made(records, step=step).granule.records for step in (0, 1)])
    assert published["flags"][np.searchsorted(published["time"], truth["time"][place - side])]
    assert_true_where_usable(published, truth)


@pytest.mark.parametrize("flight", FLIGHTS[:2])
@pytest.mark.long
def test_a_short_campaign_of_faults(flight):
    for number in range(20):
        rng, kinds = (
            np.random.default_rng([7, number]),
            ("spike", "axes", "time", "frozen", "noise"),
        )
        one = orbit_campaign.trial(rng, flight, kinds, ("nothing", "boundary", "fault"))
        assert not one.wrong_and_usable and one.good_but_lost <= 10, one


@pytest.mark.parametrize("flight", FLIGHTS[:2])
def test_a_short_campaign_of_manoeuvres(flight):
    for number in range(8):
        records, events = orbit_campaign.real_motion(np.random.default_rng([8, number]), flight)
        assert not made(records).findings, events


@pytest.mark.parametrize("speed", [1.2, 3.5, 3.75, 4.0])
def test_a_wrong_velocity_that_keeps_position_at_its_limit(speed):
    records = clean().copy()
    records["velocity"][9900:10480] += speed * np.array([0.6, 0, 0.8])
    wrong = range(9900 - FIRST, 10480 - FIRST)
    found = flagged(made(records).granule.records)
    assert found.items() >= dict.fromkeys(wrong, 0x50023).items() and len(found) <= len(wrong) + 5


def unusable(records, **more):
    return np.flatnonzero(made(records, **more).granule.records["flags"] & UNUSABLE) + FIRST


@pytest.mark.parametrize("apart", [100, 400, 3000])
def test_two_updates_that_only_partly_cancel_are_left_alone(apart):
    records = manoeuvre(clean().copy(), MIDDLE, metres=(60, 0, 20))
    assert not made(manoeuvre(records, MIDDLE + apart, metres=(-20, 45, -20))).findings


@pytest.mark.parametrize("apart, speed", [(300, 0.5), (3000, 0.1)])
def test_a_burn_and_its_opposite_are_left_alone(apart, speed):
    records = manoeuvre(clean().copy(), MIDDLE, speed=(0, speed, 0))
    assert not made(manoeuvre(records, MIDDLE + apart, speed=(0, -speed, 0))).findings


@pytest.mark.parametrize("speed", [0.002, 0.03])
@pytest.mark.parametrize("gap", [-11, 0, 2])
def test_a_small_burn_beside_a_gap_is_left_alone(speed, gap):
    records = manoeuvre(clean().copy(), MIDDLE - 0.5, speed=(speed, 0, 0))
    assert not made(np.delete(records, np.s_[MIDDLE + gap : MIDDLE + gap + 10])).findings


@pytest.mark.parametrize(
    "before", [frozen, partial(manoeuvre, start=MIDDLE - 1.5, metres=(4, 3, 0))]
)
def test_the_least_spike_is_caught_beside_something_else(before):
    truth = clean().copy() if before is frozen else before(clean().copy())
    records = truth.copy()
    records["velocity"][MIDDLE - 1] += (0.021, 0, 0)
    if before is frozen:
        frozen(records)
    assert_true_where_usable(made(records).granule.records, truth)


def test_an_error_under_the_tolerance_is_not_condemned_unless_that_is_lowered():
    records = clean().copy()
    offset("position", 2, 2.5, 100)(records)
    assert not len(unusable(records))
    assert (
        len(
            unusable(
                records, settings=load(None, ["edos.5050=1", "edos.tolerance_metres=2", *BY_GPS])
            )
        )
        == 100
    )


@pytest.mark.parametrize("flight", FLIGHTS)
def test_a_slow_drift_is_flagged_from_near_its_start(flight):
    records = clean(flight).copy()
    orbit_campaign.run_late(records, slice(MIDDLE, None), 65e-6 * np.arange(len(records) - MIDDLE))
    found = unusable(records)
    assert abs(found[0] - MIDDLE) < 300 and len(found) > LAST - MIDDLE - 310
    assert (made(records, step=2).granule.records["flags"] & UNUSABLE).all()


@pytest.mark.parametrize("start, stop", [(MIDDLE, MIDDLE + 900), (FIRST, LAST), (500, 21000)])
@pytest.mark.parametrize("seconds", [0.005, 0.12])
def test_two_jumps_that_cancel_enclose_a_fault_however_far_apart(start, stop, seconds):
    records = clean().copy()
    orbit_campaign.run_late(records, slice(start, stop), seconds)
    assert unusable(records).tolist() == list(range(max(start, FIRST), min(stop, LAST)))


@pytest.mark.parametrize("count", [300, 4000, 11400])
def test_a_receiver_that_coasts_without_j2_is_flagged(count):
    records = clean().copy()
    orbit_campaign.without_j2(records, slice(MIDDLE, MIDDLE + count))
    assert_true_where_usable(made(records).granule.records, clean())
    assert unusable(records)[0] > MIDDLE - 3


def test_the_largest_burn_is_a_setting():
    records = manoeuvre(clean().copy(), MIDDLE, speed=(15, 0, 0), seconds=300)
    larger = load(None, ["edos.5050=1", "edos.largest_burn_metres_a_second=20"])
    assert 299 <= len(unusable(records)) <= 301 and not made(records, larger).findings


def test_both_records_beside_a_break_are_flagged():
    records = manoeuvre(clean().copy(), MIDDLE - 0.5, metres=(3000, 0, 0))
    assert unusable(records).tolist() == [MIDDLE - 1, MIDDLE] and made(records).replace


def test_data_that_is_all_noise_does_not_raise_its_own_limit():
    records = clean().copy()
    records["position"] += np.random.default_rng(0).normal(0, 60, (len(records), 3))
    assert len(unusable(records)) == LAST - FIRST


def test_a_replacement_may_be_offset_from_its_neighbours(tmp_path):
    def aside(records):
        records["position"] += 60 * orbit_axes(records)[2]

    process(
        write(write_packets(tmp_path / "in", clean()), replacement(aside)),
        tmp_path / "out",
        *ONE_SECOND,
    )
    assert granules(tmp_path / "out")[APRIL + 1].source == "GSFC FDD"
    assert not flagged(all_records(tmp_path / "out"))


def test_the_check_can_be_turned_off():
    records = clean().copy()
    FAULTS["50 m on axis 2"](records)
    settings = load(None, ["edos.5050=1.0", "edos.dynamics_check=false"])
    assert not flagged(made(records, settings).granule.records)


def test_the_log_gives_the_time_the_size_and_the_test(tmp_path):
    records = clean().copy()
    FAULTS["50 m on axis 2"](records)
    process(write_packets(tmp_path / "in", records), tmp_path / "out", *ONE_SECOND)
    found = re.search(
        r"1 record at 2021-04-09T02:50:00\S+: (\S+) m .* dynamics check", logs(tmp_path / "out")
    )
    assert float(found[1]) == pytest.approx(50, abs=1)


def replacement(change=lambda records: None):
    middle = clean()[FIRST : LAST + 1]
    records = ephemeris_records(middle["time"], middle["position"], middle["velocity"])
    change(records)
    return {"fdd.oem": oem_text(records).encode()}


def delay(records, seconds):
    """The same times, with the states of so many seconds before."""
    for name in ("position", "velocity"):
        records[name] = clean()[name][FIRST - seconds : FIRST - seconds + len(records)]


def true_of_date(records):
    records["position"], records["velocity"] = frames.from_j2000(
        "true-of-date", records["time"], records["position"], records["velocity"]
    )


def another_orbit(records):
    need_the_real_flight()
    records["position"], records["velocity"] = simulator.flight.states(records["time"])


def across(records):
    records["position"] += 5000 * orbit_axes(records)[2]


def zeros(records):
    records["position"] = records["velocity"] = 0


@pytest.mark.parametrize(
    "change, cause",
    [
        (true_of_date, "true of date"),
        (partial(delay, seconds=1), "1.00 s late"),
        (partial(delay, seconds=37), "as if TAI"),
        (across, "it is 5.000 km"),
        (another_orbit, "another orbit"),
        (zeros, "zeros"),
    ],
)
def test_a_wrong_replacement_is_refused_with_its_likely_cause(tmp_path, change, cause):
    write(write_packets(tmp_path / "in", clean()), replacement(change))
    assert cause in process(tmp_path / "in", tmp_path / "out", *ONE_SECOND, status=200).output
    assert granules(tmp_path / "out")[APRIL + 1].source == "On-Board"
    assert not flagged(all_records(tmp_path / "out"))


@pytest.mark.parametrize(
    "change", [partial(delay, seconds=1), partial(delay, seconds=-1), another_orbit]
)
@pytest.mark.long
def test_a_file_that_does_not_join_its_neighbours_is_flagged_and_then_replaced(tmp_path, change):
    records = clean().copy()
    change(records[FIRST:LAST])
    process(write_packets(tmp_path / "in", records), tmp_path / "out", *ONE_SECOND, status=216)
    assert (granules(tmp_path / "out")[APRIL + 1].records["flags"] & UNUSABLE).all()

    process(write(tmp_path / "in", replacement()), tmp_path / "out", *ONE_SECOND)
    assert not flagged(all_records(tmp_path / "out"))
    assert [int(one.orbits["number"][0]) for one in granules(tmp_path / "out").values()] == [
        17000,
        17001,
        17002,
    ]


@pytest.mark.parametrize("check", ["true", "false"])
def test_unusable_records_ask_for_replacement(tmp_path, check):
    files = edos([0], [Fault("safe-mode", at(APRIL, 900), 4000)])
    said = process(
        write(tmp_path / "in", files),
        tmp_path / "out",
        f"--set=edos.dynamics_check={check}",
        status=216,
    )
    assert "4000 of 7032 records missing" in said.output


@pytest.mark.parametrize("end, bit", [(0, 1), (-1, 2), (0, 0x100)])
def test_one_wild_time_at_an_end_costs_only_its_own_record(tmp_path, end, bit):
    files = edos([-12, -1, 0, 1])
    process(write(tmp_path / "clean", files), tmp_path / "expected", status=216)
    name = list(files)[2]
    packets = np.frombuffer(files[name], ">u2").reshape(-1, 32).copy()
    day = int(packets[end, 3])
    packets[end, 3] = day ^ bit if (day ^ bit < day) == (end == 0) else day + (bit if end else -bit)
    result = process(
        write(tmp_path / "in", files | {name: packets.tobytes()}), tmp_path / "out", status=216
    )
    ours, expected = granules(tmp_path / "out"), granules(tmp_path / "expected")
    assert "Warning" in result.output and list(ours) == list(expected)
    for segment, granule in ours.items():
        assert granule.orbits["number"].tolist() == expected[segment].orbits["number"].tolist()
    records = all_records(tmp_path / "out")
    assert len(records) == len(all_records(tmp_path / "expected"))
    assert list(flagged(records).values()).count(0x403) == 1


def test_salvage_mends_what_is_otherwise_fatal(tmp_path):
    (data,) = edos([0]).values()
    packets = np.frombuffer(data, "V64")
    order = np.r_[:100, 99, 100:500, 501, 500, 502 : len(packets)]
    write(tmp_path / "in", {"a": packets[order].tobytes()})
    process(tmp_path / "in", tmp_path / "out", status=200)
    said = process(tmp_path / "in", tmp_path / "out", "--set=edos.salvage=true").output
    records = all_records(tmp_path / "out")
    assert said.count("Warning") >= 2 and len(records) == len(packets) and not flagged(records)
