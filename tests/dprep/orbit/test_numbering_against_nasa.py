"""Orbit numbers and nodes, against NASA's own crossings and across gaps."""

import csv
import math

import erfa
import numpy as np
import pytest
from sgp4.api import Satrec

from dprep import segments, timescale
from dprep.formats.fdd import tle
from dprep.formats.level0 import ancillary
from dprep.orbit import phase
from dprep.orbit.motion import GM
from dprep.simulator.deliveries import Fault
from tests.harness import small_files
from tests.harness.command_line import ONE_SECOND, process
from tests.harness.deliveries import APRIL, TERRA, at, simulator, write, write_packets
from tests.harness.products import DEGREE, granules, logs
from tests.harness.reference_data import flight_files, flown, shared


def crossings():
    with shared("terra-crossings.csv")[0].open() as file:
        return list(csv.DictReader(file))


def propagated(row, times):
    """Packets from SGP4, turned from its TEME frame to J2000."""
    days, seconds = timescale.days_and_seconds(times)
    satellite = Satrec.twoline2rv(row["tle_line1"], row["tle_line2"])
    _, position, velocity = satellite.sgp4_array(days + 2448988.5, seconds / 86400)
    tt = 2448988.5, (times.mean() + 59.184) / 86400
    to_j2000 = erfa.pnm80(*tt).T @ erfa.rz(-erfa.eqeq94(*tt), np.eye(3))
    records = np.zeros(len(times), ancillary.record_type(TERRA.packet))
    records["time"] = times
    records["position"], records["velocity"] = (1e3 * v @ to_j2000.T for v in (position, velocity))
    return records


@pytest.mark.parametrize("index", range(20))
def test_against_nasa_crossings_with_the_number_from_the_tle(tmp_path, index):
    row = crossings()[index]
    crossing = timescale.parse(row["crossing_utc"])
    segment = segments.containing(crossing)
    write_packets(tmp_path / "in", propagated(row, np.arange(*segments.span(segment), 1.024)))
    (tmp_path / "tle").write_text(f"TERRA\n{row['tle_line1']}\n{row['tle_line2']}\n")

    result = process(tmp_path / "in", tmp_path / "out", "--tle", tmp_path / "tle", orbit=None)

    granule = granules(tmp_path / "out")[segment]
    orbit = granule.orbits[np.abs(granule.orbits["descending"] - crossing).argmin()]
    assert abs(orbit["descending"] - crossing) < 0.5
    error = math.remainder(orbit["longitude"] - float(row["crossing_lon_deg"]) * DEGREE, math.tau)
    assert abs(error) < 0.006 * DEGREE
    assert orbit["number"] == int(row["orbit_number"])
    assert "From the TLE: orbit" in result.output and not granule.records["flags"].any()


def test_the_operators_number_wins_over_the_tle_and_a_distant_tle_is_refused(tmp_path):
    (tmp_path / "tle").write_text(small_files.TLE)
    write(tmp_path / "in", simulator.edos(later := APRIL + 12 * 200))
    options = tmp_path / "in", tmp_path / "out", "--tle", tmp_path / "tle"
    assert "too far" in process(*options, orbit=None, status=200).stderr
    process(*options, orbit=5)
    assert granules(tmp_path / "out")[later].orbits["number"][0] == 5
    (tmp_path / "tle").write_text(small_files.TLE.replace("98.16", "97.16"))
    assert "checksum" in process(*options, status=200).stderr


def test_the_revolution_number_wraps_at_100000(tmp_path):
    (tmp_path / "tle").write_text(small_files.TLE)
    (wrapped,) = tle.read(tmp_path / "tle", TERRA)
    assert wrapped.revolution == 113347


def test_neighbours_agree_exactly_and_elements_give_back_the_state(tmp_path):
    process(flight_files(tmp_path / "flight"), tmp_path, *ONE_SECOND)
    first, second, third = granules(tmp_path).values()
    assert first.orbits["number"][0] == 17000
    assert first.orbits[-1] == second.orbits[0] and second.orbits[-1] == third.orbits[0]
    a, e, inclination, node, perigee, mean = second.header["keplerElements"]
    eccentric = mean
    for _ in range(9):
        eccentric = mean + e * np.sin(eccentric)
    plane = [a * (np.cos(eccentric) - e), a * np.sqrt(1 - e * e) * np.sin(eccentric), 0]
    turn = erfa.rz(perigee, erfa.rx(inclination, erfa.rz(node, np.eye(3))))
    assert second.header["keplerEpochTai"] == second.records["time"][0]
    assert np.linalg.norm(turn.T @ plane - second.records["position"][0]) < 5
    assert second.header["orbitalPeriod"] == pytest.approx(
        2 * np.pi * np.sqrt(a**3 / GM), rel=0.005
    )


