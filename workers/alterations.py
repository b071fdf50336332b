"""Marking the products of a segment whose bytes have changed, and unmarking those put right.

A marked product shows as failed, and is not offered.
"""

from contextlib import suppress
from pathlib import Path

from dprep.archive.ledger import Ledger
from dprep.archive.products import Archive
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.formats.toolkit.granule import parse_name
from workers.station import Station
from workers.store.connection import StoreError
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
        have_planned_again(station, segment)


def have_planned_again(station: Station, segment: int) -> None:
    """With no Redis there is no need, for a new index has every segment planned."""
    with suppress(StoreError, DprepError), station.store.connection.together() as batch:
        station.store.work.replan(batch, Replan.LOOK, [segment])


def marked(archive: Archive) -> list[int]:
    """The segments that have a marked product, in order."""
    names = filter(None, map(parse_name, durable.visible(archive.alteration_marks)))
    return sorted({name.segment for name in names})


def _mark(mark: Path, altered: list[str]) -> bool:
    """Make a mark list those files, or remove it for none. True if that is news."""
    if altered == (stored.load_if_valid(list[str], mark) or []):
        return False
    if altered:
        stored.save(mark, altered)
    else:
        mark.unlink(missing_ok=True)
    return True
