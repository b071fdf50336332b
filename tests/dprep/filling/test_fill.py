"""Long gaps filled by orbit determination."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep import Flag, Timeline
from dprep.filling import forces
from dprep.filling.trajectory import Grid
from dprep.orbit import frames, motion
from dprep.quality.dynamics import orbit
from dprep.settings.load import load
from tests.harness import fill_campaign
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, at, write
from tests.harness.jpss_passes import JPSS, flight
from tests.harness.products import all_records, granules, logs, met_percentages, paths
from tests.harness.reference_data import need_the_real_flight

FILL = ("--set", fill_campaign.FILL)


def made(folder, rows, *options, status=216):
    write(folder, {"pass": rows.tobytes()})
    process(folder / "pass", folder / "out", *JPSS, *options, status=status)
    return folder / "out"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return made(tmp_path_factory.mktemp("whole"), flight(), status=0)


def test_gravity_is_that_of_brahe():
    import brahe

    model = brahe.GravityModel.from_model_type(brahe.GravityModelType.EGM2008_120)
    directions = np.random.default_rng(1).normal(size=(20, 3))
    directions[0] = [1e-6, 0, 1]
    positions = 6.9e6 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    theirs = [
        brahe.accel_gravity_spherical_harmonics(p, np.eye(3), model, 40, 40) for p in positions
    ]
    assert np.abs(forces.earth_fixed_gravity(positions.T).T - theirs).max() < 1e-10


def test_four_hours_of_trajectory_are_those_of_an_outside_integrator_with_brahes_gravity():
    import brahe
    from scipy.integrate import solve_ivp

    model = brahe.GravityModel.from_model_type(brahe.GravityModelType.EGM2008_120)
    start = at(APRIL)
    state = np.array([7.08e6, 0, 0, 0, -1070, 7430])

    def change(seconds, now):
        q = frames.rotation_to_j2000("earth-fixed", np.array([start + seconds]))[:, 0]
        to_earth = Rotation.from_quat(q, scalar_first=True).as_matrix().T.copy()
        pull = brahe.accel_gravity_spherical_harmonics(now[:3].copy(), to_earth, model, 40, 40)
        return np.r_[now[3:], pull]

    seconds = np.arange(0, 14_401, 600.0)
    theirs = solve_ivp(change, (0, 14_400), state, "DOP853", seconds, rtol=1e-12, atol=1e-6).y[:3]
    grid = Grid(start, start + 14_400)
    guess = grid.coast(start, state)
    for _ in range(3):  # only the starting state is fitted
        ours = grid.linearise(guess, j2_only=False)
        design = grid.at(ours.responses[:6], start + seconds).reshape(6, -1).T
        misses = (theirs - grid.at(ours.position, start + seconds)).ravel()
        guess = ours.position + np.tensordot(
            np.linalg.lstsq(design, misses)[0], ours.responses[:6], 1
        )
    assert np.abs(grid.at(guess, start + seconds) - theirs).max() < 0.1


@pytest.mark.parametrize("name", fill_campaign.NAMES)
@pytest.mark.parametrize("minutes", fill_campaign.MINUTES[::2])
@pytest.mark.long
def test_a_fill_meets_its_target_and_bound_and_a_burn_is_refused(name, minutes):
    if (name, minutes) == ("JPSS-1", 240):
        need_the_real_flight()  # a simulated one lacks the gravity that so long a fill models
    rng = np.random.default_rng([1, minutes])
    case = fill_campaign.draw(name, minutes, rng)
    gap, records = case.filled()
    assert case.error_of(records) < gap.bound_metres
    if name in fill_campaign.TARGETS:
        assert (
            case.error_of(records)
            < fill_campaign.TARGETS[name][fill_campaign.MINUTES.index(minutes)]
        )
    refused, records = case.with_burn(rng, 0.2 if name != "Terra-like" else 0.4).filled()
    assert not len(records)
    assert "burn" in refused.refusal


@pytest.mark.long
@pytest.mark.parametrize("name", fill_campaign.NAMES)
def test_the_bound_holds_for_a_burn_that_is_too_small_to_be_refused(name):
    rng = np.random.default_rng(2)
    burns = (10, 0.04), (30, 0.02), (30, 0.045), (60, 0.03)
    cases = (fill_campaign.draw(name, minutes, rng).with_burn(rng, size) for minutes, size in burns)
    outcomes = [(case, *case.filled()) for case in cases]
    shares = [
        case.error_of(found) / gap.bound_metres for case, gap, found in outcomes if len(found)
    ]
    assert shares and max(shares) < 1


@pytest.mark.parametrize("cut", [slice(9000, 10_800), slice(6000, 9000), slice(5000, 16_000)])
@pytest.mark.long
def test_a_gap_anywhere_is_filled_flagged_and_still_counted_as_missing(tmp_path, whole, cut):
    out = made(tmp_path, np.delete(flight(), cut, axis=0), *FILL)
    records, truth = all_records(out, "J01EPHN0"), all_records(whole, "J01EPHN0")
    assert np.abs(records["time"] - truth["time"]).max() < 0.01
    is_filled = records["flags"] & Flag.FILLED != 0
    assert np.flatnonzero(is_filled).tolist() == list(range(cut.start, cut.stop))
    assert (records["flags"][cut] & Flag.REPAIRED).all()

    for folder in ("J01EPHN0", "J01EPHH0"):
        (fill,) = Timeline(out / folder).fills()
        assert (fill.start, fill.end) == tuple(records["time"][cut][[0, -1]])
        states = Timeline(out / folder).at(truth["time"][cut])
        assert states.usable.all()
        error = np.linalg.norm(states.position - truth["position"][cut], axis=1).max()
        assert error < fill.bound_metres < 400
    assert f"within a bound of {fill.bound_metres} m" in logs(out)

    missing = sum(met_percentages(path)[1] for path in paths(out, "J01EPHN0").values())
    assert missing == pytest.approx((cut.stop - cut.start) / 72, abs=1.5)
    assert len(all_records(out, "J01ATTN0")) == len(truth) - (cut.stop - cut.start)
    ours, theirs = Timeline(out).orbits(), Timeline(whole).orbits()
    assert (ours["number"] == theirs["number"]).all()
    assert np.abs(ours["descending"] - theirs["descending"])[1:-1].max() < 0.02
    assert "no faults" in dprep("verify", out).output or cut.stop - cut.start > 7200

    p = load().edos.model_copy(update={"update_tolerance_metres": 0})
    verdict = orbit.analyse(records, np.ones(len(records), bool), np.zeros(len(records), int), [p])
    assert not (verdict.faulty.any() or verdict.breaks or verdict.updates)
    steps = motion.residuals(records["time"], motion.states_of(records), motion.pole(at(APRIL)), 10)
    assert np.abs(steps[:3, cut.start - 1 : cut.stop]).max() < 0.3


def test_attitude_in_a_gps_outage_becomes_usable(tmp_path, whole):
    rows = flight()
    rows[6900:8100, 23:47] = 0
    out = made(tmp_path, rows, *FILL)
    times = all_records(whole, "J01ATTN0")["time"][6800:8200]
    states, truth = Timeline(out).at(times), Timeline(whole).at(times)
    assert states.usable.all()
    one, other = (Rotation.from_quat(s.quaternion, scalar_first=True) for s in (states, truth))
    assert np.degrees((one.inv() * other).magnitude().max()) * 3600 < 3
    assert [met_percentages(p)[1:] for p in paths(out, "J01EPHN0").values()][:2] == [
        (4, 0),
        (13, 0),
    ]


@pytest.mark.parametrize(
    ("cut", "seconds", "why"),
    [(slice(200, 3000), 14_400, "too little data before"), (slice(9000, 9700), 600, "longer than")],
)
def test_a_gap_that_stays_open_says_why(tmp_path, cut, seconds, why):
    rows = np.delete(flight(), cut, axis=0)
    out = made(tmp_path, rows, f"--set=edos.fill_seconds={seconds}")
    assert why in logs(out)
    assert len(all_records(out, "J01EPHN0")) == len(rows)
    assert not len(Timeline(out).fills())


def test_with_no_gap_the_setting_changes_nothing_and_real_data_displaces_a_fill(tmp_path, whole):
    made(tmp_path, np.delete(flight(), slice(7200, 14_400), axis=0), *FILL)
    out = made(tmp_path, flight(), *FILL, status=0)
    for esdt in ("J01EPHN0", "J01ATTN0"):
        for ours, theirs in zip(
            *(granules(one, esdt).values() for one in (out, whole)), strict=True
        ):
            assert ours.records.tobytes() == theirs.records.tobytes()


def test_a_burn_in_one_gap_does_not_keep_the_next_from_being_filled():
    (packets,), settings = fill_campaign.flights("JPSS-1")
    with_burn = fill_campaign.Case(packets, slice(4000, 7600), settings)
    with_burn = with_burn.with_burn(np.random.default_rng(1), 0.3)
    assert "burn" in with_burn.filled()[0].refusal

    remaining = np.delete(with_burn.packets, with_burn.cut)
    an_hour_later = fill_campaign.Case(remaining, slice(7600, 8200), settings)
    gap, records = an_hour_later.filled()
    assert not gap.refusal
    assert an_hour_later.error_of(records) < gap.bound_metres < 30


@pytest.mark.parametrize(("metres_a_second", "is_filled"), [(0.02, True), (0.2, False)])
def test_a_change_of_velocity_just_after_a_gap_is_borne_only_if_small(metres_a_second, is_filled):
    """It comes 200 s after the gap, so the side that it leaves is too short to fit by itself."""
    (packets,), settings = fill_campaign.flights("JPSS-1")
    changed = fill_campaign.Case(packets, slice(8400, 8401), settings)
    changed = changed.with_burn(np.random.default_rng(1), metres_a_second)
    case = fill_campaign.Case(changed.packets, slice(7600, 8200), settings)
    gap, records = case.filled()
    if is_filled:
        assert not gap.refusal
        assert case.error_of(records) < gap.bound_metres < 10
    else:
        assert gap.refusal and not len(records)
