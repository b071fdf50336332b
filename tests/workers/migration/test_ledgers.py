"""What today's recipes know, and those of 0.5.0 did not, makes nothing due."""

from dataclasses import replace

from dprep.files import stored
from dprep.streams import Stream
from tests.harness.deliveries import APRIL, simulator
from tests.harness.operator_desk import WAIT
from workers.migration import ledgers

# Of the second of those two files, as release 0.5.0 stamped it.
OLD_FINGERPRINT = "138363d71d10544b"


def test_fdd_attitude_after_a_hole_is_stamped_as_if_it_were_made_today(desk):
    desk.after(0, simulator.fdd_attitude(APRIL) | simulator.fdd_attitude(APRIL + 2))
    desk.after(WAIT)
    root = desk.station.root
    today = root.archive.ledger(APRIL + 2)
    slot = today.slot(Stream.FDD_ATTITUDE)
    assert slot.fingerprint != OLD_FINGERPRINT and slot.basis.hole_from == APRIL + 1
    old = replace(slot, fingerprint=OLD_FINGERPRINT, basis=replace(slot.basis, hole_from=None))
    path = root.archive.ledger_path(APRIL + 2)
    stored.save(path, replace(today, slots={Stream.FDD_ATTITUDE: old}))

    ledgers.upgrade(root, desk.station.settings)
    assert root.archive.ledger(APRIL + 2) == today
