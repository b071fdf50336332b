"""Where each granule's hand-off to the archive stands. Its record moves from folder to folder."""

import time
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

from dprep import segments
from dprep.files import stored
from workers.folder.root import Root


class Standing(StrEnum):
    DUE = "due"  # to be staged
    OFFERED = "offered"
    FAILED = "failed"  # refused, or not answered in time; a later success still counts
    ACCEPTED = "accepted"


@dataclass(frozen=True)
class Offer:
    granule: str
    segment: int
    resend: float  # the last resend order that it meets
    standing: Standing
    since: float  # Unix time
    reason: str = ""

    @property
    def pdr_name(self) -> str:
        return f"{self.granule}.PDR"


class Offers:
    def __init__(self, root: Root) -> None:
        self._top = root.state / "offers"

    def folder(self, standing: Standing) -> Path:
        return self._top / standing

    def find(self, segment: int, granule: str) -> Offer | None:
        found = (stored.load_sound(Offer, self._path(one, segment, granule)) for one in Standing)
        return next(filter(None, found), None)

    def having(self, standing: Standing) -> list[Offer]:
        return stored.load_all(Offer, self.folder(standing))

    def move(self, offer: Offer, standing: Standing, reason: str = "") -> Offer:
        """The new record is written first. `find` takes the earliest standing, so after a crash
        in between, a step is repeated and none is lost."""
        moved = replace(offer, standing=standing, since=time.time(), reason=reason)
        stored.save(self._path(standing, offer.segment, offer.granule), moved)
        for other in set(Standing) - {standing}:
            self._path(other, offer.segment, offer.granule).unlink(missing_ok=True)
        return moved

    def _path(self, standing: Standing, segment: int, granule: str) -> Path:
        day = segments.folder(segment) if standing is Standing.ACCEPTED else ""
        return self.folder(standing) / day / f"{granule}.json"
