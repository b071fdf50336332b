"""A running station and its tables."""

import pytest

from tests.harness.deliveries import write
from tests.harness.iers_tables import older_package, table_text
from tests.harness.jpss_passes import flight
from tests.harness.live_station import Site
from tests.harness.web_server import web_server

pytestmark = pytest.mark.long


def test_a_dropped_table_heals_the_archive(tmp_path):
    with Site(tmp_path, env=older_package(tmp_path, "2020-10-01", ut1_error=0.1)) as site:
        site.serve("--spacecraft=jpss-1").drop({"pass": flight(7200).tobytes()})
        site.until(lambda: "past the end of the IERS table" in site.banner())
        assert 'dprep_needs_person{kind="past-iers-table"' in site.page("/metrics")
        assert not site.requests()

        site.drop({"finals2000A.all": table_text("2021-05-01").encode()})
        site.until(lambda: "All is well" in site.banner() and site.states() == ["passed"])
        assert "a new IERS table" in site.page("/segment/ephemeris/2021-04-09T00:00:00Z")


def test_a_failed_fetch_shows_and_what_could_be_fetched_is_kept(tmp_path):
    www = write(tmp_path / "www", {"finals2000A.all": table_text("2021-05-01").encode()})
    with web_server(www) as server, Site(tmp_path, {"tables.url": f"{server.url}/"}) as site:
        site.serve().until(lambda: "could not be fetched" in site.banner())
        assert "Leap_Second.dat" in site.banner()
        assert list(site.root.glob("raw/tables/iers/2021-05-01_*/fetched-*"))
