"""The two FDD PGEs, and FDD's place among EDOS granules."""

import json

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from dprep import DprepError, rotations, segments, timescale
from dprep.formats.ccsds import aem, oem
from dprep.formats.fdd import ephem, fixed_attitude
from dprep.orbit import elements
from dprep.records import RAW_ATTITUDE, ephemeris_records, magnitude
from dprep.simulator.deliveries import Fault
from tests.harness.command_line import ONE_SECOND, dprep, process
from tests.harness.deliveries import APRIL, NAMES, at, decoded, simulator, text_variants, write
from tests.harness.products import (
    DEGREE,
    all_records,
    differences,
    flagged,
    granules,
    logs,
    met_percentages,
    paths,
)
from tests.harness.reference_data import flight_files, flown, shared

GAP = [Fault("gap", at(APRIL + 1, 3000), 400)]


def edos(faults=GAP):
    return [simulator.edos(APRIL + step, faults) for step in range(3)]


def oem_of(times):
    return "".join(
        oem.encode([ephemeris_records(times, *simulator.flight.states(times))], NAMES)
    ).encode()


def test_ephem_decodes_to_the_states_of_gmats_oem():
    file = ephem.decode(shared("ephem/DemoLEO-1.ephem")[0].read_bytes())
    expected = decoded(
        shared("oem/gmat_DemoLEO-1.oem")[0].read_bytes(), "fdd_ephemeris.5050=300"
    ).records[::2]
    assert np.array_equal(file.records["time"], expected["time"])
    for name in ("position", "velocity"):
        assert magnitude(file.records[name] - expected[name]).max() < 1e-3
    for order in "<>":
        again = ephem.decode(ephem.encode(file, order))
        assert np.abs(again.records["position"] - file.records["position"]).max() < 1e-6


@pytest.mark.long
def test_sat_leo_is_refused_and_then_gives_120_clean_segments(tmp_path):
    source = shared("ephem/sat_leo.ephem")
    assert "DPREP_E_UNKNOWN_SATELLITE" in process(source, tmp_path, status=200).stderr
    process(source, tmp_path, "--set=fdd_ephemeris.1200=9901101", "--set=fdd_ephemeris.5050=60")
    made = list(granules(tmp_path).values())
    assert len(made) == 120 and not flagged(all_records(tmp_path))
    assert not any(granule.header["qaStatistics"].any() for granule in made)
    orbits = np.concatenate([granule.orbits for granule in made])
    assert set(np.diff(orbits["number"].astype(int))) == {0, 1}
    steps = np.diff(orbits["ascending"])
    assert np.array_equal(
        np.rint(steps / made[0].header["orbitalPeriod"]), np.diff(orbits["number"])
    )
    computed = elements.averaged(made[0].records[:1])
    assert made[5].header["keplerElements"][:4] == pytest.approx(computed[:4], rel=1e-3, abs=1e-6)
    assert made[5].header["keplerEpochTai"] == computed.epoch_tai93


@pytest.mark.parametrize(
    "offset, value, message",
    [
        (80, b"SPECIAL ", "NOT_FDD.*tape id"),
        (88, b"OTHER   ", "NOT_FDD.*source id"),
        (216, b"MEAN", "frame MEAN .B1950. is not converted"),
        (216, b"EFI ", "frame EFI"),
        (2800 * 2, bytes(8), "FDD_TIME_CONV_DATE"),
    ],
)
def test_ephem_ids_and_frames_are_checked(offset, value, message):
    data = bytearray(*simulator.fdd_ephemeris(APRIL).values())
    data[offset : offset + len(value)] = value
    with pytest.raises(DprepError, match=message):
        ephem.decode(bytes(data))


def test_ephem_needs_its_sentinel_and_converts_a1():
    (data,) = simulator.fdd_ephemeris(APRIL).values()
    with pytest.raises(DprepError, match="EOF_PRIOR_EODS"):
        ephem.decode(data[:-2800])
    a1 = ephem.decode(data[:16] + np.array(1, ">f8").tobytes() + data[24:])
    assert at(APRIL) - a1.records["time"][0] == pytest.approx(37.0343817, abs=1e-6)


