"""The hand-off's folder: staged files, our PDRs, and the archive's replies."""

import errno
import os
import re
import shutil
import socket
from contextlib import suppress
from pathlib import Path

from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.files.stored import sha256
from dprep.formats.daac import checksums, pdr, umm
from dprep.formats.daac.pdr import Listed
from workers.folder.offers import Offer, Offers, Standing
from workers.station import Station

REPLY = re.compile(r"(?i)(.+?)(?:\.PDR)?\.(?:PAN|PDRD)$")


class Counter:
    def __init__(self, station: Station) -> None:
        self._root, self._wanted = station.root, station.settings.handoff
        self.folder = station.root.path / self._wanted.folder

    def check(self) -> None:
        """It is made once. If it or its disk is gone after that, it is an outage."""
        seen, offers = self._root.state / "offers/folders", Offers(self._root)
        note = seen / sha256(self._wanted.folder.encode())[:16]
        if (mounts := stored.load_sound(dict[str, str], note)) is None:
            # An earlier release kept no note, but its offers show that it had made the folder.
            used = (
                durable.exists(offers.folder(one)) for one in Standing if one is not Standing.DUE
            )
            if durable.exists(seen) or not any(used):
                self.folder.mkdir(parents=True, exist_ok=True)
        durable.never_make(self.folder)
        if not durable.exists(self.folder):
            raise durable.gone(self.folder)
        real, host = self.folder.resolve(), socket.gethostname()
        mount = next(one for one in (real, *real.parents) if os.path.ismount(one))
        was = (mounts or {}).get(host)
        if was and real.is_relative_to(was) and not mount.is_relative_to(was):
            cause = f"its disk is not mounted at {was}; if that is meant, delete {note}"
            raise OSError(errno.ENODEV, cause, str(self.folder))
        if was != str(mount):
            stored.save(note, (mounts or {}) | {host: str(mount)})

    def put(self, offer: Offer) -> None:
        """The files, and then their PDR."""
        staged, version, files = self._staged(offer), self._wanted.collection_version, []
        for name in (offer.granule, f"{offer.granule}.met"):
            if not (source := self._root.archive.find(offer.segment, name)):
                raise DprepError("DPREP_E_FILE_ACCESS", "it is missing from the archive", name)
            with source.open("rb") as file:
                durable.copy(file, staged / name)
        record = umm.of_granule(staged / offer.granule, version)
        durable.write(staged / f"{offer.granule}{umm.SUFFIX}", record)
        for suffix in ("", ".met", umm.SUFFIX):
            with (path := staged / f"{offer.granule}{suffix}").open("rb") as file:
                kind, crc = "METADATA" if suffix else "SCIENCE", checksums.of(file, "CKSUM")
            files.append(Listed(str(staged), path.name, kind, path.stat().st_size, "CKSUM", crc))
        node, esdt = self._wanted.node_name or socket.gethostname(), offer.granule.partition(".")[0]
        durable.write(self.folder / offer.pdr_name, pdr.encode(esdt, version, node, files))

    def has(self, offer: Offer) -> bool:
        """After a crash the archive may already have the PDR, and must not get it twice."""
        return durable.exists(self.folder / offer.pdr_name) or bool(self.replies_to(offer))

    def take_back(self, offer: Offer) -> None:
        """The PDR, and then its files."""
        (self.folder / offer.pdr_name).unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            shutil.rmtree(self._staged(offer))

    def replies_to(self, offer: Offer) -> list[Path]:
        stems = {offer.granule, offer.pdr_name, offer.granule.lower(), offer.granule.upper()}
        ends = "PAN", "pan", "Pan", "PDRD", "pdrd", "Pdrd"
        paths = (self.folder / f"{stem}.{end}" for stem in stems for end in ends)
        return list(filter(durable.exists, paths))

    def _staged(self, offer: Offer) -> Path:
        return self.folder / "staged" / offer.granule
