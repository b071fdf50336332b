"""`Timeline`, `dprep query` and `dprep export`, beyond the Toolkit's own answers."""

import csv
import io
import json
import shutil
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dprep import DprepError, Flag, Timeline, rotations, timescale
from dprep.formats.toolkit import native, reading
from dprep.formats.toolkit.granule import Granule
from dprep.records import attitude_records, magnitude
from dprep.simulator import flight
from dprep.simulator.deliveries import Fault
from tests.harness import small_files
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, at, edos, simulator, write
from tests.harness.products import all_records, granules, paths

FAULTS = [
    Fault("gap", at(APRIL + 1, -20), 40),
    Fault("gap", at(APRIL + 2, 3000), 200),
    Fault("safe-mode", at(APRIL + 3, 500), 100),
    Fault("spike", at(APRIL + 3, 2000), 1),
]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("timeline")
    attitude = (simulator.fdd_attitude(APRIL + step) for step in (0, 1))
    process(write(folder / "in", edos(range(5), FAULTS), *attitude), folder / "out", status=216)
    return folder / "out"


def test_it_follows_the_true_flight_across_seams_and_repairs(archive):
    times = np.random.default_rng(0).uniform(at(APRIL, 2), at(APRIL + 2, -2), 20_000)
    times[:3] = at(APRIL + 1) + np.array([-10, 0, 0.001])
    states = Timeline(archive).at(times)
    position, velocity = simulator.flight.states(times)
    axes, _, quaternion = flight.attitude(times, position, velocity)
    assert states.usable.all() and magnitude(states.position - position).max() < 0.5
    assert np.abs(states.euler - axes[:, [2, 0, 1]]).max() < 1e-9
    assert np.abs((states.quaternion * quaternion).sum(axis=1)).min() > 1 - 1e-9
    assert states.ephemeris_flags[:3].tolist() == [0x4403] * 3


def test_every_way_of_giving_a_time(archive):
    timeline, text = Timeline(str(archive)), "2021-04-09T01:02:03.5"
    forms = [text, timescale.parse(text), datetime.fromisoformat(text), np.datetime64(text)]
    answers = [timeline.at(form).position.tolist() for form in (*forms, *([one] for one in forms))]
    assert all(answer == answers[0] for answer in answers) and len(timeline.at([])) == 0
    wild = timeline.at([np.nan, 1e300, at(APRIL, 9), -np.inf, at(APRIL - 900)])
    assert wild.usable.tolist() == [False, False, True, False, False]
    assert wild.position[0].tolist() == [1e50] * 3 and wild.attitude_flags[1] == 0x1001


def test_at_a_records_own_time_it_gives_that_record(archive):
    stored = all_records(archive)
    states = Timeline(archive, attitude="none").at(timescale.iso_many(stored["time"]))
    assert np.array_equal(states.position, stored["position"])
    assert np.array_equal(states.ephemeris_flags, stored["flags"])
    assert (states.euler == 1e50).all() and states.usable[:7000].all()


def test_which_attitude_is_used(archive):
    times = [at(APRIL, 1000.3), at(APRIL + 4, 1000.3)]
    fdd, on_board, only = (
        Timeline(archive, attitude=a).at(times) for a in ("fdd", "edos", "fdd-only")
    )
    assert fdd.euler[0].tolist() == only.euler[0].tolist() != on_board.euler[0].tolist()
    assert fdd.euler[1].tolist() == on_board.euler[1].tolist() and not only.usable[1]


def test_ephemeris_alone_and_the_newer_of_two_versions(archive, tmp_path):
    old = paths(archive)[APRIL]
    granule = reading.read(old)
    granule.records["position"] += 1000
    write(tmp_path, {old.name[:-13] + "2099001000000": native.encode(granule)})
    for given_paths in ([old, tmp_path], [tmp_path, archive / "AM1EPHH0"]):
        states = Timeline(given_paths).at(granule.records["time"][5])
        assert (
            states.usable[0]
            and states.position[0].tolist() == granule.records["position"][5].tolist()
        )


