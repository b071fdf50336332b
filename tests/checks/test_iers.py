"""The IERS table: predictions, a site's own file, and its end."""

import numpy as np
import pytest
from iers_tables import table_text, write_table
from passes import JPSS, flight
from support import all_records, logs, met_of, paths, process, text_variants, write

from dprep import Timeline
from dprep.orbit import iers


@pytest.fixture(autouse=True)
def installed_table_afterwards(monkeypatch):
    yield
    monkeypatch.undo()
    iers.refresh()


def made(folder, status=0):
    write(folder, {"pass": flight(7200).tobytes()})
    return process(folder / "pass", folder / "out", *JPSS, status=status)


@pytest.mark.parametrize(
    ("measured_until", "warns"),
    [("2021-05-01", False), ("2021-03-11", False), ("2021-03-09", True)],
)
def test_a_run_warns_30_days_past_the_last_measurement(
    tmp_path, monkeypatch, measured_until, warns
):
    monkeypatch.setenv("DPREP_IERS", write_table(tmp_path, measured_until))
    said = made(tmp_path).output
    assert ("DPREP_IERS" in said) == ("DPREP_IERS" in logs(tmp_path / "out")) == warns
    (path,) = paths(tmp_path / "out", "J01EPHN0").values()
    attributes = met_of(path)["ADDITIONALATTRIBUTES"].getall("ADDITIONALATTRIBUTESCONTAINER")
    assert attributes[1]["INFORMATIONCONTENT"]["PARAMETERVALUE"]["VALUE"] == measured_until


def test_past_its_end_fdd_is_not_asked_and_locate_still_answers(tmp_path, monkeypatch):
    made(tmp_path / "good")
    time = all_records(tmp_path / "good" / "out", "J01EPHN0")["time"][100:103]
    truth = Timeline(tmp_path / "good" / "out").locate(time, [0, 0, 1])

    monkeypatch.setenv("DPREP_IERS", write_table(tmp_path, "2021-01-01", 30))
    said = made(tmp_path / "late", status=200).output
    assert "IERS table ends" in said
    assert "Ask FDD" not in said
    assert "ask FDD" not in logs(tmp_path / "late" / "out")
    timeline = Timeline(tmp_path / "good" / "out")
    for times in (time, time[:1]):
        with pytest.warns(UserWarning, match="IERS table"):
            found = timeline.locate(times, [0, 0, 1])
        assert found.usable.all()
        assert 0 < np.abs(found.longitude - truth.longitude[: len(times)]).max() < 1e-5
    with pytest.warns(UserWarning, match="IERS table"):
        assert np.isfinite(timeline.at(time).subpoint().latitude).all()


def test_a_table_as_people_save_it_is_the_same_table(tmp_path, monkeypatch):
    text = table_text("2021-03-01", 60)
    found = set()
    for name, data in {"plain": text.encode(), **text_variants(text)}.items():
        monkeypatch.setenv("DPREP_IERS", str(write(tmp_path, {name: data}) / name))
        table = iers.refresh()
        found.add((table.last_measured_day, table.last_day, table.orientation(10_300)))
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
