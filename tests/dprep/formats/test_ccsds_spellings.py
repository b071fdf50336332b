"""Names and times as the CCSDS registries and the CMR have them."""

import json

import numpy as np
import pytest

from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, decoded, simulator


@pytest.mark.parametrize(
    ("known", "registered"),
    [
        ("TOD", "TOD_EARTH"),
        ("MOD", "MOD_EARTH"),
        ("TEME", "TEMEOFDATE"),
        ("ICRF", "ICRF3"),
        ("GCRF", "GCRF2"),
    ],
)
def test_a_registered_spelling_of_an_oems_frame(known, registered):
    (text,) = simulator.fdd_ephemeris(APRIL, "oem").values()
    one, other = (decoded(text.replace(b"EME2000", name.encode())) for name in (known, registered))
    assert one.records.tobytes() == other.records.tobytes()


@pytest.mark.parametrize("name", ["LVLH_ROTATING", "LVLH_INERTIAL"])
def test_a_registered_spelling_of_the_orbital_frame(name):
    (text,) = simulator.fdd_attitude(APRIL, form="aem").values()
    one, other = (decoded(text.replace(b"EME2000", n.encode())).records for n in ("LVLH", name))
    assert (one["quaternion"] == other["quaternion"]).all()
    assert (one["frame"] == other["frame"]).all()
    assert np.isnan(other["rates"]).all() == (name == "LVLH_INERTIAL")


def test_umm_g_has_no_60th_second_and_spells_the_version_as_the_site_does(tmp_path):
    dprep("simulate", tmp_path / "raw", "--start=2016-12-31T22:00:00Z", "--segments=1")
    process(tmp_path / "raw", tmp_path / "out")
    assert any("23:59:60" in path.read_text() for path in tmp_path.glob("out/*/*/*/*.met"))
    options = "--umm-g", "--set=handoff.cmr_version=6.1", "--out", tmp_path / "cmr"
    dprep("export", tmp_path / "out", *options)
    for path in (tmp_path / "cmr").iterdir():
        assert ":60" not in path.read_text()
        assert json.loads(path.read_text())["CollectionReference"]["Version"] == "6.1"
