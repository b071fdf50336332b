"""Handing each granule on to a DAAC's archive: finding the events in the life of each offer."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from dprep.archive.ledger import Version
from dprep.archive.orders import Resend, of_kind, withdrawn
from dprep.archive.recovery import ledger_of
from dprep.errors import DprepError, is_transient, printable, unless_absent
from dprep.files import durable, stored
from dprep.streams import Stream
from workers.cloud import CloudError
from workers.folder.advice import format_duration
from workers.folder.offers import Event, Offer, Offers, OfferState, following
from workers.folder.spool import Spool
from workers.log import log
from workers.outbox.outbox import Outbox
from workers.station import Station
from workers.store.catalogue import StoredCatalogue
from workers.store.views import UNSETTLED
from workers.subscriptions import wording
from workers.subscriptions.handoff_bucket import HandoffBucket
from workers.subscriptions.handoff_folder import HandoffFolder

_TAKEN_BACK = OfferState.WITHDRAWN, OfferState.UNWANTED, OfferState.RECALLED


@dataclass(frozen=True)
class _OfferTray:
    """The offers that are due, as the outbox takes them. The round's lease reserves them all."""

    offers: Offers
    list_due: Callable[[], Iterable[Offer]]
    refuse: Callable[[Offer, str], None]

    def due(self) -> Iterable[Offer]:
        return self.list_due()

    def reserve(self, item: Offer) -> AbstractContextManager[bool]:
        return nullcontext(True)

    def mark_sent(self, item: Offer) -> None:
        if self.offers.find(item.segment, item.granule) == item:  # it has not been set aside
            self.offers.after(item, Event.STAGED)

    def keep(self, item: Offer, recipients: tuple[str, ...]) -> None:
        """It stays due."""

    def set_aside(self, item: Offer, reasons: Mapping[str, str]) -> None:
        self.refuse(replace(item, reason="", told=()), reasons[""])


def _latest_resend(resends: list[Resend], granule: str, *, is_current: bool) -> float:
    """When `dprep resend` last named the granule, or its segment; 0 if it never has."""
    latest = 0.0
    for order in resends:
        names_segment = not order.granule
        if granule == order.granule or (is_current and names_segment):
            latest = max(latest, order.given)
    return latest


