"""Ledgers: today's fields, and today's fingerprints, so that nothing is made again.

A slot is stamped afresh only if its run was the one that its own release wanted. Work that was
still due then stays due.
"""

import json
import math
from contextlib import suppress
from dataclasses import replace

from dprep.archive import changes
from dprep.archive.ledger import NOT_RECORDED, Ledger, Slot
from dprep.archive.products import Archive, is_altered, size_of
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import stored
from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import Granule
from dprep.planning.catalogue import MemoryCatalogue
from dprep.planning.planner import Planner
from dprep.planning.rules import Recipe
from dprep.settings.station import Settings
from dprep.streams import Stream
from workers.folder.order_files import OrderFiles
from workers.folder.receipts import Receipts
from workers.folder.root import Root
from workers.migration import documents
from workers.migration.documents import DAMAGE, Document
from workers.migration.old_rules import OldPlanner, SettledPlanner
from workers.migration.records import with_usable

_OLDER_SOFTWARE = "0.1.0, as every release before 0.4.0 called itself"
_VERSION_DEFAULTS: Document = {"findings": [], "long_gaps": [], "iers_table": None}


def upgrade(root: Root, settings: Settings) -> None:
    catalogue = MemoryCatalogue()
    for _, old in documents.under(root.archive.ledgers):
        with suppress(*DAMAGE):
            ledger = _ledger(root, old)
            catalogue.ledgers[ledger.segment] = ledger
    catalogue.orders = OrderFiles(root).every()
    receipts = Receipts(root, settings)
    for delivery in filter(None, map(receipts.read_if_valid, receipts.digests())):
        catalogue.add(delivery)

    then = _recipes(OldPlanner(root, catalogue, settings), catalogue)
    now = _recipes(SettledPlanner(catalogue, settings, math.inf), catalogue)
    for segment, ledger in catalogue.ledgers.items():
        slots = {
            stream: _restamped(slot, then.get((stream, segment)), now.get((stream, segment)))
            for stream, slot in ledger.slots.items()
        }
        stored.save(root.archive.ledger_path(segment), replace(ledger, slots=slots))


def _recipes(planner: Planner, catalogue: MemoryCatalogue) -> dict[tuple[Stream, int], Recipe]:
    planner.recount_all(catalogue.received[Stream.EPHEMERIS])
    places = ((stream, at) for at, ledger in catalogue.ledgers.items() for stream in ledger.slots)
    decisions = ((place, planner.decision(*place)) for place in places)
    return {place: one for place, one in decisions if isinstance(one, Recipe)}


def _restamped(slot: Slot, then: Recipe | None, now: Recipe | None) -> Slot:
    if then is None or now is None:
        return slot
    # Whichever tables it was made with, only one that comes after today's makes it again.
    slot = replace(slot, tables=slot.tables or now.tables)
    if slot.provisional:
        then = replace(then, provisional_until=math.inf)
        now = replace(now, provisional_until=math.inf)
    if not then.is_met_by(slot):
        return slot
    fingerprint = now.fingerprint_with_context if slot.has_context else now.fingerprint
    basis = replace(slot.basis, hole_from=now.hole_from) if slot.basis else None
    return replace(slot, fingerprint=fingerprint, basis=basis)


def _ledger(root: Root, old: Document) -> Ledger:
    slots = {name: _slot(root, old["segment"], slot) for name, slot in old["slots"].items()}
    return stored.loads(Ledger, json.dumps(old | {"slots": slots}))


def _slot(root: Root, segment: int, old: Document) -> Document:
    versions: list[Document] = []
    for version in filter(None, (*old["superseded"], old["current"])):
        earlier = versions[-1] if versions else None
        is_old = "source_key" in version
        versions.append(_version(root, segment, version, earlier) if is_old else version)
    current = versions.pop() if old["current"] else None
    if current:
        current["is_provisional"] = old.get("provisional", False)

    # An error's text was "CODE: FILE: cause" before these were fields.
    code, _, rest = old["error"].partition(": ")
    file = rest.partition(": ")[0] if rest.startswith("raw/") else ""
    new = old | {"current": current, "superseded": versions}
    new["error_code"] = code if code in tuple(Code) else None
    new["error_file"] = old.get("error_file") or file
    if basis := old.get("basis"):
        keys = {name: _source_key(basis[name]) for name in ("own", "preceding", "following")}
        new["basis"] = basis | keys
    return new


def _source_key(old: str | Document | None) -> Document | None:
    if not isinstance(old, str):
        return old
    segment, _, joined = old.partition(":")
    deliveries = joined.split("+") if joined else []
    return {"segment": int(segment), "deliveries": deliveries} if old else None


def _version(root: Root, segment: int, old: Document, earlier: Document | None) -> Document:
    archive = root.archive
    new = _VERSION_DEFAULTS | old
    new["source"] = source = _source_key(new.pop("source_key"))
    new["rests_on"] = old.get("rests_on") or (source["deliveries"] if source else [])
    new["is_provisional"] = False
    new["has_inputs"] = not root.is_output
    new["cause"] = old.get("cause") or _likely_cause(earlier, new)
    new["software"] = old.get("software") or (_OLDER_SOFTWARE if source else NOT_RECORDED)
    if len(old.get("sizes", ())) != len(old["files"]):
        new["sizes"] = [_size(archive, segment, *file) for file in old["files"].items()]
    if old["summary"].get("usable") is None:
        granule = _granule(archive, segment, old)
        counted = {"usable": granule.usable} if granule else {}
        new["summary"] = with_usable(old["summary"] | counted)
    if earlier and not old.get("software"):
        before, after = (_granule(archive, segment, one) for one in (earlier, old))
        if before and after:
            new["change"] = json.loads(stored.dumps(changes.between(before, after)))
    return new


def _size(archive: Archive, segment: int, name: str, digest: str) -> int:
    """-1 for a file that is gone or damaged."""
    path = archive.find(segment, name)
    return size_of(path) if path and not is_altered(path, digest) else -1


def _granule(archive: Archive, segment: int, version: Document) -> Granule | None:
    path = archive.find(segment, next(iter(version["files"])))
    with suppress(DprepError):
        return reading.read(path) if path else None
    return None


def _likely_cause(earlier: Document | None, version: Document) -> str:
    if version["source"] is None:
        return NOT_RECORDED
    if earlier is None or earlier["source"] != version["source"]:
        return "a new delivery, or an order about one; no more was recorded"
    if earlier["urs"] != version["urs"]:
        return "a neighbour; no more was recorded"
    return "probably an order; no more was recorded"
