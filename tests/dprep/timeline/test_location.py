"""Pixels and points below, against the Toolkit's answers and JPSS-1's flown attitude."""

import csv
import io
import json

import numpy as np
import pytest

from dprep import DprepError, Timeline
from dprep.orbit import motion
from dprep.records import magnitude
from tests.harness import pixel_errors
from tests.harness.command_line import ONE_SECOND, UNSMOOTHED, dprep, process
from tests.harness.deliveries import APRIL, at, write_packets
from tests.harness.orbit_campaign import FLIGHTS, clean, manoeuvre
from tests.harness.products import all_records, logs
from tests.harness.reference_data import flight_files, shared

RADIUS = 6.378e6


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    process(
        flight_files(tmp_path_factory.mktemp("in")),
        out := tmp_path_factory.mktemp("flight"),
        *ONE_SECOND,
        UNSMOOTHED,
    )
    return out


@pytest.fixture(scope="module")
def toolkit():
    return np.genfromtxt(shared("toolkit/geolocation.csv")[0], delimiter=",", names=True)


def columns(table, names):
    return np.column_stack([table[name] for name in names.split()])


def apart(latitude, longitude, degrees):
    north, east = (np.radians(degrees) - np.column_stack([latitude, longitude])).T
    return RADIUS * np.hypot(north, ((east + np.pi) % (2 * np.pi) - np.pi) * np.cos(latitude))


def test_the_earth_fixed_state_and_the_point_below(archive, toolkit):
    states = Timeline(archive).at(toolkit["tai93"])
    position, velocity = states.earth_fixed()
    assert magnitude(position - columns(toolkit, "x y z")).max() < 0.2
    assert magnitude(velocity - columns(toolkit, "vx vy vz")).max() < 0.002
    latitude, longitude, height = states.subpoint()
    assert apart(latitude, longitude, columns(toolkit, "sub_lat sub_lon")).max() < 0.2
    assert np.abs(height - toolkit["sub_alt"]).max() < 0.01


def test_pixels(archive, toolkit):
    found = Timeline(archive).locate(toolkit["tai93"], 3 * columns(toolkit, "look_x look_y look_z"))
    hit = toolkit["hit"] == 1
    assert (found.usable == hit).all() and not hit.all() and np.isnan(found.latitude[~hit]).all()
    assert apart(found.latitude, found.longitude, columns(toolkit, "lat lon"))[hit].max() < 0.2
    assert np.abs(found.range - toolkit["range"])[hit].max() < 0.2
    aslant = hit & (toolkit["zenith"] != 0)
    for name in ("zenith", "azimuth"):
        assert np.abs(np.degrees(getattr(found, name)) - toolkit[name])[aslant].max() < 0.003


def test_no_answer_is_nan_and_a_wrong_look_is_an_error(archive):
    timeline, times = Timeline(archive), [at(APRIL, 99), at(APRIL - 9), np.nan]
    assert timeline.locate(times, [0, 0, 1]).usable.tolist() == [True, False, False]
    assert np.isnan(timeline.at(times).subpoint()).tolist() == [[False, True, True]] * 3
    assert not timeline.locate(times[:1] * 3, [[0, 0, -1], [0, 0, 0], [np.nan] * 3]).usable.any()
    assert np.isnan(Timeline(archive, attitude="none").locate(times, [0, 0, 1]).range).all()
    assert len(timeline.locate([], [0, 0, 1])) == len(timeline.at([]).subpoint().height) == 0
    for look in ([1], [[0, 0, 1]] * 2, "down"):
        with pytest.raises(DprepError, match="look must be"):
            timeline.locate(times, look)


def test_ground_on_the_command_line(archive, toolkit):
    time = toolkit["tai93"][0]
    row, none = json.loads(
        dprep("query", archive, "--at", time, "--at=2020-01-01", "--ground", "--json").stdout
    )
    (line,) = csv.DictReader(
        io.StringIO(
            dprep(
                "export", archive, "--from", time, "--to", time + 1, "--step=9", "--ground"
            ).stdout
        )
    )
    for one in (row, line):
        assert float(one["latitude"]) == pytest.approx(toolkit["sub_lat"][0], abs=2e-6)
        assert float(one["longitude"]) == pytest.approx(toolkit["sub_lon"][0], abs=2e-6)
    assert (
        none["height"] is None
        and "18.69028" in dprep("query", archive, "--at", time, "--ground").stdout
    )


def test_smoothing_puts_jpss1s_pixels_within_metres_and_leaves_no_seam(tmp_path):
    process(shared("edos-jpss1/*.PDS"), tmp_path, "--spacecraft=jpss-1")
    metres = pixel_errors.metres_out(tmp_path, "derivative")
    assert np.sqrt(np.mean(metres**2)) < 1.5 and metres.max() < 8
    flown, published = pixel_errors.packets(), all_records(tmp_path, "J01EPHN0")
    assert magnitude(published["position"] - flown["position"]).max() <= 0.7
    assert (published["velocity"] == flown["velocity"]).all() and not published["flags"].any()
    time = published["time"]
    steps = motion.residuals(time, motion.states_of(published), motion.pole(time[0]), 10)[:3]
    assert magnitude(np.diff(steps).T)[[7198, 7199, 14398, 14399]].max() < 0.03


@pytest.mark.parametrize("metres", [90, 6])
def test_the_answer_is_sound_between_the_two_records_of_an_update(tmp_path, archive, metres):
    records = manoeuvre(clean().copy(), 9000.5, metres=(0, metres, 0))
    process(write_packets(tmp_path / "in", records), tmp_path / "out", *ONE_SECOND, UNSMOOTHED)
    times = records["time"][9000] + np.linspace(0.01, 0.99, 9)
    ours, before = (
        Timeline(tmp_path / "out").at(times),
        Timeline(archive, velocity="stored").at(times),
    )
    assert ours.usable.all() and magnitude(ours.velocity - before.velocity).max() < 0.01
    assert np.abs(ours.quaternion - before.quaternion).max() < metres / 7e6
    assert "navigation update of" in logs(tmp_path / "out")


@pytest.mark.parametrize("flight", FLIGHTS[:2])
def test_every_size_of_query_gives_the_exact_answer_on_noisy_data(tmp_path, flight):
    process(
        write_packets(tmp_path / "in", clean(flight)[10:]),
        tmp_path / "out",
        *ONE_SECOND,
        status=None,
    )
    timeline, stored = Timeline(tmp_path / "out"), clean(flight)["time"]
    times = np.r_[stored, np.random.default_rng(0).uniform(stored[0], stored[-1], 200_000)]
    dense, exact = timeline.at(times), timeline.at(times[::40])
    for found, which in ((dense, np.s_[::40]), (timeline.at(times[::40][:4000]), np.s_[:])):
        for name, limit in (
            ("position", 1e-5),
            ("velocity", 1e-6),
            ("quaternion", 1e-9),
            ("ephemeris_flags", 1),
        ):
            ours, theirs = getattr(found, name)[which][:4000], getattr(exact, name)[:4000]
            assert np.abs(ours * 1.0 - theirs).max() < limit, name
