"""SPICE and netCDF exports, read back with their own libraries."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import spiceypy as spice
import xarray
from ccsds_ndm.ndm_io import NdmIo
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator
from scipy.spatial.transform import Rotation

from dprep import Flag, Timeline, timescale
from dprep.orbit import motion
from dprep.records import ephemeris_records
from tests.harness import terra_navigation
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, at, oem_text, simulator, write, write_packets
from tests.harness.jpss_passes import JPSS, flight
from tests.harness.live_station import program
from tests.harness.products import all_records
from tests.harness.reference_data import SHARED, shared

FLIGHTS = {"jpss": (-143013, "JPSS1"), "terra": (-142, "EOSAM1"), "leap": (-142, "EOSAM1")}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """JPSS-1 has a gap and an outage. Terra's positions are noisy, and one has a leap second."""
    top = tmp_path_factory.mktemp("exports")
    rows = flight()
    rows[12_000:12_300, 23:47] = 0
    write(top, {"pass": np.delete(rows, slice(3000, 3400), axis=0).tobytes()})
    process(top / "pass", top / "jpss", *JPSS, status=216)
    if SHARED.is_dir():
        terra = shared("terra/large-updates/*")[:2]
    else:
        terra = write_packets(top / "terra-raw", terra_navigation.flight(0))
    process(terra, top / "terra")
    dprep("simulate", top / "raw", "--start=2016-12-31T22:00:00Z", "--segments=2")
    process(top / "raw", top / "leap")
    return top


@pytest.fixture(autouse=True)
def empty_pool():
    yield
    spice.kclear()


def ephemeris_times(tai93):
    """By SPICE's own reading of UTC."""
    return spice.str2et([str(one) for one in timescale.iso_many(tai93)])


def whole_microseconds(timeline, count):
    time = timeline.ephemeris_records()["time"]
    seams = (time[:, None] + [0, 0.5])[np.abs((time - time[0] + 5) % 7200 - 5) < 5].ravel()
    drawn = np.random.default_rng(3).uniform(time[0], time[-1], count)
    return np.round(np.r_[drawn, seams], 6)


def arcseconds(frame, times, states):
    theirs = Rotation.from_matrix([spice.pxform(frame, "J2000", one) for one in times])
    ours = Rotation.from_quat(states.quaternion, scalar_first=True)
    return np.degrees((ours.inv() * theirs).magnitude()) * 3600


@pytest.mark.parametrize("name", FLIGHTS)
def test_spice_gives_what_the_timeline_gives_and_no_more(made, tmp_path, monkeypatch, name):
    body, toolkit_id = FLIGHTS[name]
    frame = f"{toolkit_id}_SPACECRAFT"
    folder = Path("it's " + "a long name " * 7 + "here")
    monkeypatch.chdir(tmp_path)
    dprep("export", made / name, "--format=spice", "--out", folder)
    monkeypatch.chdir(folder.rename(tmp_path / "moved+"))
    (meta,), (spk,), (ck,) = (list(Path().glob(f"*.{end}")) for end in ("tm", "bsp", "bc"))
    spice.furnsh(meta.name)
    assert spice.cidfrm(body)[1] == frame

    timeline = Timeline(made / name)
    times = whole_microseconds(timeline, 3000)
    is_usable = timeline.at(times).usable
    states = timeline.at(times[is_usable])
    et = ephemeris_times(states.tai93)
    kilometres = np.array(spice.spkezr(str(body), et, "J2000", "NONE", "EARTH")[0])
    assert np.linalg.norm(kilometres[:, :3] * 1e3 - states.position, axis=1).max() < 0.01
    error = arcseconds(frame, et, states)
    assert np.sqrt(np.mean(error**2)) < 1
    assert error.max() < 3
    _, rate = spice.xf2rav(spice.sxform("J2000", frame, et[0]))
    assert spice.pxform("J2000", frame, et[0]) @ rate == pytest.approx(states.rates[0], abs=2e-5)

    lacking = times[~Timeline(made / name, attitude="none").at(times).usable]
    assert len(lacking) > 50 or name != "jpss"
    for one in ephemeris_times(lacking) if len(lacking) else ():
        with pytest.raises(spice.SpiceyError):
            spice.spkezr(str(body), one, "J2000", "NONE", "EARTH")
        with pytest.raises(spice.SpiceyError):
            spice.pxform(frame, "J2000", one)
    coverage = spice.spkcov(spk.name, body)
    assert spice.wncard(coverage) == (3 if name == "jpss" else 1)
    assert b"EPHN0.A20" in spk.read_bytes()
    assert b"ATTN" in ck.read_bytes()


