"""A spacecraft is a description: a third one, which no code knows, from packets to products."""

import re
import struct

import numpy as np
import pytest

from dprep import Timeline
from dprep.spacecraft import known
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, at, simulator, text_variants, write
from tests.harness.products import DEGREE, METRE, all_records, flagged
from tests.harness.reference_data import REPOSITORY
from workers.station import Station

DESCRIPTION = """
name = "Petrel"
toolkit_id = "PETREL"
object_names = ["PETREL", "2019-001B"]
catalogue_number = 99001
ccsds_id = 77

[orbit]
launch = "2019-01-05T00:00:00Z"
orbits_a_day = 14.57
semi_major_axis_metres = 7078000
inclination_degrees = 98.2

[esdt]
level0 = "PETANC"
fdd_ephemeris_input = "PETEPHF"
fdd_attitude_input = "PETATTF"
ephemeris = { native = "PETEPHN", hdf = "PETEPHH" }
edos_attitude = { native = "PETATTN", hdf = "PETATTH" }
fdd_attitude = { native = "PETFDDN", hdf = "PETFDDH" }

[packet]
apid = 300
bytes = 80
byte_order = "little"
interval_seconds = 2.0
time = { offset = 6, code = "seconds", epoch = "1980-01-06", scale = "gps" }

[packet.ephemeris]
frame = "j2000"
position = { offset = 14, type = "f8", unit = "km" }
velocity = { offset = 38, type = "i4", scale = 0.01, unit = "mm/s" }

[packet.attitude]
form = "angles"
frame = "orbital"
angles = { offset = 50, type = "f4", unit = "deg" }
"""
GPS_AT_1993 = 409_881_608  # 4,744 days, and the eight leap seconds in them


def packets_of(time, position, velocity, degrees):
    return b"".join(
        struct.pack(">HHH", 0x0800 | 300, 0xC000 | number % 16384, 73)
        + struct.pack(
            "<d3d3i3f18x", t + GPS_AT_1993, *r / 1e3, *np.rint(v * 1e5).astype(int), *degrees
        )
        for number, (t, r, v) in enumerate(zip(time, position, velocity, strict=True))
    )


@pytest.fixture
def described(tmp_path):
    return write(tmp_path, {"petrel.toml": DESCRIPTION.encode()}) / "petrel.toml"


def test_a_third_spacecraft_runs_from_packets_to_products(tmp_path, described):
    time = at(APRIL) + np.arange(0.5, 7200, 2.0)
    position, velocity = simulator.flight.states(time)
    kept = np.r_[:900, 905:3600]
    data = packets_of(time[kept], position[kept], velocity[kept], (0.01, 0.01, 0.01))
    process(write(tmp_path / "in", {"a": data}), tmp_path / "out", "--spacecraft", described)

    records = all_records(tmp_path / "out", "PETEPHN")
    assert flagged(records) == {899: 0x83, 905: 0x103} | dict.fromkeys(range(900, 905), 0x403)
    assert np.abs(records["time"] - time).max() < 1e-6
    assert np.abs(records["position"] - position).max() < 0.5 * METRE
    assert np.abs(records["velocity"][kept] - velocity[kept]).max() < 1e-5
    states = Timeline(tmp_path / "out").at(time[10] + 1)
    assert states.usable.all() and np.allclose(states.euler, 0.01 * DEGREE)
    assert "2 products and 1 raw inputs: no faults" in dprep("verify", tmp_path / "out").output


@pytest.mark.parametrize("craft", ["jpss-1", "own"])
def test_simulated_deliveries_of_every_kind_pass(tmp_path, described, craft):
    option = "--spacecraft", described if craft == "own" else craft
    kinds = "--kind=edos", "--kind=fdd-attitude", "--kind=fdd-ephemeris", "--construction-records"
    dprep("simulate", tmp_path / "in", "--segments=1", *kinds, *option)
    assert "1 replaced, 2 passed" in process(tmp_path / "in", tmp_path / "out", *option).output


@pytest.mark.parametrize(
    "old, new, named",
    [
        ("apid = 300", "apdi = 300", "packet.apdi"),
        ('unit = "km"', 'unit = "miles"', "packet.ephemeris.position.unit"),
        ("offset = 50", "offset = 78", "packet.attitude.angles.offset"),
        ("offset = 38", "offset = 30", "packet.ephemeris.velocity.offset"),
        ('frame = "j2000"', 'frame = "galactic"', "packet.ephemeris.frame"),
        ('level0 = "PETANC"', 'level0 = "../x"', "esdt.level0"),
        ("[orbit]", "[defaults.edos]\nradius_mim = 1\n[orbit]", "edos.radius_mim"),
    ],
)
def test_a_mistake_in_a_description_names_its_key(tmp_path, old, new, named):
    write(tmp_path, {"d.toml": DESCRIPTION.replace(old, new).encode()})
    assert (
        named
        in dprep("simulate", tmp_path / "in", "--spacecraft", tmp_path / "d.toml", status=2).stderr
    )


def test_a_printed_description_reads_back_however_it_is_saved(tmp_path):
    for name in known.NAMES:
        for data in text_variants(dprep("config", name).stdout).values():
            assert known.read(write(tmp_path, {"d": data}) / "d") == known.built_in(name)


def test_no_code_knows_one_spacecraft_from_another():
    for path in (*REPOSITORY.glob("dprep/**/*.py"), *REPOSITORY.glob("workers/**/*.py")):
        assert not re.search(r"\"(AM1|J01|EOSAM1|JPSS)", path.read_text()), path


def test_a_stations_folder_remembers_its_spacecraft_and_refuses_another(tmp_path, described):
    Station.open(tmp_path / "root", create=True, spacecraft=str(described))
    described.unlink()
    assert Station.open(tmp_path / "root").settings.craft.name == "Petrel"
    said = dprep("status", tmp_path / "root", "--spacecraft", "terra", status=2).stderr
    assert "Petrel" in said and "Terra" in said
