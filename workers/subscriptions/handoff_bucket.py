"""The hand-off through a bucket: staged objects, our CNMs, and the archive's CNM-Rs."""

import shutil
from pathlib import Path

from dprep.files import durable
from dprep.files.stored import sha256_of
from dprep.formats.daac import cnm
from dprep.formats.daac.replies import Reply
from dprep.formats.toolkit import met
from workers.cloud import Cloud, Location
from workers.folder.offers import Offer, Offers
from workers.station import Station
from workers.subscriptions.handoff_channel import HandoffChannel, names_of


class HandoffBucket(HandoffChannel):
    def __init__(self, station: Station) -> None:
        super().__init__(station)
        top = Location.parse(self._wanted.bucket_url)
        assert top, "the settings have been checked"
        self._top = top
        self._offers = Offers(station.root)
        self._cloud = Cloud()

    def check(self) -> None:
        """Each call finds that out for itself."""

    def destination(self, item: Offer) -> str:
        return str(self._top)

    def take_back(self, offer: Offer) -> None:
        """A CNM cannot be called back, but the archive can no longer fetch what it lists."""
        for name in names_of(offer):
            self._cloud.delete(self._top.below(offer.granule, name))

    def forget_try(self, offer: Offer) -> None:
        for path in self.replies_to(offer):
            path.unlink(missing_ok=True)

    def replies(self) -> list[Path]:
        return [self._offers.replies / name for name in durable.visible(self._offers.replies)]

    def replies_to(self, offer: Offer) -> list[Path]:
        return [one for one in self.replies() if Offers.granule_of_reply(one) == offer.granule]

    def offer_answered_by(self, reply: Path) -> Offer | None:
        return self._offers.named(Offers.granule_of_reply(reply))

    def read(self, reply: Path) -> Reply:
        return cnm.reply_of(reply.read_bytes())

    def _has(self, offer: Offer) -> bool:
        """If no reply has come yet, the very same CNM goes again."""
        return bool(self.replies_to(offer))

    def _put(self, offer: Offer) -> None:
        folder = self._root.cache / f"offering-{offer.granule}"
        try:
            granule, described, record = self._stage(offer, folder)
            history = met.value_of(described.read_text("ascii", "replace"), "REPROCESSINGACTUAL")
            files = [
                self._uploaded(offer, granule, "data"),
                self._uploaded(offer, described, "metadata"),
                self._uploaded(offer, record, "metadata"),
            ]
        finally:
            shutil.rmtree(folder, ignore_errors=True)
        version = self._wanted.cmr_version or self._wanted.collection_version
        message = cnm.notification(
            offer.identifier,
            (offer.granule.partition(".")[0], version),
            files,
            submitted=offer.since,
            is_reprocessed=history == met.REPROCESSED,
        )
        self._cloud.publish(self._wanted.topic_arn, message, offer.identifier)

    def _uploaded(self, offer: Offer, path: Path, file_type: str) -> cnm.Offered:
        location = self._top.below(offer.granule, path.name)
        self._cloud.upload(path, location)
        with path.open("rb") as file:
            digest = sha256_of(file)
        return cnm.Offered(file_type, str(location), path.name, path.stat().st_size, digest)
