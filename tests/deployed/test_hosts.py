"""`make test-hosts`: the parts on several hosts that share a network file system."""

import itertools
import random
import time

import pytest

from dprep.simulator.deliveries import Fault
from tests.harness.deliveries import APRIL, at, edos, listing, simulator
from tests.harness.networked_hosts import PARTS, Cluster

pytestmark = [pytest.mark.deployed, pytest.mark.timeout(1200)]
# A wait outlasts the test, so no hole between shuffled deliveries is ever a true one.
SETTINGS = {
    "station.wait_seconds": 3600,
    "station.settle_seconds": 1.5,
    "station.grace_seconds": 3,
    "station.lease_seconds": 4,
}
SEGMENTS, POOR = 30, 7


def test_shuffled_deliveries_with_each_host_cut_off_in_turn(tmp_path):
    files = edos(range(SEGMENTS), [Fault("gap", at(APRIL + POOR, 900), 300)])
    records = {f"{n}.PDR": listing({name: files[name]}) for n, name in enumerate(list(files)[::3])}
    for step in range(6):
        files |= simulator.fdd_attitude(APRIL + step)
    coming = list((files | records).items())
    random.Random(25).shuffle(coming)
    cuts = list(itertools.product(reversed(PARTS), ("Redis", "files")))

    with Cluster(tmp_path, SETTINGS) as fleet:
        fleet.launch()
        for number, cut in enumerate(cuts):
            share = coming[number :: len(cuts)]
            fleet.drop(dict(share[:4]))
            time.sleep(2.2)  # so that the cut finds work in progress
            with fleet.cut(*cut):
                fleet.drop(dict(share[4:]))
                time.sleep(10)
            fleet.until(lambda: not any(fleet.inbox.iterdir()))
        assert not fleet.ask("release").stderr
        fleet.until(lambda: fleet.is_idle() and not list(fleet.root.glob("state/offers/due/*")))

        fleet.assert_same_as_process(files)
        assert (verified := fleet.ask("verify")).returncode == 0, verified.stdout
        assert not fleet.reasons() and not list(fleet.root.glob("failed/*"))
        replies = {path.name: path.read_text() for path in fleet.root.glob("replies/*")}
        assert len(replies) == len(records) and all("SHORTPAN" in one for one in replies.values())
        granules = {p.name for p in fleet.archive.glob("*/*/*/*") if p.suffix != ".met"}
        assert granules <= {path.stem for path in fleet.root.glob("daac/*.PDR")}
        assert fleet.subjects() == [
            "Replacement ephemeris needed: 2021-04-09T14:00:00Z to 2021-04-09T16:00:00Z"
        ]
