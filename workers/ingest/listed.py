"""Reading from the disk what has become of a file that a PDR or a checksum file lists.

Every file of the inbox passes through the intake, so this looks only where the intake put it. A
record's DIRECTORY_ID and NODE_NAME are never opened.
"""

import os
from dataclasses import replace
from functools import lru_cache
from pathlib import Path, PurePosixPath

from dprep import segments
from dprep.errors import printable, unless_absent
from dprep.files import durable
from dprep.files.stored import sha256
from dprep.formats.daac import pdr
from dprep.formats.daac.pdr import Listed
from dprep.intake import listings
from dprep.intake.listings import Mismatch
from dprep.streams import Pge
from workers.folder.awaiting import ArrivalNote, Awaiting, Manifest
from workers.ingest import claims
from workers.ingest.claims import Claim, Copy, Decision, Match, VerifiedBy
from workers.station import Station

_NAME_BYTES = 200


def plain_name(name: str) -> str:
    """As it is kept and shown: printable, and short enough to take a suffix."""
    whole = printable(name).encode()
    if len(whole) > _NAME_BYTES:
        whole = b"~".join([whole[: _NAME_BYTES - 34], sha256(whole)[:8].encode(), whole[-24:]])
    return whole.decode(errors="ignore")


def names_of(*files: Listed) -> list[str]:
    return [plain_name(name) for one in files for name in one.names]


def disposition_of(decision: Decision) -> str:
    """What a PAN says of the file."""
    if decision.copy is None:
        return pdr.NOT_FOUND
    if decision.copy.unreadable:
        return pdr.UNREADABLE
    if decision.copy.mismatch:
        return decision.copy.mismatch.disposition
    return pdr.NOT_CONVERTED if decision.match is Match.REFUSED else pdr.SUCCESSFUL


class ListedFiles:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._root = station.root
        self._awaiting = Awaiting(station.root)
        self._compare = lru_cache(maxsize=pdr.MOST_FILES * 2)(self._compared)

    def decide(self, record: Manifest, listed: Listed, clock: float) -> Decision:
        """About the copies under its likelier name or, if there are none, under the other."""
        claim = Claim(record.arrived, has_checksum=bool(listed.checksum))
        for name in names_of(listed):
            read = (self._read(record, listed, name, note) for note in self._arrivals_of(name))
            copies = [copy for copy in read if copy]
            decision = claims.decide(claim, copies, clock, self._station.settings.station)
            if decision.copy:
                break
        return decision

    def means_folder(self, record: Manifest, listed: Listed, folder: str) -> bool:
        """Whether a file that came in that folder of the inbox can be the one that is listed."""
        if not record.is_pdr:
            inner = os.path.normpath(os.path.join("/", record.directory, listed.directory))
            return folder in (record.directory, inner.strip("/"))
        ours = PurePosixPath(record.directory)
        theirs = PurePosixPath(folder)
        if f"/{listed.directory.strip('/')}".endswith(f"/{folder}"):
            return True
        is_near = ours.is_relative_to(theirs) or theirs.is_relative_to(ours)
        return is_near and not self._is_in_inbox(listed)

    def _read(self, record: Manifest, listed: Listed, name: str, note: ArrivalNote) -> Copy | None:
        """None if it is no longer there."""
        path = self._root.path / note.path
        in_raw = note.path.startswith("raw/")
        copy = Copy(
            came=note.when,
            in_raw=in_raw,
            answered=note.answered,
            awaits_a_record=note.stray or note.blamed is not None,
            name=name,
            note=note,
        )
        try:
            mismatch = self._compare(listed, path, path.stat().st_ctime_ns, record.name)
        except FileNotFoundError:
            # A file that could not be read has a reason under `rejected/`, and no copy.
            has_reason = not in_raw and durable.exists(path.parent)
            return replace(copy, unreadable=True) if has_reason else None
        if in_raw:
            copy = replace(
                copy, verified_by=self._verified_by(record, path), held=self._is_held(path)
            )
        if mismatch:
            in_meant_folder = self._is_from_there(record, listed, note)
            copy = replace(copy, mismatch=mismatch, in_meant_folder=in_meant_folder)
        return copy

    def _verified_by(self, record: Manifest, raw: Path) -> VerifiedBy:
        with unless_absent():
            digest = (self._awaiting.vouched / raw.parent.name).read_text("ascii", "replace")
            return VerifiedBy.THIS_RECORD if digest == record.sha256 else VerifiedBy.ANOTHER_RECORD
        return VerifiedBy.NONE

    def _is_held(self, raw: Path) -> bool:
        waiting = durable.visible(self._awaiting.held) + durable.visible(self._awaiting.records)
        return any(name.startswith(raw.parent.name) for name in waiting)

    def _is_from_there(self, record: Manifest, listed: Listed, copy: ArrivalNote) -> bool:
        """Also if it is not known in which folder the copy came."""
        folder = copy.folder
        if folder is None:
            receipts = self._station.receipts
            for digest in receipts.digests(Path(copy.path).parent.name):
                if receipt := receipts.read_if_valid(digest):
                    folder = receipt.origin.folder
        return folder is None or self.means_folder(record, listed, folder)

    def _arrivals_of(self, name: str) -> list[ArrivalNote]:
        """The latest first."""
        esdts = self._station.settings.craft.esdt
        found = self._awaiting.arrivals_of(name)
        for day in {segments.folder(at) for at in self._station.store.index.segments_named(name)}:
            for folder in (f"raw/{esdts.input(pge)}/{day}" for pge in Pge):
                for digest in durable.visible(self._root.path / folder):
                    with unless_absent():
                        path = f"{folder}/{digest}/{name}"
                        found.append(ArrivalNote(path, (self._root.path / path).stat().st_mtime))
        return sorted(found, key=lambda copy: -copy.when)

    def _is_in_inbox(self, listed: Listed) -> bool:
        """Whether the file is where its DIRECTORY_ID says, reached through no link and no `..`."""
        path = self._root.inbox
        for part in PurePosixPath(listed.directory.strip("/")).parts:
            if part == ".." or os.path.islink(path := path / part):
                return False
        return os.path.lexists(path / listed.name)

    @staticmethod
    def _compared(listed: Listed, path: Path, stamp: int, lister: str) -> Mismatch | None:
        with path.open("rb") as file:
            return listings.check(listed, file, lister)
