import pytest

from tests.harness.fleet_under_faults import Fleet
from tests.harness.operator_desk import DAY, GRACE, WAIT, Desk


@pytest.fixture
def desk(tmp_path, monkeypatch):
    with Fleet(tmp_path) as site:
        site.configure(
            {
                "station.redis_url": site.redis_url,
                "station.grace_seconds": GRACE,
                "station.wait_seconds": WAIT,
                "handoff.folder": "daac",
                "handoff.reply_seconds": 100 * DAY,
            }
        )
        site.launch("redis").until(lambda: "Ready to accept" in site.log)
        yield Desk(site, monkeypatch)
