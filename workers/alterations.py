"""Marking the products of a segment whose bytes have changed, and unmarking those put right.

A marked product shows as failed, and is not offered.
"""

from pathlib import Path

from dprep.archive.ledger import Ledger
from dprep.files import stored
from workers.station import Station
from workers.store.work_queues import Replan


def check(station: Station, segment: int) -> None:
    """Read its current products back. If that brings news, the scheduler looks at it again."""
    archive = station.root.archive
    ledger = stored.load_if_valid(Ledger, archive.ledger_path(segment))
    if ledger is None:
        return
    has_changed = False
    for slot in ledger.slots.values():
        for version in slot.versions:
            altered = archive.altered(segment, version) if version is slot.current else []
            has_changed |= _mark(archive.alteration_marks / version.name, altered)
    if has_changed:
        with station.store.connection.together() as batch:
            station.store.work.replan(batch, Replan.LOOK, [segment])


def _mark(mark: Path, altered: list[str]) -> bool:
    """Make a mark list those files, or remove it for none. True if that is news."""
    if altered == (stored.load_if_valid(list[str], mark) or []):
        return False
    if altered:
        stored.save(mark, altered)
    else:
        mark.unlink(missing_ok=True)
    return True
