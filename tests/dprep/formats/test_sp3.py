"""Precise orbits in SP3."""

import io

import numpy as np
import pytest

from dprep import Timeline, timescale
from dprep.intake import recognition, steps
from dprep.orbit import frames
from dprep.settings.load import load
from dprep.spacecraft import known
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, at, simulator, text_variants, write
from tests.harness.descriptions import without_packets
from tests.harness.products import all_records
from tests.harness.reference_data import shared

AHEAD_OF_UTC = {"UTC": 0, "GPS": 18, "TAI": 37, "GAL": 18, "BDT": 4}


def sp3(version="c", system="GPS", has_velocities=True):
    """Half an hour of the simulator's flight, as satellite L01."""
    times = at(APRIL, 600) + 30.0 * np.arange(61)
    position, velocity = frames.from_j2000("earth-fixed", times, *simulator.flight.states(times))

    def epoch(tai93):
        text = timescale.iso(tai93 + AHEAD_OF_UTC[system])
        parts = [int(text[at : at + 2]) for at in (5, 8, 11, 14, 17)]
        return "2021 {:2} {:2} {:2} {:2} {:11.8f}".format(*parts)

    lines = [
        f"#{version}{'V' if has_velocities else 'P'}{epoch(times[0])}      61 ORBIT ITRF  FIT TEST",
        "## 2152 432618.00000000    30.00000000 59313 0.0071527777778",
        "+    1   L01" + "  0" * 16,
        f"%c L  cc {system} ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
        "/* a comment",
    ]
    row = "{}L01{:14.6f}{:14.6f}{:14.6f} 999999.999999"
    for time, metres, metres_a_second in zip(times, position, velocity, strict=True):
        lines += [f"*  {epoch(time)}", row.format("P", *metres / 1e3)]
        lines += [row.format("V", *metres_a_second * 10)] * has_velocities
    return "\n".join([*lines, "EOF", ""])


def made(folder, data):
    option = without_packets(write(folder, {"orbit.sp3": data}), "Mine", "L01")
    process(folder / "orbit.sp3", folder / "out", option, status=216)
    return Timeline(folder / "out").ephemeris_records()


@pytest.mark.parametrize(
    ("version", "system", "has_velocities"),
    [("b", "GPS", True), ("c", "UTC", False), ("c", "TAI", True), ("d", "BDT", False)],
)
def test_each_version_and_time_system_gives_the_flight(tmp_path, version, system, has_velocities):
    records = made(tmp_path, sp3(version, system, has_velocities).encode())
    assert len(records) == 1801
    assert np.abs(records["position"] - simulator.flight.states(records["time"])[0]).max() < 0.05


def test_a_file_as_people_save_it_is_the_same_file(tmp_path):
    settings = load(
        None, [], known.chosen(without_packets(tmp_path, "Mine", "L01").partition("=")[2])
    )
    found = set()
    for data in (sp3().encode(), *text_variants(sp3()).values()):
        file = io.BytesIO(data)
        found.add(
            steps.read(file, recognition.identify(file, settings), settings).records.tobytes()
        )
    assert len(found) == 1


@pytest.mark.long
@pytest.mark.parametrize(
    ("file", "id", "axis", "inclination", "warning"),
    [("ssasp*", "L94", 7_200_000, 98.7, ""), ("grgja*", "L27", 7_714_000, 66, "are in m/s")],
)
def test_every_record_of_a_real_orbit_is_usable(tmp_path, file, id, axis, inclination, warning):
    option = without_packets(tmp_path, "Real", id, axis, inclination)
    said = process(shared(f"precise/{file}"), tmp_path / "out", option, status=None)
    assert said.exit_code != 200
    assert warning in said.output
    assert not (all_records(tmp_path / "out", "MYEPHN0")["flags"] & 0x11000).any()


def test_a_constellation_is_refused_by_the_satellites_that_it_holds(tmp_path):
    option = without_packets(tmp_path, "Mine", "L01")
    assert "G01" in process(shared("precise/esa*"), tmp_path / "out", option, status=200).stderr
