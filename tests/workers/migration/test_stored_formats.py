"""A station's folder, as each format version wrote it, opens whole.

The archives in `data/` are frozen: add one for a new version, and never make one again.
They grow older as the calendar moves, so a test lifts each time limit that it is not about.
"""

import tarfile
import time

import pytest

from dprep import Timeline
from tests.harness.deliveries import APRIL
from tests.harness.live_station import Site, any_redis_server, free_port
from tests.harness.products import all_records, paths
from tests.harness.reference_data import REPOSITORY

NO_TIME_LIMITS = ("--set=station.silence_seconds=0", "--set=handoff.reply_seconds=1e10")


def unpack(sample, folder):
    with tarfile.open(REPOSITORY / "tests/data" / f"{sample}.tar.xz") as tar:
        tar.extractall(folder, filter="data")


def outgoing_files(site):
    found = (
        path for top in ("replies", "daac", "archive") for path in (site.root / top).rglob("*")
    )
    return {path: path.stat().st_mtime_ns for path in found if path.is_file()}


def use_stored_redis_data(site, folder):
    port = free_port()
    site.spawn([any_redis_server(), "--bind", "127.0.0.1", "--port", port, "--dir", folder])
    settings = site.root / "station.toml"
    settings.write_text(f'station.redis_url = "redis://127.0.0.1:{port}"\n{settings.read_text()}')


def wait_for_a_round_of_subscriptions(site):
    began = time.time()
    parts = site.station.store.parts
    site.until(lambda: parts.round("subscriptions").seconds < time.time() - began - 1)


def serve_and_see_nothing_remade_or_sent(site):
    before = outgoing_files(site)
    logs = sorted(site.root.glob("logs/*/*/*"))
    site.serve(*NO_TIME_LIMITS, orbit=None).settle()
    wait_for_a_round_of_subscriptions(site)
    assert outgoing_files(site) == before
    assert not site.mail()
    assert sorted(site.root.glob("logs/*/*/*")) == logs


@pytest.mark.long
def test_the_first_folder_opens_with_nothing_remade_or_mailed_again(tmp_path):
    with Site(tmp_path) as site:
        unpack("station-format-1", tmp_path)
        before, states = paths(site.archive), ["replaced", "replaced", "missing", "replaced"]
        assert site.states() == states and list(before) == [APRIL, APRIL + 1, APRIL + 3]
        site.serve(*NO_TIME_LIMITS, orbit=None).settle()
        assert site.states() == states and paths(site.archive) == before and not site.mail()
        assert [(one["kind"], one["state"]) for one in site.requests()] == [
            ("hole", "open"),
            ("granule", "closed"),
        ]
        assert list(site.reasons()) == ["page.html"]
        assert "3 products and 4 raw inputs: 1 fault" in site.run("verify", status=1).output
        assert Timeline(site.root).orbits()["number"][0] == 17000


@pytest.mark.parametrize("with_its_redis", [False, True])
@pytest.mark.long
def test_a_folder_with_replies_and_offers_sends_none_again(tmp_path, with_its_redis):
    with Site(tmp_path) as site:
        unpack("station-60914e2", tmp_path)
        if with_its_redis:
            use_stored_redis_data(site, tmp_path)
        serve_and_see_nothing_remade_or_sent(site)
        assert site.states() == ["needs replacement"] * 2
        assert len(site.status()["failed_handoffs"]) == 1 and len(site.requests("open")) == 2

        (condemned,) = set(site.reasons()) - {"junk.PDR"}
        site.run("restore", condemned)
        site.until(lambda: len(site.states()) == 4)


@pytest.mark.long
def test_stored_offers_that_have_since_run_out_of_time_are_each_reported_once(tmp_path):
    """The sample also has an accepted offer, and a refused one that was mailed at the time."""
    with Site(tmp_path) as site:
        unpack("station-60914e2", tmp_path)
        before = outgoing_files(site)
        unanswered = sorted(path.stem for path in site.root.glob("state/offers/offered/*.json"))
        assert len(unanswered) == 6

        site.serve("--set=station.silence_seconds=0", "--set=handoff.reply_seconds=1", orbit=None)
        site.until(lambda: len(site.status()["failed_handoffs"]) == 7)
        wait_for_a_round_of_subscriptions(site)
        site.settle()
        assert sorted(site.subjects()) == sorted(
            f"Hand-off failed: {granule}.PDR" for granule in unanswered
        )
        assert outgoing_files(site) == before


def unpack_2b9b1d3(tmp_path, craft):
    """Each has passes that overlap, an OEM in use, offers, an open request and a condemned file."""
    unpack("station-2b9b1d3", tmp_path)
    return tmp_path / craft


@pytest.mark.parametrize(("craft", "with_its_redis"), [("terra", False), ("jpss-1", True)])
@pytest.mark.long
def test_a_station_of_2b9b1d3_remakes_and_sends_nothing(tmp_path, craft, with_its_redis):
    folder = unpack_2b9b1d3(tmp_path, craft)
    with Site(tmp_path, root=folder / "root") as site:
        unpack_2b9b1d3(tmp_path, craft)  # its own settings, in place of the harness's
        if with_its_redis:
            use_stored_redis_data(site, folder)
        serve_and_see_nothing_remade_or_sent(site)
        assert site.states() == ["replaced", "needs replacement"]
        assert len(site.status()["failed_handoffs"]) == 1 and len(site.requests("open")) == 1
        assert "Restored" in site.run("restore", "listed.pkts").output


@pytest.mark.parametrize(
    ("release", "commit"),
    [
        pytest.param("0.4.0", "4b4f75b", marks=pytest.mark.long),
        ("0.5.0", "da12d45"),
        pytest.param("0.6.0", "f46c5d4", marks=pytest.mark.long),  # the first of format 2
    ],
)
def test_a_stored_sample_station_remakes_and_sends_nothing(tmp_path, release, commit):
    """`tests/harness/store_sample.py` made them."""
    with Site(tmp_path) as site:
        unpack(f"station-{commit}", tmp_path)
        use_stored_redis_data(site, tmp_path)
        serve_and_see_nothing_remade_or_sent(site)
        assert site.states() == ["passed", "needs replacement"]
        assert len(site.status()["failed_handoffs"]) == 1 and len(site.requests("open")) == 1
        told = site.run("history", "2021-04-09T02:00:00Z").output
        assert (
            f"{release}+g{commit}" in told and "withdraw undone, by operator: it was a test" in told
        )
        assert "Restored" in site.run("restore", "listed.pkts").output


@pytest.mark.long
def test_reprocess_merges_the_passes_that_a_station_of_2b9b1d3_holds(tmp_path):
    folder = unpack_2b9b1d3(tmp_path, "jpss-1")
    with Site(tmp_path, root=folder / "root") as site:
        before = len(all_records(site.archive, "J01ATTN0"))
        site.serve(*NO_TIME_LIMITS, orbit=None).settle()
        assert len(all_records(site.archive, "J01ATTN0")) == before
        site.run("reprocess", "2021-04-09T00:00:00Z", "2021-04-09T04:00:00Z")
        site.until(lambda: len(all_records(site.archive, "J01ATTN0")) > before)
        site.settle()
        site.run("verify")