def test_a_mission_gives_its_own_ids_frame_and_clock(made, tmp_path, monkeypatch):
    clock = (
        "KPL/SCLK\n\\begindata\nSCLK_KERNEL_ID = ( @2021-01-01 )\nSCLK_DATA_TYPE_77 = 1\n"
        "SCLK01_TIME_SYSTEM_77 = 1\nSCLK01_N_FIELDS_77 = 2\nSCLK01_MODULI_77 = ( 4294967296 256 )\n"
        "SCLK01_OFFSETS_77 = ( 0 0 )\nSCLK01_OUTPUT_DELIM_77 = 1\nSCLK_PARTITION_START_77 = 0\n"
        "SCLK_PARTITION_END_77 = 1.0E12\nSCLK01_COEFFICIENTS_77 = ( 0 6.0E8 1.00002 )\n"
    )
    write(tmp_path, {"own.tsc": clock.encode()})
    options = ["--format=spice", "--spice-frame=mine_bus", f"--spice-clock={tmp_path / 'own.tsc'}"]
    options += ["--from=2021-04-09T00:10:00Z", "--to=2021-04-09T00:20:00Z", "--out", tmp_path / "k"]
    assert "own.tsc" in dprep("export", made / "jpss", *options, status=200).stderr
    assert not list((tmp_path / "k").iterdir())
    dprep("export", made / "jpss", *options, "--spice-id=-77")
    monkeypatch.chdir(tmp_path / "k")
    spice.furnsh("jpss1.tm")
    states = Timeline(made / "jpss").at([f"2021-04-09T00:{at}:00Z" for at in (10, 15, 20)])
    assert arcseconds("MINE_BUS", ephemeris_times(states.tai93), states).max() < 1
    first, last = spice.spkcov("jpss1_20210409T001000_20210409T002000.bsp", -77)
    assert last - first == pytest.approx(600, abs=1e-3)


@pytest.mark.parametrize("name", ["jpss", "leap"])
def test_xarray_reads_the_netcdf_and_a_cf_checker_passes_it(made, tmp_path, name):
    path = tmp_path / "x.nc"
    dprep("export", made / name, "--out", path, "--step=0.5")
    with xarray.open_dataset(path) as opened:
        found = opened.load()
    states = Timeline(made / name, velocity="stored").at(found["tai93"].values)
    ours = states.to_xarray()
    assert np.abs(found["time"].values - ours["time"].values).max() <= np.timedelta64(1, "ns")
    xarray.testing.assert_allclose(found.drop_vars(["time", "trajectory"]), ours.drop_vars("time"))
    assert found["time"].to_index().is_unique
    assert found["time"].to_index().is_monotonic_increasing
    ordinary = np.char.find(timescale.iso_many(states.tai93), ":60.") < 0
    assert np.count_nonzero(~ordinary) == (2 if name == "leap" else 0)
    assert (
        np.abs(Timeline(made / name).at(found["time"].values).tai93 - states.tai93)[ordinary].max()
        < 1e-6
    )
    assert (np.isnan(found["position"][:, 0]) == (states.position[:, 0] == 1e50)).all()
    assert found["usable"].dtype == bool
    flags = found["ephemeris_flags"].attrs
    assert (
        dict(zip(flags["flag_meanings"].split(), flags["flag_masks"], strict=True))["filled"]
        == Flag.FILLED
    )

    if name == "leap":
        dprep("export", made / name, "--out", path)
        checker = [Path(sys.executable).with_name("compliance-checker"), "--test=cf:1.11"]
        checker += ["--criteria=strict", path]
        checked = subprocess.run(checker, capture_output=True, text=True)
        assert checked.returncode == 0, checked.stdout
        dumped = subprocess.check_output([program("ncdump"), "-t", "-v", "time", path], text=True)
        assert '"2016-12-31 22:00:' in dumped


