"""The web page in a real browser against a live demo station, and its other routes."""

import os
import re
import signal
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness.command_line import dprep
from tests.harness.deliveries import APRIL, edos, write
from tests.harness.live_station import DPREP, Site, children_of, free_port, get, program
from tests.harness.products import paths
from workers.monitoring.console.pages import create_app
from workers.station import Station

NAME = "<img src=x onerror=alert(1)>.PDS"
POOR = "/segment/fdd-attitude/2021-04-09T14:00:00Z"
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]


@pytest.mark.long
def test_the_console_of_a_live_demo(tmp_path):
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    with Site(tmp_path / "site") as site:
        site.root = tmp_path / "demo"
        site.inbox = site.root / "inbox"
        options = ["--keep-running", f"--set=web.port={port}", "--set=station.stuck_seconds=4"]
        site.server = site.spawn([*DPREP, "demo", site.root, *options])
        site.until(lambda: "Ctrl-C stops it" in site.log)
        assert url in site.log and len([s for s in site.subjects() if "Work is" not in s]) == 5
        assert len(paths(site.root / "archive", "AM1ATTHF")) == 12

        families = {
            f.name: f for f in text_string_to_metric_families(get(f"{url}/metrics")[1].decode())
        }
        assert all(name.startswith("dprep_") for name in families)
        assert families["dprep_requests_open"].samples[0].value == 2
        counts = {tuple(s.labels.values()): s.value for s in families["dprep_segments"].samples}
        assert counts["replaced", "ephemeris"] == counts["missing", "ephemeris"] == 1
        assert get(f"{url}/healthz") == (200, b"ok\n")
        drive(site, url, tmp_path)


def drive(site, url, tmp_path):
    from playwright.sync_api import expect, sync_playwright

    browser_path = program("chromium")
    expect.set_options(timeout=40_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path, args=QUIET).new_page()
        trouble, fetched = [], []
        page.on("dialog", trouble.append)
        page.on("pageerror", trouble.append)
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("request", lambda request: fetched.append(request.url))

        page.goto(url)
        expect(page.locator("#verdict h1")).to_contain_text("Action needed")
        assert "".join(page.locator("#ephemeris .cell").all_inner_texts()) == "·++·⇄·+··–··"  # noqa: RUF001
        marks = page.locator(".legend .cell").all_inner_texts()
        assert len(set(marks)) == len(marks), "each state has a mark of its own"
        expect(page.locator("#requests code").first).to_contain_text(str(site.inbox))
        page.locator("#requests button").first.click()

        page.evaluate("getSelection().removeAllRanges()")
        site.drop({NAME: b"<html>" * 99})
        expect(page.locator("#rejected strong").first).to_have_text(NAME)  # with no reload
        assert not page.locator("main img").count()

        page.get_by_label("2021-04-09T08:00:00Z: replaced").click()
        expect(page.locator("#inputs")).to_contain_text("AM1EPHF.2021099.0800.ephem")
        expect(page.locator("#versions")).to_contain_text("Superseded")
        expect(page.locator("#log")).to_contain_text("DPREP_S_SUCCESS")
        expect(page.locator("#quality")).to_contain_text("7200 records")
        assert page.locator("#orbits tr").count() >= 3
        expect(page.locator("img.plot")).to_have_js_property("naturalWidth", 1100)
        with page.expect_download() as download:
            page.get_by_role("link", name="native", exact=True).first.click()
        assert (
            Path(download.value.path()).read_bytes()
            == paths(site.root / "archive")[APRIL + 4].read_bytes()
        )

        # Work that is stuck shows on the page and fails the health check.
        worker = next(one for one in site.status()["parts"] if "edos" in one["part"])
        for child in children_of(worker["pid"]):
            os.kill(child, signal.SIGSTOP)
        site.drop(edos([9]))
        page.goto(url)
        expect(page.locator("#verdict")).to_contain_text("has been due for")
        assert get(f"{url}/healthz")[0] == 503
        assert not trouble and all(address.startswith(url) for address in fetched)
        site.kill(site.server)
        expect(page.locator("#stale")).to_be_visible()


@pytest.fixture
def client(tmp_path):
    from tests.harness.command_line import process

    station = Station.open(tmp_path / "root", create=True)
    process(write(tmp_path / "in", edos([0])), tmp_path / "out")
    for old, new in ((".dprep/state/ledgers", "state/ledgers"), ("logs", "logs"), ("", "archive")):
        (station.root.state).mkdir(exist_ok=True)
        os.replace(tmp_path / "out" / old, station.root.path / new)
    write(station.root.path, {"station.toml": b"# secret"})
    return create_app(station).test_client()


def test_no_url_reaches_a_file_outside_products_and_logs(client, tmp_path):
    place = "/segment/ephemeris/2021-04-09T00:00:00Z"
    links = re.findall(r'href="([^"]*/files/[^"]*)"', client.get(place).text)
    assert len(set(links)) == 5 and all(client.get(link).status_code == 200 for link in links)
    granule = paths(tmp_path / "root" / "archive")[APRIL]
    granule.with_name(f"{granule.name}.met").unlink()
    granule.with_name(f"{granule.name}.met").symlink_to(tmp_path / "root" / "station.toml")
    for url in (
        f"{place}/files/{granule.name}.met",
        f"{place}/files/station.toml",
        f"{place}/files/..%2F..%2F..%2F..%2Fstation.toml",
        "/static/../pages.py",
        "/segment/../../station.toml",
        "/segment/ephemeris/9999-99-99",
        "/?until=<script>",
    ):
        response = client.get(url)
        assert response.status_code in (400, 404) and "secret" not in response.text, url
        assert "<script>" not in response.text
    assert client.post("/").status_code == 405
    assert client.get("/", headers={"Host": "other.example"}).status_code == 403
    assert client.get("/healthz").status_code == 503


@pytest.mark.parametrize("name", ["ephemeris-1.hdf", "attitude-2.le"])
def test_plot_draws_granules_that_we_did_not_write(tmp_path, name):
    from tests.harness.reference_data import shared

    dprep("plot", shared(f"toolkit/{name}")[0], "--out", tmp_path / "a.svg")
    drawn = (tmp_path / "a.svg").read_text()
    assert ("Ground track" if "eph" in name else "Pitch") in drawn and "gap" in drawn
