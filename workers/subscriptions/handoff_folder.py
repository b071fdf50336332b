"""The hand-off's folder: staged files, our PDRs, and the archive's replies."""

import errno
import os
import re
import shutil
import socket
from contextlib import suppress
from pathlib import Path

from dprep.files import durable, stored
from dprep.formats.daac import checksums, pdr, replies
from dprep.formats.daac.pdr import Listed
from dprep.formats.daac.replies import Reply
from workers.folder.offers import Offer, Offers
from workers.station import Station
from workers.subscriptions.handoff_channel import HandoffChannel

_REPLY = re.compile(r"(?i)(.+?)(?:\.PDR)?\.(?:PAN|PDRD)$")


class HandoffFolder(HandoffChannel):
    def __init__(self, station: Station) -> None:
        super().__init__(station)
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

    def _put(self, offer: Offer) -> None:
        granule, *metadata = self._stage(offer, self._staged(offer))
        files = [_listed(granule, "SCIENCE"), *(_listed(one, "METADATA") for one in metadata)]
        node = self._wanted.node_name or socket.gethostname()
        esdt = offer.granule.partition(".")[0]
        record = pdr.encode(esdt, self._wanted.collection_version, node, files)
        durable.write(self.path / offer.pdr_name, record)

    def _has(self, offer: Offer) -> bool:
        return durable.exists(self.path / offer.pdr_name) or bool(self.replies_to(offer))

    def forget_try(self, offer: Offer) -> None:
        for path in (self.path / offer.pdr_name, *self.replies_to(offer)):
            path.unlink(missing_ok=True)

    def replies(self) -> list[Path]:
        return [self.path / name for name in durable.visible(self.path) if _REPLY.fullmatch(name)]

    def offer_answered_by(self, reply: Path) -> Offer | None:
        stem = _REPLY.sub(r"\1", reply.name)
        # Whatever case the archive has given the name, ours is upper but for `.hdf`.
        granule = re.sub(r"\.HDF$", ".hdf", stem.upper())
        offers = Offers(self._root)
        return offers.named(stem) or offers.named(granule)

    def read(self, reply: Path) -> Reply:
        """It follows no link, and does not wait on a pipe."""
        with open(os.open(reply, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            return replies.decode(file.read(replies.LARGEST_BYTES) or b"")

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
