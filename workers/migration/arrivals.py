"""One record for each arrival, from the eleven folders in which format 1 kept their state.

The old folders go last, in one rename each, so a second try finds all that the first one did.
"""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dprep.archive.deliveries import Delivery
from dprep.codes import Code
from dprep.files import durable
from dprep.files.stored import sha256, sha256_of
from dprep.formats.daac.pdr import Listed
from dprep.intake.steps import Described
from dprep.settings.station import Settings
from dprep.streams import Pge
from workers.folder import rejections
from workers.folder.arrivals import (
    UNSENT,
    Arrival,
    Arrivals,
    Claims,
    Fault,
    Kind,
    Standing,
    arrival_of,
    id_of,
)
from workers.folder.receipts import Receipts
from workers.folder.root import Root
from workers.migration import documents
from workers.migration.documents import DAMAGE, Document

# Before `.grounds`, only a rejection's words told whose word it was on.
_CONDEMNATION = re.compile(
    r"POST-TRANSFER FILE SIZE CHECK FAILURE|CHECKSUM VERIFICATION FAILURE"
    r"|construction record .* \(by .+\)$"
)


def record_all(root: Root, settings: Settings) -> None:
    old = _OldState(root, settings)
    arrivals = Arrivals(root)
    for found in (*old.of_raw_copies(), *old.of_manifests(), *old.parked(), *old.rejected()):
        _enter(arrivals, found)
    for name in ("manifests", "datasets"):
        durable.move(root.state / name, root.state / f".old-{name}")
        shutil.rmtree(root.state / f".old-{name}", ignore_errors=True)


def _enter(arrivals: Arrivals, found: Arrival) -> None:
    """Of two under one id the first stands: a delivery in use, before its rejected copy."""
    entered = arrivals.change(found.name, found.id, lambda known: known or found)
    assert entered
    arrivals.settle(entered)


