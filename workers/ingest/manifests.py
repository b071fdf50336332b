"""PDRs and checksum files: checking the files that they list, and answering a PDR once."""

import logging
import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from dprep.archive.deliveries import Origin
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.files.stored import sha256, sha256_of
from dprep.formats.daac import manifest, pdr, replies
from dprep.formats.daac.pdr import InvalidPdr, Listed
from dprep.intake import listings, recognition
from dprep.intake.listings import Mismatch
from workers.folder import rejections
from workers.folder.awaiting import Awaiting, Manifest, Parked, Whereabouts, mark
from workers.folder.spool import Mail, Push, Spool
from workers.ingest.keeper import Keeper
from workers.ingest.listed import Copy, Finder, Verdict, plain_name
from workers.log import log
from workers.station import Station
from workers.store.arrivals import Job, Settled, Work

_METADATA = (".met", ".xml", ".cmr.json")
_LOOK_AGAIN_SECONDS = 0.5


class Manifests:
    def __init__(self, station: Station, keeper: Keeper) -> None:
        self._station, self._root, self._keeper = station, station.root, keeper
        self._awaiting, self._finder = Awaiting(station.root), Finder(station)
        self._arrivals, times = station.store.arrivals, station.settings.station
        self._wait, self._patience = (
            times.wait_seconds,
            min(times.wait_seconds, times.grace_seconds),
        )
        self.take_again: Callable[[Path, float], None] = lambda kept, ordinal: None

    def take(self, id: str, name: str, directory: str, file: BinaryIO, settled: Settled) -> None:
        job, state = Job(Work.MANIFEST, id), self._awaiting.manifests / f"{id}.json"
        if not (state.exists() or self._closed(id).exists()):
            copy = (
                self._root.raw
                / f"manifests/{time.strftime('%Y/%j', time.gmtime(settled.arrived))}/{id}/{name}"
            )
            durable.copy(file, copy)
            files: tuple[Listed, ...] = ()
            with suppress(DprepError):
                files = manifest.read(name, file)
            place = str(copy.relative_to(self._root.path))
            self._keeper.note_whereabouts(name, copy)
            stored.save(
                state,
                Manifest(id, name, place, directory, files, settled.arrived, settled.complete),
            )
            self._arrivals.expect(job, (plain_name(one.name) for one in files))
            log.info(
                "Arrived: %s, which lists %d file%s", name, len(files), "s" * (len(files) != 1)
            )
        self._arrivals.wake([job])

    def contradiction(self, name: str, directory: str, file: BinaryIO) -> Mismatch | None:
        """Why a file that has just come is not as the waiting records list it. Of files that
        share a name, each answers to the record that names its folder."""
        known = self._listings(name)
        here = [(r, one) for r, one in known if _directory(r, one) == PurePosixPath(directory)]
        elsewhere = [(r, one) for r, one in known if r.is_pdr and not self._is_in_inbox(one)]
        found = [listings.check(one, file, record.name) for record, one in here or elsewhere]
        return found[-1] if found and all(found) else None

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
        self._keeper.note_whereabouts(origin.name, copy, stray=True)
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
            if clock < (due := parked.origin.arrived + self._wait):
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
        record = stored.load_sound(Manifest, self._awaiting.manifests / f"{id}.json")
        if record:
            self._arrivals.expect(
                Job(Work.MANIFEST, id), (plain_name(one.name) for one in record.files)
            )
            clock = self._arrivals.clock()
            again = self._judge(record, clock) if record.files else self._refuse(record, clock)
            if again is not None:
                return again
        if record := stored.load_sound(Manifest, self._closed(id)):
            self._send_reply(record)
        return None

    def _judge(self, record: Manifest, clock: float) -> float | None:
        verdicts = [self._verdict(record, one) for one in record.files]
        dues = [self._final_at(record, verdict, clock) for verdict in verdicts]
        for verdict, due in zip(verdicts, dues, strict=True):
            if verdict.copy and verdict.disposition == pdr.SUCCESSFUL:
                mark(self._awaiting.vouched, verdict.copy.path.parent.name)
            elif verdict.copy and verdict.error and due <= clock:
                self._condemn(verdict.copy, verdict.error)
        if later := [due for due in dues if due > clock]:
            return min(later)
        pairs = list(zip(record.files, (one.disposition for one in verdicts), strict=True))
        failed = {one.group for one, how in pairs if how != pdr.SUCCESSFUL}
        said = [
            pdr.ASSOCIATED if one.group in failed and how == pdr.SUCCESSFUL else how
            for one, how in pairs
        ]
        faults = "; ".join(
            [f"{one.name}: {how}" for one, how in pairs if how != pdr.SUCCESSFUL][:5]
        )
        log.log(
            logging.WARNING if faults else logging.INFO,
            "Checked the files of %s: %s",
            record.name,
            faults or pdr.SUCCESSFUL,
        )
        self._close(record, ".PAN", replies.pan(record.files, said, time.time()))
        for one, how in pairs:
            if how != pdr.SUCCESSFUL:  # it has had its answer, and a later record awaits a new copy
                self._awaiting.forget(plain_name(one.name))
        return None

    def _verdict(self, record: Manifest, listed: Listed) -> Verdict:
        verdict, name = self._finder.verdict(record, listed), plain_name(listed.name)
        if not (verdict.disposition == pdr.NOT_CONVERTED and (copy := verdict.copy)):
            return verdict
        reason = rejections.reason_of(copy.path)
        if copy.stray and not listed.is_data:  # metadata is kept with the record that lists it
            kept = (self._root.path / record.path).parent / "files" / name
            with copy.path.open("rb") as file:
                durable.copy(file, kept)
            self._awaiting.note(
                name, Whereabouts(str(kept.relative_to(self._root.path)), copy.when)
            )
            shutil.rmtree(copy.path.parent, ignore_errors=True)
            self._arrivals.wake([Job(Work.PARKED, copy.path.parent.name)])
        elif pdr.WRONG_SIZE in reason or pdr.WRONG_CHECKSUM in reason:  # the last record was wrong
            self.take_again(copy.path, self._root.next_ordinal())
            if rejections.reason_of(copy.path) == reason:
                shutil.rmtree(copy.path.parent, ignore_errors=True)
        return self._finder.verdict(record, listed)

    def _final_at(self, record: Manifest, verdict: Verdict, clock: float) -> float:
        """The time from which a verdict stands. Until then a better copy may come."""
        copy, end = verdict.copy, record.arrived + self._wait
        if copy and verdict.disposition == pdr.SUCCESSFUL:
            # A packet file is not safe while its construction record may still condemn it.
            folders, start = (self._awaiting.held, self._awaiting.records), copy.path.parent.name
            unsettled = any(n.startswith(start) for one in folders for n in durable.visible(one))
            if unsettled and clock < end + self._wait:
                return clock + _LOOK_AGAIN_SECONDS
            return record.arrived  # by when any other copy that came with it has been read
        if copy is None or self._is_vouched_for(copy):
            whole = self._station.store.index.catalogue().is_whole if clock >= end else True
            return end if whole else clock + _LOOK_AGAIN_SECONDS
        return min(max(record.arrived, copy.when), end) + self._patience

    def _is_vouched_for(self, copy: Copy) -> bool:
        """Then it is an earlier delivery of the same name, and not the one now listed."""
        return copy.is_raw and (self._awaiting.vouched / copy.path.parent.name).exists()

    def _condemn(self, copy: Copy, error: DprepError) -> None:
        if self._is_vouched_for(copy) or copy.path.is_relative_to(self._root.raw / "manifests"):
            return
        if copy.path.is_relative_to(self._awaiting.parked_files):
            return  # its own check rejects it
        with copy.path.open("rb") as file:
            digest, pge = sha256_of(file), None
            with suppress(DprepError):
                pge = recognition.identify(file, self._station.settings).pge
        if not copy.is_raw:
            self._keeper.report(pge, copy.path, error)
        receipt = self._station.receipts.read_sound(digest)
        raw = self._root.path / receipt.origin.path if receipt else copy.path
        if (copy.is_raw or receipt) and not self._is_vouched_for(Copy(raw, 0, is_raw=True)):
            self._keeper.withdraw(raw, digest, error, pge)
            (self._awaiting.records / f"{digest}.json").unlink(missing_ok=True)

    def _refuse(self, record: Manifest, clock: float) -> float | None:
        """The record itself is invalid, unless its sender was still writing it."""
        with (self._root.path / record.path).open("rb") as file:
            try:
                manifest.read(record.name, file)
            except DprepError as error:
                if error.cut and not record.complete:
                    if clock < (due := record.arrived + self._patience):
                        return due
                    if (
                        latest := self._awaiting.whereabouts(record.name)
                    ) and latest.path != record.path:
                        self._close(record, "", b"")
                        return None
                kept = self._keeper.reject(record.name, sha256_of(file), error, file)
                self._keeper.report(None, kept, error)
                self._close(
                    record, ".PDRD", replies.pdrd(error) if isinstance(error, InvalidPdr) else b""
                )
        return None

    def _close(self, record: Manifest, suffix: str, reply: bytes) -> None:
        """The reply is staged first, and the move of the record's state is the commit."""
        staged = self._awaiting.replies / record.id
        shutil.rmtree(staged, ignore_errors=True)
        if record.is_pdr and reply:
            name = os.path.splitext(record.name)[0] + suffix
            durable.write((self._root.path / record.path).with_name(name), reply)
            durable.write(staged / name, reply)
        durable.move(self._awaiting.manifests / f"{record.id}.json", self._closed(record.id))
        durable.sync(self._awaiting.manifests)
        names = (plain_name(one.name) for one in record.files)
        self._arrivals.expect(Job(Work.MANIFEST, record.id), names, expecting=False)

    def _send_reply(self, record: Manifest) -> None:
        """One rename both delivers the reply and ends its staging, so it cannot go twice."""
        staged, spool = self._awaiting.replies / record.id, Spool(self._root)
        wanted = self._station.settings.replies
        for name in durable.visible(staged):
            text = (staged / name).read_text("utf-8", "replace")
            spool.queue(Mail(f"reply-{record.id}", wanted.to, name, text))
            if wanted.ftp_url:
                spool.queue(
                    Push(f"reply-push-{record.id}", "", f"../{os.path.dirname(record.path)}/{name}")
                )
            durable.move(staged / name, self._root.replies / name)
            durable.sync(self._root.replies)
            log.info("Replied to %s with %s", record.name, name)
        shutil.rmtree(staged, ignore_errors=True)

    def _closed(self, id: str) -> Path:
        return self._awaiting.closed / id[:2] / f"{id}.json"

    def _listings(self, name: str) -> list[tuple[Manifest, Listed]]:
        ids = (job.id for job in self._arrivals.expecting([name]) if job.work is Work.MANIFEST)
        records = filter(
            None,
            (stored.load_sound(Manifest, self._awaiting.manifests / f"{id}.json") for id in ids),
        )
        oldest_first = sorted(records, key=lambda record: record.arrived)
        return [(r, one) for r in oldest_first for one in r.files if plain_name(one.name) == name]

    def _is_in_inbox(self, listed: Listed) -> bool:
        """Whether the file is where its DIRECTORY_ID says, reached through no link and no `..`."""
        path = self._root.inbox
        for part in PurePosixPath(listed.directory.strip("/")).parts:
            if part == ".." or os.path.islink(path := path / part):
                return False
        return os.path.lexists(path / listed.name)


def _directory(record: Manifest, listed: Listed) -> PurePosixPath:
    """From the inbox."""
    return PurePosixPath(listed.directory.strip("/") if record.is_pdr else record.directory)
