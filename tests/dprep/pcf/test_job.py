"""The three PGEs run from process control files made from the templates in `config/`."""

import re
import sys
from importlib.metadata import entry_points

import numpy as np
import pytest

from dprep import segments
from dprep.formats.toolkit import reading
from dprep.settings.station import Settings
from dprep.simulator.deliveries import Fault
from dprep.streams import Pge
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, SETTINGS, at, edos, simulator, text_variants, write
from tests.harness.products import granules, met_of, paths
from tests.harness.reference_data import REPOSITORY

FAULTS = [
    Fault("gap", at(APRIL + 1, -20), 45),
    Fault("spike", at(APRIL + 2, -5), 12),
    Fault("gap", at(APRIL + 2, 4000), 300),
    Fault("attitude-gap", at(APRIL + 1, -1), 4),
]


def pcf(folder, kind, step, files, values):
    text = (REPOSITORY / "config" / f"{kind}.pcf").read_text().replace("!  .", f"!  {folder}")
    values = {10258: segments.iso(APRIL + step), 10259: segments.iso(APRIL + step + 1), **values}
    for id, value in values.items():
        text, found = re.subn(rf"(?m)^({id}\|[^|]*\|).*", rf"\g<1>{value}", text)
        assert found == 1, id
    for id, given in files.items():
        listed = given if isinstance(given, list) else [given]
        lines = "".join(f"{id}|{path.name}|{path.parent}||||1\n" for path in listed)
        text = text.replace("?   PRODUCT OUTPUT", f"{lines}?   PRODUCT OUTPUT")
    text = re.sub(r"(?m)^1000\|current.*\n", "", text)
    return write(folder, {"job.pcf": text.encode()}) / "job.pcf"


def run(folder, kind, step, files, values=(), status=0):
    dprep("pge", kind, "--pcf", pcf(folder, kind, step, files, dict(values)), status=status)
    return folder


def assert_same(path, expected):
    granule = reading.read(path)
    # A preceding product has been smoothed, which shows in a repair or a node that rests on it.
    for name in expected.records.dtype.names:
        margin = {"position": 0.1, "velocity": 1e-3}.get(name, 0)
        np.testing.assert_allclose(granule.records[name], expected.records[name], 0, margin)
    for name in expected.orbits.dtype.names:
        np.testing.assert_allclose(granule.orbits[name], expected.orbits[name], 0, 1e-4)
    assert granule.posts == expected.posts
    assert granule.header["qaStatistics"].tolist() == expected.header["qaStatistics"].tolist()


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return sorted(write(tmp_path_factory.mktemp("raw"), edos(range(3), FAULTS)).iterdir())


@pytest.fixture(scope="module")
def batch(tmp_path_factory, raw):
    out = tmp_path_factory.mktemp("batch")
    process(raw, out, status=216)
    return out


def test_a_chain_of_edos_runs_gives_what_process_gives(tmp_path, raw, batch):
    for step, profile in enumerate((2, 1, 3)):
        before = tmp_path / str(step - 1)
        files = {1000: raw[step], 1010: raw[step + 1 : step + 2]}
        files |= {1703: before / "AM1EPHN0", 1800: before / "AM1ATTN0"}
        values = {999: profile, 998: 17000, 970: 1703}
        folder = run(tmp_path / str(step), "edos", step, files, values, 216 if step == 2 else 0)
        for name in ("AM1EPHN0", "AM1EPHH0.hdf", "AM1ATTN0", "AM1ATTH0.hdf"):
            assert_same(folder / name, granules(batch, name[:8])[APRIL + step])
            assert (folder / f"{name}.met").exists()
        assert f"profile {profile}" in (folder / "LogStatus").read_text()
    assert re.match(r"\w+\(\):DPREP_M_BEGIN:0\n.+\n\n", (folder / "LogStatus").read_text())
    assert (
        "Ask FDD for 2021-04-09T04:00:00Z to 2021-04-09T06:00:00Z"
        in (folder / "LogReport").read_text()
    )


def test_fdd_ephemeris_prefers_fdd_as_the_following_input(tmp_path, raw, batch):
    fdd = sorted(
        write(tmp_path / "fdd", *(simulator.fdd_ephemeris(APRIL + n) for n in (1, 2))).iterdir()
    )
    for choice, following, inputs in (("", "AM1EPHF", fdd), (1010, "AM1ANC", fdd[:1])):
        process([*raw, *inputs], tmp_path / following, status=None)
        files = {1000: fdd[0], 1001: paths(tmp_path / following)[APRIL], 1010: raw[2], 1020: fdd[1]}
        folder = run(tmp_path / f"run{choice}", "fdd-ephemeris", 1, files, {960: choice})
        assert_same(folder / "AM1EPHN0", granules(tmp_path / following)[APRIL + 1])
        assert following in reading.read(folder / "AM1EPHN0").urs[-1]


