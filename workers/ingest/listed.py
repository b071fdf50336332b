"""What has become of a file that a PDR or a checksum file lists.

Every file of the inbox passes through the intake, so this looks only where the intake put it. A
record's DIRECTORY_ID and NODE_NAME are never opened.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from dprep import segments
from dprep.errors import DprepError, printable
from dprep.files import durable
from dprep.formats.daac import pdr
from dprep.formats.daac.pdr import Listed
from dprep.intake import listings
from dprep.intake.listings import Mismatch
from dprep.streams import Pge
from workers.folder.awaiting import Awaiting, Manifest
from workers.station import Station

_NAME_BYTES = 200


def plain_name(name: str) -> str:
    """As it is kept and shown: printable, and short enough to take a suffix."""
    return printable(name).encode()[:_NAME_BYTES].decode(errors="ignore")


@dataclass(frozen=True)
class Copy:
    path: Path
    when: float  # Unix time
    is_raw: bool
    stray: bool = False


@dataclass(frozen=True)
class Verdict:
    disposition: str
    copy: Copy | None = None
    error: DprepError | None = None  # if it is not as listed


class Finder:
    def __init__(self, station: Station) -> None:
        self._station, self._root, self._awaiting = station, station.root, Awaiting(station.root)
        self._compare = lru_cache(maxsize=pdr.MOST_FILES * 2)(self._compared)

    def verdict(self, record: Manifest, listed: Listed) -> Verdict:
        """By any copy that is as listed, a raw one first; or else by the latest."""
        found = []
        for copy in self.copies(plain_name(listed.name)):
            try:
                stamp = copy.path.stat().st_ctime_ns
                mismatch = self._compare(listed, copy.path, stamp, record.name)
            except FileNotFoundError:
                if not copy.is_raw and copy.path.parent.exists():  # rejected unread
                    found.append(Verdict(pdr.UNREADABLE, copy))
                continue
            if mismatch:
                found.append(Verdict(mismatch.disposition, copy, mismatch.error))
            else:
                found.append(Verdict(pdr.SUCCESSFUL if copy.is_raw else pdr.NOT_CONVERTED, copy))
        order = {pdr.SUCCESSFUL: 0, pdr.NOT_CONVERTED: 1}
        return min(
            found, key=lambda one: order.get(one.disposition, 2), default=Verdict(pdr.NOT_FOUND)
        )

    def copies(self, name: str) -> list[Copy]:
        """The latest first."""
        esdts, found = self._station.settings.craft.esdt, []
        for day in {segments.folder(at) for at in self._station.store.index.segments_named(name)}:
            for folder in (self._root.raw / esdts.input(pge) / day for pge in Pge):
                for path in (folder / digest / name for digest in durable.visible(folder)):
                    with suppress(OSError):
                        found.append(Copy(path, path.stat().st_mtime, is_raw=True))
        found.sort(key=lambda copy: -copy.when)
        if noted := self._awaiting.whereabouts(name):
            path = self._root.path / noted.path
            found.insert(
                0, Copy(path, noted.when, path.is_relative_to(self._root.raw), noted.stray)
            )
        return found

    @staticmethod
    def _compared(listed: Listed, path: Path, stamp: int, lister: str) -> Mismatch | None:
        with path.open("rb") as file:
            return listings.check(listed, file, lister)
