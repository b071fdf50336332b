"""Taking one file of the inbox in. Safe to repeat; when it ends, a copy is on disk."""

import errno
import os
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

from dprep import timescale
from dprep.archive.deliveries import Delivery, Origin
from dprep.archive.orders import Order, withdrawn
from dprep.errors import DprepError, is_transient
from dprep.files import durable
from dprep.files.stored import Damaged, sha256, sha256_of
from dprep.formats.daac import manifest
from dprep.intake import recognition, steps
from dprep.intake.content import Content
from dprep.intake.steps import Arrival, Described, Refused
from dprep.production import allocator
from dprep.production.inputs import RawInputs
from dprep.streams import Pge
from workers.folder import advice, receipts, rejections
from workers.ingest import inbox
from workers.ingest.datasets import DataSets
from workers.ingest.inbox import Signature
from workers.ingest.listed import plain_name
from workers.ingest.manifests import Manifests
from workers.ingest.raw_store import RawStore
from workers.log import log
from workers.station import MOST_ATTEMPTS, Station
from workers.store.arrivals import Ingested, SettledFile, Unfinished

_LARGEST_COPIED_JUNK = 32 << 20  # a larger file that is no delivery is moved, not copied


class _Changed(Exception):
    """The file is no longer as the watcher saw it."""


@dataclass(frozen=True)
class _Opened:
    file: BinaryIO
    name: str
    signature: Signature
    settled: SettledFile

    def check_unchanged(self) -> None:
        if Signature.of(os.fstat(self.file.fileno())) != self.signature:
            raise _Changed

    def origin(self, path: str, digest: str) -> Origin:
        return self.arrival.origin(path, digest)

    @property
    def arrival(self) -> Arrival:
        rank = self.settled.ordinal, self.signature.modified_ns, self.name
        return Arrival(self.name, rank, self.settled.arrived, self.settled.folder)