@pytest.mark.parametrize("form", ["ephem", "oem"])
def test_a_replacement_takes_the_edos_granules_place(tmp_path, form):
    process(write(tmp_path / "in", *edos()), tmp_path / "out", status=216)
    poor = granules(tmp_path / "out")
    process(write(tmp_path / "in", simulator.fdd_ephemeris(APRIL + 1, form)), tmp_path / "out")
    made = granules(tmp_path / "out")
    assert [granule.source for granule in made.values()] == ["On-Board", "GSFC FDD", "On-Board"]
    assert len(made[APRIL + 1].records) == 7200 and not flagged(all_records(tmp_path / "out"))
    assert made[APRIL + 1].orbits["number"].tolist() == poor[APRIL + 1].orbits["number"].tolist()
    assert made[APRIL + 1].header["keplerElements"][0] == pytest.approx(7.078e6, rel=0.003)
    assert len(paths(tmp_path / "out", "AM1ATTN0")) == 3
    assert APRIL + 1 in paths(tmp_path / "out" / "superseded")
    facts = json.loads(dprep("inspect", paths(tmp_path / "out")[APRIL + 1], "--json").stdout)
    assert facts["supplied_by"] == "FDD" and facts["inputs"][0].startswith("LGID:AM1EPHF:")


def test_a_gap_at_a_seam_is_flagged_on_both_sides_and_not_repaired(tmp_path):
    faults = [Fault("gap", at(APRIL + 1, -10), 20), Fault("gap", at(APRIL + 2), 5)]
    process(
        write(tmp_path / "in", *edos(faults), simulator.fdd_ephemeris(APRIL + 1)), tmp_path / "out"
    )
    made = granules(tmp_path / "out").values()
    assert [list(flagged(g.records).values()) for g in made] == [[0x83], [0x103, 0x83], [0x103]]
    missing = [round(float(g.header["qaStatistics"][1]) * 70.32) for g in made]
    assert missing in ([9, 0, 5], [10, 0, 5])


@pytest.mark.parametrize("missing, words, status", [(1, [0x83, 0x103], 0), (2, [0x43, 0x203], 216)])
def test_one_missing_fdd_record_is_short_and_two_are_long(tmp_path, missing, words, status):
    times = np.delete(at(APRIL) + np.arange(7201.0), slice(500, 500 + missing))
    process(write(tmp_path / "in", {"a.oem": oem_of(times)}), tmp_path / "out", status=status)
    assert list(flagged(all_records(tmp_path / "out")).values()) == words


def test_padding_displaces_no_neighbour_and_makes_no_product(tmp_path):
    padded = {"a.oem": oem_of(at(APRIL + 1) + np.arange(-60.0, 7261))}
    process(write(tmp_path / "in", *edos()[:2], padded), tmp_path / "out")
    assert [g.source for g in granules(tmp_path / "out").values()] == ["On-Board", "GSFC FDD"]


@pytest.mark.parametrize("lacking, source", [(100, "GSFC FDD"), (900, "On-Board")])
def test_fdd_with_a_long_gap_wins_only_if_it_lacks_less(tmp_path, lacking, source):
    times = np.delete(at(APRIL + 1) + np.arange(7200.0), slice(500, 500 + lacking))
    process(write(tmp_path / "in", *edos(), {"a.oem": oem_of(times)}), tmp_path / "out", status=216)
    assert granules(tmp_path / "out")[APRIL + 1].source == source


def test_fdd_ephemeris_across_the_leap_second(tmp_path):
    last = segments.containing(timescale.parse("2016-12-31T23:00:00"))
    write(tmp_path / "in", simulator.fdd_ephemeris(last, "oem"), simulator.fdd_ephemeris(last + 1))
    process(tmp_path / "in", tmp_path / "out")
    assert [len(g.records) for g in granules(tmp_path / "out").values()] == [7201, 7200]
    assert not flagged(all_records(tmp_path / "out"))