class _OldState:
    def __init__(self, root: Root, settings: Settings) -> None:
        self._root = root
        self._settings = settings
        self._receipts = Receipts(root, settings)
        self._sets = root.state / "datasets"
        self._lists = root.state / "manifests"

    def of_raw_copies(self) -> Iterator[Arrival]:
        digests = {digest[:16]: digest for digest in self._receipts.digests()}
        for pge in Pge:
            top = self._root.raw / self._settings.craft.esdt.input(pge)
            for path in top.glob("*/*/*/[!.]*"):
                digest = digests.get(path.parent.name)
                receipt = self._receipts.read_if_valid(digest) if digest else None
                if receipt and receipt.origin.name != path.name:
                    continue
                found = receipt or self._receipts.survey(path)
                if found:
                    yield self._with_marks(self._of_raw_copy(found))

    def _of_raw_copy(self, found: Delivery | Described) -> Arrival:
        origin = found.origin
        if isinstance(found, Delivery):
            is_held = durable.exists(self._sets / f"held/{origin.sha256}.json")
            standing = Standing.HELD if is_held else Standing.IN_USE
            return replace(arrival_of(found), standing=standing)
        waits = durable.exists(self._sets / f"records/{origin.sha256}.json")
        standing = Standing.WAITING if waits else Standing.KEPT
        arrival = self._of_file(self._root.path / origin.path)
        return replace(arrival, kind=Kind.CONSTRUCTION, pge=Pge.EDOS, standing=standing)

    def _with_marks(self, arrival: Arrival) -> Arrival:
        vouched_by = ""
        with suppress(FileNotFoundError):
            mark = self._lists / "vouched" / arrival.sha256[:16]
            vouched_by = mark.read_text("ascii", "replace") or "a manifest"
        is_verified = durable.exists(self._sets / "verified" / arrival.sha256)
        return replace(arrival, vouched_by=vouched_by, is_verified=is_verified)

    def of_manifests(self) -> Iterator[Arrival]:
        """With the metadata that each has had kept, and the repeats that an open one lists."""
        for folder, standing in (("closed", Standing.KEPT), ("open", Standing.WAITING)):
            for _, old in documents.under(self._lists / folder):
                with suppress(FileNotFoundError, *DAMAGE):
                    record = self._of_manifest(old, standing)
                    yield record
                    kept = (self._root.path / record.home).with_name("files")
                    yield from (self._of_file(kept / name) for name in durable.visible(kept))
                    if standing is Standing.WAITING:
                        yield from self._repeats(record)

    def _of_manifest(self, old: Document, standing: Standing) -> Arrival:
        path = self._root.path / old["path"]
        stem = old.get("stem") or os.path.splitext(old["name"])[0]
        claims = Claims(tuple(Listed(**one) for one in old["files"]), stem)
        staged = self._lists / "replies" / old["id"]
        for name in durable.visible(staged) if standing is Standing.KEPT else ():
            durable.write(path.with_name(UNSENT), (staged / name).read_bytes())
            claims = replace(claims, reply=name, is_owed=True)
        return replace(
            self._of_file(path),
            id=old["id"],
            folder=old["directory"],
            came=old["arrived"],
            is_complete=old["complete"],
            kind=Kind.MANIFEST,
            standing=standing,
            claims=claims,
        )

    def _repeats(self, record: Arrival) -> Iterator[Arrival]:
        for name in {name for listed in record.claims.files for name in listed.names}:
            for note in self._notes(name):
                path = self._root.path / note["path"]
                if path.name != name and note["path"].startswith("raw/") and path.is_file():
                    first = self._of_file(path)
                    repeat = replace(first, id=id_of(name, first.sha256), name=name)
                    yield replace(repeat, came=note["when"], standing=Standing.REPEAT)

    def parked(self) -> Iterator[Arrival]:
        for state, old in documents.under(self._lists / "parked"):
            with suppress(FileNotFoundError, *DAMAGE):
                name = old["origin"]["name"]
                place = self._root.raw / "manifests/unlisted" / state.stem / name
                with (self._lists / "parked-files" / state.stem / name).open("rb") as file:
                    durable.copy(file, place)
                arrival = replace(self._of_file(place), came=old["origin"]["arrived"])
                fault = Fault(Code(old["code"]), old["cause"])
                yield replace(arrival, standing=Standing.WAITING, fault=fault)

    def rejected(self) -> Iterator[Arrival]:
        """One that has only a reason, such as a refused replacement, needs no record."""
        ids = durable.visible(self._root.rejected)
        for rejection in rejections.read(self._root, ((id, 0.0) for id in ids)):
            kept = self._root.path / rejection.path / rejection.name
            code, _, cause = rejection.reason.partition(": ")
            if not kept.is_file() or kept.is_symlink() or code not in tuple(Code):
                continue
            place = f"{rejection.path}/{rejection.name}"
            note = next((one for one in self._notes(kept.name) if one["path"] == place), {})
            yield replace(
                self._of_file(kept),
                id=rejection.id,
                folder=note.get("folder"),
                home="",
                standing=Standing.CONDEMNED if _is_condemned(kept) else Standing.REJECTED,
                pge=None if note.get("stray") else Pge.EDOS,
                fault=Fault(Code(code), cause, is_cut=not _is_condemned(kept)),
                blamed=Listed(**note["blamed"]) if note.get("blamed") else None,
                is_answered=note.get("answered", False),
            )

    def _notes(self, name: str) -> list[Document]:
        key = sha256(name.upper().encode())[:20]
        notes = [note for _, note in documents.under(self._lists / "arrivals" / key)]
        notes += filter(None, [documents.read(self._lists / "whereabouts" / key)])
        return [note for note in notes if "path" in note]

    def _of_file(self, path: Path) -> Arrival:
        """A copy is dated with its place in the order of deliveries."""
        with path.open("rb") as file:
            digest = sha256_of(file)
        came = path.stat().st_mtime
        return Arrival(
            id=id_of(path.name, digest),
            name=path.name,
            folder=None,
            sha256=digest,
            rank=(came, 0, path.name),
            came=came,
            standing=Standing.KEPT,
            home=str(path.relative_to(self._root.path)),
        )


def _is_condemned(kept: Path) -> bool:
    with suppress(FileNotFoundError):
        return (kept.parent / ".grounds").read_bytes() != b"own checks"
    return bool(_CONDEMNATION.search(rejections.reason_of(kept)))