@pytest.mark.parametrize("form", ["fixed", "aem"])
def test_fdd_attitude_gives_what_process_gives(tmp_path, raw, form):
    sets = (simulator.fdd_attitude(APRIL + n, FAULTS, form) for n in range(3))
    fdd = sorted(write(tmp_path / "fdd", *sets).iterdir())
    process([*raw, *fdd], tmp_path / "out", status=216)
    files = {1000: fdd[1], 1010: fdd[2], 1800: paths(tmp_path / "out", "AM1ATTNF")[APRIL]}
    if form == "aem":
        run(tmp_path / "none", "fdd-attitude", 1, files, status=200)
        assert "DPREP_E_BAD_EPHEMERIS" in (tmp_path / "none" / "LogStatus").read_text()
    folder = run(
        tmp_path, "fdd-attitude", 1, files | {10501: list(paths(tmp_path / "out").values())}
    )
    assert_same(folder / "AM1ATTNF", granules(tmp_path / "out", "AM1ATTNF")[APRIL + 1])


def test_a_renamed_preceding_product_keeps_its_esdt_in_the_input_pointer(tmp_path):
    first, second = sorted(
        write(tmp_path / "in", *(simulator.fdd_attitude(APRIL + n) for n in (0, 1))).iterdir()
    )
    before = (run(tmp_path / "a", "fdd-attitude", 0, {1000: first}) / "AM1ATTNF").rename(
        tmp_path / "before"
    )
    run(tmp_path / "b", "fdd-attitude", 1, {1000: second, 1800: before})
    assert reading.read(tmp_path / "b" / "AM1ATTNF").urs[1] == "LGID:AM1ATTNF:001:before"


def test_absent_neighbours_change_the_profile_with_the_papers_warnings(tmp_path, raw):
    log = (run(tmp_path, "edos", 0, {1000: raw[0]}, {998: 5}) / "LogStatus").read_text()
    assert "DPREP_W_PREV_PROFILE_CHANGE" in log and "profile 2 becomes profile 4" in log


def test_orbits_are_counted_from_a_product_days_earlier(tmp_path, batch):

    (late,) = write(tmp_path / "in", edos([80])).iterdir()
    run(tmp_path, "edos", 80, {1000: late, 1777: paths(batch)[APRIL + 2]}, {999: 3})
    granule = reading.read(tmp_path / "AM1EPHN0")
    assert granule.orbits["number"][0] == 17000 + simulator.flight.orbit_number(
        at(APRIL + 80)
    ) - simulator.flight.orbit_number(at(APRIL))
    assert granule.records["flags"][0] == 0x203


def test_names_urs_and_versions_come_from_the_pcf(monkeypatch, tmp_path):
    files = sorted(write(tmp_path / "in", simulator.edos(APRIL, record=True)).iterdir())
    values = {
        999: 4,
        998: 5,
        955: "T",
        990: "6.1.2",
        10258: "2021-099T00:00:00Z",
        1256: "77:1",
        5000: 51,
    }
    path = pcf(tmp_path, "edos", 0, {1000: files}, values)
    text = path.read_text().replace(f"01.PDS|{tmp_path}/in|||", "01.PDS|~/in||UR:10:AM1ANC:42|")
    path.write_text(text.replace("1151|", "77|other|||||1\n1151|", 1))
    (program,) = entry_points(group="console_scripts", name=Pge.EDOS.executable)
    monkeypatch.setenv("PGS_PC_INFO_FILE", str(path))
    monkeypatch.setenv("PGSHOME", str(tmp_path))
    monkeypatch.setattr(sys, "argv", [program.name])
    with pytest.raises(SystemExit, match=r"^0$"):
        program.load()()
    granule, met = reading.read(tmp_path / "AM1EPHN0"), met_of(tmp_path / "other")
    assert granule.urs == ("UR:10:AM1ANC:42",) and granule.header["qaParameters"][0] == 51
    assert met["ECSDATAGRANULE"]["LOCALGRANULEID"]["VALUE"] == "AM1EPHN0"  # its name in the PCF
    assert met["PGEVERSIONCLASS"]["PGEVERSION"]["VALUE"] == "6.1.2"


@pytest.mark.parametrize(
    "values, code",
    [
        ({999: 5}, "INVALID_PROFILE_ID"),
        ({999: 2}, "INVALID_ORBNUM"),
        ({999: 2, 998: "many"}, "PARSE_PCF_ORBNUM_ERROR"),
        ({}, "OPEN_PREV_EPHEM_DATA"),
        ({950: "EOSPM1"}, "INVALID_SCNM"),
        ({5000: 74}, "BAD_INPUT_PARAM"),
        ({5040: 3}, "BAD_INPUT_PARAM"),
        ({970: 5}, "PARSE_PCF_PREID_ERROR"),
        ({10258: ""}, "PARSE_PCF_CST_ERROR"),
        ({10259: "2021-04-09T01:00:00Z"}, "PROCESS_RANGE_ERROR"),
        ({10259: "", 5058: 3600}, "PROCESS_RANGE_ERROR"),
    ],
)
def test_a_fatal_run_exits_200_with_its_code_and_leaves_no_product(tmp_path, raw, values, code):
    run(tmp_path, "edos", 0, {1000: raw[0]}, values, status=200)
    assert f"():DPREP_E_{code}:" in (tmp_path / "LogStatus").read_text()
    assert not list(tmp_path.glob("*AM1*"))