SHORT_OEM = oem_of(at(APRIL) + np.arange(5.0)).decode()


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("EME2000", "MCI", "REF_FRAME MCI is not supported"),
        ("= UTC", "= TDB", "TIME_SYSTEM TDB is not supported"),
        ("EARTH", "MARS", "CENTER_NAME MARS"),
        ("TERRA\nOBJECT_ID = 1999-068A", "AQUA\nOBJECT_ID = 2002-022A", "UNKNOWN_SATELLITE.*AQUA"),
        ("STOP_TIME = 2021-04-09T00:00:04", "STOP_TIME = 2021-04-09T00:00:09", "header says"),
        (SHORT_OEM[-30:], SHORT_OEM[-30:-5], "cut off"),
    ],
)
def test_an_oem_is_refused_by_name(old, new, message):
    with pytest.raises(DprepError, match=message):
        decoded(SHORT_OEM.replace(old, new).encode(), any_object=False)


@pytest.mark.parametrize("scale, lead", [("TAI", 37), ("TT", 69.184), ("GPS", 18)])
def test_oem_time_systems_are_converted(scale, lead):
    records = decoded(SHORT_OEM.replace("= UTC", f"= {scale}").encode()).records
    assert at(APRIL) - records["time"][0] == pytest.approx(lead, abs=1e-6)


def test_other_peoples_oem_reads_as_the_oem_package_reads_it():
    from oem import OrbitEphemerisMessage

    path = shared("oem/bradsease_LEO_10s.oem")[0]
    theirs = np.array([state.position for state in OrbitEphemerisMessage.open(path).states])
    ours = decoded(path.read_bytes()).records["position"][::10]
    assert 0 < magnitude(ours - 1e3 * theirs).max() < 1  # ICRF to J2000 is under a metre


@pytest.mark.parametrize("form", ["oem", "aem"])
def test_ordinary_variants_of_ccsds_files_give_the_same_products(tmp_path, form):
    times = at(APRIL) + np.arange(0, 7200, 30.0)
    files = {"orbit": oem_of(times)}
    if form == "aem":
        files["attitude"] = aem_text(times, "QUATERNION", [], lambda q: q.as_quat()).encode()
    name, options = list(files)[-1], ["--set=fdd_ephemeris.5050=30", "--set=fdd_attitude.5050=30"]
    process(write(tmp_path / "in", files), tmp_path / "clean", *options, status=None)
    assert len(paths(tmp_path / "clean", "AM1ATTNF" if form == "aem" else "AM1EPHN0")) == 1
    text = files[name].decode()
    others = {"lower": text.lower().encode(), "tabs": text.replace(" ", "\t").encode()}
    for label, data in (text_variants(text) | others).items():
        process(write(tmp_path / "in", {name: data}), tmp_path / label, *options, status=None)
        assert not differences(tmp_path / "clean", tmp_path / label), label


def test_the_flight_aem_gives_the_stated_angles_and_rate(tmp_path):
    process(shared("flight"), tmp_path, *ONE_SECOND, "--set=fdd_attitude.5050=1")
    granule = granules(tmp_path, "AM1ATTNF")[APRIL + 1]
    assert len(granule.records) == 7200 and granule.source == "GSFC FDD"
    worst = np.abs(granule.records["euler"]).max(axis=0) / DEGREE
    assert np.ceil(worst * 1000).tolist() == [2, 53, 168]
    # Within one count of the packets' rates, which is 0.5 arcsec/s.
    assert np.median(granule.records["rates"][:, 1]) == pytest.approx(-0.001032, abs=2.4e-6)
    assert sum("AM1EPHN0" in ur for ur in granule.urs) == 3


