"""Six real EDOS files of JPSS-1, byte for byte. Where any would do, simulated ones stand in."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep import Timeline
from dprep.flags import Flag
from tests.harness import jpss_passes
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, edos, write
from tests.harness.products import METRE, all_records, flagged, granules, met_of, paths
from tests.harness.reference_data import flown, shared

JPSS = ("--spacecraft", "jpss-1")
CDS = [("day", ">u2"), ("ms", ">u4"), ("us", ">u2")]
PACKET = np.dtype(
    [("head", "V15"), ("time", CDS), ("state", ">f4", 6), ("attitude_time", CDS), ("q", ">f4", 4)]
)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jpss")
    process(jpss_passes.files(tmp_path_factory.mktemp("in")), folder, *JPSS)
    return folder


@pytest.fixture(scope="module")
def packets():
    """Read here by their published layout, with nothing of the product's."""
    return np.concatenate([np.fromfile(path, PACKET) for path in shared("edos-jpss1/*01.PDS")])


def tai93(code):
    days_to_1993, leap_seconds_since = 12784, 10
    days = code["day"].astype(int) - days_to_1993
    return days * 86400 + code["ms"] / 1e3 + code["us"] / 1e6 + leap_seconds_since


def test_every_packet_gives_an_unflagged_record_on_the_flown_orbit(out, packets, tmp_path):
    records, truth = all_records(out, "J01EPHN0"), np.concatenate(flown())
    assert len(records) == len(packets) == 21_600 and not flagged(records)
    assert np.abs(records["time"] - tai93(packets["time"])).max() < 1e-6
    options = "--spacecraft=jpss-1", "--set=edos.smooth_positions=false"
    process(shared("edos-jpss1/*.PDS"), tmp_path, *options)
    plain = all_records(tmp_path, "J01EPHN0")["position"]
    assert np.linalg.norm(plain - truth["position"], axis=1).max() < 0.3 * METRE
    assert np.linalg.norm(records["position"] - plain, axis=1).max() <= 0.7 * METRE
    assert np.linalg.norm(records["velocity"] - truth["velocity"], axis=1).max() < 1e-3
    assert not flagged(all_records(out, "J01ATTN0"))
    assert "no faults" in dprep("verify", out).output


def test_timeline_gives_back_the_packets_own_quaternions(out, packets):
    states = Timeline(out).at(tai93(packets["attitude_time"])[1:])
    ours = Rotation.from_quat(states.quaternion, scalar_first=True)
    assert states.usable.all()
    assert (ours.inv() * Rotation.from_quat(packets["q"][1:])).magnitude().max() < 1e-4


def test_the_stored_angles_agree_with_scipys_rotation(tmp_path, packets):
    """With no smoothing, they are against the frame of the stored velocities."""
    from scipy.interpolate import CubicSpline

    options = "--spacecraft=jpss-1", "--set=edos.smooth_positions=false"
    process(shared("edos-jpss1/*.PDS"), out := tmp_path, *options)
    truth, stored_angles = np.concatenate(flown()), all_records(out, "J01ATTN0")
    time = tai93(packets["attitude_time"])
    position, velocity = (
        CubicSpline(truth["time"], truth[n])(time) for n in ("position", "velocity")
    )
    z = -position / np.linalg.norm(position, axis=1, keepdims=True)
    y = np.cross(velocity, position)
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    frame = Rotation.from_matrix(np.stack([np.cross(y, z), y, z], axis=2))
    angles = (frame.inv() * Rotation.from_quat(packets["q"])).as_euler("ZXY")
    assert np.abs(stored_angles["time"] - time).max() < 1e-6
    assert np.abs(stored_angles["euler"] - angles).max() < 2e-6


def test_its_flown_attitude_passes_its_own_limits_as_an_aem(out, tmp_path):
    dprep("export", out, "--out", tmp_path / "a.aem")
    dprep("export", out, "--out", tmp_path / "a.oem")
    assert "OBJECT_ID = 2017-073A" in (tmp_path / "a.aem").read_text()
    process([tmp_path / "a.aem", tmp_path / "a.oem"], tmp_path / "again", *JPSS, status=None)
    middle = granules(tmp_path / "again", "J01ATTNF")[APRIL + 1].records
    assert len(middle) == 7200 and not (middle["flags"] & np.uint32(Flag.OUT_OF_BOUNDS)).any()
    assert granules(tmp_path / "again", "J01EPHN0")[APRIL + 1].source == "GSFC FDD"


def test_readers_need_no_option_and_refuse_a_mix_by_name(out, tmp_path):
    path = paths(out, "J01EPHH0")[APRIL]
    assert "JPSS1" in dprep("inspect", path).output
    assert met_of(path)["COLLECTIONDESCRIPTIONCLASS"]["SHORTNAME"]["VALUE"] == "J01EPHH0"
    dprep("plot", path, "--out", tmp_path / "a.png")
    assert "position" in dprep("query", out, "--at", "2021-04-09T03:00:00Z").output
    process(write(tmp_path / "in", edos([5])), tmp_path / "terra")
    said = dprep(
        "query", out, tmp_path / "terra", "--at", "2021-04-09T03:00:00Z", status=200
    ).stderr
    assert "JPSS-1" in said and "Terra" in said
    assert "--spacecraft terra" in process(tmp_path / "in", out, status=200).stderr


def test_each_spacecraft_refuses_the_others_files_with_the_option_to_use(tmp_path):
    for path in jpss_passes.files(tmp_path / "in")[-2:]:
        said = process(path, tmp_path / "a", "--spacecraft=terra", status=200).output
        assert "--spacecraft jpss-1" in said
    said = process(write(tmp_path / "terra", edos([0])), tmp_path / "b", *JPSS, status=200).output
    assert "--spacecraft terra" in said and not list(tmp_path.glob("*/*/*/*/*.met"))
