"""Handing each granule on to a DAAC's archive: finding the events in the life of each offer."""

import os
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from dprep.archive.ledger import Version
from dprep.archive.orders import withdrawn
from dprep.errors import DprepError, is_passing, printable, unless_absent
from dprep.files import durable, stored
from dprep.formats.daac import replies
from dprep.formats.toolkit.granule import parse_name
from dprep.streams import Stream
from workers.folder.advice import spelt
from workers.folder.offers import Event, Offer, Offers, Standing, following
from workers.folder.spool import Spool
from workers.log import log
from workers.station import Station
from workers.store.catalogue import StoredCatalogue
from workers.store.views import UNSETTLED
from workers.subscriptions import wording
from workers.subscriptions.counter import REPLY, Counter

_TURN_SECONDS = 3
_TAKEN_BACK = Standing.WITHDRAWN, Standing.UNWANTED, Standing.RECALLED


class HandOff:
    def __init__(self, station: Station) -> None:
        self._station, self._root, self._wanted = station, station.root, station.settings.handoff
        self._counter, self._offers = Counter(station), Offers(station.root)
        self._spool, self._to = Spool(station.root), station.settings.mail.to
        self._next_timeouts = 0.0

    def consider(self, catalogue: StoredCatalogue, segment: int) -> None:
        """Make the offers of a segment agree with its products, and with what is still in use."""
        for stream in Stream:
            slot, view = (
                catalogue.ledger(segment).slot(stream),
                catalogue.views(segment).get(stream),
            )
            is_there = view and view.state not in UNSETTLED and view.failure != view.product
            for version in slot.versions:
                if not self._is_sound(catalogue, segment, version):
                    for granule in version.granules:
                        self._withdraw(self._offers.find(segment, granule))
                elif self._wanted.folder and not version.is_recovered:
                    is_current = bool(is_there) and version is slot.current
                    self._want(catalogue, stream, segment, version, is_current)

    def work(self) -> None:
        """One offer that is held up holds up no other."""
        self._tell_of_unwanted()
        if not self._wanted.folder:
            return
        self._counter.check()
        errors = []
        for step in self._steps():
            try:
                step()
            except OSError as error:
                errors.append(error)
        self._tell_of_unwanted()
        if errors:
            raise errors[0]

    def _steps(self) -> Iterable[Callable[[], None]]:
        dated = []
        for name in filter(REPLY.fullmatch, durable.visible(self._counter.folder)):
            with unless_absent():
                dated.append(((path := self._counter.folder / name).lstat().st_mtime, path))
        yield from (partial(self._read_reply, path, when) for when, path in sorted(dated))
        until, due = time.monotonic() + _TURN_SECONDS, self._offers.folder(Standing.DUE)
        for name in durable.visible(due):
            if time.monotonic() < until:
                yield partial(self._stage, due / name)
        yield self._notice_silence

    def _is_sound(self, catalogue: StoredCatalogue, segment: int, version: Version) -> bool:
        out = withdrawn(catalogue.orders)
        return self._station.receipts.stand_behind(version, out, catalogue.digests(segment))

    def _want(
        self,
        catalogue: StoredCatalogue,
        stream: Stream,
        segment: int,
        version: Version,
        is_current: bool,
    ) -> None:
        orders = [o for o in catalogue.orders if o.kind == "resend" and o.covers(stream, segment)]
        for granule in version.granules:
            named = (
                o.given for o in orders if granule in o.subjects or (is_current and not o.subjects)
            )
            if not ((resend := max(named, default=0.0)) or (is_current and version.hand_off)):
                continue
            old = self._offers.find(segment, granule)
            if old and old.resend >= resend and not (is_current and old.standing in _TAKEN_BACK):
                continue
            if old and old.standing is not Standing.DUE:
                self._counter.check()
                for path in (self._counter.folder / old.pdr_name, *self._counter.replies_to(old)):
                    path.unlink(missing_ok=True)
            new = old or Offer(granule, segment, resend, Standing.DUE, 0)
            self._offers.after(replace(new, resend=resend, told=()), Event.WANTED)

    def _withdraw(self, offer: Offer | None) -> None:
        if not offer or following(offer.standing, Event.WITHDRAWAL) is offer.standing:
            return
        if self._wanted.folder and offer.standing is not Standing.ACCEPTED:
            if offer.standing is not Standing.DUE:
                self._counter.check()
            self._counter.take_back(offer)
        self._offers.after(offer, Event.WITHDRAWAL)
        log.warning("Took back the offer of %s, whose input is withdrawn", offer.granule)

    def _stage(self, record: Path) -> None:
        if not (offer := stored.load_sound(Offer, record)):
            return
        catalogue = self._station.store.index.catalogue([offer.segment])
        if not catalogue.epoch:
            return  # nobody knows yet what has been withdrawn
        for slot in catalogue.ledger(offer.segment).slots.values():
            for version in (one for one in slot.versions if offer.granule in one.files):
                if not self._is_sound(catalogue, offer.segment, version):
                    self._withdraw(offer)
                    return
        try:
            if not self._counter.has(offer):
                self._counter.put(offer)
                log.info("Offered %s to the archive", offer.granule)
            self._offers.after(offer, Event.STAGED)
        except DprepError as error:
            if not self._root.archive.staging_folders(offer.segment):  # it is not on its way
                self._refuse(offer, f"it cannot be staged: {error}")

    def _read_reply(self, path: Path, written: float) -> None:
        if not (offer := self._offer_named(REPLY.sub(r"\1", path.name))):
            return
        age, times = abs(time.time() - written), self._station.settings.station
        try:
            with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
                reply = replies.decode(file.read(replies.LARGEST_BYTES) or b"")
        except FileNotFoundError:
            return
        except (DprepError, OSError) as error:
            if isinstance(error, OSError) and is_passing(error):
                raise
            if age > times.settle_seconds + times.grace_seconds:
                reason = f"its reply {path.name} cannot be read: {error}"
                if told := self._tell(offer, reason, wording.reply_not_understood):
                    self._offers.save(told)
            return
        if reply.is_success:
            self._accept(offer, written)
        elif offer.standing in _TAKEN_BACK:
            path.unlink(missing_ok=True)
        elif age > times.settle_seconds:  # or it may be only the start of one
            self._refuse(offer, f"{reply.message_type}: {reply.reason}")

    def _offer_named(self, stem: str) -> Offer | None:
        # Whatever case the archive has given the name, ours is upper but for `.hdf`.
        granule = re.sub(r"\.HDF$", ".hdf", stem.upper())
        name = parse_name(granule)
        offer = name and (
            self._offers.find(name.segment, stem) or self._offers.find(name.segment, granule)
        )
        return None if not offer or offer.standing is Standing.DUE else offer

    def _notice_silence(self) -> None:
        limit = self._wanted.reply_seconds
        if time.monotonic() > self._next_timeouts:
            self._next_timeouts = time.monotonic() + min(limit / 4, 60)
            for offer in self._offers.having(Standing.OFFERED):
                if time.time() > offer.since + limit:
                    self._refuse(offer, f"no answer in {spelt(limit)}")

    def _accept(self, offer: Offer, written: float) -> None:
        """The replies go last, so that a crash part way is finished by reading them again."""
        if following(offer.standing, Event.SUCCESS) is not offer.standing:
            self._offers.after(offer, Event.SUCCESS)
            log.info("The archive has accepted %s", offer.granule)
        self._counter.take_back(offer)
        for path in self._counter.replies_to(offer):
            if path.lstat().st_mtime <= written:  # a later one has yet to be heard
                path.unlink()

    def _refuse(self, offer: Offer, reason: str) -> None:
        if told := self._tell(offer, reason, wording.offer_failed):
            self._offers.after(told, Event.REFUSAL, told.told[-1])

    def _tell(self, offer: Offer, reason: str, words: wording.OfOffer) -> Offer | None:
        """None if it has been told before."""
        if (reason := printable(reason)[:1000]) in (offer.reason, *offer.told):
            return None
        self._spool.queue(words(self._root, offer, reason, self._to))
        log.warning("The hand-off of %s: %s", offer.pdr_name, reason)
        return replace(offer, told=(*offer.told, *filter(None, [offer.reason]), reason))

    def _tell_of_unwanted(self) -> None:
        if unwanted := self._offers.having(Standing.UNWANTED):
            self._spool.queue(wording.recall(unwanted, self._to))
            for offer in unwanted:
                self._offers.after(offer, Event.MAILED)
