"""PDRs and checksum files: following each file that they list to its fate, and acting on it."""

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
from dprep.errors import DprepError, printable
from dprep.files import durable, stored
from dprep.files.stored import sha256, sha256_of
from dprep.formats.daac import manifest, pdr, replies
from dprep.formats.daac.pdr import InvalidPdr, Listed
from dprep.intake import listings, recognition
from workers.folder import rejections
from workers.folder.awaiting import Awaiting, Manifest, Parked, Whereabouts
from workers.folder.spool import Spool
from workers.ingest import fates
from workers.ingest.answers import Answers, not_as_listed
from workers.ingest.fates import Fate, Sighting
from workers.ingest.keeper import Keeper
from workers.ingest.listed import Finder, Found, names_of
from workers.log import log
from workers.station import Station
from workers.store.arrivals import Job, Settled, Work

_METADATA = (".met", ".xml", ".cmr.json")
_LOOK_AGAIN_SECONDS = 0.5


class Manifests:
    def __init__(self, station: Station, keeper: Keeper) -> None:
        self._station, self._root, self._keeper = station, station.root, keeper
        self._awaiting, self._finder = Awaiting(station.root), Finder(station)
        self._arrivals, self._times = station.store.arrivals, station.settings.station
        self._answers = Answers(station)
        self.take_again: Callable[[Path, float], None] = lambda kept, ordinal: None

    def take(self, id: str, origin: Origin, file: BinaryIO, settled: Settled) -> None:
        job, name = Job(Work.MANIFEST, id), origin.name
        if not (durable.exists(self._open(id)) or durable.exists(self._closed(id))):
            day = time.strftime("%Y/%j", time.gmtime(origin.arrived))
            place = f"raw/manifests/{day}/{id}/{name}"
            durable.copy(file, self._root.path / place)
            files: tuple[Listed, ...] = ()
            with suppress(DprepError):
                files = manifest.read(name, file)
            stem = os.path.splitext(manifest.plain_name(printable(settled.name)))[0]
            came = origin.arrived, settled.complete
            record = Manifest(id, name, place, origin.folder, files, *came, stem, origin.sha256)
            self._keeper.note_whereabouts(name, self._root.path / place, folder=origin.folder)
            if record.is_pdr:
                self._answers.await_answer(record)
            stored.save(self._open(id), record)
            self._arrivals.expect(job, names_of(*files))
            log.info(
                "Arrived: %s, which lists %d file%s", name, len(files), "s" * (len(files) != 1)
            )
        self._arrivals.wake([job])

    def turn_away(self, origin: Origin, file: BinaryIO) -> bool:
        """Reject a file that has just come, if records await it and it is not as any lists it.
        A record's own check reports that, unless a sound copy comes first."""
        blamed = []
        for record, one in self._listings(origin.name):
            if not (mismatch := listings.check(one, file, record.name)):
                return False
            is_awaited = self._finder.best(record, one).sighting > Sighting.HELD
            if is_awaited and self._finder.means_folder(record, one, origin.folder):
                blamed.append((one, mismatch.error))
        for one, error in blamed[-1:]:
            self._keeper.reject(
                origin.name, origin.sha256, error, file, folder=origin.folder, blamed=one
            )
        return bool(blamed)

    def acquit(self, found: Delivery, file: BinaryIO) -> None:
        """The file that a record meant has come. A copy that was blamed in its place, and that
        holds other times, was no bad copy of it but another delivery."""
        for copy in self._awaiting.whereabouts(found.origin.name):
            kept = self._root.path / copy.path
            if not (copy.blamed and rejections.is_condemned(kept)):
                continue
            other = (
                None
                if listings.check(copy.blamed, file, "")
                else self._station.receipts.survey(kept)
            )
            if isinstance(other, Delivery) and set(other.segments).isdisjoint(found.segments):
                self._take_back(kept, kept.stat().st_mtime)

    def park(self, origin: Origin, file: BinaryIO, error: DprepError) -> bool:
        """Keep a file that is no delivery, if a PDR lists it as metadata or may yet do so."""
        known = self._listings(origin.name)
        if any(one.is_data for _, one in known) or not (
            known or origin.name.lower().endswith(_METADATA)
        ):
            return False
        id = sha256(f"{origin.name} {origin.sha256}".encode())[:16]
        copy = self._awaiting.parked_files / id / origin.name
        durable.copy(file, copy)
        stored.save(self._awaiting.parked / f"{id}.json", Parked(origin, error.code, error.cause))
        self._keeper.note_whereabouts(origin.name, copy, stray=True, folder=origin.folder)
        self._arrivals.wake([Job(Work.PARKED, id)])
        if not known:
            log.info("Arrived: %s, which waits for a PDR to list it", origin.name)
        return True

    def check_parked(self, id: str) -> float | None:
        """Reject a parked file that no PDR has claimed in time."""
        state, folder = self._awaiting.parked / f"{id}.json", self._awaiting.parked_files / id
        if not (parked := stored.load_sound(Parked, state)):
            return None
        name, clock = parked.origin.name, self._arrivals.clock()
        with suppress(FileNotFoundError), (folder / name).open("rb") as file:
            if clock < (due := parked.origin.arrived + self._times.wait_seconds):
                return due
            if any(not listings.check(one, file, "") for _, one in self._listings(name)):
                return clock + _LOOK_AGAIN_SECONDS
            error = DprepError(parked.code, f"{parked.cause}, and no PDR lists it as it is")
            kept = self._keeper.reject(name, parked.origin.sha256, error, file, stray=True)
            self._keeper.report(None, kept, error)
        shutil.rmtree(folder, ignore_errors=True)
        state.unlink(missing_ok=True)
        return None

    def check(self, id: str) -> float | None:
        """Close a record if every file's fate is known. If not, returns the time to look again."""
        if record := stored.load_sound(Manifest, self._open(id)):
            self._arrivals.expect(Job(Work.MANIFEST, id), names_of(*record.files))
            clock = self._arrivals.clock()
            again = self._follow(record, clock) if record.files else self._refuse(record, clock)
            if again is not None:
                return again
        if record := stored.load_sound(Manifest, self._closed(id)):
            self._answers.send(record)
        return None

    def _follow(self, record: Manifest, clock: float) -> float | None:
        found, waits = [self._look_for(record, one) for one in record.files], []
        # While the index is being built, a copy may be there that cannot yet be found.
        is_whole = self._station.store.index.catalogue().is_whole
        for listed, one in zip(record.files, found, strict=True):
            final = fates.final_at(
                one.sighting, record.arrived, one.copy.when if one.copy else 0, self._times
            )
            fate = fates.fate(one.sighting, final, clock)
            if one.copy and one.sighting <= Sighting.HELD:
                vouched = self._awaiting.vouched / Path(one.copy.path).parent.name
                durable.write(vouched, record.sha256.encode(), keep_existing=True)
            if fate is Fate.WAITING:
                waits.append(
                    clock + _LOOK_AGAIN_SECONDS if one.sighting is Sighting.HELD else final
                )
            elif fate is not Fate.ACCEPTED and not is_whole:
                waits.append(clock + _LOOK_AGAIN_SECONDS)
            elif fate is Fate.CONDEMNED:
                self._condemn(record, listed, one)
        if not waits:
            self._answer(record)
        return min(waits, default=None)

    def _look_for(self, record: Manifest, listed: Listed) -> Found:
        """A copy that is as listed is brought back from `rejected/`, if it is there unjustly."""
        found = self._finder.best(record, listed)
        if not (found.disposition == pdr.NOT_CONVERTED and (copy := found.copy)):
            return found
        path = self._root.path / copy.path
        if copy.stray and not listed.is_data:  # metadata is kept with the record that lists it
            kept = f"{os.path.dirname(record.path)}/files/{found.name}"
            with path.open("rb") as file:
                durable.copy(file, self._root.path / kept)
            self._awaiting.note(found.name, Whereabouts(kept, copy.when, folder=copy.folder))
            shutil.rmtree(path.parent, ignore_errors=True)
            self._arrivals.wake([Job(Work.PARKED, path.parent.name)])
        elif rejections.is_condemned(path, by_list=True):
            self._take_back(path, self._root.next_ordinal())
        return self._finder.best(record, listed)

    def _take_back(self, kept: Path, ordinal: float) -> None:
        reason = rejections.reason_of(kept)
        self.take_again(kept, ordinal)
        if rejections.reason_of(kept) == reason:  # or it has been rejected for a fault of its own
            shutil.rmtree(kept.parent, ignore_errors=True)

    def _condemn(self, record: Manifest, listed: Listed, found: Found) -> None:
        assert found.copy and found.mismatch, "only a copy that is not as listed is condemned"
        path, error = self._root.path / found.copy.path, found.mismatch.error
        if any(
            map(path.is_relative_to, (self._root.raw / "manifests", self._awaiting.parked_files))
        ):
            return  # it is in no product
        with path.open("rb") as file:
            digest, pge = sha256_of(file), None
            with suppress(DprepError):
                pge = recognition.identify(file, self._station.settings).pge
        if not path.is_relative_to(self._root.raw):
            self._keeper.report(pge, path, error)
        elif fates.came_with(record.arrived, path.stat().st_mtime, self._times):  # not a repeat
            self._keeper.withdraw(path, digest, error, pge, blamed=listed)
            (self._awaiting.records / f"{digest}.json").unlink(missing_ok=True)

    def _answer(self, record: Manifest) -> None:
        pairs = [(listed, self._finder.best(record, listed)) for listed in record.files]
        failed = [(listed, one) for listed, one in pairs if one.disposition != pdr.SUCCESSFUL]
        groups = {listed.group for listed, _ in failed}
        said = [
            pdr.ASSOCIATED
            if listed.group in groups and one.disposition == pdr.SUCCESSFUL
            else one.disposition
            for listed, one in pairs
        ]
        faults = [f"{printable(listed.name)}: {one.disposition}" for listed, one in failed]
        level, outcome = logging.WARNING if faults else logging.INFO, "; ".join(faults[:5])
        log.log(level, "Checked the files of %s: %s", record.name, outcome or pdr.SUCCESSFUL)
        doubted = [
            Path(one.copy.path).parent.name
            for _, one in failed
            if one.sighting is Sighting.OTHER and one.copy and one.copy.path.startswith("raw/")
        ]
        if doubted or (faults and record.is_pdr):
            to = self._station.settings.mail.to
            Spool(self._root).queue(not_as_listed(self._root, record, faults, doubted, to))
        self._close(record, ".PAN", self._answers.pan(record, said) if record.is_pdr else b"")
        for _, one in failed:
            if one.copy and not one.copy.path.startswith("raw/") and one.sighting < Sighting.OTHER:
                self._awaiting.note(one.name, replace(one.copy, answered=True))

    def _refuse(self, record: Manifest, clock: float) -> float | None:
        """The record itself is invalid, unless its sender was still writing it."""
        with (self._root.path / record.path).open("rb") as file:
            try:
                manifest.read(record.name, file)
            except DprepError as error:
                if error.cut and not record.complete:
                    if clock < (
                        due := fates.final_at(Sighting.WRONG, record.arrived, 0, self._times)
                    ):
                        return due
                    if self._has_come_again(record):
                        self._close(record, "", b"")
                        return None
                kept = self._keeper.reject(record.name, sha256_of(file), error, file)
                self._keeper.report(None, kept, error)
                reply = replies.pdrd(error) if isinstance(error, InvalidPdr) else b""
                self._close(record, ".PDRD", reply)
        return None

    def _has_come_again(self, record: Manifest) -> bool:
        copies = self._awaiting.whereabouts(record.name)
        here = (one.path for one in copies if one.folder == record.directory)
        return next(here, record.path) != record.path

    def _close(self, record: Manifest, suffix: str, reply: bytes) -> None:
        """The reply is staged first, and the move of the record's state is the commit."""
        self._answers.stage(record, suffix, reply)
        durable.move(self._open(record.id), self._closed(record.id))
        durable.sync(self._awaiting.manifests)
        job = Job(Work.MANIFEST, record.id)
        self._arrivals.expect(job, names_of(*record.files), expecting=False)

    def _open(self, id: str) -> Path:
        return self._awaiting.manifests / f"{id}.json"

    def _closed(self, id: str) -> Path:
        return self._awaiting.closed / id[:2] / f"{id}.json"

    def _listings(self, name: str) -> list[tuple[Manifest, Listed]]:
        """The oldest first."""
        ids = (job.id for job in self._arrivals.expecting([name]) if job.work is Work.MANIFEST)
        found = filter(None, (stored.load_sound(Manifest, self._open(id)) for id in ids))
        records = sorted(found, key=lambda record: record.arrived)
        return [
            (record, one) for record in records for one in record.files if name in names_of(one)
        ]
