"""CCSDS files that are easy to misread. SciPy works out what each AEM is to say."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep import Timeline, timescale
from tests.harness import small_files
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, at, simulator, write
from tests.harness.products import all_records

ANGLES = np.array([2e-5, -1e-5, 3e-5])  # yaw, roll and pitch
TIME = at(APRIL + 1, 2) + 0.512 * np.arange(21)
IN_ORBITAL_FRAME = Rotation.from_euler("ZXY", np.tile(ANGLES, (len(TIME), 1)))
QUATERNION = "ATTITUDE_TYPE = QUATERNION"
WITH_RATES = "ATTITUDE_TYPE = QUATERNION/ANGVEL\nANGVEL_FRAME = SC_BODY_1"
EULER = "ATTITUDE_TYPE = EULER_ANGLE/DERIVATIVE\nEULER_ROT_SEQ = ZYX"


def body(seconds=0.0):
    position, velocity = simulator.flight.states(TIME + seconds)
    down = -position / np.linalg.norm(position, axis=1, keepdims=True)
    right = np.cross(velocity, position)
    right /= np.linalg.norm(right, axis=1, keepdims=True)
    frame = Rotation.from_matrix(np.stack([np.cross(right, down), right, down], axis=2))
    return frame * IN_ORBITAL_FRAME


def rates():
    return (body(-0.5).inv() * body(0.5)).as_rotvec()


def aem(kind, *columns, frame="EME2000", records_a_block=99, version="2.0"):
    stamps = [timescale.iso(time, 3).removesuffix("Z") for time in TIME]
    rows = (" ".join(f"{value:.12f}" for value in row) for row in np.hstack(columns))
    lines = [f"{stamp} {row}" for stamp, row in zip(stamps, rows, strict=True)]
    text = f"CCSDS_AEM_VERS = {version}\nCREATION_DATE = 2021-04-10T00:00:00\nORIGINATOR = TEST\n"
    for first in range(0, len(lines), records_a_block):
        own = slice(first, first + records_a_block)
        text += (
            "META_START\nOBJECT_NAME = TERRA\nOBJECT_ID = 1999-068A\nTIME_SYSTEM = UTC\n"
            f"REF_FRAME_A = {frame}\nREF_FRAME_B = SC_BODY_1\n{kind}\n"
            f"START_TIME = {stamps[own][0]}\nSTOP_TIME = {stamps[own][-1]}\nMETA_STOP\n"
        )
        text += "\n".join(["DATA_START", *lines[own], "DATA_STOP\n"])
    return text


def euler_derivatives():
    angles = [body(seconds).as_euler("ZYX", degrees=True) for seconds in (-0.05, 0, 0.05)]
    return aem(EULER, angles[1], (angles[2] - angles[0]) / 0.1)


def run(folder, status, **texts):
    files = {name: text.encode() for name, text in texts.items()}
    return process(write(folder / "in", files), folder / "out", status=status).output


@pytest.mark.parametrize(
    ("text", "is_derived"),
    [
        pytest.param(euler_derivatives, False, id="Euler derivatives"),
        pytest.param(lambda: aem(WITH_RATES, body().as_quat(), rates()), True, id="rad/s"),
        pytest.param(lambda: aem(WITH_RATES, body().as_quat(), 0 * rates()), True, id="zero rates"),
        pytest.param(
            lambda: aem(QUATERNION, body().as_quat(), records_a_block=1), False, id="tiny blocks"
        ),
        pytest.param(
            lambda: aem(QUATERNION, IN_ORBITAL_FRAME.as_quat(), frame="LVLH"), False, id="LVLH"
        ),
    ],
)
def test_attitude_and_rates_are_true(tmp_path, text, is_derived):
    said = run(tmp_path, 216, orbit=small_files.oem(), attitude=text())
    found = Timeline(tmp_path / "out").at(TIME[4])
    assert np.allclose(found.euler[0], ANGLES, atol=1e-7)
    assert np.allclose(found.rates[0], rates()[4], atol=4e-7)
    assert ("derived" in said) == is_derived


def test_columns_that_the_header_does_not_name_are_refused_by_line(tmp_path):
    assert "line 15" in run(tmp_path, 200, attitude=aem(QUATERNION, body().as_quat(), rates()))


def test_the_place_of_the_scalar_is_not_guessed(tmp_path):
    text = aem(f"{QUATERNION}\nATTITUDE_DIR = A2B", body().as_quat(), version="1.0")
    assert "QUATERNION_TYPE" in run(tmp_path, 200, attitude=text)


def test_two_states_on_a_line_are_refused_by_line(tmp_path):
    *lines, last = small_files.oem().strip().splitlines()
    assert f"line {len(lines)}" in run(tmp_path, 200, orbit="\n".join(lines) + f" {last}\n")


def test_a_state_microseconds_after_another_is_dropped(tmp_path):
    text = small_files.oem().strip()
    stamp, values = text.splitlines()[-1].split(" ", 1)
    run(tmp_path, 216, orbit=f"{text}\n{stamp[:19]}.000004 {values}\n")
    assert all_records(tmp_path / "out")["time"].tolist() == small_files.states()["time"].tolist()
