"""What has become of a file that a PDR or a checksum file lists.

Every file of the inbox passes through the intake, so this looks only where the intake put it. A
record's DIRECTORY_ID and NODE_NAME are never opened.
"""

import os
from dataclasses import dataclass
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
from workers.folder.awaiting import Awaiting, Manifest, Whereabouts
from workers.ingest import fates
from workers.ingest.fates import Sighting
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


@dataclass(frozen=True)
class Found:
    """The copy that best answers to one line of a record."""

    sighting: Sighting
    disposition: str
    name: str = ""
    copy: Whereabouts | None = None
    mismatch: Mismatch | None = None


class Finder:
    def __init__(self, station: Station) -> None:
        self._station, self._root, self._awaiting = station, station.root, Awaiting(station.root)
        self._compare = lru_cache(maxsize=pdr.MOST_FILES * 2)(self._compared)

    def best(self, record: Manifest, listed: Listed) -> Found:
        for name in names_of(listed):
            seen = (self._sight(record, listed, name, copy) for copy in self._copies(name))
            if found := min(filter(None, seen), key=lambda one: one.sighting, default=None):
                return found
        return Found(Sighting.NOTHING, pdr.NOT_FOUND)

    def means_folder(self, record: Manifest, listed: Listed, folder: str) -> bool:
        """Whether a file that came in that folder of the inbox can be the one that is listed."""
        if not record.is_pdr:
            inner = os.path.normpath(os.path.join("/", record.directory, listed.directory))
            return folder in (record.directory, inner.strip("/"))
        ours, theirs = PurePosixPath(record.directory), PurePosixPath(folder)
        if f"/{listed.directory.strip('/')}".endswith(f"/{folder}"):
            return True
        is_near = ours.is_relative_to(theirs) or theirs.is_relative_to(ours)
        return is_near and not self._is_in_inbox(listed)

    def _sight(
        self, record: Manifest, listed: Listed, name: str, copy: Whereabouts
    ) -> Found | None:
        path, is_raw = self._root.path / copy.path, copy.path.startswith("raw/")
        is_fresh = fates.came_with(record.arrived, copy.when, self._station.settings.station)
        try:
            mismatch = self._compare(listed, path, path.stat().st_ctime_ns, record.name)
        except FileNotFoundError:
            unread = is_fresh and not (is_raw or copy.answered) and durable.exists(path.parent)
            return Found(Sighting.REFUSED, pdr.UNREADABLE, name, copy) if unread else None
        voucher = self._voucher(path) if is_raw else None
        if mismatch:
            if copy.answered:
                return None
            is_meant = is_fresh and voucher is None and self._is_from_there(record, listed, copy)
            sighting = Sighting.WRONG if is_meant else Sighting.OTHER
            return Found(sighting, mismatch.disposition, name, copy, mismatch)
        if not is_raw:
            is_stale = not (is_fresh or listed.checksum or copy.stray or copy.blamed)
            return None if is_stale else Found(Sighting.REFUSED, pdr.NOT_CONVERTED, name, copy)
        if not (listed.checksum or is_fresh) and voucher not in (None, record.sha256):
            return Found(Sighting.ALIKE, pdr.SUCCESSFUL, name, copy)
        unsettled = (
            *durable.visible(self._awaiting.held),
            *durable.visible(self._awaiting.records),
        )
        is_held = any(one.startswith(path.parent.name) for one in unsettled)
        return Found(Sighting.HELD if is_held else Sighting.SOUND, pdr.SUCCESSFUL, name, copy)

    def _voucher(self, raw: Path) -> str | None:
        """The checksum of the record that has passed it, if one has."""
        with unless_absent():
            return (self._awaiting.vouched / raw.parent.name).read_text("ascii", "replace")
        return None

    def _is_from_there(self, record: Manifest, listed: Listed, copy: Whereabouts) -> bool:
        receipts, folder = self._station.receipts, copy.folder
        for digest in receipts.digests(Path(copy.path).parent.name) if folder is None else ():
            if receipt := receipts.read_sound(digest):
                folder = receipt.origin.folder
        return folder is None or self.means_folder(record, listed, folder)

    def _copies(self, name: str) -> list[Whereabouts]:
        """The latest first."""
        esdts, found = self._station.settings.craft.esdt, self._awaiting.whereabouts(name)
        for day in {segments.folder(at) for at in self._station.store.index.segments_named(name)}:
            for folder in (f"raw/{esdts.input(pge)}/{day}" for pge in Pge):
                for digest in durable.visible(self._root.path / folder):
                    with unless_absent():
                        path = f"{folder}/{digest}/{name}"
                        found.append(Whereabouts(path, (self._root.path / path).stat().st_mtime))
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
