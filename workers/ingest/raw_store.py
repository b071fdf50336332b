"""The ends that a file can come to: accepted, rejected, or withdrawn after it was accepted."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from dprep import timescale
from dprep.archive.deliveries import Delivery, Piece
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.formats.daac.pdr import Listed
from dprep.intake.survey import track_of
from dprep.planning import sources
from dprep.production.inputs import RawInputs
from dprep.streams import Form, Pge, Stream
from workers.folder import failures, rejections
from workers.folder.awaiting import ArrivalNote, Awaiting
from workers.folder.feed import Feed
from workers.folder.rejections import RejectedBy
from workers.log import log
from workers.station import Station
from workers.store.arrivals import JobKind


class RawStore:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._root = station.root
        self._receipts = station.receipts
        self._awaiting = Awaiting(station.root)
        self._index = station.store.index

    def accept(self, found: Delivery) -> None:
        if found.pge is Pge.FDD_EPHEMERIS:
            self._add_tracks(found)
        self._index.add(self._receipts.issue(found))
        if found.pge is Pge.EDOS:
            Feed(self._root).note_level0(found.origin.arrived)
        first = min(piece.covers[0] for piece in found.pieces)
        last = max(piece.covers[1] for piece in found.pieces)
        span = f"{timescale.iso(first, 3)} to {timescale.iso(last, 3)}"
        log.info("Arrived: %s, %s for %s", found.origin.name, found.pieces[0].form, span)
        for warning in found.warnings:
            log.warning("%s: %s", found.origin.name, warning)
        self.wake_manifests(found.origin.name)

    def reject(
        self,
        name: str,
        mark: str,
        error: DprepError,
        copy: BinaryIO | None,
        *,
        stray: bool = False,
        folder: str | None = None,
        blamed: Listed | None = None,
        rejected_by: RejectedBy = RejectedBy.OWN_CHECKS,
    ) -> Path:
        """Returns the file's place under `rejected/`, which is empty with no `copy`."""
        error = DprepError(error.code, error.cause, name)
        kept = rejections.note(
            rejections.folder_of(self._root, name, mark), name, error, rejected_by
        )
        if copy:
            durable.copy(copy, kept)
        log.warning("Rejected %s: %s: %s", name, error.code, error.cause)
        self.note_arrival(name, kept, stray=stray, folder=folder, blamed=blamed)
        return kept

    def report(self, pge: Pge | None, kept: Path, error: DprepError) -> None:
        named = DprepError(error.code, error.cause, kept.name)
        failures.of_delivery(self._root, self._station.settings, pge, kept, named)

    def withdraw(
        self,
        raw: Path,
        digest: str,
        error: DprepError,
        *,
        rejected_by: RejectedBy,
        report_as: Pge | None = None,
        blamed: Listed | None = None,
    ) -> None:
        """Move a raw copy to `rejected/` and take it out of use, as if it had been refused on
        arrival. Safe to repeat after a crash at any step."""
        with suppress(FileNotFoundError), raw.open("rb") as file:
            kept = self.reject(raw.name, digest, error, file, rejected_by=rejected_by)
            came = raw.stat().st_mtime
            os.utime(kept, (came, came))  # its place in the order, should it be restored
            place = str(kept.relative_to(self._root.path))
            self._awaiting.note(raw.name, ArrivalNote(place, came, blamed=blamed))
            if report_as:
                self.report(report_as, kept, error)
        raw.unlink(missing_ok=True)
        receipt = self._receipts.read_if_valid(digest)
        for path in (self._receipts.path(digest), self._awaiting.held / f"{digest}.json"):
            path.unlink(missing_ok=True)
        with suppress(OSError):
            raw.parent.rmdir()
        if receipt:
            self._index.remove(digest, receipt.segments)

    def note_arrival(
        self,
        name: str,
        path: Path,
        *,
        stray: bool = False,
        folder: str | None = None,
        blamed: Listed | None = None,
    ) -> None:
        place = str(path.relative_to(self._root.path))
        now = self._station.store.connection.now()
        self._awaiting.note(name, ArrivalNote(place, now, stray, folder, blamed))
        self.wake_manifests(name)

    def wake_manifests(self, name: str) -> None:
        arrivals = self._station.store.arrivals
        arrivals.wake(job for job in arrivals.expecting([name]) if job.kind is JobKind.MANIFEST)

    def _add_tracks(self, replacement: Delivery) -> None:
        """Receipts of an earlier release lack the tracks by which a replacement is judged."""
        near = {segment + step for segment in replacement.segments for step in range(-2, 3)}
        catalogue = self._index.catalogue(near)
        settings = self._station.settings
        inputs = RawInputs(self._root.path, self._root.cache, settings)

        def tracked(piece: Piece) -> Piece:
            with suppress(DprepError):
                if piece.segment in near and (
                    source := sources.joined(Pge.EDOS, Stream.EPHEMERIS, [piece])
                ):
                    return replace(
                        piece, track=track_of(inputs.input(source).records, Pge.EDOS, settings)
                    )
            return piece

        pieces = (piece for segment in near for piece in catalogue.pieces(segment))
        for digest in {p.origin.sha256 for p in pieces if p.form is Form.LEVEL0 and not p.track}:
            if old := self._receipts.read_if_valid(digest):
                stored.save(
                    self._receipts.path(digest),
                    replace(old, pieces=tuple(map(tracked, old.pieces))),
                )
