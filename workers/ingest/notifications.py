"""A CNM: fetching the files that it lists, taking them in, and answering it once."""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from dprep.codes import Code
from dprep.files import durable
from dprep.formats.daac import cnm, pdr
from dprep.formats.daac.cnm import ErrorCode, Failure
from dprep.formats.daac.pdr import Listed
from dprep.intake import listings
from dprep.production.failure_policy import GaveUp
from workers.cloud import Cloud, CloudError, Location
from workers.folder.arrivals import REFUSED, Arrival, Event, Fault, Standing, plain_name
from workers.folder.filing import Filing
from workers.folder.spool import Spool
from workers.ingest.answers import not_as_listed
from workers.ingest.intake import Intake
from workers.log import log
from workers.station import Station
from workers.tries import NotYet

_REPLY = "reply.json"
_LOOK_AGAIN_SECONDS = 0.5


class Notifications:
    def __init__(self, station: Station, filing: Filing, intake: Intake) -> None:
        self._station = station
        self._wanted = station.settings.cnm
        self._filing = filing
        self._intake = intake
        self._cloud = Cloud()

    def check(self, record: Arrival, gave_up: GaveUp | None) -> float | None:
        """Returns the time at which to look again, unless it has been answered."""
        if not record.is_open:
            return None
        with self._alone_with(record) as folder:
            record = self._as_it_stands(record)
            if record.standing is Standing.WAITING:
                try:
                    if gave_up:
                        raise Failure(ErrorCode.PROCESSING, gave_up.error("").cause)
                    record = record if record.claims.brought else self._bring(record, folder)
                    if self._awaits_verdicts(record):
                        return self._station.store.arrivals.clock() + _LOOK_AGAIN_SECONDS
                    self._conclude(record, None)
                except Failure as failure:
                    self._conclude(record, failure)
            self._send_reply(self._as_it_stands(record))
        return None

    def _as_it_stands(self, record: Arrival) -> Arrival:
        return self._filing.arrivals.get(record.name, record.id) or record

    def _beside(self, record: Arrival, name: str) -> Path:
        return self._filing.path(record).parent / name

    @contextmanager
    def _alone_with(self, record: Arrival) -> Iterator[Path]:
        """Yields a folder to fetch into. A slow server can outlast a lease, hence the lock."""
        folder = self._station.root.cache / f"fetching-{record.id}"
        try:
            with durable.file_lock(self._beside(record, ".lock"), wait=False):
                durable.make_folder(folder)
                try:
                    yield folder
                finally:
                    shutil.rmtree(folder, ignore_errors=True)
        except BlockingIOError:
            raise NotYet(_LOOK_AGAIN_SECONDS) from None

    def _bring(self, record: Arrival, folder: Path) -> Arrival:
        """No file is taken in until all have proved to be as listed."""
        files = cnm.files_of(self._filing.path(record).read_bytes())
        locations = [self._allowed(listed) for listed in files]
        for number, (listed, location) in enumerate(zip(files, locations, strict=True)):
            self._fetch(listed, location, folder / str(number))
        brought = []
        # A construction record is small, and goes before the packets that it may condemn.
        for number, listed in sorted(enumerate(files), key=lambda pair: pair[1].size or 0):
            name = plain_name(listed.name)
            with (folder / str(number)).open("rb") as file:
                if listed.is_data or self._intake.is_input(file):
                    rank = record.rank[0], number, name
                    brought.append((name, self._intake.take_fetched(file, rank)))
                else:
                    file.seek(0)
                    durable.copy(file, self._beside(record, f"files/{name}"))
        if not brought:
            raise Failure(ErrorCode.VALIDATION, "it lists no file of data")
        claims = replace(record.claims, files=files, brought=tuple(brought))
        return self._filing.change(record, None, claims=claims) or record

    def _allowed(self, listed: Listed) -> Location:
        location = Location.parse(listed.directory)
        most_bytes = self._station.settings.station.max_file_bytes
        if location is None or not location.key:
            cause = "its uri is not of the form s3://BUCKET/KEY"
        elif location.bucket not in self._wanted.buckets:
            cause = f"the bucket {location.bucket} is not among cnm.buckets"
        elif (listed.size or 0) > most_bytes:
            cause = f"its size is over station.max_file_bytes, {most_bytes}"
        else:
            return location
        raise Failure(ErrorCode.VALIDATION, f"{listed.name}: {cause}")

    def _fetch(self, listed: Listed, location: Location, path: Path) -> None:
        try:
            size = self._cloud.download(location, path, listed.size or 0)
        except CloudError as error:
            if error.is_absent:
                raise Failure(ErrorCode.TRANSFER, str(error)) from None
            raise
        if size != listed.size:
            cause = f"the CNM gives its size as {listed.size} bytes, but it has {size}"
            raise Failure(ErrorCode.VALIDATION, f"{listed.name}: {pdr.WRONG_SIZE}: {cause}")
        with path.open("rb") as file:
            if mismatch := listings.check(listed, file, "the CNM"):
                raise Failure(ErrorCode.VALIDATION, f"{listed.name}: {mismatch.error.cause}")

    def _awaits_verdicts(self, record: Arrival) -> bool:
        """Raises `Failure` if our own checks have refused a file."""
        found = (self._filing.arrivals.get(*one) for one in record.claims.brought)
        arrivals = list(filter(None, found))
        for one in arrivals:
            if one.fault and (one.standing in REFUSED or one.is_stray):
                raise Failure(ErrorCode.PROCESSING, f"{one.name}: {one.fault.cause}")
            if one.standing is Standing.FOREIGN:
                raise Failure(ErrorCode.PROCESSING, f"{one.name}: it is another spacecraft's")
        return any(one.is_open for one in arrivals)

    def _conclude(self, record: Arrival, failure: Failure | None) -> None:
        """A CNM that has come again, and has failed in the same way, is not answered again."""
        header = cnm.header_of(self._filing.path(record).read_bytes())
        fault = Fault(Code.E_FILE_ACCESS, f"{failure.code}: {failure}") if failure else None
        is_owed = record.claims.is_owed or not record.claims.reply or fault != record.fault
        if is_owed:
            reply = cnm.response(header, record.came, time.time(), failure)
            durable.write(self._beside(record, _REPLY), reply)
        if fault:
            log.warning("The CNM %s has failed: %s", header.identifier, fault.cause)
            root = self._station.root
            to = self._station.settings.mail.to
            Spool(root).queue(not_as_listed(root, record, [fault.cause], [], to))
        claims = replace(record.claims, brought=(), reply=_REPLY, is_owed=is_owed)
        self._filing.change(record, Event.KEEP, fault=fault, claims=claims)

    def _send_reply(self, record: Arrival) -> None:
        if not record.claims.is_owed:
            return
        if topic := self._wanted.reply_topic_arn:
            self._cloud.publish(topic, self._beside(record, _REPLY).read_bytes(), record.id)
            log.info("Replied to %s", record.name)
        self._filing.change(record, None, claims=replace(record.claims, is_owed=False))