@pytest.mark.parametrize("out", ["x.bsp", "x.parquet", "s3://bucket/x.nc", "https://host/x.csv"])
def test_an_unknown_suffix_or_a_url_is_refused_with_the_choices(made, tmp_path, monkeypatch, out):
    monkeypatch.chdir(tmp_path)
    said = dprep("export", made / "jpss", "--out", out, status=2).stderr
    assert ".nc" in said
    assert "--format spice" in said
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("module", "extra"), [("spiceypy", "spice"), ("netCDF4", "netcdf")])
def test_a_missing_extra_gives_the_line_to_install_it(made, tmp_path, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    said = dprep("export", made / "jpss", "--format", extra, "--out", tmp_path / "x", status=2)
    assert f"pip install {module}" in said.stderr


@pytest.mark.parametrize(
    ("name", "options"), [("terra", ()), ("leap", ()), ("leap", ("--step=0.1",))]
)
def test_an_exported_oem_passes_our_own_checks(made, tmp_path, name, options):
    dprep("export", made / name, "--out", tmp_path / "x.oem", "--step=1", *options)
    process(tmp_path / "x.oem", tmp_path / "out", status=None)
    records = all_records(tmp_path / "out")
    assert len(records) > 14_000
    assert not (records["flags"] & (Flag.OUT_OF_BOUNDS | Flag.PLATFORM_FATAL)).any()


def test_a_second_spice_export_adds_to_the_first(made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hours = "2016-12-31T22", "2017-01-01T01"
    for hour in hours:
        span = f"--from={hour}:10:00Z", f"--to={hour}:20:00Z"
        dprep("export", made / "leap", "--format=spice", "--out=.", *span)
    spice.furnsh("eosam1.tm")
    for time in (spice.str2et(f"{hour}:15:00") for hour in hours):
        assert np.linalg.norm(spice.spkezr("TERRA", time, "J2000", "NONE", "EARTH")[0][:3]) > 7000
        assert np.linalg.det(spice.pxform("EOSAM1_SPACECRAFT", "J2000", time)) == pytest.approx(1)
    other = "--format=spice", "--out=.", "--spice-id=-7"
    assert "other ids" in dprep("export", made / "leap", *other, status=2).stderr


def test_quaternions_keep_one_sign_in_csv_netcdf_and_aem(made, tmp_path):
    for name in ("x.csv", "x.nc", "x.aem"):
        dprep("export", made / "jpss", "--out", tmp_path / name, "--step=20")
    with xarray.open_dataset(tmp_path / "x.nc") as opened:
        series = [opened["quaternion"].values]
    series.append(np.genfromtxt(tmp_path / "x.csv", delimiter=",", usecols=range(14, 18))[1:])
    lines = (tmp_path / "x.aem").read_text().splitlines()
    series.append(np.array([line.split()[1:] for line in lines if line[:2] == "20"], float))
    for q in (one[np.isfinite(one[:, 0])] for one in series):
        assert len(q) > 1000
        assert ((q[1:] * q[:-1]).sum(axis=1) > 0).all()


def test_ccsds_ndm_reads_both_messages_in_the_forms_that_gmat_takes(made, tmp_path):
    for name in ("x.oem", "x.aem"):
        dprep("export", made / "jpss", "--out", tmp_path / name, "--step=60")
        assert (tmp_path / name).read_text().splitlines()[0].endswith("_VERS = 1.0")
    dprep("export", made / "jpss", "--out", tmp_path / "2.oem", "--step=60", "--oem-version=2.0")
    first, second = ((tmp_path / name).read_text().splitlines() for name in ("x.oem", "2.oem"))
    assert first[2:] == second[2:]  # ccsds-ndm knows no OEM of version 1.0
    orbit, attitude = (NdmIo().from_path(tmp_path / name) for name in ("2.oem", "x.aem"))
    assert len(orbit.body.segment) == len(attitude.body.segment) == 3
    for block in orbit.body.segment:
        assert block.metadata.interpolation == "LAGRANGE"
        assert len(block.data.state_vector) > block.metadata.interpolation_degree
    assert attitude.body.segment[0].metadata.attitude_type.value == "QUATERNION"


@pytest.mark.parametrize("form", ["oem", "aem"])
def test_no_block_has_one_record_which_orekit_refuses(tmp_path, form):
    """Between long gaps lie 50 records, which hold one time of the grid, and then one alone."""
    packets = simulator.ancillary(APRIL)[np.r_[:2900, 3140:3190, 3400, 3600:7032]]
    process(write_packets(tmp_path / "in", packets), out := tmp_path / "out", status=216)

    def sizes(*options):
        blocks = dprep("export", out, f"--format={form}", *options).stdout.split("META_START")[1:]
        return [block.count("\n2021-") for block in blocks]

    assert sizes() == [2900, 50, 3432]
    assert len(sizes("--step=60")) == 3 and min(sizes("--step=60")) >= 3
    alone = packets["time"][2950]
    assert sizes("--from", alone - 1, "--to", alone + 1) == [1]


def flight_with_a_burn(start, seconds):
    """Half an hour, with 2 m/s along the track."""
    times = np.arange(1801.0)
    pole = motion.pole(at(APRIL))

    def slope(time, state):
        thrust = 2 / seconds * (start <= time < start + seconds) * state[3:] / 7500
        return np.r_[state[3:], motion.gravity(state[:3, None], pole)[:, 0] + thrust]

    state = np.concatenate(simulator.flight.states(np.array([at(APRIL)])), axis=1)[0]
    flown = []
    for ends in ((0, start), (start, start + seconds), (start + seconds, 1801)):
        span = ends[0] + 1e-9, ends[1] - 1e-9
        part = solve_ivp(slope, span, state, "DOP853", dense_output=True, rtol=1e-12)
        state = part.y[:, -1]
        flown.append(part.sol(times[(times >= ends[0]) & (times < ends[1])]).T)
    states = np.vstack(flown)
    return ephemeris_records(at(APRIL) + times, states[:, :3], states[:, 3:])


@pytest.mark.parametrize(("start", "seconds"), [(899.5, 1), (902.3, 20), (830.0, 200)])
def test_an_oem_is_interpolated_to_3_m_across_a_burn(tmp_path, start, seconds):
    truth = flight_with_a_burn(start, seconds)
    process(write(tmp_path / "in", {"a": oem_text(truth).encode()}), tmp_path / "out", status=216)
    dprep("export", tmp_path / "out", "--out", tmp_path / "x.oem", "--step=60", "--oem-version=2.0")
    judged = 0
    for block in NdmIo().from_path(tmp_path / "x.oem").body.segment:
        states = block.data.state_vector
        times = np.array([timescale.parse(one.epoch) for one in states])
        metres = 1e3 * np.array([(one.x.value, one.y.value, one.z.value) for one in states])
        count = block.metadata.interpolation_degree + 1
        for record in truth[(truth["time"] >= times[0]) & (truth["time"] < times[-1])][::3]:
            first = np.clip(times.searchsorted(record["time"]) - count // 2, 0, len(times) - count)
            near = slice(first, first + count)
            read = BarycentricInterpolator(times[near] - record["time"], metres[near])(0.0)
            assert np.linalg.norm(read - record["position"]) < 3
            judged += 1
    assert judged >= 599