def test_an_aem_without_ephemeris_fails(tmp_path):
    write(tmp_path / "in", simulator.fdd_attitude(APRIL, form="aem"))
    result = process(tmp_path / "in", tmp_path / "out", status=200)
    assert "DPREP_E_BAD_EPHEMERIS" in result.output and not paths(tmp_path / "out", "AM1ATTNF")


def test_an_aem_alone_uses_the_ephemeris_already_in_the_output_folder(tmp_path):
    process(write(tmp_path / "edos", *edos([])), tmp_path / "out")
    process(
        write(tmp_path / "aem", simulator.fdd_attitude(APRIL + 1, form="aem")), tmp_path / "out"
    )
    assert len(all_records(tmp_path / "out", "AM1ATTNF")) == 14062


def test_aem_and_fixed_records_give_the_same_attitude(tmp_path):
    for form in ("aem", "fixed"):
        write(tmp_path / form, *edos([]), simulator.fdd_attitude(APRIL + 1, form=form))
        process(tmp_path / form, tmp_path / f"{form}-out")
    one, other = (all_records(tmp_path / f"{form}-out", "AM1ATTNF") for form in ("aem", "fixed"))
    assert np.abs(one["euler"] - other["euler"]).max() < 1e-7
    assert np.abs(one["rates"] - other["rates"]).max() < 1e-12
    assert not flagged(one) and not flagged(other)


def test_attitude_is_left_out_where_the_ephemeris_has_a_long_gap(tmp_path):
    write(tmp_path / "in", *edos(), simulator.fdd_attitude(APRIL + 1, form="aem"))
    process(tmp_path / "in", tmp_path / "out", status=216)
    records = all_records(tmp_path / "out", "AM1ATTNF")
    assert list(flagged(records).values()) == [0x43, 0x203]
    assert "DPREP_W_EPHEM_QA_ERROR" in logs(tmp_path / "out")


SPIN = np.array([0.001, -0.002, 0.003])


def tumbling(times):
    return Rotation.from_euler("ZYX", [0.3, 0.4, 0.5]) * Rotation.from_rotvec(
        np.outer(times - at(APRIL), SPIN)
    )


def aem_text(times, kind, keys, columns, frames=("EME2000", "SC_BODY_1"), version="1.0"):
    if version == "1.0" and kind[0] == "Q" and "QUATERNION_TYPE" not in "".join(keys):
        keys = [*keys, "QUATERNION_TYPE = LAST"]
    stamps = timescale.iso_many(times)
    rows = [
        f"{t} " + " ".join(f"{v:.14f}" for v in row)
        for t, row in zip(stamps, columns(tumbling(times)), strict=True)
    ]
    lines = [
        f"CCSDS_AEM_VERS = {version}", "META_START", "COMMENT a remark", "OBJECT_NAME = Terra",
        f"REF_FRAME_A = {frames[0]}", f"REF_FRAME_B = {frames[1]}", "TIME_SYSTEM = UTC",
        f"START_TIME = {stamps[0]}", f"STOP_TIME = {stamps[-1]}", f"ATTITUDE_TYPE = {kind}", *keys,
        "META_STOP", "DATA_START", *rows, "DATA_STOP", "",
    ]  # fmt: skip
    return "\n".join(lines)


def with_derivative(values):
    def columns(attitude):
        step = Rotation.from_rotvec(SPIN * 1e-2)
        change = (values(attitude * step) - values(attitude * step.inv())) / 2e-2
        return np.hstack([values(attitude), change])

    return columns


def angles(sequence):
    return lambda attitude: attitude.as_euler(sequence, degrees=True)


def with_rates(values, rates=lambda attitude: np.tile(SPIN, (len(attitude), 1))):
    return lambda attitude: np.hstack([values(attitude), np.degrees(rates(attitude))])


