"""The subscription worker's turn (paper 6.3, 6.4): make requests, mail and offers agree with the
archive. It compares states and never reacts to an event as such, so a second run changes nothing.
"""

from collections.abc import Callable

from dprep import segments
from dprep.errors import DprepError
from workers.folder.spool import Spool
from workers.log import log_once
from workers.station import Station
from workers.store.jobs import SUBSCRIPTIONS
from workers.store.leases import Lease
from workers.subscriptions import announcements, digest
from workers.subscriptions.handoff import HandOff
from workers.subscriptions.matching import SubscriptionMatcher
from workers.subscriptions.requests import RequestReview
from workers.subscriptions.sending import Sender
from workers.tries import Done, Try

_NOTIFY_JOBS_A_TURN = 500
_SENDING_SECONDS = 15.0  # more than a turn of both outboxes
_CLOUD_SECONDS = 70.0  # more than a call to AWS takes to time out


class Subscriber:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._store = station.store
        self._sender = Sender(station)
        self._hand_off = HandOff(station)

    def do(self, this: Try) -> Done:
        """Each step stands alone. The round is done only when all of them are."""
        station = self._station
        lease = this.lease
        matcher = SubscriptionMatcher(station.root, station.settings)
        errors = []
        waiting_seconds = _CLOUD_SECONDS if station.settings.handoff.bucket_url else 0
        steps: tuple[Callable[[], object], ...] = (
            lambda: announcements.warn_of_expiry(station),
            lambda: announcements.watch_feed(station),
            lambda: self._do_notify_jobs(matcher),
            lambda: announcements.announce_failures(station, matcher),
            lambda: digest.release(Spool(station.root), station.settings.mail.digest_seconds),
            lambda: self._send(lease),
            self._hand_off.work,
        )
        for step in steps:
            try:
                station.root.check()
                if lease.extend():
                    lease.keep_while_waiting(waiting_seconds)
                    step()
            except Exception as error:
                log_once("The subscriptions are held up", error)
                errors.append(error)
        self._store.parts.note(SUBSCRIPTIONS, errors[0] if errors else None)
        return Done()

    def _send(self, lease: Lease) -> None:
        lease.keep_while_waiting(_SENDING_SECONDS)
        try:
            self._sender.send()
        finally:
            lease.keep_while_waiting(0)

    def _do_notify_jobs(self, matcher: SubscriptionMatcher) -> None:
        if not self._store.index.catalogue().epoch:
            return
        to_tell = self._store.work.to_tell
        about = sorted(map(int, to_tell.take(_NOTIFY_JOBS_A_TURN)))
        catalogue = self._store.index.catalogue(about)
        held_up = {}
        requests = RequestReview(self._station, catalogue, matcher)
        requests.close_unwanted()
        requests.close_cancelled()
        for segment in (at for at in about if at >= catalogue.floor):  # the rest will come again
            for review in (requests.review, self._hand_off.consider):
                try:
                    review(catalogue, segment)
                except (OSError, DprepError) as error:
                    log_once(f"Telling of {segments.iso(segment)} will be tried again", error)
                    held_up[str(segment)] = error
        if about and catalogue.is_whole:
            requests.close_spans()
        with self._store.connection.together() as batch:
            to_tell.finish(batch, [str(at) for at in about if str(at) not in held_up])
            for item, why in held_up.items():
                to_tell.put_off(batch, item, why)