class Intake:
    def __init__(
        self, station: Station, raw_store: RawStore, data_sets: DataSets, manifests: Manifests
    ) -> None:
        self._station = station
        self._root = station.root
        self._settings = station.settings
        self._raw_store = raw_store
        self._data_sets = data_sets
        self._manifests = manifests
        self._inputs = RawInputs(station.root.path, station.root.cache, station.settings)
        allocator.keep_freed_memory()

    def take(self, settled: SettledFile, deaths: int = 0) -> Ingested:
        path = inbox.path_of(self._root.inbox, settled.id)
        done = Ingested(settled.id, settled.signature)
        name = plain_name(path.name)
        try:
            status = os.lstat(path)
            if (signature := Signature.of(status)) != settled.signature:
                raise _Changed
            if not signature.regular:
                what = (
                    f"a link to {os.readlink(path)}" if path.is_symlink() else "not a regular file"
                )
                self._refuse_unread(name, f"it is {what}; deliver the file itself")
                return done
            descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        except _Changed:
            return replace(done, changed=True)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                return replace(done, changed=True)
            # `exists` itself fails if it is the folder that cannot be read.
            if is_transient(error) or not durable.exists(path):
                raise
            # With no copy, it stays in the inbox. A `chmod` or `touch` makes it a new arrival.
            self._refuse_unread(name, f"unreadable: {error.strerror}")
            return replace(done, stays=True)
        try:
            with open(descriptor, "rb") as file:
                opened = _Opened(file, name, signature, settled)
                opened.check_unchanged()
                if refused := self._too_much(opened, deaths):
                    return replace(done, stays=not self._move_away(path, opened, refused))
                return replace(done, unfinished=self._take_opened(opened))
        except _Changed:
            return replace(done, changed=True)

    def take_again(self, kept: Path, ordinal: float) -> None:
        """A rejected copy that a later record vouches for."""
        with kept.open("rb") as file:
            signature = Signature.of(os.fstat(file.fileno()))
            settled = SettledFile(
                id=quote(kept.name),
                signature=signature,
                ordinal=ordinal,
                arrived=min(ordinal, time.time()),
                complete=True,
            )
            self._take_sound(_Opened(file, kept.name, signature, settled), sha256_of(file))

    def _take_opened(self, opened: _Opened) -> Unfinished | None:
        digest = sha256_of(opened.file)
        settled = opened.settled
        if settled.begun_as:
            rejections.drop_if_completed(self._root.path / settled.begun_as, opened.file)
        opened.check_unchanged()
        origin = opened.origin("", digest)
        if manifest.kind_of(opened.name):
            # Sent again, it is answered again; read again after a crash, it is not.
            mark = f"{opened.name} {digest} {opened.signature.modified_ns} {opened.signature.inode}"
            id = sha256(mark.encode())[:16]
            self._manifests.take(id, origin, opened.file, settled)
            return None
        if self._manifests.reject_if_not_as_listed(origin, opened.file):
            return None
        return self._take_sound(opened, digest)

    def _take_sound(self, opened: _Opened, digest: str) -> Unfinished | None:
        if known := self._known(digest):
            self._take_repeat(opened, known)
            return None

        def keep(content: Content, origin: Origin) -> None:
            opened.check_unchanged()
            if not content.in_place:
                self._inputs.split(content, origin)

        def place(pge: Pge, first_tai93: float, digest: str) -> str:
            return receipts.raw_path(self._settings.craft, pge, first_tai93, digest, opened.name)

        taken = steps.take(opened.file, opened.arrival, place, self._settings, keep, digest=digest)
        opened.check_unchanged()
        if isinstance(taken, Delivery):
            taken = _from_the_future(taken) or taken
        if isinstance(taken, Refused):
            return self._refuse(opened, digest, taken)
        self._copy(opened, self._root.path / taken.origin.path, taken.origin.rank[0])
        if isinstance(taken, Described):
            self._data_sets.expect(taken)
        else:
            self._manifests.restore_wrongly_blamed(taken, opened.file)
            self._data_sets.accept_or_hold(taken)
        return None

    def _known(self, digest: str) -> Delivery | None:
        """A damaged receipt is made again from the raw copy, which keeps its place in the order
        of deliveries, or else from the file that has now come."""
        with suppress(Damaged):
            return self._station.receipts.read(digest)
        with suppress(Damaged):
            return self._station.receipts.mended(digest)
        return None

    def _take_repeat(self, opened: _Opened, known: Delivery) -> None:
        raw = self._root.path / known.origin.path
        index = self._station.store.index
        if receipts.is_intact(raw, known.origin.sha256):
            log.info("%s is a repeat of %s, already taken", opened.name, known.origin.name)
        else:
            self._copy(opened, raw, known.origin.rank[0])
            log.warning("%s mends the raw copy of %s", opened.name, known.origin.name)
            self._retry_failed_runs(known)
        if known.origin.sha256 in withdrawn(index.catalogue().orders):
            restore = advice.restore(self._root, known.origin.sha256)
            log.warning("%s stays withdrawn; to use it: %s", opened.name, restore)
        index.add(known)
        self._raw_store.note_arrival(opened.name, raw, folder=opened.settled.folder)

    def _retry_failed_runs(self, mended: Delivery) -> None:
        """Those that failed on the damaged copy, as their own input or a neighbour's."""
        catalogue = self._station.store.index.catalogue()
        reach = self._settings.station.reach
        for segment in range(mended.segments[0] - 1, mended.segments[-1] + reach + 1):
            slots = catalogue.ledger(segment).slots
            failed = tuple(
                stream
                for stream, slot in slots.items()
                if slot.error and slot.error_file in (mended.origin.path, None)
            )
            if failed:
                reason = f"a sound copy of {mended.origin.name} has come"
                order = Order("reprocess", segment, segment, streams=failed, reason=reason)
                self._station.orders.give(order)

    def _copy(self, opened: _Opened, raw: Path, ordinal: float) -> None:
        with durable.replacing(raw) as temporary:
            with temporary.open("wb") as target:
                opened.file.seek(0)
                shutil.copyfileobj(opened.file, target, 1 << 20)
            opened.check_unchanged()
            os.utime(temporary, (ordinal, ordinal))  # so that a lost receipt can be made again
        durable.drop_temporaries(raw.parent)

    def _refuse(self, opened: _Opened, digest: str, refused: Refused) -> Unfinished | None:
        error = refused.error
        pge = refused.pge
        if pge is None and self._manifests.park(opened.origin("", digest), opened.file, error):
            return None
        kept = self._raw_store.reject(
            opened.name, digest, error, opened.file, stray=pge is None, folder=opened.settled.folder
        )
        if error.cut and not opened.settled.complete:
            return Unfinished(str(kept.relative_to(self._root.path)), pge, error.code, error.cause)
        self._raw_store.report(pge, kept, error)
        return None

    def _refuse_unread(self, name: str, cause: str) -> None:
        error = DprepError("DPREP_E_FILE_ACCESS", cause)
        self._raw_store.report(None, self._raw_store.reject(name, cause, error, None), error)

    def _too_much(self, opened: _Opened, deaths: int) -> DprepError | None:
        """Why the file is not to be read through, if it is not."""
        if deaths >= MOST_ATTEMPTS:
            cause = f"a worker died {deaths} times taking it in, perhaps for lack of memory"
            return DprepError("DPREP_E_ABORT", cause)
        try:
            recognition.check_size(opened.signature.size, self._settings)
            if opened.signature.size > _LARGEST_COPIED_JUNK:
                recognition.identify(opened.file, self._settings)
        except DprepError as error:
            return error
        return None

    def _move_away(self, path: Path, opened: _Opened, error: DprepError) -> bool:
        """False if it has to stay in the inbox."""
        mark = f"{opened.signature.size} {opened.signature.modified_ns}"
        stray = error.code == "DPREP_E_NO_MATCHING_APID"
        kept = self._raw_store.reject(opened.name, mark, error, None, stray=stray)
        self._raw_store.report(None, kept, error)
        try:
            shutil.move(path, kept)
        except PermissionError:
            return False
        self._raw_store.wake_manifests(opened.name)
        return True


def _from_the_future(found: Delivery) -> Refused | None:
    last = max(piece.covers[1] for piece in found.pieces)
    now = timescale.parse(timescale.wall_iso(found.origin.arrived))
    if found.pge is not Pge.EDOS or last <= now + timescale.DAY:
        return None
    cause = f"it is dated {timescale.iso(last)}, more than a day ahead of this station's clock"
    return Refused(DprepError("DPREP_E_L0_DATA_ERROR", cause), Pge.EDOS)
