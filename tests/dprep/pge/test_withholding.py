"""With default settings and no flag read, a pixel is right or absent, in every reader."""

import csv
import io
from itertools import pairwise

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep import Timeline
from dprep.formats.toolkit import reading
from dprep.orbit import motion
from dprep.records import ephemeris_records, magnitude
from dprep.rotations import ARCSECOND
from tests.harness import terra_navigation, toolkit_model
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import (
    APRIL,
    as_packed,
    at,
    edos,
    oem_text,
    simulator,
    write,
    write_packets,
)
from tests.harness.orbit_campaign import manoeuvre, orbit_axes
from tests.harness.products import all_records, logs, paths
from tests.harness.toolkit_model import LOOK, metres_between

READERS = ("N", "H", "Timeline")


def pixels(archive, reader, times):
    if reader != "Timeline":
        return toolkit_model.of_archive(archive, reader).pixels(times)
    found = Timeline(archive).locate(times, LOOK)
    return np.column_stack([found.latitude, found.longitude])


def true_pixels(packets, times):
    """From the nearest packet's own state, so that no slope between two positions comes in."""
    packets = as_packed(packets)
    time = packets["time"]
    near = np.searchsorted((time[1:] + time[:-1]) / 2, times)
    states = motion.states_of(packets[near])
    states = motion.shifted(states, times - time[near], motion.pole(time[0]))
    angles = np.column_stack([np.interp(times, time, packets["axes"][:, n]) for n in (2, 0, 1)])
    position, velocity = states[:3].T, states[3:].T
    turned = toolkit_model.orbital_frame(position, velocity) * Rotation.from_euler("ZXY", angles)
    return toolkit_model.pixel_of(times, position, velocity, turned)


def times_in(packets, count=40_000):
    return np.sort(np.random.default_rng(0).uniform(*packets["time"][[0, -1]], count))


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """Faults of each stream, and gaps within a granule, across a boundary and of a segment."""
    folder = tmp_path_factory.mktemp("troubled")
    truth = np.concatenate([simulator.ancillary(APRIL + step) for step in range(5)])
    packets = truth.copy()
    packets["position"][1000:1200] += 5e4
    packets["axes"][2500:2530, 0] += 400 * ARCSECOND
    packets["position"][6990:7100] = 0
    packets["flags"][9000:9100] = 1
    packets["position"][9020:9090] += 3000
    kept = np.ones(len(truth), bool)
    third, fourth = truth["time"].searchsorted([at(APRIL + 3), at(APRIL + 4)])
    for gap in (np.s_[4000:5800], np.s_[11000:11060], np.s_[14030:14100], np.s_[third:fourth]):
        kept[gap] = False
    process(write_packets(folder / "in", packets[kept]), folder / "out", status=216)
    is_bad = ~kept | (packets["flags"] != 0)
    is_bad |= ((packets["position"] != truth["position"]) | (packets["axes"] != truth["axes"])).any(
        1
    )
    return folder / "out", truth, is_bad


@pytest.mark.parametrize("reader", READERS)
def test_no_pixel_is_wrong_and_none_is_lost_beyond_three_seconds(troubled, reader):
    archive, truth, is_bad = troubled
    times = times_in(truth)
    found = pixels(archive, reader, times)
    answered = np.isfinite(found[:, 0])
    assert metres_between(found, true_pixels(truth, times))[answered].max() < 3
    bad_times = truth["time"][is_bad]
    is_near_trouble = bad_times.searchsorted(times - 3) < bad_times.searchsorted(times + 3)
    assert answered[~is_near_trouble].all()


def test_a_short_gap_is_bridged_in_steady_flight_and_not_in_a_slew(tmp_path):
    """The second slew, and its gap, lie across a boundary."""
    truth = np.concatenate([simulator.ancillary(APRIL + step) for step in range(2)])
    time = truth["time"]
    for start, arcsec in ((3000, 900), (7000, -900)):
        share = np.clip((time - time[start]) / 100, 0, 1)
        truth["axes"][:, 0] += arcsec * ARCSECOND * share * share * (3 - 2 * share)
        truth["rates"][:, 0] += arcsec * ARCSECOND * 6 * share * (1 - share) / 100
    kept = np.ones(len(truth), bool)
    kept[np.r_[1000:1040, 2990:3030, 7010:7050]] = False
    process(write_packets(tmp_path / "in", truth[kept]), out := tmp_path / "out")
    times = times_in(truth)
    at_record = time.searchsorted(times)
    is_in_a_slews_gap = np.isin(at_record, np.r_[2990:3031, 7010:7051])
    for reader in READERS:
        metres = metres_between(pixels(out, reader, times), true_pixels(truth, times))
        assert (np.isnan(metres) == is_in_a_slews_gap).all(), reader
        assert np.nanmax(metres) < 30
    assert dprep("export", out, "--format=aem").stdout.count("META_START") == 3
    assert logs(out).count("The turn is unsteady") == 3


