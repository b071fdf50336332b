"""The dynamics check on the simulator's flight, so that these never skip.

The tests on flight data, beside these, have the same and more.
"""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep.rotations import ARCSECOND
from tests.harness import attitude_campaign as pointing
from tests.harness import orbit_campaign
from tests.harness.orbit_campaign import FIRST, UNUSABLE, clean, errors, made, manoeuvre, orbit_axes
from tests.harness.products import flagged

MIDDLE = FIRST + 3000
X = np.array([1.0, 0, 0])


@pytest.fixture
def flight():
    return clean("simulated").copy()


def flagged_in(records, mask=UNUSABLE, step=1):
    """The places in the whole flight of the segment's records that have such a flag."""
    published = made(records, step=step).granule.records
    times = published["time"][published["flags"] & mask != 0]
    return clean("simulated")["time"].searchsorted(times - 0.01).tolist()


def test_a_clean_flight_gets_no_flag(flight):
    assert not made(flight).granule.records["flags"].any()


@pytest.mark.parametrize("name, size", [("position", 6), ("position", 2e4), ("velocity", 0.03)])
@pytest.mark.parametrize("count", [1, 21, 600])
def test_an_offset_across_the_track_is_flagged_exactly(flight, name, size, count):
    these = slice(MIDDLE, MIDDLE + count)
    flight[name][these] += orbit_axes(flight[these])[2] * size
    records = made(flight).granule.records
    assert flagged(records) == dict.fromkeys(
        range(3000, 3000 + count), 0x403 if count < 58 else 0x50023
    )
    assert errors(records[records["flags"] & UNUSABLE == 0], clean("simulated"))[0].max() < 1


def test_a_short_campaign_of_faults_and_manoeuvres():
    for number in range(8):
        rng = np.random.default_rng([7, number])
        one = orbit_campaign.trial(
            rng, "simulated", ("spike", "axes", "frozen", "noise"), ("nothing",)
        )
        assert not one.wrong_and_usable and one.good_but_lost <= 10, one
        records, events = orbit_campaign.real_motion(rng, "simulated")
        assert not made(records).findings, events


def test_a_slow_drift_is_flagged(flight):
    orbit_campaign.run_late(flight, slice(MIDDLE, None), 65e-6 * np.arange(len(flight) - MIDDLE))
    assert abs(flagged_in(flight)[0] - MIDDLE) < 300


def test_a_break_costs_the_two_records_beside_it_and_asks_for_replacement(flight):
    manoeuvre(flight, MIDDLE - 0.5, metres=(3000, 0, 0))
    assert flagged_in(flight) == [MIDDLE - 1, MIDDLE] and made(flight).replace


@pytest.mark.parametrize("path", pointing.PATHS)
def test_attitude_faults_are_caught_on_each_path(path):
    for number in range(3):
        rng = np.random.default_rng([7, number])
        one = pointing.trial(rng, path, "simulated", ("spike", "noise", "offset"), ("nothing",))
        assert not one.wrong_and_usable and one.good_but_lost <= 10, one


class TestSpecialCases:
    """Each would fail without the one rule that it names."""

    def test_a_fault_cut_off_by_the_end_of_the_data_is_not_a_break(self, flight):
        flight["position"][-8:] += 5000 * orbit_axes(flight[-8:])[2]
        assert flagged_in(flight, step=2) == list(range(len(flight) - 8, len(flight)))

    def test_an_update_in_a_long_gap_has_had_time_to_grow(self, flight):
        manoeuvre(flight, MIDDLE + 5, speed=9 * orbit_axes(flight[[MIDDLE]])[1][0])
        assert not flagged_in(np.delete(flight, np.s_[MIDDLE : MIDDLE + 1400]))

    def test_two_small_updates_far_apart_cancel_by_chance(self, flight):
        flight["position"][MIDDLE : MIDDLE + 3000] += (8, 0, 0)
        assert not flagged_in(flight)

    def test_a_wrong_time_is_an_offset_on_the_orbits_axes(self, flight):
        orbit_campaign.run_late(flight, slice(MIDDLE, MIDDLE + 2000), 0.02)
        assert flagged_in(flight) == list(range(MIDDLE, MIDDLE + 2000))

    def test_a_fault_that_shrinks_is_known_by_its_two_sides_meeting(self, flight):
        flight["position"][MIDDLE : MIDDLE + 70, 0] += np.linspace(300, 150, 70)
        assert flagged_in(flight) == list(range(MIDDLE, MIDDLE + 70))

    def attitude_findings(self, path, angle):
        records = pointing.delivered(path, "simulated", *pointing.moved("simulated", angle, X))
        return pointing.made(path, "simulated", records).findings

    def test_a_quick_wave_follows_a_cubic(self):
        def wave(seconds):
            swell = np.exp(-(((seconds - MIDDLE) / 30) ** 2))
            return 100 * ARCSECOND * swell * np.sin(2 * np.pi * seconds / 6)

        assert not self.attitude_findings("AEM", wave)

    def test_an_odd_turn_is_real_if_the_delivered_rates_confirm_it(self):

        turn = pointing.slew(MIDDLE, 0.03, 2, "bang")
        assert self.attitude_findings("AEM", turn)
        assert not self.attitude_findings("AEM with rates", turn)

    def flagged_attitude(self, turned, rates):
        """The places in the whole flight of the segment's unusable records."""
        records = pointing.delivered("AEM", "simulated", turned, rates)
        published = pointing.made("AEM", "simulated", records).granule.records
        times = published["time"][published["flags"] & UNUSABLE != 0]
        return records["time"].searchsorted(times - 0.01).tolist()

    def test_an_attitude_offset_may_be_fixed_on_the_frames_axes_through_a_slew(self):
        turned, rates = pointing.moved("simulated", pointing.slew(MIDDLE + 500, 90, 600), X)
        offset = np.zeros((len(turned), 3))
        offset[MIDDLE : MIDDLE + 2000, 2] = 300 * ARCSECOND  # about J2000's pole
        wrong = Rotation.from_rotvec(offset) * turned
        assert self.flagged_attitude(wrong, rates) == list(range(MIDDLE, MIDDLE + 2000))

    def test_an_attitude_fault_that_shrinks_is_known_by_its_two_sides_meeting(self):
        turned, rates = pointing.flown("simulated")
        offset = np.zeros((len(turned), 3))
        offset[MIDDLE : MIDDLE + 70, 0] = np.linspace(300, 150, 70) * ARCSECOND
        wrong = turned * Rotation.from_rotvec(offset)
        assert self.flagged_attitude(wrong, rates) == list(range(MIDDLE, MIDDLE + 70))
