"""Reading from the disk what has become of a file that a PDR or a checksum file lists.

Every file of the inbox passes through the intake, so this looks only where the intake put it. A
record's DIRECTORY_ID and NODE_NAME are never opened.
"""

import io
import os
from dataclasses import replace
from functools import lru_cache
from pathlib import Path, PurePosixPath

from dprep.files import durable
from dprep.formats.daac import manifest, pdr
from dprep.formats.daac.pdr import Listed
from dprep.intake import listings
from dprep.intake.listings import Mismatch
from workers.folder.arrivals import REFUSED, Arrival, Kind, Standing, plain_name
from workers.folder.filing import Filing
from workers.ingest import claims
from workers.ingest.claims import Claim, Copy, Decision, Match, VerifiedBy
from workers.station import Station
from workers.store.arrivals import JobKind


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


def is_pdr(record: Arrival) -> bool:
    return manifest.kind_of(record.name) == "pdr"


class ListedFiles:
    def __init__(self, station: Station, filing: Filing) -> None:
        self._station = station
        self._root = station.root
        self._filing = filing
        self._compare = lru_cache(maxsize=pdr.MOST_FILES * 2)(self._compared)

    def listings_of(self, name: str) -> list[tuple[Arrival, Listed]]:
        """What the manifests that are still waiting say of that name, the oldest first."""
        jobs = self._station.store.arrivals.expecting([name])
        wanted = (job.arrival for job in jobs if job.kind is JobKind.MANIFEST)
        found = filter(None, (self._filing.arrivals.get(*one) for one in wanted))
        waiting = (one for one in found if one.standing is Standing.WAITING)
        return [
            (record, listed)
            for record in sorted(waiting, key=lambda record: record.came)
            for listed in record.claims.files
            if name in names_of(listed)
        ]

    def decide(self, record: Arrival, listed: Listed, clock: float) -> Decision:
        """About the copies under its likelier name or, if there are none, under the other."""
        claim = Claim(record.came, has_checksum=bool(listed.checksum))
        for name in names_of(listed):
            read = (self._copy_of(record, listed, one) for one in self._filing.named(name))
            copies = [copy for copy in read if copy]
            decision = claims.decide(claim, copies, clock, self._station.settings.station)
            if decision.copy:
                break
        return decision

    def means_folder(self, record: Arrival, listed: Listed, folder: str | None) -> bool:
        """Whether a file that came in that folder of the inbox can be the one that is listed."""
        if folder is None:
            return True
        directory = record.folder or ""
        if not is_pdr(record):
            inner = os.path.normpath(os.path.join("/", directory, listed.directory))
            return folder == inner.strip("/") or (
                folder == directory and self._is_alone(record, listed)
            )
        ours = PurePosixPath(directory)
        theirs = PurePosixPath(folder)
        if f"/{listed.directory.strip('/')}".endswith(f"/{folder}"):
            return True
        is_near = ours.is_relative_to(theirs) or theirs.is_relative_to(ours)
        return is_near and not self._is_in_inbox(listed)

    @staticmethod
    def _is_alone(record: Arrival, listed: Listed) -> bool:
        """Whether no other line has its name, so that its folder need not tell them apart."""
        return sum(one.name == listed.name for one in record.claims.files) == 1

    def _copy_of(self, record: Arrival, listed: Listed, arrival: Arrival) -> Copy | None:
        """None if it is no longer there."""
        if arrival.standing is Standing.FOREIGN:
            return Copy(came=arrival.came, is_foreign=True)
        owner = self._owner_of_bytes(arrival)
        if owner is None:
            return None
        path = self._filing.path(owner)
        is_parked = owner.is_stray and owner.standing is Standing.WAITING
        copy = Copy(
            came=arrival.came,
            in_raw=not (is_parked or owner.standing in REFUSED),
            answered=owner.is_answered,
            awaits_a_record=owner.is_stray or owner.blamed is not None,
            arrival=owner,
        )
        try:
            mismatch = self._mismatch(listed, arrival, path, record.name)
        except FileNotFoundError:
            # A file that could not be read has a reason under `rejected/`, and no copy.
            has_reason = not copy.in_raw and durable.exists(path.parent)
            return replace(copy, unreadable=True) if has_reason else None
        if copy.in_raw:
            awaits_files = owner.kind is Kind.CONSTRUCTION and owner.standing is Standing.WAITING
            is_held = awaits_files or owner.standing is Standing.HELD
            copy = replace(copy, verified_by=_verified_by(record, owner), held=is_held)
        if mismatch:
            in_meant_folder = self.means_folder(record, listed, arrival.folder)
            copy = replace(copy, mismatch=mismatch, in_meant_folder=in_meant_folder)
        return copy

    def _mismatch(
        self, listed: Listed, arrival: Arrival, path: Path, lister: str
    ) -> Mismatch | None:
        if arrival.original:
            return listings.check(listed, io.BytesIO(), lister, arrival.original)
        return self._compare(listed, path, path.stat().st_ctime_ns, lister)

    def _owner_of_bytes(self, arrival: Arrival) -> Arrival | None:
        if arrival.standing is Standing.REPEAT:
            receipt = self._station.receipts.read_if_valid(arrival.sha256)
            return self._filing.of_delivery(receipt) if receipt else None
        return None if arrival.standing is Standing.DROPPED else arrival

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


def _verified_by(record: Arrival, copy: Arrival) -> VerifiedBy:
    if not copy.vouched_by:
        return VerifiedBy.NONE
    return VerifiedBy.THIS_RECORD if copy.vouched_by == record.sha256 else VerifiedBy.ANOTHER_RECORD