def test_a_hole_in_fdd_attitude_fails_no_call_however_it_is_filled(tmp_path):
    """Each arrival changes how far back the posts of the last granule must reach."""
    raw, archive = write(tmp_path / "in", edos(range(5))), tmp_path / "out"
    times = np.array([at(APRIL + step, 3600.3) for step in range(5)])
    held = []
    for steps in ([4], [0], [2]):
        held += steps
        write(raw, *(simulator.fdd_attitude(APRIL + step) for step in steps))
        process(raw, archive, status=216 if len(held) > 1 else 0)
        toolkit = toolkit_model.of_archive(archive, "H", attitude="F")
        answered = np.isfinite(toolkit.pixels(times[min(held) :])[:, 0])
        assert (np.flatnonzero(answered) + min(held)).tolist() == sorted(held)
        files = toolkit.streams[1]
        assert all(earlier.end < later.start for earlier, later in pairwise(files))


def test_an_export_has_no_value_in_a_fault(troubled):
    archive, truth, _ = troubled
    span = "--from", truth["time"][990], "--to", truth["time"][1210]
    rows = list(csv.DictReader(io.StringIO(dprep("export", archive, *span).stdout)))
    assert [one["x"] == "" for one in rows] == [False] * 10 + [True] * 200 + [False] * 11


def test_no_block_of_an_oem_or_aem_spans_a_short_fault(troubled):
    archive, truth, _ = troubled
    span = "--from", truth["time"][2400], "--to", truth["time"][2600]
    assert dprep("export", archive, *span, "--format=aem").stdout.count("META_START") == 2


def test_a_plot_and_the_log_still_have_what_was_delivered(troubled):
    archive, truth, _ = troubled
    records = reading.read_as_delivered(paths(archive)[APRIL]).records
    assert np.allclose(records["position"][1000:1200] - truth["position"][1000:1200], 5e4)
    assert np.isnan(reading.read(paths(archive)[APRIL]).records["position"][1000:1200]).all()
    assert "200 records at" in logs(archive)


def test_posts_are_no_records(troubled):
    archive, *_ = troubled
    granule = reading.read(paths(archive)[APRIL])
    assert len(granule.posts) >= 2 and granule.header["nRecords"] == 7032 - 1800


def test_with_the_check_off_the_records_are_the_papers(tmp_path):
    packets = np.delete(simulator.ancillary(APRIL), np.s_[4000:5800])
    packets["position"][1000:1200] += 5e4
    off = "--set=edos.dynamics_check=false"
    process(write_packets(tmp_path / "in", packets), tmp_path / "out", off, status=216)
    rows = toolkit_model.read(paths(tmp_path / "out")[APRIL]).rows
    is_repaired = rows[:, 7].astype(int) & 0x400 != 0
    assert (rows[:, 1:4] == as_packed(packets)["position"])[~is_repaired].all()


def assert_steady(archive, packets, worst, rms, times):
    truth = true_pixels(packets, times)
    for reader in READERS:
        metres = metres_between(pixels(archive, reader, times), truth)
        assert np.isnan(metres).mean() < 1e-3, reader
        assert np.nanmax(metres) < worst and np.sqrt(np.nanmean(metres**2)) < rms, reader


def away_from_updates(packets, times):
    """Within the step of an update, the truth itself is anywhere between its two sides."""
    time = packets["time"]
    miss = motion.residuals(time, motion.states_of(packets), motion.pole(time[0]), 10)
    return times[magnitude(miss[:3].T)[time.searchsorted(times) - 1] < 20]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.long
def test_routine_updates_do_not_swing_the_pixel(tmp_path, seed):
    packets = terra_navigation.flight(seed)
    process(write_packets(tmp_path / "in", packets), tmp_path / "out")
    assert_steady(tmp_path / "out", packets, 25, 2, away_from_updates(packets, times_in(packets)))
    moves = magnitude(all_records(tmp_path / "out")["position"] - packets["position"])
    true = np.concatenate([simulator.ancillary(APRIL + step)["position"] for step in range(3)])
    assert moves.max() < magnitude(packets["position"] - true).max() / 2


def test_a_large_update_across_the_track_gives_the_toolkit_no_slope(tmp_path):
    packets = np.concatenate([simulator.ancillary(APRIL + step) for step in range(2)])
    manoeuvre(packets, 5000.5, metres=80 * orbit_axes(packets[[5000]])[2][0])
    process(write_packets(tmp_path / "in", packets), tmp_path / "out")
    assert np.isnan(pixels(tmp_path / "out", "H", packets["time"][[5000]] + 0.5)).all()
    assert_steady(tmp_path / "out", packets, 5, 1, away_from_updates(packets, times_in(packets)))


@pytest.mark.parametrize("metres", [60, 1])
@pytest.mark.long
def test_a_seam_with_a_replacement_does_not_swing_the_pixel(tmp_path, metres):
    parts = [simulator.ancillary(APRIL + step) for step in range(3)]
    raw = write_packets(tmp_path / "in", np.concatenate(parts))
    parts[1]["position"] += metres * (sum(orbit_axes(parts[1])) / np.sqrt(3)) * [0, 1, 1]
    states = ephemeris_records(*(parts[1][name] for name in ("time", "position", "velocity")))
    write(raw, {"fdd.oem": oem_text(states).encode()})
    assert "replaced" in process(raw, tmp_path / "out", "--set=fdd_ephemeris.5050=1.024").output
    packets = np.concatenate(parts)
    at_seams = np.concatenate([one["time"][-1] + np.linspace(0, 1, 9) for one in parts[:2]])
    assert_steady(tmp_path / "out", packets, 40, 6, np.r_[times_in(packets), at_seams])
