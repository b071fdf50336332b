"""Fills in a station, whatever the order of arrival."""

import numpy as np
import pytest

from dprep import Timeline
from tests.harness.deliveries import APRIL, edos, packed, simulator
from tests.harness.live_station import Site, body, get
from tests.harness.operator_desk import WAIT, YES
from tests.harness.products import granules, paths


@pytest.mark.long
def test_a_segment_that_never_came_is_filled_asked_for_and_then_displaced(tmp_path):
    order = 4, 0, 3, 1
    records = {step: simulator.ancillary(APRIL + step) for step in range(5)}
    records[1] = records[1][:6000]
    files = {step: {f"part{step}": packed(one)} for step, one in records.items()}
    with Site(tmp_path, {"edos.fill_seconds": 14_400}) as site:
        site.serve()
        for step in order:
            site.drop(files[step])
            site.settle()
        site.until(
            lambda: any("a fill stands in" in one["reason"] for one in site.requests("open"))
        )
        site.settle()
        site.assert_same_as_process(*(files[step] for step in order))
        assert sorted(granules(site.archive)) == list(range(APRIL, APRIL + 5))
        (fill,) = Timeline(site.archive).fills()
        assert np.diff(Timeline(site.archive).orbits()["number"]).tolist() == [1] * 6
        assert sorted(one["kind"] for one in site.requests("open")) == ["granule", "hole"]
        assert any("a fill stands in" in body(one) for one in site.mail())
        page = "/segment/ephemeris/2021-04-09T04:00:00Z"
        assert f"within a bound of {fill.bound_metres} m" in site.page(page)
        assert get(f"{site.url}{page}/plot.png")[0] == 200

        site.drop(files[2])
        site.until(lambda: len(site.requests("open")) == 1)
        site.settle()
        site.assert_same_as_process(*files.values())
        (fill,) = Timeline(site.archive).fills()
        assert fill.end - fill.start < 1100


def test_orders_reach_a_segment_that_is_only_a_fill(desk):
    desk.reopen("edos.fill_seconds = 14400")
    desk.after(0, edos([0, 2]))
    desk.after(WAIT + 5)
    first = paths(desk.site.archive)[APRIL + 1].name
    (desk.daac / f"{first}.PAN").write_bytes(YES)
    desk.after(60)
    assert first not in desk.offered()

    desk.order("resend", "2021-04-09T02:00:00Z")
    assert first in desk.offered()
    desk.order("reprocess", "2021-04-09T02:00:00Z", "--force")
    assert paths(desk.site.archive)[APRIL + 1].name != first
