"""Telling the rest of a running station what has been filed."""

from dprep import timescale
from dprep.archive.deliveries import Delivery
from dprep.streams import Pge
from workers.folder.arrivals import Arrival
from workers.folder.feed import Feed
from workers.folder.filing import Listener
from workers.log import log
from workers.station import Station
from workers.store.arrivals import JobKind


class Teller(Listener):
    def __init__(self, station: Station) -> None:
        self._store = station.store
        self._feed = Feed(station.root)
        self._has_packets = bool(station.settings.craft.packet.sizes)

    def in_use(self, delivery: Delivery) -> None:
        self._store.index.add(delivery)
        is_of_feed = delivery.pge is Pge.EDOS or not self._has_packets
        if is_of_feed and delivery.origin.arrived > self._feed.last:
            self._feed.note_level0(delivery.origin.arrived)

    def out_of_use(self, arrival: Arrival) -> None:
        self._store.index.remove(arrival.sha256, arrival.segments)

    def filed(self, arrival: Arrival) -> None:
        expecting = self._store.arrivals.expecting([arrival.name])
        self._store.arrivals.wake(job for job in expecting if job.kind is JobKind.MANIFEST)


def log_delivery(found: Delivery) -> None:
    first = min(piece.covers[0] for piece in found.pieces)
    last = max(piece.covers[1] for piece in found.pieces)
    span = f"{timescale.iso(first, 3)} to {timescale.iso(last, 3)}"
    log.info("Arrived: %s, %s for %s", found.origin.name, found.pieces[0].form, span)
    for warning in found.warnings:
        log.warning("%s: %s", found.origin.name, warning)


def log_refusal(arrival: Arrival | None) -> None:
    if arrival and arrival.fault:
        log.warning("Rejected %s: %s: %s", arrival.name, arrival.fault.code, arrival.fault.cause)
