"""The IERS table: predictions, a site's own file, and its end."""

import pickle
from datetime import date

import pytest

from dprep import Timeline, segments, timescale
from dprep.orbit import iers
from dprep.settings.load import load
from dprep.simulator.deliveries import Simulator
from dprep.spacecraft import known
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import text_variants, write
from tests.harness.iers_tables import install, leap_text, table_text, write_table
from tests.harness.jpss_passes import JPSS, flight
from tests.harness.products import all_records, granules, logs, met_of, paths
from tests.harness.web_server import web_server


def made(folder, *tables, status=0):
    write(folder, {"pass": flight(7200).tobytes()})
    return process([folder / "pass", *tables], folder / "out", *JPSS, status=status)


def positions(folder):
    return all_records(folder / "out", "J01EPHN0")["position"]


def give(folder, text, name="finals2000A.all", status=0):
    file = write(folder / "tables", {name: text.encode()}) / name
    return process(file, folder / "out", orbit=None, status=status).output


@pytest.mark.parametrize(
    ("measured_until", "warns"),
    [("2021-05-01", False), ("2021-03-11", False), ("2021-03-09", True)],
)
def test_a_run_warns_30_days_past_the_last_measurement(
    tmp_path, monkeypatch, measured_until, warns
):
    install(monkeypatch, measured_until)
    said = made(tmp_path).output
    assert ("drop a new finals" in said) == ("drop a new finals" in logs(tmp_path / "out")) == warns
    (path,) = paths(tmp_path / "out", "J01EPHN0").values()
    attributes = met_of(path)["ADDITIONALATTRIBUTES"].getall("ADDITIONALATTRIBUTESCONTAINER")
    assert attributes[1]["INFORMATIONCONTENT"]["PARAMETERVALUE"]["VALUE"] == measured_until


def test_a_stale_table_in_the_environment_does_not_outrank_a_better(tmp_path, monkeypatch):
    made(tmp_path / "plain")
    monkeypatch.setenv("DPREP_IERS", write_table(tmp_path, "2020-01-01", 30, ut1_error=0.2))
    made(tmp_path / "named")
    assert (positions(tmp_path / "named") == positions(tmp_path / "plain")).all()


def test_states_over_90_days_past_it_are_unusable_until_a_table_comes(tmp_path, monkeypatch):
    made(tmp_path / "true")
    fresh = table_text("2021-05-01")
    install(monkeypatch, "2021-01-01", ut1_error=0.1)
    said = made(tmp_path, status=200).output
    assert "drop a new finals2000A.all" in said
    assert "Ask FDD" not in said
    assert not Timeline(tmp_path / "out").at("2021-04-09T01:00:00Z").usable.any()

    (tmp_path / "pass").unlink()
    give(tmp_path, fresh)
    assert (positions(tmp_path) == positions(tmp_path / "true")).all()
    assert "a new IERS table" in dprep("history", tmp_path / "out", "2021-04-09T00:00:00Z").output


@pytest.mark.parametrize(("ut1_error", "is_remade"), [(0.001, False), (0.004, True)])
def test_a_table_remakes_only_what_it_moves_by_a_metre(tmp_path, monkeypatch, ut1_error, is_remade):
    fresh = table_text("2021-05-01")
    install(monkeypatch, "2021-03-20", ut1_error=ut1_error)
    made(tmp_path)
    before = paths(tmp_path / "out", "J01EPHN0")
    give(tmp_path, fresh)
    assert (paths(tmp_path / "out", "J01EPHN0") != before) == is_remade


def test_each_timeline_uses_the_table_of_its_own_archive(tmp_path, monkeypatch):
    made(tmp_path / "plain")
    time = "2021-04-09T01:00:00Z"
    truth = Timeline(tmp_path / "plain/out").locate(time, [0, 0, 1]).longitude
    fresh = table_text("2021-05-01")
    install(monkeypatch, "2021-01-01", ut1_error=0.1)
    made(tmp_path / "given", write(tmp_path, {"finals": fresh.encode()}) / "finals")
    iers.look_in()

    given = pickle.loads(pickle.dumps(Timeline(tmp_path / "given/out")))
    with pytest.warns(UserWarning, match="IERS table"):
        assert (
            abs(Timeline(tmp_path / "plain/out").locate(time, [0, 0, 1]).longitude - truth) > 5e-6
        )
    assert given.locate(time, [0, 0, 1]).longitude == pytest.approx(truth, abs=1e-10)


def test_a_missed_leap_second_is_noticed_and_healed(tmp_path):
    """The packets' UTC repeats a second at the end of 2027, which no installed table lists."""
    leap = date(2028, 1, 1)
    table = leap_text("28 December 2028", [leap])
    finals = table_text("2028-03-01").replace(" P", " I").encode()
    write(tmp_path / "tables", {"finals": finals, "leaps": table.encode()})
    process(tmp_path / "tables", tmp_path / "true", *JPSS, orbit=None)
    first = segments.containing(timescale.parse("2027-12-31T22:00:00Z"))
    simulator = Simulator(load(None, [], known.built_in("jpss-1")))
    raw = write(tmp_path / "raw", simulator.edos(first), simulator.edos(first + 1))
    process(raw, tmp_path / "true")
    truth = all_records(tmp_path / "true", "J01EPHN0")

    said = process([raw, tmp_path / "tables/finals"], tmp_path / "out", *JPSS, status=200).output
    assert "Leap_Second.dat" in said
    later = granules(tmp_path / "out", "J01EPHN0")[first + 1]
    assert later.usable == 0
    give(tmp_path, table, "Leap_Second.dat")
    assert all_records(tmp_path / "out", "J01EPHN0").tobytes() == truth.tobytes()


@pytest.mark.parametrize("is_there", [True, False])
def test_process_fetches_a_table_when_its_own_is_stale(tmp_path, monkeypatch, is_there):
    files = {"finals2000A.all": table_text("2021-05-01").encode()} if is_there else {}
    install(monkeypatch, "2021-01-01")
    write(tmp_path, {"pass": flight(7200).tobytes()})
    with web_server(write(tmp_path / "www", files)) as server:
        url = f"--set=tables.url={server.url}/finals2000A.all"
        said = process(tmp_path / "pass", tmp_path / "out", *JPSS, url, status=None)
    assert said.exit_code == (0 if is_there else 200)
    assert ("could not be fetched" in said.output) != is_there


def test_a_table_as_people_save_it_is_the_same_table(tmp_path, monkeypatch):
    text = table_text("2021-03-01", 60)
    found = set()
    for name, data in {"plain": text.encode(), **text_variants(text)}.items():
        monkeypatch.setenv("DPREP_IERS", str(write(tmp_path, {name: data}) / name))
        table = iers.named()
        found.add((table.last_measured_day, table.last_day, table.values(10_300)))
    assert len(found) == 1


@pytest.mark.parametrize("damage", ["empty", "page", "cut", "hole", "absent"])
def test_a_file_that_is_no_table_is_refused(tmp_path, monkeypatch, damage):
    lines = table_text("2021-05-01").splitlines(keepends=True)
    text = {
        "empty": "",
        "page": "<html><body>The requested URL was not found</body></html>",
        "cut": "".join(lines[:500]) + lines[500][:63],
        "hole": "".join(lines[:100] + lines[101:]),
    }
    write(tmp_path, {name: one.encode() for name, one in text.items()})
    monkeypatch.setenv("DPREP_IERS", str(tmp_path / damage))
    said = made(tmp_path, status=2).stderr
    assert str(tmp_path / damage) in said
    assert "finals2000A" in said
