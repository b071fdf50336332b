"""A station that is left alone does not fill its disk."""

from tests.harness.deliveries import APRIL, packed, simulator
from tests.harness.operator_desk import DAY, WAIT
from tests.harness.products import all_records, paths
from workers.scheduling.pruner import Pruner

PACKETS = simulator.ancillary(APRIL)


def test_it_prunes_by_itself_but_keeps_a_rejected_file(desk):
    desk.reopen("station.prune_days = 2")
    desk.after(0, {"pass": packed(PACKETS[:300]), "junk": b"<p>" * 99})
    desk.after(WAIT + 1)
    desk.order("reprocess", "2021-04-09T00:00:00Z", "--force")
    Pruner(desk.station).prune_if_due()
    assert paths(desk.site.root / "superseded")
    desk.ahead += 3 * DAY
    Pruner(desk.station).prune_if_due()
    assert not paths(desk.site.root / "superseded")
    assert list(desk.site.reasons()) == ["junk"]


def test_provisional_versions_that_were_never_offered_are_not_kept(desk):
    desk.reopen("station.provisional = true")
    for start in (0, 2000):
        desk.after(0, {f"pass{start}": packed(PACKETS[start : start + 300])})
    assert len(all_records(desk.site.archive)) == 600
    assert not paths(desk.site.root / "superseded")
