"""The JPSS family, and a small mission that has only files."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep import Timeline
from dprep.formats.ccsds import aem
from dprep.orbit import frames
from dprep.records import RAW_ATTITUDE, ephemeris_records
from dprep.settings.load import load
from dprep.simulator import flight
from dprep.simulator.deliveries import Simulator
from dprep.spacecraft import known
from tests.harness import toolkit_model
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, NAMES, at, edos, oem_text, simulator, write
from tests.harness.descriptions import without_packets

LATER = APRIL + 12 * 730  # when all have been launched


def attitude_of(flying, times):
    quaternions = flight.attitude(times, *flying.flight.states(times))[2]
    return Rotation.from_quat(quaternions, scalar_first=True)


def simulator_of(name):
    return Simulator(load(None, [], known.chosen(name)))


@pytest.mark.parametrize(
    ("name", "other"), [("snpp", "NPP"), ("jpss-1", "noaa-20"), ("jpss-2", "NOAA-21")]
)
def test_each_is_known_by_its_files_and_gives_true_pixels(tmp_path, name, other):
    craft = known.chosen(other)
    assert craft == known.built_in(name)
    flying = simulator_of(name)
    process(write(tmp_path / "in", flying.edos(LATER)), tmp_path / "out")

    times = np.random.default_rng(0).uniform(at(LATER, 5), at(LATER, 7190), 2000)
    body = attitude_of(flying, times)
    truth = toolkit_model.pixel_of(times, *flying.flight.states(times), body)
    toolkit = toolkit_model.of_archive(tmp_path / "out", "H", prefix=craft.esdt.level0[:3])
    assert (
        toolkit_model.metres_between(toolkit.pixels(np.sort(times)), truth[times.argsort()]).max()
        < 3
    )


def test_a_mix_is_refused_and_names_each(tmp_path):
    mixed = write(tmp_path / "in", edos([0]), simulator_of("snpp").edos(APRIL))
    said = process(mixed, tmp_path / "out", status=200).stderr
    assert "Terra" in said
    assert known.built_in("snpp").name in said


def test_ignore_request_silences_the_request_for_a_hole(tmp_path):
    with_hole = write(tmp_path / "in", edos([0, 2]))
    assert (
        "Ask FDD"
        not in process(with_hole, tmp_path / "out", "--set=edos.ignore_request=true").output
    )


@pytest.mark.parametrize("frame", ["EME2000", "ITRF2014"])
def test_attitude_of_a_mounted_tracker_in_either_frame_is_the_bodys(tmp_path, frame):
    times = at(APRIL) + np.arange(900.0)
    body = attitude_of(simulator, times)
    tracker = body * Rotation.from_euler("X", 30, degrees=True)
    if frame != "EME2000":
        to_j2000 = frames.rotation_to_j2000("earth-fixed", times).T
        tracker = Rotation.from_quat(to_j2000, scalar_first=True).inv() * tracker
    records = np.zeros(len(times), RAW_ATTITUDE)
    records["time"] = times
    records["quaternion"] = tracker.as_quat(scalar_first=True)
    files = {
        "a.aem": "".join(aem.encode([records], NAMES, with_rates=False)).replace("EME2000", frame),
        "a.oem": oem_text(ephemeris_records(times, *simulator.flight.states(times))),
    }
    write(tmp_path / "in", {name: text.encode() for name, text in files.items()})
    more = "[mounting]\nroll_degrees = 30\n[defaults.fdd_attitude]\ninterval_seconds = 1.0\n"
    option = without_packets(tmp_path, *NAMES[:2], more=more)
    process(tmp_path / "in", tmp_path / "out", option, status=216)
    states = Timeline(tmp_path / "out").at(times[5:-5])
    assert states.usable.all()
    read = Rotation.from_quat(states.quaternion, scalar_first=True)
    assert (read.inv() * body[5:-5]).magnitude().max() < 1e-6