def test_the_phase_of_raw_data_survives_spikes(tmp_path):
    process(flight_files(tmp_path / "flight"), tmp_path, *ONE_SECOND)
    granule, records = granules(tmp_path)[APRIL + 1], flown()[1]
    node = granule.orbits["ascending"][1]
    near = np.searchsorted(records["time"], node)
    records["position"][near - 10 : near + 10, 2] += 2e5
    records["position"][::50] = 0
    found = phase.estimate(records)
    assert min(abs(time - node) for time in found.ascending) < 0.1
    assert found.period == pytest.approx(granule.header["orbitalPeriod"], abs=1)


@pytest.mark.parametrize("missing, counted", [(1, True), (84, True), (85, False)])
@pytest.mark.parametrize("anchored", [0, 1])
def test_orbits_are_counted_either_way_over_up_to_seven_days(tmp_path, missing, counted, anchored):
    both = APRIL, APRIL + missing + 1
    write(tmp_path / "in", *map(simulator.edos, both))
    time = at(both[anchored], 100)
    anchor = f"{simulator.flight.orbit_number(time)}@{timescale.iso(time)}"
    process(tmp_path / "in", tmp_path / "out", orbit=anchor, status=216 if counted else 200)
    made = granules(tmp_path / "out")
    assert list(made) == (list(both) if counted else [both[anchored]])
    for granule in made.values():
        for orbit in granule.orbits:
            assert orbit["number"] == simulator.flight.orbit_number(orbit["descending"])


@pytest.mark.parametrize("offset, number", [(-1, 17001), (1, 17000)])
def test_an_anchor_a_second_from_a_node_names_the_right_orbit(tmp_path, offset, number):
    write(tmp_path / "in", simulator.edos(APRIL))
    process(tmp_path / "in", tmp_path / "a")
    node = granules(tmp_path / "a")[APRIL].orbits["ascending"][1]
    process(tmp_path / "in", tmp_path / "b", orbit=f"17000@{timescale.iso(node + offset, 3)}")
    assert granules(tmp_path / "b")[APRIL].orbits["number"][1] == number


def test_an_anchor_inside_a_segment_wins_with_a_warning(tmp_path):
    write(tmp_path / "in", *(simulator.edos(APRIL + step) for step in range(3)))
    second = "--initial-orbit", "500@2021-04-09T02:00:00Z"
    assert (
        "Warning: 500@2021-04-09T02" in process(tmp_path / "in", tmp_path / "out", *second).output
    )
    starts = [int(g.header["orbitNumberStart"]) for g in granules(tmp_path / "out").values()]
    assert starts[:2] == [17000, 500] and starts[2] in (501, 502)


@pytest.mark.parametrize("which", [[1], [0, 1, 2]])
@pytest.mark.parametrize("kind", ["gap", "safe-mode"])
@pytest.mark.long
def test_a_granule_with_no_node_is_published_with_projected_orbits(tmp_path, which, kind):
    write(tmp_path / "whole", *(simulator.edos(APRIL + step) for step in range(3)))
    anchor = "17000@2021-04-09T00:00:00Z"
    process(tmp_path / "whole", tmp_path / "truth", orbit=anchor)
    truth = granules(tmp_path / "truth")[APRIL + 1].orbits
    faults = [Fault(kind, at(APRIL + 1, 200), 6835)]
    write(tmp_path / "in", *(simulator.edos(APRIL + step, faults) for step in which))
    process(tmp_path / "in", tmp_path / "out", orbit=anchor, status=216)
    orbits = granules(tmp_path / "out")[APRIL + 1].orbits
    assert orbits["number"].tolist() == truth["number"][: len(orbits)].tolist()
    seconds = 1 if len(which) > 1 else 5  # alone, it has only its own 200 s of states to go by
    turn = seconds * DEGREE / 240
    for name, tolerance in (("ascending", seconds), ("descending", seconds), ("longitude", turn)):
        assert np.abs(orbits[name] - truth[name][: len(orbits)]).max() < tolerance
    assert "DPREP_E_NO_NODE_CROSSINGS" in logs(tmp_path / "out")


def test_a_segment_of_zeros_is_projected_from_its_neighbour(tmp_path):
    zeros = simulator.ancillary(APRIL + 2)
    zeros["position"] = zeros["velocity"] = 0
    write(tmp_path / "in", simulator.edos(APRIL), simulator.data_set(zeros, APRIL + 2))
    process(
        tmp_path / "in",
        tmp_path / "out",
        orbit=simulator.flight.orbit_number(at(APRIL)),
        status=216,
    )
    for orbit in granules(tmp_path / "out")[APRIL + 2].orbits:
        assert orbit["number"] == simulator.flight.orbit_number(orbit["descending"])
