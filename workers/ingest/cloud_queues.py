"""Moving each message of an SQS queue to the disk. All else is done from there."""

import time
from collections.abc import Callable
from dataclasses import replace
from io import BytesIO
from threading import Event, Thread

from dprep.errors import DprepError
from dprep.files.stored import sha256
from dprep.formats.daac import cnm
from workers.cloud import LONGEST_POLL_SECONDS, Cloud
from workers.folder.arrivals import Arrival, Fault, Kind, Standing, id_of, plain_name
from workers.folder.filing import Filing
from workers.folder.offers import Offers
from workers.ingest.telling import log_refusal
from workers.log import log, log_once
from workers.station import Station
from workers.store.arrivals import Job

_RETRY_SECONDS = 2.0


def start_reading(station: Station, stop: Event) -> None:
    """Any number of watchers may read a queue at once."""
    keeper = MessageKeeper(station)
    keepers = {"cnm": keeper.keep_notification, "cnm-replies": keeper.keep_reply}
    for name, url in station.settings.cloud_queues.items():
        log.info("Reading %s", url)
        reader = QueueReader(station, name, url, keepers[name])
        Thread(target=reader.run, args=(stop,), daemon=True).start()


class QueueReader:
    def __init__(
        self, station: Station, name: str, url: str, keep: Callable[[bytes], None]
    ) -> None:
        self._station = station
        self._name = name
        self._url = url
        self._keep = keep
        self._cloud = Cloud()

    def run(self, stop: Event) -> None:
        """The first poll, and the first after a fault, is short, so that health soon knows."""
        stuck_seconds = self._station.settings.station.stuck_seconds
        long_poll = max(1, min(LONGEST_POLL_SECONDS, int(stuck_seconds / 3)))
        is_well = False
        while not stop.is_set():
            is_well = self.poll(long_poll if is_well else 0)
            if not is_well:
                stop.wait(_RETRY_SECONDS)

    def poll(self, wait_seconds: int) -> bool:
        """Whether all went well. A message that was not kept comes again by itself."""
        try:
            self._station.root.check()
            for message in self._cloud.receive(self._url, wait_seconds):
                self._keep(cnm.without_envelope(message.body))
                self._cloud.acknowledge(self._url, message)
        except Exception as error:
            log_once("Cannot read a queue now, and will try again", error)
            self._station.store.parts.note(self._name, error)
            return False
        self._station.store.parts.note(self._name)
        return True


class MessageKeeper:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._filing = Filing(station.root, station.settings, station.receipts)

    def keep_notification(self, message: bytes) -> None:
        """One that comes again is the same arrival. If it had failed, it is tried once more."""
        try:
            header = cnm.header_of(message)
        except DprepError as error:
            self._set_aside(message, error)
            return
        new = self._arrival(f"{header.identifier}.cnm", cnm.canonical(message))
        day = time.strftime("%Y/%j", time.gmtime(new.came))
        new = replace(new, home=f"raw/manifests/{day}/{new.id}/{new.name}")
        if not self._filing.arrivals.get(new.name, new.id):
            self._filing.keep_bytes(new, BytesIO(message))
            log.info("Arrived: the CNM %s", header.identifier)

        def entered(old: Arrival | None) -> Arrival | None:
            if old is None:
                return new
            has_failed = old.standing is Standing.KEPT and old.fault is not None
            return replace(old, standing=Standing.WAITING, rank=new.rank) if has_failed else None

        self._filing.arrivals.change(new.name, new.id, entered)
        self._station.store.arrivals.wake([Job.check_of(new)])

    def keep_reply(self, message: bytes) -> None:
        try:
            identifier = cnm.identifier_of(message)
        except DprepError as error:
            self._set_aside(message, error)
            return
        if not Offers(self._station.root).keep_reply(identifier, message):
            log.info("The CNM-R %s is not used: it answers no offer that stands", identifier)

    def _set_aside(self, message: bytes, error: DprepError) -> None:
        arrival = self._arrival(f"message-{sha256(message)[:8]}.json", message)
        arrival = replace(
            arrival, standing=Standing.REJECTED, fault=Fault.of(error), is_failure=True
        )
        self._filing.keep_bytes(arrival, BytesIO(message))
        log_refusal(self._filing.enter(arrival))

    def _arrival(self, name: str, content: bytes) -> Arrival:
        name = plain_name(name)
        digest = sha256(content)
        return Arrival(
            id=id_of(name, digest),
            name=name,
            folder=None,
            sha256=digest,
            rank=(self._station.root.next_ordinal(), 0, name),
            came=time.time(),
            is_complete=True,
            kind=Kind.NOTIFICATION,
        )
