"""Frames and time objects, against two libraries that share no code with ours but ERFA."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from astropy import coordinates, units
from astropy.time import Time
from astropy.utils import iers
from skyfield import framelib
from skyfield.api import load as skyfield

from dprep import Timeline
from dprep.errors import DprepError
from dprep.records import ephemeris_records
from tests.harness import small_files
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, at, decoded, oem_text, write
from tests.harness.products import METRE

iers.conf.auto_download = False
CLOCK = "2021-04-09T02:00:10"


@pytest.fixture(scope="module")
def orbit():
    return small_files.states()


@pytest.fixture(scope="module")
def timeline(tmp_path_factory):
    out = tmp_path_factory.mktemp("times")
    given = write(tmp_path_factory.mktemp("oem"), {"orbit.oem": small_files.oem().encode()})
    process(given, out, status=216)
    return Timeline(out)


def in_frame(orbit, frame):
    when = Time(CLOCK) + (np.arange(21) - 10) * units.s
    if frame in ("TOD", "MOD"):
        t = skyfield.timescale(builtin=True).from_astropy(when)
        matrix = (
            framelib.true_equator_and_equinox_of_date.rotation_at(t)
            if frame == "TOD"
            else t.precession_matrix()
        )
        return (np.einsum("ijn,nj->ni", matrix, orbit[name]) for name in ("position", "velocity"))
    motion = coordinates.CartesianDifferential(orbit["velocity"].T * units.m / units.s)
    place = coordinates.CartesianRepresentation(orbit["position"].T * units.m, differentials=motion)
    kind = coordinates.TEME if frame == "TEME" else coordinates.ITRS
    turned = coordinates.GCRS(place, obstime=when).transform_to(kind(obstime=when))
    return turned.cartesian.xyz.to_value("m").T, turned.velocity.d_xyz.to_value("m/s").T


@pytest.mark.parametrize("frame", ["TOD", "MOD", "TEME", "ITRF2014", "ITRF-97"])
def test_an_oem_in_each_frame_comes_back_to_j2000(orbit, frame):
    text = oem_text(ephemeris_records(orbit["time"], *in_frame(orbit, frame)))
    records = decoded(text.replace("EME2000", frame).encode()).records
    # Their newer model of the Earth, and the frame bias, are worth up to this much.
    assert np.linalg.norm(records["position"] - orbit["position"], axis=1).max() < 2.5 * METRE
    assert np.linalg.norm(records["velocity"] - orbit["velocity"], axis=1).max() < 0.01


@pytest.mark.parametrize(
    "given",
    [
        lambda: f"{CLOCK} UTC",
        lambda: "2021-04-09T04:00:10+02:00",
        lambda: "2021-04-08 21:00:10-0500",
        lambda: Time(CLOCK).tt,
        lambda: Time([CLOCK]),
        lambda: skyfield.timescale(builtin=True).utc(2021, 4, 9, 2, 0, 10),
        lambda: pd.Timestamp(CLOCK, tz="UTC").tz_convert("Asia/Tokyo"),
        lambda: pd.DatetimeIndex([CLOCK], tz="UTC").tz_convert("America/New_York"),
        lambda: pd.Series(pd.to_datetime([CLOCK])),
        lambda: np.datetime64(CLOCK),
    ],
)
def test_each_kind_of_time_names_the_same_instant(timeline, given):
    assert timeline.at(given()).tai93[0] == pytest.approx(at(APRIL + 1, 10), abs=2e-6)


@pytest.mark.parametrize("given", [20210409, "20210409", date(2021, 4, 9)])
def test_a_date_is_its_midnight(timeline, given):
    assert timeline.at(given).tai93[0] == at(APRIL)


@pytest.mark.parametrize(
    "given, reason",
    [
        (np.float32(at(APRIL + 1, 10)), "float32"),
        (1617933610, "Unix"),
        (np.timedelta64(5, "s"), "a length of time"),
    ],
)
def test_a_time_that_would_be_misread_is_refused_with_the_reason(timeline, given, reason):
    with pytest.raises(DprepError, match=reason):
        timeline.at(given)


def test_a_masked_time_gives_an_unusable_point(timeline):
    times = np.ma.array([at(APRIL + 1, 10)] * 2, mask=[False, True])
    assert timeline.at(times).usable.tolist() == [True, False]
    assert timeline.at([pd.Timestamp(CLOCK), pd.NaT]).usable.tolist() == [True, False]
    assert not timeline.at(pd.NaT).usable[0]