@pytest.mark.parametrize(
    "kind, keys, columns, more",
    [
        ("QUATERNION", ["QUATERNION_TYPE = FIRST"], lambda r: r.as_quat(scalar_first=True), {}),
        ("QUATERNION", ["ATTITUDE_DIR = B2A"], lambda r: r.inv().as_quat(), {}),
        ("QUATERNION", [], lambda r: r.inv().as_quat(), {"frames": ("SC_BODY_1", "EME2000")}),
        ("QUATERNION/DERIVATIVE", [], with_derivative(Rotation.as_quat), {}),
        ("QUATERNION/DERIVATIVE", ["ATTITUDE_DIR = B2A"],
         with_derivative(lambda r: r.inv().as_quat()), {}),
        ("QUATERNION/RATE", ["RATE_FRAME = REF_FRAME_B"], with_rates(Rotation.as_quat), {}),
        ("QUATERNION/ANGVEL", ["ANGVEL_FRAME = EME2000"],
         with_rates(Rotation.as_quat, lambda r: r.apply(SPIN)), {"version": "2.0"}),
        ("EULER_ANGLE", ["EULER_ROT_SEQ = 321"], angles("ZYX"), {}),
        ("EULER_ANGLE/RATE", ["EULER_ROT_SEQ = 312"], with_rates(angles("ZXY")), {}),
        ("EULER_ANGLE/RATE", ["EULER_ROT_SEQ = 312"], with_derivative(angles("ZXY")), {}),
        ("EULER_ANGLE/DERIVATIVE", ["EULER_ROT_SEQ = ZXZ"],
         with_derivative(angles("ZXZ")), {"version": "2.0"}),
    ],
)  # fmt: skip
def test_every_kind_of_aem_against_scipy(kind, keys, columns, more):
    times = at(APRIL) + np.arange(8.0)
    content = decoded(aem_text(times, kind, keys, columns, **more).encode(), any_object=False)
    records = content.records
    assert not content.warnings
    read = Rotation.from_quat(records["quaternion"], scalar_first=True)
    assert (read.inv() * tumbling(times)).magnitude().max() < 1e-10
    rates = records["rates"]
    if "/" not in kind:  # it has none, and the PGE derives them
        assert np.isnan(rates).all()
        rates = rotations.rates_of(records["time"], records["quaternion"].T).T
    assert np.abs(rates - SPIN).max() < 1e-9


@pytest.mark.parametrize(
    "name, outcome",
    [
        ("gmat_CCSDS_BasicEulerFile.aem", None),
        ("gmat_CCSDS_BasicQuatFile.aem", None),
        ("orekit_AEMExample05.txt", "but the header says"),
        ("orekit_AEMExample14.txt", "SPIN"),
        ("orekit_AEMExample13.xml", "IMU_FRAME_1 is not supported"),
    ],
)
def test_other_peoples_aem_files_are_read_or_refused_by_name(name, outcome):
    data = shared(f"aem/{name}")[0].read_bytes()
    if outcome:
        with pytest.raises(DprepError, match=outcome):
            decoded(data)
    else:
        rows = sum(line.strip()[:1].isdigit() for line in data.decode().splitlines())
        assert 1 < len(decoded(data).records) <= rows


def test_navigation_noise_does_not_become_yaw(tmp_path):
    states = np.concatenate(flown())
    times = states["time"][7200:14400] + 0.5
    spline = CubicSpline(states["time"], np.hstack([states["position"], states["velocity"]]))
    records = steady(len(times))
    records["time"] = times
    records["quaternion"] = rotations.orbital_frame(*spline(times).T.reshape(2, 3, -1)).T
    write(tmp_path / "in", {"a": "".join(aem.encode([records], NAMES)).encode()})
    inputs = [*flight_files(tmp_path / "flight"), tmp_path / "in"]
    process(inputs, tmp_path / "out", *ONE_SECOND, "--set=fdd_attitude.5050=1")
    assert np.abs(all_records(tmp_path / "out", "AM1ATTNF")["euler"]).max() < 1e-6


def steady(count=14063):
    records = np.zeros(count, RAW_ATTITUDE)
    records["time"] = at(APRIL) + 0.512 * np.arange(count)
    records["rates"][:, 1] = -0.00106
    return records