def test_it_opens_only_the_granules_that_it_needs(archive, tmp_path):
    shutil.copytree(archive, tmp_path / "copy")
    for path in (tmp_path / "copy").glob("AM1*/*/*/*"):
        if ".0200." not in path.name or "ATTN0" in path.name:
            path.write_bytes(b"unreadable")
    timeline = Timeline(tmp_path / "copy")
    assert timeline.at([at(APRIL + 1, 100), at(APRIL + 1, 7000)]).usable.all()
    with pytest.raises(DprepError, match=r"A2021099\.0400"):
        timeline.at(at(APRIL + 2, 100))


def test_masks_choose_the_usable_points_and_change_no_value(archive):
    timeline = Timeline(archive)
    times = [at(APRIL + 3, 550), at(APRIL + 3, 2000.5), at(APRIL + 2, 3100), at(APRIL + 3, 4000)]
    usual = timeline.at(times)
    assert timeline.ephemeris_mask == 0x11000 and usual.usable.tolist() == [
        False,
        True,
        False,
        True,
    ]
    assert sum(1 << bit for bit in (2, 5, 11, 12, 16, 17)) == Flag.FATAL
    timeline.ephemeris_mask, timeline.attitude_mask = Flag.REPAIRED, 0
    assert timeline.at(times).usable.tolist() == [True, False, False, True]
    assert np.array_equal(timeline.at(times).position, usual.position)


def test_the_records_and_orbits_of_a_span(archive):
    timeline, stored = Timeline(archive), all_records(archive)
    first, last = stored["time"][[7000, 15000]]
    assert np.array_equal(
        timeline.ephemeris_records(first, last)["position"], stored["position"][7000:15001]
    )
    assert len(timeline.ephemeris_records()) == len(stored)
    assert len(timeline.attitude_records("2021-04-09T00:00:00", "2021-04-09T00:00:51.2")) == 100
    orbits = timeline.orbits()
    assert orbits["number"].tolist() == list(range(17000, 17000 + len(orbits)))
    node = orbits["ascending"][2]
    assert timeline.orbits(node - 1, node + 1)["number"].tolist() == [17001, 17002]
    assert timeline.orbits(node + 1, node + 2)["number"].tolist() == [17002]
    assert not len(timeline.orbits("2001-01-01", "2001-01-02"))


def test_slerp_takes_the_short_way_round(tmp_path, tmp_path_factory):
    sample = reading.read(small_files.granule(tmp_path_factory.mktemp("sample"), "AM1ATTN0"))
    records = attitude_records(
        np.array([0.0, 1]), np.array([[3.1, 0, 0], [-3.1, 0, 0]]), np.zeros((2, 3))
    )
    header = sample.header.copy()
    header["nRecords"], header["startTime"], header["endTime"] = 2, 0, 1
    write(tmp_path, {"turn": native.encode(Granule(header, sample.urs, records))})
    assert abs(Timeline(tmp_path).at(0.5).euler[0, 0]) == pytest.approx(np.pi)


@given(
    st.sampled_from(["ZXY", "XYZ", "ZYX", "YXZ", "XZY", "YZX", "ZXZ", "XYX", "YZY", "ZYZ"]),
    st.integers(0, 99),
)
def test_rotations_agree_with_scipy(sequence, seed):
    turns, order = Rotation.random(50, seed), ["XYZ".index(axis) + 1 for axis in sequence]
    q = turns.as_quat(scalar_first=True).T
    assert np.abs(rotations.to_euler(q, order).T - turns.as_euler(sequence)).max() < 1e-9
    for ours in (
        rotations.from_euler(turns.as_euler(sequence).T, order),
        rotations.from_axes(*turns.as_matrix().T),
    ):
        assert np.abs(rotations.dot(ours, q)).min() > 1 - 1e-12


