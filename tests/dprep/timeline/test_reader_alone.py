"""The reader on its own: pickled, with few libraries, and locating whole images."""

import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymap3d
import pytest

from dprep import DprepError, Flag, Timeline
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, at, edos, write

FIELDS = ("latitude", "longitude", "range", "zenith", "azimuth", "usable")
LINES = at(APRIL) + np.linspace(10, 7000, 7)
LOOKS = np.column_stack([np.full(5, 0.1), np.linspace(-1.4, 1.4, 5), np.ones(5)])


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reader")
    process(write(folder / "in", edos([0])), folder / "out")
    return folder / "out"


def test_a_pickle_holds_the_path_and_works_in_another_process(out, monkeypatch):
    monkeypatch.chdir(out.parent)
    timeline = Timeline("out", velocity="stored")
    timeline.attitude_mask = Flag.INTERPOLATED
    states = timeline.at(LINES)
    data = pickle.dumps(timeline)
    assert len(data) < 1000
    monkeypatch.chdir("/")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        theirs = pool.submit(pickle.loads(data).at, LINES).result()
    assert (theirs.velocity == states.velocity).all()
    assert not theirs.usable.any()


def test_reading_needs_none_of_the_stations_libraries(out):
    code = (
        "import sys\n"
        "for name in 'fcntl pwd pyhdf celery redis watchdog matplotlib'.split():\n"
        "    sys.modules[name] = None\n"
        "import dprep\n"
        "for folder in sys.argv[1:]:\n"
        f"    print(dprep.Timeline(folder).locate({LINES[0]}, [0, 0, 1]).usable)\n"
    )
    ran = subprocess.run([sys.executable, "-c", code, out], capture_output=True, text=True)
    assert ran.stdout.split() == ["[", "True]"], ran.stderr


def test_locate_broadcasts_and_agrees_with_one_pixel_at_a_time(out):
    timeline = Timeline(out)
    image = timeline.locate(LINES[:, None], LOOKS)
    assert image.usable.shape == (7, 5)
    assert image.usable.all()
    for line, pixel in np.ndindex(7, 5):
        one = timeline.locate(LINES[line], LOOKS[pixel])
        for name in FIELDS:
            assert getattr(image, name)[line, pixel] == pytest.approx(getattr(one, name)[0], 1e-9)
    assert timeline.locate(LINES[0], LOOKS).range == pytest.approx(image.range[0])
    flat = timeline.locate(np.repeat(LINES[:, None], 5, axis=1), np.tile(LOOKS, (7, 1)))
    assert flat.range == pytest.approx(image.range.ravel())
    assert timeline.locate(LINES[:0], [0, 0, 1]).range.shape == (0,)
    with pytest.raises(DprepError, match="broadcast"):
        timeline.locate(LINES, LOOKS)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 0.0, "masked", "up"])
@pytest.mark.parametrize("height", [None, 500])
def test_a_bad_look_gives_nan_and_harms_no_other(out, bad, height):
    timeline = Timeline(out)
    looks = np.ma.array(LOOKS, copy=True)
    looks[2] = {"masked": np.ma.masked, "up": [0, 0, -1]}.get(bad, bad)
    found = timeline.locate(LINES[:5], looks, height)
    good = timeline.locate(LINES[:5], LOOKS, height)
    assert found.usable.tolist() == [True, True, False, True, True]
    for name in FIELDS[:5]:
        assert np.isnan(getattr(found, name)[2])
        assert np.isnan(getattr(timeline.locate(LINES[2], looks[2], height), name)[0])
        assert np.delete(getattr(found, name), 2) == pytest.approx(
            np.delete(getattr(good, name), 2)
        )


def test_heights_are_where_pymap3d_puts_them(out):
    """From each point, the spacecraft is at the range and angles given, on one line of sight."""
    timeline = Timeline(out)
    heights = np.array([0, -400, 3000, 12_000, 90_000.0])[:, None, None]
    found = timeline.locate(LINES[:, None], LOOKS, height=heights)
    assert found.usable.shape == (5, 7, 5)
    spacecraft = timeline.at(LINES).earth_fixed().position.T[:, None, :, None]
    when_light_left = found.longitude - 7.292115e-5 * found.range / 299792458
    azimuth, elevation, reach = pymap3d.ecef2aer(
        *spacecraft, found.latitude, when_light_left, heights, deg=False
    )
    assert np.abs(reach - found.range).max() < 2e-3
    assert np.abs(np.pi / 2 - elevation - found.zenith).max() < 1e-8
    assert np.abs(np.exp(1j * azimuth) - np.exp(1j * found.azimuth)).max() < 1e-7
    points = np.array(pymap3d.geodetic2ecef(found.latitude, when_light_left, heights, deg=False))
    ways = (points - spacecraft) / reach
    assert np.abs(ways - ways[:, :1]).max() < 1e-8
    assert found.range[0] == pytest.approx(timeline.locate(LINES[:, None], LOOKS).range, abs=1e-3)
