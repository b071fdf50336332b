"""The hand-off's folder: staged files, our PDRs, and the archive's replies."""

import errno
import os
import re
import shutil
import socket
from contextlib import suppress
from pathlib import Path

from dprep.archive.products import is_altered
from dprep.archive.recovery import ledger_of
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.formats.daac import checksums, pdr, umm
from dprep.formats.daac.pdr import Listed
from workers import alterations
from workers.folder.offers import Offer, Offers
from workers.log import log
from workers.outbox.outbox import SENT, Result, refused, try_later
from workers.station import Station

REPLY = re.compile(r"(?i)(.+?)(?:\.PDR)?\.(?:PAN|PDRD)$")


class HandoffFolder:
    """It is also the outbox's channel for offers."""

    may_be_slow = False

    def __init__(self, station: Station) -> None:
        self._station = station
        self._root = station.root
        self._wanted = station.settings.handoff
        self.path = station.root.path / self._wanted.folder

    def check(self) -> None:
        """It is made once. If it or its disk is gone after that, it is an outage."""
        note = Offers(self._root).note_of_folder(self._wanted.folder)
        mount_of_host = stored.load_if_valid(dict[str, str], note)
        if mount_of_host is None:
            self.path.mkdir(parents=True, exist_ok=True)
        durable.never_make(self.path)
        if not durable.exists(self.path):
            raise durable.gone(self.path)
        self._check_mounted(note, mount_of_host or {})

    def _check_mounted(self, note: Path, mount_of_host: dict[str, str]) -> None:
        """An empty mount point looks like the folder, so each host notes which disk it was on."""
        real = self.path.resolve()
        host = socket.gethostname()
        mount = next(one for one in (real, *real.parents) if os.path.ismount(one))
        was = mount_of_host.get(host)
        if was and real.is_relative_to(was) and not mount.is_relative_to(was):
            cause = f"its disk is not mounted at {was}; if that is meant, delete {note}"
            raise OSError(errno.ENODEV, cause, str(self.path))
        if was != str(mount):
            stored.save(note, mount_of_host | {host: str(mount)})

    def destination(self, item: Offer) -> str:
        return item.granule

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

    def _put(self, offer: Offer) -> None:
        """Copy a granule into the folder. The PDR is written last, since the archive starts as
        soon as it sees one."""
        staged = self._staged(offer)
        version = self._wanted.collection_version
        for name in (offer.granule, f"{offer.granule}.met"):
            self._copy_checked(offer.segment, name, staged / name)
        record = umm.of_granule(staged / offer.granule, self._wanted.cmr_version or version)
        durable.write(staged / f"{offer.granule}{umm.SUFFIX}", record)
        files = [
            _listed(staged / offer.granule, "SCIENCE"),
            _listed(staged / f"{offer.granule}.met", "METADATA"),
            _listed(staged / f"{offer.granule}{umm.SUFFIX}", "METADATA"),
        ]
        node = self._wanted.node_name or socket.gethostname()
        esdt = offer.granule.partition(".")[0]
        durable.write(self.path / offer.pdr_name, pdr.encode(esdt, version, node, files))

    def _copy_checked(self, segment: int, name: str, copy: Path) -> None:
        """The PDR's checksum is taken from the copy, so it would vouch for a damaged file."""
        archive = self._root.archive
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

    def _has(self, offer: Offer) -> bool:
        """After a crash the archive may already have the PDR, and must not get it twice."""
        return durable.exists(self.path / offer.pdr_name) or bool(self.replies_to(offer))

    def take_back(self, offer: Offer) -> None:
        """Remove an offer. The PDR goes first, so that it never lists a file that has gone."""
        (self.path / offer.pdr_name).unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            shutil.rmtree(self._staged(offer))

    def replies_to(self, offer: Offer) -> list[Path]:
        stems = {offer.granule, offer.pdr_name, offer.granule.lower(), offer.granule.upper()}
        ends = "PAN", "pan", "Pan", "PDRD", "pdrd", "Pdrd"
        paths = (self.path / f"{stem}.{end}" for stem in stems for end in ends)
        return list(filter(durable.exists, paths))

    def _staged(self, offer: Offer) -> Path:
        return self.path / "staged" / offer.granule


def _listed(path: Path, file_type: str) -> Listed:
    with path.open("rb") as file:
        checksum = checksums.of(file, "CKSUM")
    return Listed(
        directory=str(path.parent),
        name=path.name,
        file_type=file_type,
        size=path.stat().st_size,
        checksum_type="CKSUM",
        checksum=checksum,
    )
