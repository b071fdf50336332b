"""The subscription worker's turn (paper 6.3, 6.4): make requests, mail and offers agree with the
archive. It compares states and never reacts to an event as such, so a second run changes nothing.
"""

from dprep.streams import Stream
from workers.folder.spool import Spool
from workers.station import Station
from workers.store.queues import SUBSCRIPTIONS
from workers.store.views import UNSETTLED
from workers.subscriptions import alarms, digest
from workers.subscriptions.audience import Audience
from workers.subscriptions.handoff import HandOff
from workers.subscriptions.requests import RequestReview
from workers.subscriptions.sending import Sender

_NOTICES_A_TURN = 500


class Subscriber:
    def __init__(self, station: Station) -> None:
        self._station, self._store = station, station.store
        self._sender, self._hand_off = Sender(station), HandOff(station)

    def work(self) -> None:
        station, lease = self._station, self._store.leases.named(SUBSCRIPTIONS, longest=10)
        if not lease.take():
            return
        try:
            with lease.kept():
                audience = Audience(station.root, station.settings)
                alarms.warn_of_expiry(station)
                alarms.watch_feed(station)
                self._review_notices(audience)
                alarms.announce_failures(station, audience)
                digest.release(Spool(station.root), station.settings.mail.digest_seconds)
                self._sender.send()
                self._hand_off.work()
                self._store.parts.note_progress(SUBSCRIPTIONS)
        finally:
            lease.release()

    def _review_notices(self, audience: Audience) -> None:
        batch = self._store.notices.take(_NOTICES_A_TURN)
        catalogue = self._store.index.catalogue(batch)
        if not catalogue.epoch:
            return
        requests = RequestReview(self._station, catalogue, audience)
        requests.close_cancelled()
        for segment in (at for at in batch if at >= catalogue.floor):  # the rest will come again
            for stream in Stream:
                view, slot = (
                    catalogue.views(segment).get(stream),
                    catalogue.ledger(segment).slot(stream),
                )
                settled = not view or view.state not in UNSETTLED
                if settled and not (slot.current and slot.current.is_recovered):
                    requests.review_product(stream, catalogue.ledger(segment))
                    if slot.current and view and view.failure != view.product:
                        self._hand_off.consider(stream, segment, slot.current, catalogue.orders)
                if view:
                    requests.review_view(stream, segment, view)
        if batch:
            if catalogue.is_whole:
                requests.close_spans()
            self._store.notices.finish(batch)
