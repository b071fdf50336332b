"""The inputs of `data/failing/`, each with the result that its README gives.

`test_misreadable_files.py` makes their like, and so needs no reference data.
"""

import gzip

import numpy as np

from dprep import Timeline
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, text_variants, write
from tests.harness.products import all_records, granules
from tests.harness.reference_data import shared

ANGLES, RATES = (1e-5, 2e-5, -3e-5), (0, -0.00106025, 0)
AT_TEN = (-5674126.960, 1126800.232, 4079166.335), (4433.0385, 455.0288, 6038.6157)


def run(out, *names, status=216, options=()):
    files = [shared(f"failing/{name}")[0] for name in names]
    return process(files, out, *options, orbit=113341, status=status).output


def state(out, clock):
    return Timeline(out).at(f"2021-04-09T{clock}Z")


def test_attitude_and_rates_are_true(tmp_path):
    derived = "rates-in-radians", "zero-rates"
    for name in ("euler-derivatives", "one-record-blocks", "lvlh", *derived):
        said = run(tmp_path / name, "orbit.oem", f"{name}.aem")
        found = state(tmp_path / name, "02:00:04.048")
        assert np.allclose(found.euler[0], ANGLES, atol=1e-7), name
        assert np.allclose(found.rates[0], RATES, atol=4e-7), name
        assert found.attitude_flags[0] == 0x403 * (name in derived), name
        assert ("derived" in said) == (name in derived), name


def test_a_guess_is_refused_by_line(tmp_path):
    for name, words in (
        ("extra-columns.aem", ["line 20"]),
        ("no-quaternion-type.aem", ["QUATERNION_TYPE", "line "]),
        ("two-records-on-a-line.oem", ["line 26"]),
    ):
        said = run(tmp_path / name, name, status=200)
        assert all(word in said for word in words), name
        assert not list((tmp_path / name).glob("AM1*")), name


def test_an_ordinary_oem_gives_the_same_21_records(tmp_path):
    for name, metres, speed in (
        ("stop-time-covariance", 1e-3, 1e-4),
        ("microseconds-apart", 1e-3, 1e-4),
        ("true-of-date", 0.01, 1e-4),
        ("itrf", 2, 0.01),
    ):
        run(tmp_path / name, f"{name}.oem")
        records = all_records(tmp_path / name)
        assert len(records) == 21, name
        assert np.linalg.norm(records["position"][10] - AT_TEN[0]) < metres, name
        assert np.abs(records["velocity"][10] - AT_TEN[1]).max() < speed, name


def test_a_coarse_oem_is_resampled_unless_its_step_is_the_setting(tmp_path):
    run(tmp_path / "fine", "step-120s.oem")
    records, found = all_records(tmp_path / "fine"), state(tmp_path / "fine", "02:21:00")
    assert (
        len(records) == 2401
        and set(records["flags"][1:120].tolist()) == {0x403}
        and not records["flags"][120]
    )
    assert (
        found.usable[0]
        and np.abs(found.position[0] - (2670626.45, 693235.28, 6521571.16)).max() < 0.05
    )
    said = run(tmp_path / "kept", "step-120s.oem", options=["--set=fdd_ephemeris.5050=120"])
    assert len(all_records(tmp_path / "kept")) == 21 and "can be queried" in said


def test_no_interpolation_crosses_a_burn_between_blocks(tmp_path):
    run(tmp_path, "burn-between-blocks.oem")
    for clock, truth in (
        ("02:09:40", (-2295098.27, 1171568.49, 6592744.44)),
        ("02:10:20", (-2010724.65, 1158431.01, 6687326.34)),
    ):
        assert np.abs(state(tmp_path, clock).position[0] - truth).max() < 0.05


def test_an_omm_gives_the_orbit_number(tmp_path):
    orbit, omm = shared("failing/orbit.oem")[0], shared("failing/terra.omm")[0]
    for name, data in (
        text_variants(omm.read_text()) | {"gz": gzip.compress(omm.read_bytes())}
    ).items():
        process(
            orbit,
            tmp_path / name,
            "--tle",
            write(tmp_path, {"omm": data}) / "omm",
            orbit=None,
            status=216,
        )
        assert granules(tmp_path / name)[APRIL + 1].orbits["number"][0] == 113341
