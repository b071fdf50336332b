"""Where each granule's hand-off to the archive stands. Its record moves from folder to folder."""

import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

from dprep import segments
from dprep.archive.products import day_folders
from dprep.files import durable, stored
from dprep.files.stored import sha256
from dprep.formats.toolkit.granule import parse_name
from workers.folder.root import Root


class OfferState(StrEnum):
    DUE = "due"  # to be staged
    OFFERED = "offered"
    FAILED = "failed"  # refused, or not answered in time; a later success still counts
    ACCEPTED = "accepted"
    WITHDRAWN = "withdrawn"  # taken back before the archive had answered
    UNWANTED = "unwanted"  # withdrawn, but the archive has it
    RECALLED = "recalled"  # and the operator has been told so
    SUPERSEDED = "superseded"  # it failed, and a newer version has taken its place


class Event(StrEnum):
    WANTED = "wanted"  # it is in use, and yet to be offered; or `resend` names it
    STAGED = "staged"
    SUCCESS = "success"
    REFUSAL = "refusal"
    WITHDRAWAL = "withdrawal"  # of a delivery that it was made from
    MAILED = "mailed"
    NEWER_VERSION = "newer version"


_TRY = "@"
_ON_OFFER = OfferState.OFFERED, OfferState.FAILED
# These grow with the archive, and so are kept by day.
SETTLED = OfferState.ACCEPTED, OfferState.WITHDRAWN, OfferState.RECALLED, OfferState.SUPERSEDED
_STEPS: tuple[tuple[Event, Collection[OfferState], OfferState], ...] = (
    (Event.WANTED, tuple(OfferState), OfferState.DUE),
    (Event.STAGED, [OfferState.DUE], OfferState.OFFERED),
    (Event.SUCCESS, [*_ON_OFFER, OfferState.SUPERSEDED], OfferState.ACCEPTED),
    (Event.NEWER_VERSION, [OfferState.FAILED], OfferState.SUPERSEDED),
    (Event.SUCCESS, [OfferState.WITHDRAWN], OfferState.UNWANTED),
    (Event.REFUSAL, [OfferState.DUE, OfferState.OFFERED, OfferState.ACCEPTED], OfferState.FAILED),
    (Event.WITHDRAWAL, [OfferState.DUE, *_ON_OFFER, OfferState.SUPERSEDED], OfferState.WITHDRAWN),
    (Event.WITHDRAWAL, [OfferState.ACCEPTED], OfferState.UNWANTED),
    (Event.MAILED, [OfferState.UNWANTED], OfferState.RECALLED),
)


def following(standing: OfferState, event: Event) -> OfferState:
    """The life of an offer. docs/daac.md has it as a table."""
    return next((then for on, now, then in _STEPS if on is event and standing in now), standing)


@dataclass(frozen=True)
class Offer:
    granule: str
    segment: int
    resend: float  # the last resend order that it meets
    standing: OfferState
    since: float  # Unix time
    reason: str = ""
    told: tuple[str, ...] = ()  # what has been mailed about it, so that nothing is told twice
    was_accepted: float = 0.0  # when, so that the archive may hold it whatever it has said since
    wanted: float = 0.0  # when its latest try began

    @property
    def pdr_name(self) -> str:
        return f"{self.granule}.PDR"

    @property
    def identifier(self) -> str:
        """Of its CNM. Each try has its own, so a late reply is not taken for the next one's."""
        return f"{self.granule}{_TRY}{round(self.wanted * 1000)}"


class Offers:
    def __init__(self, root: Root) -> None:
        self._top = root.state / "offers"
        # A copy of each offer whose reply cannot be understood, until its next event.
        self.not_understood = self._top / "not-understood"
        # A copy of each that was made with orbit numbers which have since been corrected.
        self.misnumbered = self._top / "misnumbered"
        self.replies = self._top / "replies"  # those that came on a queue

    def were_ever_made(self) -> bool:
        return durable.exists(self._top)

    def note_of_folder(self, folder: str) -> Path:
        """It is there once that hand-off folder has been made."""
        return self._top / "folders" / sha256(folder.encode())[:16]

    def folder(self, standing: OfferState) -> Path:
        return self._top / standing

    def find(self, segment: int, granule: str) -> Offer | None:
        found = (
            stored.load_if_valid(Offer, self._path(one, segment, granule)) for one in OfferState
        )
        return next(filter(None, found), None)

    def named(self, granule: str) -> Offer | None:
        name = parse_name(granule)
        return self.find(name.segment, granule) if name else None

    def keep_reply(self, identifier: str, message: bytes) -> bool:
        """False if it is not about the latest try of any offer."""
        offer = self.named(identifier.partition(_TRY)[0]) if "/" not in identifier else None
        if offer is None or offer.identifier != identifier:
            return False
        path = self.replies / f"{offer.granule}{_TRY}{sha256(message)[:16]}"
        durable.write(path, message, keep_existing=True)
        return True

    @staticmethod
    def granule_of_reply(path: Path) -> str:
        return path.name.partition(_TRY)[0]

    def having(self, standing: OfferState) -> list[Offer]:
        return stored.load_all(Offer, self.folder(standing))

    def latest_first(self, standing: OfferState, within: range) -> Iterator[Offer]:
        """By their segments. Only the folders of the days that are reached are listed."""
        top = self.folder(standing)
        folders = day_folders(top, within, latest_first=True) if standing in SETTLED else [top]
        for folder in folders:
            dated = []
            for file in durable.visible(folder):
                name = parse_name(file.removesuffix(".json"))
                if name and name.segment in within:
                    dated.append((name.segment, file))
            for _, file in sorted(dated, reverse=True):
                if offer := stored.load_if_valid(Offer, folder / file):
                    yield offer

    def after(self, offer: Offer, event: Event, reason: str = "") -> Offer:
        standing = following(offer.standing, event)
        if standing is OfferState.WITHDRAWN and offer.was_accepted:
            standing = OfferState.UNWANTED
        if event is Event.WANTED:
            offer = replace(offer, wanted=time.time())
        if standing is OfferState.ACCEPTED:
            offer = replace(offer, was_accepted=time.time(), told=())
        (self.not_understood / f"{offer.granule}.json").unlink(missing_ok=True)
        return self.save(replace(offer, standing=standing, since=time.time(), reason=reason))

    def is_not_understood(self, offer: Offer) -> bool:
        return durable.exists(self.not_understood / f"{offer.granule}.json")

    def note_not_understood(self, offer: Offer, reason: str) -> None:
        note = replace(offer, since=time.time(), reason=reason)
        stored.save(self.not_understood / f"{offer.granule}.json", note)

    def note_misnumbered(self, offer: Offer, reason: str) -> None:
        """With no `reason`, its numbers are right after all."""
        path = self.misnumbered / f"{offer.granule}.json"
        if reason:
            stored.save(path, replace(offer, since=time.time(), reason=reason), keep_existing=True)
        else:
            path.unlink(missing_ok=True)

    def save(self, offer: Offer) -> Offer:
        """The new record is written first. `find` takes the earliest standing, so after a crash
        in between, a step is repeated and none is lost."""
        stored.save(self._path(offer.standing, offer.segment, offer.granule), offer)
        for other in set(OfferState) - {offer.standing}:
            self._path(other, offer.segment, offer.granule).unlink(missing_ok=True)
        return offer

    def _path(self, standing: OfferState, segment: int, granule: str) -> Path:
        day = segments.folder(segment) if standing in SETTLED else ""
        return self.folder(standing) / day / f"{granule}.json"
