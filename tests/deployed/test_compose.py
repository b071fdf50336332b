"""`make test-compose`: the real Dockerfile, and the steps of docs/deploying.md."""

import json
import shlex
import shutil
from contextlib import closing

import pytest

from dprep.simulator.deliveries import Fault
from tests.harness.command_line import process
from tests.harness.container_engines import engine_for
from tests.harness.deliveries import APRIL, at, edos, write
from tests.harness.live_station import ANCHOR, Site, until
from tests.harness.products import differences

pytestmark = [pytest.mark.deployed, pytest.mark.timeout(1800)]
FETCH = """
import sys, urllib.error, urllib.request
request = urllib.request.Request(sys.argv[1], headers={"Host": sys.argv[2]})
try:
    print(urllib.request.urlopen(request).read().decode())
except urllib.error.HTTPError as error:
    print(error.code)
"""


@pytest.fixture
def folder(tmp_path):
    yield tmp_path
    shutil.rmtree(tmp_path)  # it holds whole images


def test_compose_runs_from_delivery_to_mail(folder):
    files = edos(range(3), [Fault("gap", at(APRIL + 1, 99), 400)])
    deliveries = write(folder / "deliveries", files)
    with Site(folder) as site, closing(engine_for(site)) as engine:

        def fetch(url, host="localhost"):
            return engine.compose(
                f"exec -T web python -c {shlex.quote(FETCH)} {url} {host}"
            ).strip()

        def wait(condition):
            return until(condition, 180, lambda: engine.compose("logs --tail 30"))

        engine.up("--detach --scale worker=2")
        wait(lambda: engine.compose("logs").count("Ready for") == 3)
        engine.compose(f"exec -T schedule dprep boot /station {ANCHOR}")
        watch = engine.compose("ps -q watch").strip()
        engine.sh(f"{engine.program} cp {deliveries}/. {watch}:/station/inbox/")
        wait(
            lambda: (
                "waits for" in engine.compose("logs schedule")
                and engine.compose("logs worker").count("Arrived") == 3
            )
        )
        engine.compose("exec -T schedule dprep release /station")
        wait(lambda: engine.compose("logs worker").count("Made AM1") >= 6)

        (mail,) = wait(lambda: json.loads(fetch("http://mail:8025/api/v1/messages"))["messages"])
        assert "Replacement ephemeris needed: 2021-04-09T02:00:00Z" in mail["Subject"]
        containers = engine.compose("ps -q").split()
        assert len(containers) == 8
        wait(lambda: all(map(engine.is_healthy, containers)))
        assert "Action needed" in fetch("http://web:8350/")
        assert fetch("http://web:8350/", "rebound.example") == "403"

        engine.sh(f"{engine.program} cp {watch}:/station/archive {folder}/archive")
        process(deliveries, folder / "out", orbit=ANCHOR, status=None)
        assert not differences(folder / "out", folder / "archive")
        assert not any(word in engine.compose("logs") for word in ("Traceback", "s3cret"))