def test_query_prints_values_and_flags_in_words(archive):
    times = "--at", "2021-04-09T02:00:00Z", "--at", at(APRIL + 2, 3100)
    text = dprep("query", archive, *times).output
    assert "0x4403 (repaired, interpolated)" in text and "no data" in text
    good, none = json.loads(
        dprep("query", archive, *times, "--json", "--words", "--mask", "fatal").output
    )
    assert good["x"] == Timeline(archive).at(times[1]).position[0, 0] and good["usable"]
    assert (none["x"], none["ephemeris_flags"], none["usable"]) == (None, "no data", False)
    assert "no granule" in dprep("query", archive / "logs", *times, status=200).stderr


def test_csv_at_stored_times_and_on_a_grid(archive):
    span = "--from", "2021-04-09T01:00:00", "--to", "2021-04-09T03:00:00"
    rows = list(csv.DictReader(io.StringIO(dprep("export", archive, *span).output)))
    stored = Timeline(archive).ephemeris_records(span[1], span[3])
    assert [float(row["x"]) for row in rows] == stored["position"][:, 0].tolist()
    rows = list(csv.DictReader(io.StringIO(dprep("export", archive, *span, "--step", 600).output)))
    assert len(rows) == 13 and rows[-1]["utc"] == "2021-04-09T03:00:00.000000Z"
    dprep("export", archive, "--from", "2030-01-01", status=200)


@pytest.mark.filterwarnings("ignore")
def test_the_oem_package_reads_our_oem(archive, tmp_path):
    from astropy.utils import iers
    from oem import OrbitEphemerisMessage

    span = at(APRIL + 2, 2500), at(APRIL + 2, 3700)
    dprep("export", archive, "--from", span[0], "--to", span[1], "--out", tmp_path / "a.oem")
    with iers.conf.set_temp("auto_download", False):
        message = OrbitEphemerisMessage.open(tmp_path / "a.oem")
        states, stored = message.states, Timeline(archive).ephemeris_records(*span)
        assert len(message.segments) == 2, "no block may span the long gap"
        assert np.abs([1e3 * state.position for state in states] - stored["position"]).max() < 1e-6
        assert states[-1].epoch.isot[:23] == timescale.iso(stored["time"][-1], 3)[:-1]


def test_our_aem_through_the_pge_gives_the_same_angles(archive, tmp_path):
    span = "--from", at(APRIL + 1), "--to", at(APRIL + 2)
    dprep("export", archive, *span, "--out", tmp_path / "a.aem")
    process(
        [*write(tmp_path / "in", edos(range(5), FAULTS)).iterdir(), tmp_path / "a.aem"],
        tmp_path / "out",
        status=216,
    )
    before, after = (
        granules(one, "AM1ATTNF")[APRIL + 1].records for one in (archive, tmp_path / "out")
    )
    assert np.abs(after["time"] - before["time"]).max() < 1e-6
    assert np.abs(after["euler"] - before["euler"]).max() < 1e-9
    assert np.abs(after["rates"] - before["rates"]).max() < 1e-6  # they are derived afresh


@pytest.mark.parametrize("is_replaced", [True, False])
def test_a_granule_that_leaves_a_live_archive_as_it_is_opened(
    archive, tmp_path, monkeypatch, is_replaced
):
    shutil.copytree(archive / "AM1EPHN0", tmp_path / "live/AM1EPHN0")
    timeline, old, read = Timeline(tmp_path / "live"), paths(tmp_path / "live")[APRIL], reading.read

    def too_late(path, **how):
        if path == old:
            old.rename(old.with_suffix(".2099001000000") if is_replaced else tmp_path / "gone")
        return read(path, **how)

    monkeypatch.setattr(reading, "read", too_late)
    found = timeline.at([at(APRIL, 100)]).position
    expected = Timeline(archive).at([at(APRIL, 100)]).position if is_replaced else 1e50
    assert not old.exists()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
