"""Every mistake can be undone: withdraw, restore, cancel, dismiss and prune."""

import re
import time

import numpy as np
import pytest

from dprep import segments, timescale
from dprep.files.stored import sha256
from dprep.records import ephemeris_records
from dprep.simulator.deliveries import Fault
from tests.harness.deliveries import APRIL, at, edos, oem_text, packed, simulator
from tests.harness.live_station import Site, body
from tests.harness.products import paths


@pytest.mark.long
def test_orders_undo_mistakes_and_survive_a_wiped_redis(tmp_path):
    good = edos(range(4))
    poor = simulator.ancillary(APRIL + 1, [Fault("safe-mode", at(APRIL + 1, 99), 400)]).copy()
    poor["position"] += 1  # so it is another version, and not a damaged copy
    wrong = "wrong", packed(poor)
    with Site(tmp_path) as site:
        site.drop(good, edos([6]))
        site.serve().settle()
        site.drop(dict([wrong]), {"README": b"Nothing to see.\n"})
        site.settle()
        assert site.states()[1] == "needs replacement" and len(site.requests("open")) == 2
        assert f"dprep withdraw {site.root} {sha256(wrong[1])[:16]}" in site.page(
            "/segment/ephemeris/2021-04-09T02:00:00Z"
        )

        assert "no accepted delivery" in site.run("withdraw", "README", status=200).stderr
        site.run("withdraw", "wrong")
        site.run("withdraw", sha256(next(iter(edos([3]).values())))[:12])
        site.settle()
        site.drop(dict([wrong]))
        site.settle()
        site.assert_same_as_process(edos([0, 1, 2, 6]))
        assert site.states() == ["passed"] * 3 + ["missing"] * 3 + ["passed"]
        assert (
            f"dprep restore {site.root}" in site.page()
            and f"dprep cancel {site.root}" in site.page()
        )

        for request in site.requests("open"):
            site.run("cancel", request["id"], "--why", "FDD <has> none")
        assert (
            "already closed" in site.run("cancel", request["id"], "--why", "x", status=200).stderr
        )
        assert (
            "Action needed" in site.banner()
            and "Dismissed 1" in site.run("dismiss", "README").output
        )
        site.until(lambda: sum("FDD <has> none" in body(message) for message in site.mail()) == 2)
        site.settle()
        before, mailed = paths(site.archive), len(site.mail())
        site.redis.flushall()
        site.until(lambda: "All is well" in site.banner())
        site.settle()
        assert (paths(site.archive), len(site.mail())) == (before, mailed) and not site.requests(
            "open"
        )

        assert "Would remove 0" in site.run("prune", "--older-than", 1, "--dry-run").output
        kept = sorted(path for top in ("raw", "archive") for path in (site.root / top).rglob("*"))
        assert "superseded/AM1EPHN0" in site.run("prune", "--older-than", 0, "--dry-run").output
        assert paths(site.root / "superseded")
        site.run("prune", "--older-than", 0)
        assert site.reasons()
        site.run("prune", "--older-than", 0, "--rejected")
        assert not [
            path
            for top in ("superseded", "logs", "rejected")
            for path in (site.root / top).iterdir()
        ]
        assert kept == sorted(
            path for top in ("raw", "archive") for path in (site.root / top).rglob("*")
        )
        assert "Its files are gone" in site.page("/segment/ephemeris/2021-04-09T02:00:00Z")

        site.run("restore", next(iter(edos([3]))))
        site.run("restore", "wrong")
        site.settle()
        site.assert_same_as_process(good | edos([6]), dict([wrong]))
        assert [one["kind"] for one in site.requests("open")] == ["granule"]


@pytest.mark.long
def test_a_replacement_is_judged_by_the_edos_data_whichever_comes_first(tmp_path):
    def fdd(late):
        time = at(APRIL + 1) + np.arange(7201.0)
        return {
            f"late{late}.oem": oem_text(
                ephemeris_records(time, *simulator.flight.states(time - late))
            ).encode()
        }

    files = edos(
        range(3), [Fault("gap", at(APRIL + 1, 99), 400), Fault("spike", at(APRIL + 1, 3000), 2)]
    )
    future = simulator.edos(
        segments.containing(timescale.parse(timescale.wall_iso(time.time() + 2 * 86400)))
    )
    with Site(tmp_path) as site:
        site.serve().drop(fdd(37), future)
        site.settle()
        assert site.states() == ["replaced"] and "a day ahead" in site.reasons()[next(iter(future))]

        site.drop(files)
        site.settle()
        site.assert_same_as_process(files)
        assert "37.00 s late" in site.reasons()["late37.oem"] and len(site.requests("open")) == 1
        assert sum("37.00 s late" in body(message) for message in site.mail()) == 1
        page = site.page("/segment/ephemeris/2021-04-09T02:00:00Z")
        assert re.search(
            r"(?s)02:50:0.*\d m and .*dynamics check", page.partition('id="findings"')[2]
        )

        site.drop(fdd(0))
        site.settle()
        assert site.states() == ["passed", "replaced", "passed"] and not site.requests("open")
