"""PDRs and checksum files: waiting for the files that they list, and acting on the outcome."""

import logging
import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from dprep.archive.deliveries import Delivery, Origin
from dprep.errors import DprepError, counted, printable
from dprep.files import durable, stored
from dprep.files.stored import sha256, sha256_of
from dprep.formats.daac import manifest, pdr, replies
from dprep.formats.daac.pdr import InvalidPdr, Listed
from dprep.intake import listings, recognition
from workers.folder import rejections
from workers.folder.awaiting import ArrivalNote, Awaiting, Manifest, ParkedFile
from workers.folder.rejections import RejectedBy
from workers.folder.spool import Spool
from workers.ingest import claims
from workers.ingest.answers import Answers, not_as_listed
from workers.ingest.claims import Copy, Decision, Match, Outcome
from workers.ingest.listed import ListedFiles, disposition_of, names_of
from workers.ingest.raw_store import RawStore
from workers.log import log
from workers.station import Station
from workers.store.arrivals import Job, JobKind, SettledFile

_METADATA = (".met", ".xml", ".cmr.json")
_LOOK_AGAIN_SECONDS = 0.5


class Manifests:
    def __init__(self, station: Station, raw_store: RawStore) -> None:
        self._station = station
        self._root = station.root
        self._raw_store = raw_store
        self._awaiting = Awaiting(station.root)
        self._listed = ListedFiles(station)
        self._arrivals = station.store.arrivals
        self._times = station.settings.station
        self._answers = Answers(station)
        self.take_again: Callable[[Path, float], None] = lambda kept, ordinal: None

    def take(self, id: str, origin: Origin, file: BinaryIO, settled: SettledFile) -> None:
        job = Job(JobKind.MANIFEST, id)
        name = origin.name
        if not (durable.exists(self._open(id)) or durable.exists(self._closed(id))):
            day = time.strftime("%Y/%j", time.gmtime(origin.arrived))
            place = f"raw/manifests/{day}/{id}/{name}"
            durable.copy(file, self._root.path / place)
            files: tuple[Listed, ...] = ()
            with suppress(DprepError):
                files = manifest.read(name, file)
                for warning in manifest.warnings_of(name, file):
                    log.warning("%s: %s", name, warning)
            stem = os.path.splitext(manifest.plain_name(printable(settled.name)))[0]
            record = Manifest(
                id=id,
                name=name,
                path=place,
                directory=origin.folder,
                files=files,
                arrived=origin.arrived,
                complete=settled.complete,
                stem=stem,
                sha256=origin.sha256,
            )
            self._raw_store.note_arrival(name, self._root.path / place, folder=origin.folder)
            if record.is_pdr:
                self._answers.await_answer(record)
            stored.save(self._open(id), record)
            self._arrivals.expect(job, names_of(*files))
            log.info("Arrived: %s, which lists %s", name, counted(len(files), "file"))
        self._arrivals.wake([job])

    def reject_if_not_as_listed(self, origin: Origin, file: BinaryIO) -> bool:
        """Reject a file that has just come, if records await it and it is not as any lists it.
        A record's own check reports that, unless a sound copy comes first."""
        blamed = []
        for record, one in self._listings(origin.name):
            if not (mismatch := listings.check(one, file, record.name)):
                return False
            is_awaited = self._listed.decide(record, one, origin.arrived).match > Match.HELD
            if is_awaited and self._listed.means_folder(record, one, origin.folder):
                blamed.append((one, mismatch.error))
        if not blamed:
            return False
        listed, error = blamed[-1]
        self._raw_store.reject(
            origin.name,
            origin.sha256,
            error,
            file,
            folder=origin.folder,
            blamed=listed,
            rejected_by=RejectedBy.LISTING,
        )
        return True

    def restore_wrongly_blamed(self, found: Delivery, file: BinaryIO) -> None:
        """The file that a record meant has come. A copy that was blamed in its place, and that
        holds other times, was no bad copy of it but another delivery."""
        for copy in self._awaiting.arrivals_of(found.origin.name):
            kept = self._root.path / copy.path
            if not (copy.blamed and rejections.is_condemned(kept)):
                continue
            if listings.check(copy.blamed, file, ""):
                continue
            other = self._station.receipts.survey(kept)
            if isinstance(other, Delivery) and set(other.segments).isdisjoint(found.segments):
                self._take_back(kept, kept.stat().st_mtime)

    def park(self, origin: Origin, file: BinaryIO, error: DprepError) -> bool:
        """Keep a file that is no delivery, if a PDR lists it as metadata or may yet do so."""
        known = self._listings(origin.name)
        if any(one.is_data for _, one in known):
            return False
        if not known and not origin.name.lower().endswith(_METADATA):
            return False
        id = sha256(f"{origin.name} {origin.sha256}".encode())[:16]
        copy = self._awaiting.parked_files / id / origin.name
        durable.copy(file, copy)
        stored.save(
            self._awaiting.parked / f"{id}.json", ParkedFile(origin, error.code, error.cause)
        )
        self._raw_store.note_arrival(origin.name, copy, stray=True, folder=origin.folder)
        self._arrivals.wake([Job(JobKind.PARKED, id)])
        if not known:
            log.info("Arrived: %s, which waits for a PDR to list it", origin.name)
        return True

    def check_parked(self, id: str) -> float | None:
        """Reject a parked file that no PDR has claimed in time."""
        state = self._awaiting.parked / f"{id}.json"
        folder = self._awaiting.parked_files / id
        if not (parked := stored.load_if_valid(ParkedFile, state)):
            return None
        name = parked.origin.name
        clock = self._arrivals.clock()
        with suppress(FileNotFoundError), (folder / name).open("rb") as file:
            if clock < (due := parked.origin.arrived + self._times.wait_seconds):
                return due
            if any(not listings.check(one, file, "") for _, one in self._listings(name)):
                return clock + _LOOK_AGAIN_SECONDS
            error = DprepError(parked.code, f"{parked.cause}, and no PDR lists it as it is")
            kept = self._raw_store.reject(name, parked.origin.sha256, error, file, stray=True)
            self._raw_store.report(None, kept, error)
        shutil.rmtree(folder, ignore_errors=True)
        state.unlink(missing_ok=True)
        return None

    def check(self, id: str) -> float | None:
        """Close a record if no file is waited for. If not, returns the time to look again."""
        if record := stored.load_if_valid(Manifest, self._open(id)):
            self._arrivals.expect(Job(JobKind.MANIFEST, id), names_of(*record.files))
            clock = self._arrivals.clock()
            again = self._follow(record, clock) if record.files else self._refuse(record, clock)
            if again is not None:
                return again
        if record := stored.load_if_valid(Manifest, self._closed(id)):
            self._answers.send(record)
        return None

    def _follow(self, record: Manifest, clock: float) -> float | None:
        """Act on each listed file. Returns the time to look again, or None once it is answered."""
        decisions = [self._decide(record, listed, clock) for listed in record.files]
        index_is_whole = self._station.store.index.catalogue().is_whole
        soon = clock + _LOOK_AGAIN_SECONDS
        waits = []
        for listed, decision in zip(record.files, decisions, strict=True):
            if decision.copy and decision.match <= Match.HELD:
                vouched = self._awaiting.vouched / self._path_of(decision.copy).parent.name
                durable.write(vouched, record.sha256.encode(), keep_existing=True)
            if decision.outcome is Outcome.WAITING:
                waits.append(soon if decision.match is Match.HELD else decision.final_at)
            elif decision.outcome is not Outcome.ACCEPTED and not index_is_whole:
                waits.append(soon)  # a copy may be there that cannot yet be found
            elif decision.outcome is Outcome.CONDEMNED and decision.copy:
                self._condemn(record, listed, decision.copy)
        if waits:
            return min(waits)
        self._answer(record, clock)
        return None

    def _decide(self, record: Manifest, listed: Listed, clock: float) -> Decision:
        """A copy that is as listed is first brought back, if it was put aside for want of this."""
        decision = self._listed.decide(record, listed, clock)
        copy = decision.copy
        if not (copy and copy.note and disposition_of(decision) == pdr.NOT_CONVERTED):
            return decision
        path = self._path_of(copy)
        if copy.note.stray and not listed.is_data:
            self._keep_as_metadata(record, copy.name, copy.note)
        elif rejections.who_rejected(path) is RejectedBy.LISTING:
            self._take_back(path, self._root.next_ordinal())
        return self._listed.decide(record, listed, clock)

    def _keep_as_metadata(self, record: Manifest, name: str, note: ArrivalNote) -> None:
        """Metadata is kept beside the record that lists it."""
        path = self._root.path / note.path
        kept = f"{os.path.dirname(record.path)}/files/{name}"
        with path.open("rb") as file:
            durable.copy(file, self._root.path / kept)
        self._awaiting.note(name, ArrivalNote(kept, note.when, folder=note.folder))
        shutil.rmtree(path.parent, ignore_errors=True)
        self._arrivals.wake([Job(JobKind.PARKED, path.parent.name)])

    def _path_of(self, copy: Copy) -> Path:
        assert copy.note, "a listed file's copy was found by its note"
        return self._root.path / copy.note.path

    def _take_back(self, kept: Path, ordinal: float) -> None:
        self.take_again(kept, ordinal)
        if rejections.is_condemned(kept):  # or it has now been rejected for a fault of its own
            shutil.rmtree(kept.parent, ignore_errors=True)

    def _condemn(self, record: Manifest, listed: Listed, copy: Copy) -> None:
        assert copy.mismatch, "only a copy that is not as listed is condemned"
        path = self._path_of(copy)
        error = copy.mismatch.error
        metadata_folders = self._root.raw / "manifests", self._awaiting.parked_files
        if any(path.is_relative_to(folder) for folder in metadata_folders):
            return  # it is in no product
        pge = None
        with path.open("rb") as file:
            digest = sha256_of(file)
            with suppress(DprepError):
                pge = recognition.identify(file, self._station.settings).pge
        if not copy.in_raw:
            self._raw_store.report(pge, path, error)
        elif claims.came_with(record.arrived, path.stat().st_mtime, self._times):  # not a repeat
            self._raw_store.withdraw(
                path, digest, error, rejected_by=RejectedBy.LISTING, report_as=pge, blamed=listed
            )
            (self._awaiting.records / f"{digest}.json").unlink(missing_ok=True)

    def _answer(self, record: Manifest, clock: float) -> None:
        decided = [(one, self._listed.decide(record, one, clock)) for one in record.files]
        failed = [pair for pair in decided if disposition_of(pair[1]) != pdr.SUCCESSFUL]
        self._report(record, failed)

        failed_groups = {listed.group for listed, _ in failed}
        dispositions = []
        for listed, decision in decided:
            disposition = disposition_of(decision)
            if disposition == pdr.SUCCESSFUL and listed.group in failed_groups:
                disposition = pdr.ASSOCIATED
            dispositions.append(disposition)
        reply = self._answers.pan(record, dispositions) if record.is_pdr else b""
        self._close(record, ".PAN", reply)

        for _, decision in failed:
            copy = decision.copy
            if copy and copy.note and not copy.in_raw and decision.match < Match.OTHER:
                self._awaiting.note(copy.name, replace(copy.note, answered=True))

    def _report(self, record: Manifest, failed: list[tuple[Listed, Decision]]) -> None:
        """Log the outcome, and mail it if a PDR has failed or a file in use is in doubt."""
        faults = [f"{printable(one.name)}: {disposition_of(decision)}" for one, decision in failed]
        level = logging.WARNING if faults else logging.INFO
        outcome = "; ".join(faults[:5]) or pdr.SUCCESSFUL
        log.log(level, "Checked the files of %s: %s", record.name, outcome)
        doubted = [
            self._path_of(decision.copy).parent.name
            for _, decision in failed
            if decision.match is Match.OTHER and decision.copy and decision.copy.in_raw
        ]
        if doubted or (faults and record.is_pdr):
            to = self._station.settings.mail.to
            Spool(self._root).queue(not_as_listed(self._root, record, faults, doubted, to))

    def _refuse(self, record: Manifest, clock: float) -> float | None:
        """The record itself is invalid, unless its sender was still writing it."""
        with (self._root.path / record.path).open("rb") as file:
            try:
                manifest.read(record.name, file)
            except DprepError as error:
                if error.cut and not record.complete:
                    due = record.arrived + claims.grace_seconds(self._times)
                    if clock < due:
                        return due
                    if self._has_come_again(record):
                        self._close(record, "", b"")
                        return None
                kept = self._raw_store.reject(record.name, sha256_of(file), error, file)
                self._raw_store.report(None, kept, error)
                reply = replies.pdrd(error) if isinstance(error, InvalidPdr) else b""
                self._close(record, ".PDRD", reply)
        return None

    def _has_come_again(self, record: Manifest) -> bool:
        copies = self._awaiting.arrivals_of(record.name)
        here = (one.path for one in copies if one.folder == record.directory)
        return next(here, record.path) != record.path

    def _close(self, record: Manifest, suffix: str, reply: bytes) -> None:
        """The reply is staged first, and the move of the record's state is the commit."""
        self._answers.stage(record, suffix, reply)
        durable.move(self._open(record.id), self._closed(record.id))
        durable.sync(self._awaiting.manifests)
        job = Job(JobKind.MANIFEST, record.id)
        self._arrivals.stop_expecting(job, names_of(*record.files))

    def _open(self, id: str) -> Path:
        return self._awaiting.manifests / f"{id}.json"

    def _closed(self, id: str) -> Path:
        return self._awaiting.closed / id[:2] / f"{id}.json"

    def _listings(self, name: str) -> list[tuple[Manifest, Listed]]:
        """The oldest first."""
        ids = (job.id for job in self._arrivals.expecting([name]) if job.kind is JobKind.MANIFEST)
        found = filter(None, (stored.load_if_valid(Manifest, self._open(id)) for id in ids))
        records = sorted(found, key=lambda record: record.arrived)
        return [
            (record, one) for record in records for one in record.files if name in names_of(one)
        ]