def test_attitude_limits_ranges_and_gaps(tmp_path):
    records = steady()
    records["axes"][10, 0], records["axes"][20, 1], records["axes"][30, 2] = 1e-4, -1e-4, 3e-4
    records["rates"][40, 1], records["rates"][50, 0], records["axes"][60, 1] = -0.0013, 0.006, -2
    records["axes"][70, 0] = np.nan
    records = np.delete(records, [*range(100, 105), *range(200, 206)])
    process(
        write(tmp_path / "in", {"a": fixed_attitude.encode(records, "AM1ATTF")}),
        tmp_path / "out",
        "--set=fdd_attitude.dynamics_check=false",
        status=216,
    )
    made = all_records(tmp_path / "out", "AM1ATTNF")
    assert flagged(made) == {
        10: 0x13, 20: 0x0B, 30: 0x23, 40: 0x07, 50: 0x33, 60: 0x0F, 70: 0x33,
        99: 0x83, 100: 0x103, 194: 0x43, 195: 0x203,
    }  # fmt: skip
    assert made["euler"][[10, 20, 30]].tolist() == [[0, 1e-4, 0], [0, 0, -1e-4], [3e-4, 0, 0]]
    assert met_percentages(paths(tmp_path / "out", "AM1ATTHF")[APRIL]) == (0, 1, 1)


def test_fdd_attitude_is_replaced_by_redelivery(tmp_path):
    poor = simulator.fdd_attitude(APRIL, [Fault("attitude-gap", at(APRIL, 99), 50)])
    process(write(tmp_path / "a", poor), tmp_path / "out", orbit=None, status=216)
    process(
        [tmp_path / "a", write(tmp_path / "b", simulator.fdd_attitude(APRIL))], tmp_path / "out"
    )
    assert not flagged(all_records(tmp_path / "out", "AM1ATTNF"))


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda d: d[:-56], "gives 9 records"),
        (lambda d: d.replace(b"END=2021", b"END=2022"), "header says"),
    ],
)
def test_fixed_attitude_is_checked_against_its_header(spoil, message):
    with pytest.raises(DprepError, match=f"FDD_DATA_ERROR.*{message}"):
        decoded(spoil(fixed_attitude.encode(steady(9), "AM1ATTF")))


def test_a_site_can_describe_another_layout(tmp_path):
    (tmp_path / "site.toml").write_text(r"""
        [fdd_attitude.layout]
        header_bytes = 80
        header_pattern = 'N (?P<count>\d+) FROM (?P<start>\S+) TO (?P<end>\S+)'
        record_bytes = 30
        byte_order = "little"
        angle_unit = "arcsec"
        rate_unit = "deg/s"
        time_scale = "utc"
        time_epoch = "2021-01-01"
        [fdd_attitude.layout.fields]
        day = "u2@0"
        time = "u4@2*1e-3"
        yaw = "f4@6"
        roll = "f4@10"
        pitch = "f4@14"
        x_rate = "f4@18"
        y_rate = "f4@22"
        z_rate = "f4@26"
    """)
    rows = np.zeros(14063, "<u2, <u4, (6,)<f4")
    rows["f0"], rows["f1"], rows["f2"] = 98, 512 * np.arange(14063), [1, 2, 3, 0, -0.06, 0]
    header = b"N 14063 FROM 2021-099T00:00:00 TO 2021-099T01:59:59.744".ljust(80)
    write(tmp_path / "in", {"a": header + rows.tobytes()})
    process(tmp_path / "in", tmp_path / "out", "--config", tmp_path / "site.toml")
    made = all_records(tmp_path / "out", "AM1ATTNF")
    assert made["time"] == pytest.approx(steady()["time"], abs=1e-6, rel=0)
    assert made["euler"][0] * 3600 / DEGREE == pytest.approx([1, 2, 3])
    assert made["rates"][0, 1] == pytest.approx(-0.06 * DEGREE)