class HandOff:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._root = station.root
        self._wanted = station.settings.handoff
        self._channel = (HandoffBucket if self._wanted.bucket_url else HandoffFolder)(station)
        self._offers = Offers(station.root)
        self._spool = Spool(station.root)
        self._to = station.settings.mail.to
        self._next_timeouts = 0.0
        self._strange_replies: set[str] = set()  # those that have been logged
        tray = _OfferTray(self._offers, self._due_offers, self._refuse)
        self._outbox = Outbox("an offer", tray, self._channel)

    def consider(self, catalogue: StoredCatalogue, segment: int) -> None:
        """Make the offers of a segment agree with its products, and with what is still in use."""
        if not (self._wanted.is_on or self._offers.were_ever_made()):
            return
        for stream in Stream:
            slot = catalogue.ledger(segment).slot(stream)
            view = catalogue.views(segment).get(stream)
            is_settled = view is not None and view.state not in UNSETTLED and not slot.provisional
            is_lost = view is not None and view.is_lost
            resends = [
                one for one in of_kind(Resend, catalogue.orders) if one.covers(stream, segment)
            ]
            for version in slot.versions:
                if not self._is_sound(catalogue, segment, version):
                    for granule in version.granules:
                        self._withdraw(self._offers.find(segment, granule))
                elif slot.current and version is not slot.current:
                    for granule in version.granules:
                        self._let_go(self._offers.find(segment, granule))
                    self._note_if_misnumbered(segment, version, slot.current)
                elif self._wanted.is_on and not version.is_recovered:
                    is_current = version is slot.current and is_settled and not is_lost
                    self._offer_if_wanted(segment, version, resends, is_current=is_current)

    def work(self) -> None:
        """Read the archive's replies, stage what is due, and notice what has had no answer."""
        self._tell_of_unwanted()
        if not self._wanted.is_on:
            return
        self._channel.check()
        errors = []
        for written, path in self._replies():
            try:
                self._read_reply(path, written)
            except OSError as error:  # one reply that is held up holds up no other
                errors.append(error)
                if isinstance(error, CloudError):  # the rest would wait for the same server
                    break
        self._outbox.send_due()
        self._notice_silence()
        self._tell_of_unwanted()
        if errors:
            raise errors[0]
        if self._outbox.trouble:
            raise OSError(self._outbox.trouble)

    def _replies(self) -> list[tuple[float, Path]]:
        """Each with the time at which it was written, the oldest first."""
        dated = []
        for path in self._channel.replies():
            with unless_absent():
                dated.append((path.lstat().st_mtime, path))
        return sorted(dated)

    def _is_sound(self, catalogue: StoredCatalogue, segment: int, version: Version) -> bool:
        out = withdrawn(catalogue.orders)
        return self._station.receipts.are_in_use(version, out, catalogue.digests(segment))

    def _offer_if_wanted(
        self, segment: int, version: Version, resends: list[Resend], *, is_current: bool
    ) -> None:
        for granule in version.granules:
            resend = _latest_resend(resends, granule, is_current=is_current)
            is_routine = is_current and version.hand_off
            if not (resend or is_routine):
                continue
            offer = self._offers.find(segment, granule)
            if offer is None:
                offer = Offer(granule, segment, resend, OfferState.DUE, since=0)
            else:
                is_asked_again = resend > offer.resend
                is_back_in_use = is_current and offer.standing in _TAKEN_BACK
                if not (is_asked_again or is_back_in_use):
                    continue
                self._clear_earlier_try(offer)
            self._offers.after(replace(offer, resend=resend, told=()), Event.WANTED)

    def _clear_earlier_try(self, offer: Offer) -> None:
        if offer.standing is OfferState.DUE:
            return
        self._channel.check()
        self._channel.forget_try(offer)

    def _let_go(self, offer: Offer | None) -> None:
        """Of a version that has been superseded. To send it again would undo the newer one."""
        if offer is None:
            return
        if self._offers.is_not_understood(offer):  # it cannot be asked about by sending it again
            offer = self._offers.after(offer, Event.REFUSAL, offer.told[-1] if offer.told else "")
        if offer.standing is OfferState.FAILED:
            if self._wanted.is_on:
                self._channel.check()
                self._channel.take_back(offer)
            self._offers.after(offer, Event.NEWER_VERSION, offer.reason)

    def _note_if_misnumbered(self, segment: int, old: Version, current: Version) -> None:
        """Other records may touch an orbit more or less, which is no renumbering."""
        is_same_input = old.source == current.source
        is_wrong = old.orbits[:1] != current.orbits[:1] and (
            is_same_input or set(old.orbits).isdisjoint(current.orbits)
        )
        reason = ""
        if is_wrong and old.orbits and current.orbits:
            reason = (
                f"it starts in orbit {old.orbits[0]}, which was corrected to {current.orbits[0]}"
            )
        for offer in filter(None, (self._offers.find(segment, one) for one in old.granules)):
            if offer.standing in (OfferState.OFFERED, OfferState.ACCEPTED) or not reason:
                self._offers.note_misnumbered(offer, reason)

    def _is_superseded(self, offer: Offer) -> bool:
        ledger = ledger_of(self._root.archive, offer.segment, self._station.settings.craft)
        for slot in ledger.slots.values():
            if slot.current and any(offer.granule in old.files for old in slot.superseded):
                return True
        return False

    def _withdraw(self, offer: Offer | None) -> None:
        if not offer or following(offer.standing, Event.WITHDRAWAL) is offer.standing:
            return
        if self._wanted.is_on and offer.standing is not OfferState.ACCEPTED:
            if offer.standing is not OfferState.DUE:
                self._channel.check()
            self._channel.take_back(offer)
        self._offers.after(offer, Event.WITHDRAWAL)
        log.warning("Took back the offer of %s, whose input is withdrawn", offer.granule)

    def _due_offers(self) -> Iterator[Offer]:
        """Those still to be staged. One whose delivery has gone out of use is withdrawn instead."""
        folder = self._offers.folder(OfferState.DUE)
        for name in durable.visible(folder):
            offer = stored.load_if_valid(Offer, folder / name)
            if offer is None:
                continue
            catalogue = self._station.store.index.catalogue([offer.segment])
            if not catalogue.epoch:
                return  # nobody knows yet what has been withdrawn
            slots = catalogue.ledger(offer.segment).slots.values()
            versions = [one for s in slots for one in s.versions if offer.granule in one.files]
            if all(self._is_sound(catalogue, offer.segment, one) for one in versions):
                yield offer
            else:
                self._withdraw(offer)

    def _read_reply(self, path: Path, written: float) -> None:
        offer = self._offer_answered_by(path)
        if offer is None or offer.standing is OfferState.DUE:
            return
        age = abs(time.time() - written)
        times = self._station.settings.station
        try:
            reply = self._channel.read(path)
        except FileNotFoundError:
            return
        except (DprepError, OSError) as error:
            if isinstance(error, OSError) and is_transient(error):
                raise
            if age > times.settle_seconds + times.grace_seconds:
                self._tell_not_understood(offer, f"its reply {path.name} cannot be read: {error}")
            return
        if reply.is_success:
            self._accept(offer, written)
        elif offer.standing in (*_TAKEN_BACK, OfferState.SUPERSEDED):
            path.unlink(missing_ok=True)
        elif age > times.settle_seconds:  # or it may be only the start of one
            self._refuse(offer, f"{reply.message_type}: {reply.reason}")

    def _tell_not_understood(self, offer: Offer, reason: str) -> None:
        if told := self._tell(offer, reason, wording.reply_not_understood):
            if offer.standing is OfferState.OFFERED:
                self._offers.note_not_understood(offer, told.told[-1])
            self._offers.save(told)
            if self._is_superseded(told):
                self._let_go(told)

    def _offer_answered_by(self, reply: Path) -> Offer | None:
        offer = self._channel.offer_answered_by(reply)
        if offer is None and reply.name not in self._strange_replies:
            self._strange_replies.add(reply.name)
            log.warning("The reply %s is not used: it answers no offer of ours", reply)
        return offer

    def _notice_silence(self) -> None:
        limit = self._wanted.reply_seconds
        if time.monotonic() > self._next_timeouts:
            self._next_timeouts = time.monotonic() + min(limit / 4, 60)
            for offer in self._offers.having(OfferState.OFFERED):
                if time.time() > offer.since + limit:
                    self._refuse(offer, f"no answer in {format_duration(limit)}")

    def _accept(self, offer: Offer, written: float) -> None:
        """The replies go last, so that a crash part way is finished by reading them again."""
        if following(offer.standing, Event.SUCCESS) is not offer.standing:
            self._offers.after(offer, Event.SUCCESS)
            log.info("The archive has accepted %s", offer.granule)
        self._channel.take_back(offer)
        for path in self._channel.replies_to(offer):
            if path.lstat().st_mtime <= written:  # a later one has yet to be heard
                path.unlink()

    def _refuse(self, offer: Offer, reason: str) -> None:
        is_superseded = self._is_superseded(offer)
        words = wording.superseded_offer_failed if is_superseded else wording.offer_failed
        if told := self._tell(offer, reason, words):
            failed = self._offers.after(told, Event.REFUSAL, told.told[-1])
            if is_superseded:
                self._let_go(failed)

    def _tell(self, offer: Offer, reason: str, words: wording.OfOffer) -> Offer | None:
        """None if it has been told before."""
        if (reason := printable(reason)[:1000]) in (offer.reason, *offer.told):
            return None
        self._spool.queue(words(self._root, offer, reason, self._to))
        log.warning("The hand-off of %s: %s", offer.granule, reason)
        reasons = (offer.reason, reason) if offer.reason else (reason,)
        return replace(offer, told=offer.told + reasons)

    def _tell_of_unwanted(self) -> None:
        if unwanted := self._offers.having(OfferState.UNWANTED):
            self._spool.queue(wording.recall(unwanted, self._to))
            for offer in unwanted:
                self._offers.after(offer, Event.MAILED)
