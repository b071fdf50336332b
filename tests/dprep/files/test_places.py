"""Reading from a web server and from a bucket."""

import json

import pytest

from dprep import DprepError, Timeline
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, at, edos, write
from tests.harness.products import paths
from tests.harness.web_server import web_server

TIME = at(APRIL + 1, 1000)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    top = tmp_path_factory.mktemp("places")
    process(write(top / "in", edos(range(3))), top / "out")
    return top / "out"


def test_only_the_granules_that_a_query_needs_are_fetched(out):
    with web_server(out) as server:
        timeline = Timeline(server.url)
        assert "ephemeris in 3" in repr(timeline)
        assert timeline.at(TIME).quaternion.tolist() == Timeline(out).at(TIME).quaternion.tolist()
    fetched = [path.rpartition("/")[2][:22] for path in server.asked if not path.endswith("/")]
    assert sorted(fetched) == ["AM1ATTN0.A2021099.0200", "AM1EPHN0.A2021099.0200"]


def test_each_reading_command_takes_a_url(out, tmp_path):
    with web_server(out) as server:
        url = f"{server.url}/{paths(out)[APRIL + 1].relative_to(out)}"
        assert json.loads(dprep("query", url, f"--at={TIME}", "--json").stdout)[0]["usable"]
        assert json.loads(dprep("inspect", url, "--json").stdout)["file"] == url
        dprep("plot", url, "--out", tmp_path / "a.png")
        dprep("export", url, "--umm-g", "--out", tmp_path / "umm")
    assert len(list((tmp_path / "umm").iterdir())) == 1


def test_an_absent_url_is_named_without_its_signature(out):
    with web_server(out) as server, pytest.raises(DprepError) as raised:
        Timeline(f"{server.url}/absent?signature=secret")
    assert raised.value.file == f"{server.url}/absent"
    assert "secret" not in str(raised.value)


def test_a_bucket_is_read_as_a_folder_is(out, daac):
    for path in filter(lambda one: one.is_file(), out.glob("AM1*/*/*/*")):
        daac.s3.upload_file(str(path), daac.bucket, f"terra/{path.relative_to(out)}")
    states = Timeline(f"s3://{daac.bucket}/terra").at(TIME)
    assert states.quaternion.tolist() == Timeline(out).at(TIME).quaternion.tolist()
