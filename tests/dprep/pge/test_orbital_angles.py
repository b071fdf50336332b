"""The inertial attitude that a reader gets is the one that was flown, whatever the ephemeris."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep import Timeline
from dprep.formats.ccsds import oem
from dprep.records import ephemeris_records
from tests.harness.command_line import process
from tests.harness.deliveries import write
from tests.harness.jpss_passes import JPSS, flight
from tests.harness.products import all_records

STATE = slice(23, 47)  # of a packet's bytes
QUATERNION = slice(55, 71)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    process(write(folder / "in", {"pass": flight().tobytes()}), folder / "out", *JPSS)
    return folder / "out"


def replacement(clean, step, late_seconds=0.0):
    """An OEM of the middle segment. Late by 0.05 s it is 370 m behind, and its frame 11″."""
    own = Timeline(clean).ephemeris_records()[7200 - step : 14_400 + 2 * step : step]
    records = ephemeris_records(own["time"] + late_seconds, own["position"], own["velocity"])
    return {"fdd.oem": "".join(oem.encode([records], ("JPSS-1", "2017-073A"))).encode()}


def arcseconds_from_the_packets(out, clean):
    times = all_records(clean, "J01ATTN0")["time"][2:-2]
    sent = Rotation.from_quat(flight()[2:-2, QUATERNION].copy().view(">f4").astype(float))
    states = Timeline(out).at(times)
    got = Rotation.from_quat(states.quaternion[states.usable], scalar_first=True)
    return states.usable, np.degrees((got.inv() * sent[states.usable]).magnitude()) * 3600


@pytest.mark.parametrize(("step", "late_seconds"), [(1, 0.0), (1, 0.05), (60, 0.0), (60, 0.01)])
@pytest.mark.long
def test_attitude_is_remade_for_the_ephemeris_that_replaces(tmp_path, clean, step, late_seconds):
    files = {"pass": flight().tobytes(), **replacement(clean, step, late_seconds)}
    said = process(write(tmp_path / "in", files), tmp_path / "out", *JPSS, status=None).output
    assert ("a break of" if late_seconds > 0.02 else "replaced") in said
    usable, error = arcseconds_from_the_packets(tmp_path / "out", clean)
    assert np.count_nonzero(~usable) <= 6  # beside the two breaks
    assert np.sqrt(np.mean(error**2)) < 1
    assert error.max() < 3


@pytest.mark.parametrize("outage", ["zeros", "frozen", "drifting"])
@pytest.mark.long
def test_quaternions_in_a_gps_outage_are_usable_once_an_oem_covers_them(tmp_path, clean, outage):
    rows = flight()
    states = rows[9000:9600, STATE].view(">f4")
    if outage == "drifting":
        states[:, 0] += 3000 + 20 * np.arange(600)
    else:
        states[:] = 0 if outage == "zeros" else states[0]
    raw = write(tmp_path / "in", {"pass": rows.tobytes()})
    process(raw, tmp_path / "alone", *JPSS, status=216)
    usable, error = arcseconds_from_the_packets(tmp_path / "alone", clean)
    assert not usable[9010:9590].any()
    assert error.max() < 3

    process(write(raw, replacement(clean, 1)), tmp_path / "out", *JPSS, status=None)
    usable, error = arcseconds_from_the_packets(tmp_path / "out", clean)
    assert usable.all()
    assert error.max() < 3
