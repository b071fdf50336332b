"""Healthy flights that are nothing like Terra's: Fermi, the ISS and CYGNSS."""

import re

import numpy as np
import pytest

from dprep import Timeline, timescale
from dprep.records import ephemeris_records, magnitude
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import oem_text, write
from tests.harness.orbit_campaign import FLIGHTS, UNUSABLE, clean, made
from tests.harness.products import all_records, flagged
from tests.harness.reference_data import REPOSITORY, shared


def states(flight):
    return ephemeris_records(*(clean(flight)[name] for name in ("time", "position", "velocity")))


@pytest.mark.parametrize("flight", FLIGHTS[1:])
def test_fermis_own_navigation_is_all_usable(flight):
    for step in range(3):
        product = made(clean(flight), step=step)
        assert not (product.findings or product.replace)


@pytest.mark.parametrize("flight", FLIGHTS[1:])
def test_every_tenth_fermi_state_is_resampled_within_3_cm_a_second(tmp_path, flight):
    truth = states(flight)[10:]
    write(tmp_path / "in", {"oem": oem_text(truth[::10]).encode()})
    process(tmp_path / "in", tmp_path / "out", status=None)
    found = Timeline(tmp_path / "out", velocity="stored").at(truth["time"][:-10])
    assert found.usable.all() and magnitude(found.velocity - truth["velocity"][:-10]).max() < 0.03


def test_what_is_interpolated_from_a_fault_is_flagged_with_it(tmp_path):
    truth = states(FLIGHTS[0])
    given = truth[::10].copy()
    given["position"][900:950, 0] += 300
    process(write(tmp_path / "in", {"oem": oem_text(given).encode()}), tmp_path / "out", status=216)
    found = Timeline(tmp_path / "out").at(truth["time"][:-10])
    assert magnitude(found.position - truth["position"][:-10])[found.usable].max() < 5
    assert np.count_nonzero(~found.usable) < 520


@pytest.mark.parametrize("name, whole", [("iss-2025*", 2), ("ISS.OEM*", 179)])
def test_nasas_iss_files_have_no_break_and_no_gap(tmp_path, name, whole):
    if whole > 2:
        path = shared(f"other-flights/{name}")[0]
        rows = [line for line in path.read_text().splitlines() if line[:4] == "2023"]
        times = timescale.parse_many(np.array([row.split()[0] for row in rows]))
        km = np.array([row.split()[1:] for row in rows], float) * 1e3
        burn = np.flatnonzero(np.diff(times) < 3)[
            0
        ]  # two days about the reboost, where steps are short
        near = np.abs(times - times[burn]) < 110_000
        text = oem_text(ephemeris_records(times[near], km[near, :3], km[near, 3:]))
        source = write(tmp_path / "in", {"oem": text.encode()})
    else:
        source = shared(f"other-flights/{name}")
    said = process(
        source, tmp_path / "out", "--set=fdd_ephemeris.object_names=ISS,TERRA", status=None
    )
    records = all_records(tmp_path / "out")
    assert "break" not in said.output and not (records["flags"] & UNUSABLE).any()
    assert set(flagged(records).values()) == {0x403}


def test_cygnss_goes_through_with_the_description_in_the_manual(tmp_path):
    text = re.search(
        r"(?s)```text\n(name = \"CYGNSS.*?)```", (REPOSITORY / "docs/spacecraft.md").read_text()
    )
    option = f"--spacecraft={write(tmp_path, {'cygnss.toml': text[1].encode()}) / 'cygnss.toml'}"
    said = process(shared("other-flights/CYGNSS*"), tmp_path / "out", option, status=216).output
    records = Timeline(tmp_path / "out").ephemeris_records()
    assert len(records) == 39 and not flagged(records) and "attitude" in said
    assert timescale.iso(records["time"][0]).startswith("2022-03-2")

    dprep("simulate", tmp_path / "raw", option, "--segments=1")
    assert "2 passed" in process(tmp_path / "raw", tmp_path / "simulated", option).output
