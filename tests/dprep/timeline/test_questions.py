"""A scientist's next questions: tables, the Sun, passes over a site, and the way to a point."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import GCRS, ITRS, AltAz, CartesianRepresentation, EarthLocation, get_sun
from astropy.time import Time
from astropy.utils import iers

from dprep import DprepError, Timeline, timescale
from dprep.simulator.deliveries import Fault
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, at, edos, write

iers.conf.auto_download = False
ARCSECOND = np.pi / 648000
SVALBARD = np.radians([78.23, 15.41])


@pytest.fixture(scope="module")
def timeline(tmp_path_factory):
    top = tmp_path_factory.mktemp("questions")
    raw = write(top / "in", edos(range(3), [Fault("gap", at(APRIL, 3000), 200)]))
    process(raw, top / "out", status=216)
    return Timeline(top / "out")


def astropy_time(tai93):
    return Time(timescale.iso_many(np.ravel(tai93)).tolist(), scale="utc")


def angle(one, other):
    return np.linalg.norm(np.cross(one, other), axis=-1)


def test_a_dataframe_has_a_row_for_each_time_and_nan_in_a_gap(timeline):
    table = timeline.at(at(APRIL) + np.arange(361) * 10.0 + 5).to_dataframe()
    assert len(table) == 361
    assert str(table.index[1]) == "2021-04-09 00:00:15+00:00"
    assert table["x"].isna().equals(~table["usable"])
    assert table["latitude"].isna().sum() == 21
    assert table["latitude"].abs().max() == pytest.approx(np.radians(81.8), abs=0.01)


def test_stored_records_go_into_pandas(timeline):
    records = timeline.attitude_records(at(APRIL), at(APRIL, 100))
    assert records.to_dataframe()["roll"].tolist() == records["euler"][:, 1].tolist()
    assert timeline.orbits().to_dataframe()["number"].iloc[0] == 17000


def test_states_are_sliced_and_masked_like_an_array(timeline):
    states = timeline.at(at(APRIL, 2900) + np.arange(0, 400.0, 10))
    assert states[states.usable].usable.all()
    assert states[5:8].position.tolist() == states.position[5:8].tolist()
    assert states[-1].tai93.tolist() == [states.tai93[-1]]


def test_the_sun_and_the_eclipse_agree_with_astropy(timeline):
    states = timeline.at(at(APRIL + 1) + np.arange(0, 6000.0, 100))
    way = get_sun(astropy_time(states.tai93)).cartesian.xyz.to_value("m").T - states.position
    way /= np.linalg.norm(way, axis=1, keepdims=True)
    sun = states.sun()
    assert angle(sun.direction, way).max() < 0.2 * ARCSECOND

    normal = np.cross(states.position, states.velocity)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    assert np.sin(sun.beta) == pytest.approx((normal * way).sum(axis=1), abs=1e-6)
    is_behind = (states.position * way).sum(axis=1) < 0
    off_axis = angle(states.position, way)
    assert sun.eclipsed[is_behind & (off_axis < 6.35e6)].all()
    assert not sun.eclipsed[~is_behind | (off_axis > 6.38e6)].any()
    assert 10 < sun.eclipsed.sum() < 30


def test_solar_angles_of_pixels_agree_with_astropy(timeline):
    times = at(APRIL + 1) + np.arange(0, 6000.0, 600)[:, None]
    seen = timeline.locate(times, [[0, 0.5, 1], [0, -0.9, 1]])
    place = EarthLocation.from_geodetic(seen.longitude * units.rad, seen.latitude * units.rad)
    when = astropy_time(times)[:, None]
    theirs = get_sun(when).transform_to(AltAz(obstime=when, location=place))
    assert np.abs(seen.solar_zenith - theirs.zen.rad).max() < ARCSECOND
    assert np.abs(np.sin(seen.solar_azimuth - theirs.az.rad)).max() < 5 * ARCSECOND


def test_overpasses_are_the_least_ranges_of_a_search_by_seconds(timeline):
    times = np.arange(at(APRIL, 2), at(APRIL + 3, -2))
    site = EarthLocation.from_geodetic(*SVALBARD[::-1] * units.rad).itrs.cartesian.xyz.value
    ranges = np.linalg.norm(timeline.at(times).earth_fixed().position - site, axis=1)
    is_least = (ranges[1:-1] < ranges[:-2]) & (ranges[1:-1] < ranges[2:]) & (ranges[1:-1] < 3e6)
    passes = timeline.overpasses(*SVALBARD)
    assert len(passes) >= 3
    assert passes["time"] == pytest.approx(times[1:-1][is_least], abs=0.6)
    assert passes["range"] == pytest.approx(ranges[1:-1][is_least], abs=10)

    when = astropy_time(passes["time"])
    inertial = CartesianRepresentation(timeline.at(passes["time"]).position.T * units.m)
    way = GCRS(inertial, obstime=when).transform_to(ITRS(obstime=when)).cartesian.xyz.value.T - site
    up = [
        *np.cos(SVALBARD[0]) * np.array([np.cos(SVALBARD[1]), np.sin(SVALBARD[1])]),
        np.sin(SVALBARD[0]),
    ]
    assert np.sin(passes["elevation"]) == pytest.approx(way @ up / passes["range"], abs=1e-5)


def test_overpasses_take_a_span_and_a_least_elevation(timeline):
    every = timeline.overpasses(*SVALBARD)
    assert len(timeline.overpasses(*SVALBARD, every["time"][0] + 1)) == len(every) - 1
    lowest = every["elevation"].min() + 1e-3
    assert len(timeline.overpasses(*SVALBARD, min_elevation=lowest)) == len(every) - 1
    with pytest.raises(DprepError, match="radians"):
        timeline.overpasses(78.23, 15.41)


@pytest.mark.parametrize("height", [0.0, 8000.0])
def test_look_at_is_the_inverse_of_locate(timeline, height):
    times = at(APRIL + 1) + np.arange(0, 6000.0, 60)[:, None]
    across = np.radians(np.linspace(-60, 60, 41))
    looks = np.column_stack([0 * across, np.sin(across), np.cos(across)])
    seen = timeline.locate(times, looks, height)
    back = timeline.look_at(times, seen.latitude, seen.longitude, height)
    assert np.abs(back - looks).max() < 1e-8


def test_there_is_no_look_at_the_far_side_or_in_a_gap(timeline):
    below = timeline.at(at(APRIL, 2990)).subpoint()
    assert np.isnan(timeline.look_at(at(APRIL, 3100), *below[:2])).all()
    assert np.isnan(timeline.look_at(at(APRIL, 100), *below[:2])).all()


@pytest.mark.parametrize("count", [2, 30, 3000, 60_000])
def test_quaternions_keep_one_sign_in_any_size_and_order_of_call(timeline, count):
    times = np.random.default_rng(0).uniform(at(APRIL), at(APRIL + 3), count)
    for _ in range(3):  # the later calls are answered from tables
        states = timeline.at(times)[times.argsort()]
        q = states.quaternion[states.usable]
        assert ((q[1:] * q[:-1]).sum(axis=1) > 0).all()


@pytest.mark.parametrize("seconds", [40, 700])
@pytest.mark.parametrize("middle", [at(APRIL, 3000), at(APRIL + 1), at(APRIL + 2)])
@pytest.mark.parametrize("order", ["sorted", "shuffled", "lines"])
def test_many_times_to_a_record_get_the_exact_answer_with_one_sign(
    timeline, seconds, middle, order
):
    """About the edge of a gap and about two seams, with some that are no time at all."""
    times = middle + np.random.default_rng(0).uniform(-seconds / 2, seconds / 2, 80_000)
    if order != "shuffled":
        times.reshape(1 if order == "sorted" else 4, -1).sort()
    times[-2:] = 1e30, np.nan
    many, few = timeline.at(times), timeline.at(times[::-16])
    assert many.usable.any() and many.position[0].flags.c_contiguous
    ours = many[::-16]
    assert (ours.attitude_flags == few.attitude_flags).all()
    np.testing.assert_allclose(ours.position, few.position, rtol=0, atol=1e-5)
    np.testing.assert_allclose(abs(ours.quaternion), abs(few.quaternion), rtol=0, atol=2e-9)
    in_order = many[times.argsort()]
    q = in_order.quaternion[in_order.usable]
    assert ((q[1:] * q[:-1]).sum(axis=1) > 0).all()


def test_one_sign_is_kept_when_the_ends_of_a_call_lie_close_together(timeline):
    times = at(APRIL) + np.r_[500, np.arange(4000, 21_000, 100.0), 501]
    for _ in range(3):
        q = timeline.at(times).quaternion[times.argsort()]
        assert ((q[1:] * q[:-1]).sum(axis=1) > 0).all()


def test_a_large_image_equals_its_pixels_one_by_one(timeline):
    times = at(APRIL, 2995) + np.arange(60)[:, None] * 0.15 + np.arange(1354) * 3e-4
    across = np.radians(np.linspace(-70, 70, 1354))
    looks = np.column_stack([0 * across, np.sin(across), np.cos(across)])
    image = timeline.locate(times, looks)
    assert 0 < image.usable.mean() < 1
    for line in (0, 25, 59):
        alone = timeline.locate(times[line], looks)
        assert (image.usable[line] == alone.usable).all()
        for name in ("latitude", "longitude", "zenith", "azimuth", "solar_zenith"):
            np.testing.assert_allclose(getattr(image, name)[line], getattr(alone, name), atol=1e-8)


@pytest.mark.parametrize("seconds", [0, 3, 59, 61, 5000])
@pytest.mark.parametrize("height", [None, 4000.0])
def test_every_way_of_locating_agrees(timeline, seconds, height):
    """Across a knot of the Earth's orientation, and on both sides of the date line."""
    day = at(APRIL) + np.arange(0, 21_000, 10.0)
    below = timeline.at(day).subpoint().longitude
    over_date_line = day[np.nanargmax(np.abs(np.diff(below)))]
    looks = np.random.default_rng(0).normal([0, 0, 1], 0.4, (3000, 3))
    for middle in (at(APRIL + 1, 1800), over_date_line):
        times = middle + np.linspace(-seconds / 2, seconds / 2, len(looks))
        many = timeline.locate(times, looks, height)
        few = timeline.locate(times[::30], looks[::30], height)
        shared = timeline.locate(times[::30, None], looks[:60:30], height)
        assert np.nanmax(np.abs(many.longitude)) <= np.pi
        for name in ("latitude", "longitude", "zenith", "azimuth"):
            ours = getattr(few, name)
            limit = 1.5e-10 if name == "latitude" else 1e-8
            np.testing.assert_allclose(getattr(many, name)[::30], ours, rtol=0, atol=limit)
            np.testing.assert_allclose(getattr(shared, name)[[0, 1], [0, 1]], ours[:2], atol=limit)
    assert np.nanmin(many.longitude) < -3 and np.nanmax(many.longitude) > 3


def test_a_damaged_granule_fails_a_large_call_and_leaves_no_thread_waiting(timeline, tmp_path):
    for file in (one for n in range(3) for one in timeline.holdings.files.current(APRIL + n)):
        is_damaged = "EPH" in file.name and ".0000." in file.name
        (tmp_path / file.name).write_bytes(file.read_bytes()[: 9000 if is_damaged else None])
    with pytest.raises(DprepError, match="not a whole Toolkit granule"):
        Timeline(tmp_path).at(np.linspace(at(APRIL), at(APRIL + 3), 100_000))


def test_the_repr_gives_spacecraft_span_and_coverage(timeline):
    assert "Terra" in repr(timeline)
    assert "2021-04-09T00:00:00Z to 2021-04-09T06:00:00Z" in repr(timeline)
    assert "ephemeris in 3 (100%)" in repr(timeline)