def test_overlaps_are_fatal(tmp_path, raw, batch):
    (fdd,) = write(tmp_path / "in", simulator.fdd_ephemeris(APRIL + 1)).iterdir()
    same = paths(batch)[APRIL + 1]
    for kind, files, code in (
        ("edos", {1000: raw[1], 1700: same}, "DPREP_E_L0_OVERLAP"),
        ("fdd-ephemeris", {1000: fdd, 1001: same}, "DPREP_E_OVERLAP_EPHEM_TIMELINE"),
        ("fdd-ephemeris", {1000: fdd, 1010: raw[1]}, "DPREP_E_FDD_L0_OVERLAP"),
    ):
        assert (
            code in (run(tmp_path / code, kind, 1, files, {998: 5}, 200) / "LogStatus").read_text()
        )


def test_1202_takes_only_the_first_day(tmp_path):
    from tests.harness.reference_data import shared

    values = {999: 4, 998: 5, 1200: 9901101, 5050: 60, 10258: "2015-04-20", 10259: "2015-04-21"}
    files = {1000: shared("ephem/sat_leo.ephem")}
    run(tmp_path, "fdd-ephemeris", 0, files, values, status=200)
    run(tmp_path, "fdd-ephemeris", 0, files, values | {1202: 1})
    assert len(reading.read(tmp_path / "AM1EPHN0").records) == 1440


def test_ordinary_variants_of_a_pcf_give_the_same_granule(tmp_path, raw):
    path = pcf(tmp_path, "edos", 0, {1000: raw[0]}, {999: 4, 998: 5})
    text, made = path.read_text(), set()
    spaced = text.replace("|", " | ").replace("EOSAM1", "eosam1").replace("00Z", "00z")
    for data in (text.encode(), spaced.encode(), *text_variants(text).values()):
        path.write_bytes(data)
        dprep("pge", "edos", "--pcf", path)
        made.add((tmp_path / "AM1EPHN0").read_bytes())
        (tmp_path / "AM1EPHN0").unlink()
    assert len(made) == 1


@pytest.mark.parametrize(
    "kind, table", [("edos", "2-1"), ("fdd-attitude", "3-1"), ("fdd-ephemeris", "4-1")]
)
def test_each_template_has_every_id_and_default_of_the_papers_table(kind, table):
    paper = REPOSITORY.parent / "shared/spec/500-EMD-001.txt"
    if not paper.exists():
        pytest.skip("the paper is not in ../shared/spec")
    text = re.sub(r"[ \t|]+", " ", paper.read_text(errors="replace"))
    parts = re.findall(
        rf"(?s)Table {table}\. Terra[^\n.]*\n(.*?)(?=Table \d-1\.|\n[A-Z][^\n]{{150}})", text
    )
    rows = re.findall(
        r"(?m)^ ?(\d{3,4}) .*?(\S+?)(?: SD)? [YN] [YN] [YN] [YN] ?$", "\n".join(parts)
    )
    template = (REPOSITORY / "config" / f"{kind}.pcf").read_text()
    parameters = Settings().of(Pge(kind))
    assert len(rows) > 20
    for id, default in rows:
        assert f"\n{id}|" in template
        if (name := parameters.logical_ids().get(int(id))) and re.fullmatch(r"-?[\d.]+", default):
            assert float(getattr(parameters, name)) == float(default), id


def test_a_construction_record_may_be_listed_after_its_packets(tmp_path):
    files = sorted(write(tmp_path / "in", simulator.edos(APRIL, record=True)).iterdir())
    for name, listed in (("first", files), ("last", files[::-1])):
        run(tmp_path / name, "edos", 0, {1000: listed}, {999: 4, 998: 17000})
    assert_same(tmp_path / "first/AM1EPHN0", reading.read(tmp_path / "last/AM1EPHN0"))


def test_a_wrong_spacecraft_id_has_its_own_message(tmp_path, raw):
    id = next(id for id, name in type(SETTINGS.edos).logical_ids().items() if name == "spacecraft")
    run(tmp_path, "edos", 0, {1000: raw[0]}, {999: 4, 998: 17000, id: "EOSPM1"}, status=200)
    said = (tmp_path / "LogStatus").read_text()
    assert "DPREP_E_INVALID_SCNM" in said and "EOSPM1 is not EOSAM1" in said
