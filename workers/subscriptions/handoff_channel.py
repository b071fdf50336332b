"""What the hand-off asks of a way to the archive, and the staging that each way shares."""

from abc import ABC, abstractmethod
from pathlib import Path

from dprep.archive.products import is_altered
from dprep.archive.recovery import ledger_of
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable
from dprep.formats.daac import umm
from dprep.formats.daac.replies import Reply
from workers import alterations
from workers.folder.offers import Offer
from workers.log import log
from workers.outbox.outbox import SENT, Result, refused, try_later
from workers.station import Station


class HandoffChannel(ABC):
    """It is also the outbox's channel for offers. Each reply is a file."""

    may_be_slow = False  # an offer is never left to a thread, since nothing else reserves it

    def __init__(self, station: Station) -> None:
        self._station = station
        self._root = station.root
        self._wanted = station.settings.handoff

    @abstractmethod
    def check(self) -> None:
        """Raises `OSError` if the archive is known to be out of reach."""

    @abstractmethod
    def destination(self, item: Offer) -> str: ...

    @abstractmethod
    def take_back(self, offer: Offer) -> None:
        """Remove what was staged."""

    @abstractmethod
    def forget_try(self, offer: Offer) -> None:
        """Remove what would pass for the next try's announcement or reply."""

    @abstractmethod
    def replies(self) -> list[Path]: ...

    @abstractmethod
    def replies_to(self, offer: Offer) -> list[Path]: ...

    @abstractmethod
    def offer_answered_by(self, reply: Path) -> Offer | None: ...

    @abstractmethod
    def read(self, reply: Path) -> Reply: ...

    @abstractmethod
    def _has(self, offer: Offer) -> bool:
        """After a crash the archive may already have been told, and must not be told twice."""

    @abstractmethod
    def _put(self, offer: Offer) -> None:
        """Stage the files, and only then announce them."""

    def send(self, item: Offer) -> Result:
        if self._has(item):
            return SENT
        try:
            self._put(item)
        except DprepError as error:
            if self._root.archive.staging_folders(item.segment):
                return try_later(f"{item.granule} is on its way into the archive")
            return refused(f"it cannot be staged: {error}")
        log.info("Offered %s to the archive", item.granule)
        return SENT

    def _stage(self, offer: Offer, folder: Path) -> list[Path]:
        """Write the granule, its `.met` and its UMM-G there."""
        granule, described, record = (folder / name for name in names_of(offer))
        self._copy_checked(offer.segment, granule)
        self._copy_checked(offer.segment, described)
        version = self._wanted.cmr_version or self._wanted.collection_version
        durable.write(record, umm.of_granule(granule, version))
        return [granule, described, record]

    def _copy_checked(self, segment: int, copy: Path) -> None:
        """The offer's checksum is taken from the copy, so it would vouch for a damaged file."""
        archive = self._root.archive
        name = copy.name
        source = archive.find(segment, name)
        if source is None:
            raise DprepError(Code.E_FILE_ACCESS, "it is missing from the archive", name)
        with source.open("rb") as file:
            durable.copy(file, copy)
        ledger = ledger_of(archive, segment, self._station.settings.craft)
        for slot in ledger.slots.values():
            for version in slot.versions:
                if name in version.files and is_altered(copy, version.files[name]):
                    alterations.check(self._station, segment)
                    raise DprepError(Code.E_FILE_ACCESS, "it is damaged in the archive", name)


def names_of(offer: Offer) -> list[str]:
    return [offer.granule + suffix for suffix in ("", ".met", umm.SUFFIX)]
