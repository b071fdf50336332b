"""Opening one file of the inbox, with care: its sender may change it, or may have sent a trap."""

import errno
import os
import shutil
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from dprep.codes import Code
from dprep.errors import DprepError, is_transient, printable
from dprep.files import durable
from dprep.files.stored import sha256, sha256_of
from dprep.formats.daac import manifest
from dprep.intake import recognition, unwrapping
from dprep.intake.steps import Refused
from dprep.production.failure_policy import GaveUp
from workers.folder import tables
from workers.folder.arrivals import Arrival, id_of, plain_name
from workers.folder.filing import Filing
from workers.ingest import inbox
from workers.ingest.admission import Admission, Candidate, Foreign
from workers.ingest.drop_folder import DropFolder
from workers.ingest.inbox import Signature
from workers.ingest.manifests import Manifests
from workers.station import Station
from workers.store.arrivals import Ingested, SettledFile

_LARGEST_COPIED_JUNK = 32 << 20  # a larger file that is no delivery is moved, not copied


class _Changed(Exception):
    """The file is no longer as the watcher saw it."""


def _arrival_of(settled: SettledFile, mark: str, digest: str = "") -> Arrival:
    name = plain_name(settled.name)
    return Arrival(
        id=id_of(name, mark),
        name=name,
        folder=settled.folder,
        sha256=digest,
        rank=(settled.ordinal, settled.modified_ns, name),
        came=settled.arrived,
        is_complete=settled.complete,
    )


class Intake:
    def __init__(
        self, station: Station, filing: Filing, admission: Admission, manifests: Manifests
    ) -> None:
        self._inbox = station.root.inbox
        self._settings = station.settings
        self._drop_folder = DropFolder(station)
        self._filing = filing
        self._admission = admission
        self._manifests = manifests

    def take(self, settled: SettledFile, gave_up: GaveUp | None = None) -> Ingested:
        """Safe to repeat. When it ends, the file has a record and, if it can be read, a copy."""
        done = Ingested(settled.id, settled.signature)
        try:
            return replace(done, stays=not self._take(settled, gave_up))
        except Foreign:
            return replace(done, is_foreign=True)
        except _Changed:
            return replace(done, changed=True)

    def is_input(self, file: BinaryIO) -> bool:
        """Whether it is a delivery, a construction record or a table, whatever it is listed as."""
        try:
            recognition.identify(file, self._settings)
        except DprepError:
            return tables.kind_of(file) is not None
        return True

    def take_fetched(self, whole: BinaryIO, rank: tuple[float, int, str]) -> str:
        """One that nobody else can change, and whose `rank` ends in its name. Returns its id."""
        try:
            file = unwrapping.worth_keeping(whole, self._settings)
        except DprepError:
            file = whole  # it is kept with the reason for which it is refused
        name = rank[2]
        digest = sha256_of(file)
        arrival = Arrival(id_of(name, digest), name, None, digest, rank, time.time())
        with suppress(Foreign):
            self._admission.admit(Candidate(replace(arrival, is_complete=True), file))
        return arrival.id

    def _take(self, settled: SettledFile, gave_up: GaveUp | None) -> bool:
        """False if the file has to stay in the inbox, since no copy could be kept."""
        path = inbox.path_of(self._inbox, settled.id)
        try:
            if (signature := Signature.of(os.lstat(path))) != settled.signature:
                raise _Changed
            if not signature.regular:
                what = (
                    f"a link to {os.readlink(path)}" if path.is_symlink() else "not a regular file"
                )
                self._refuse_unread(settled, f"it is {what}; deliver the file itself")
                return True
            descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                raise _Changed from None
            # `exists` itself fails if it is the folder that cannot be read.
            if is_transient(error) or error.filename != str(path) or not durable.exists(path):
                raise
            # A `chmod` or `touch` makes it a new arrival.
            self._refuse_unread(settled, f"unreadable: {error.strerror}")
            return False
        with open(descriptor, "rb") as file:
            kept = gave_up.error("") if gave_up else self._worth_keeping(file, signature)
            if isinstance(kept, DprepError):
                return self._move_away(path, settled, signature, kept)
            self._take_opened(file, kept, settled, signature)
        return True

    def _take_opened(
        self, whole: BinaryIO, file: BinaryIO, settled: SettledFile, signature: Signature
    ) -> None:
        """`file` is the `whole`, or else the part of it that is to be kept."""

        def check_unchanged() -> None:
            if Signature.of(os.fstat(whole.fileno())) != signature:
                raise _Changed

        digest = sha256_of(file)
        arrival = _arrival_of(settled, digest, digest)
        if file is not whole:
            arrival = replace(arrival, original=self._admission.original_of(whole, arrival.name))
        check_unchanged()
        if not manifest.kind_of(arrival.name):
            self._admission.admit(Candidate(arrival, file, check_unchanged))
            return
        # Sent again, it is answered again; read again after a crash, it is not.
        mark = f"{arrival.name} {digest} {signature.modified_ns} {signature.inode}"
        arrival = replace(arrival, id=sha256(mark.encode())[:16])
        stem = os.path.splitext(manifest.plain_name(printable(settled.name)))[0]
        self._manifests.take(Candidate(arrival, file, check_unchanged), stem)

    def _refuse_unread(self, settled: SettledFile, cause: str) -> None:
        self._admission.reject(_arrival_of(settled, cause), DprepError(Code.E_FILE_ACCESS, cause))

    def _worth_keeping(self, file: BinaryIO, signature: Signature) -> BinaryIO | DprepError:
        """Or else why the file is not to be read through."""
        try:
            if signature.size > min(_LARGEST_COPIED_JUNK, self._settings.station.max_file_bytes):
                recognition.identify(file, self._settings)
            return unwrapping.worth_keeping(file, self._settings)
        except DprepError as error:
            is_small = signature.size <= min(
                _LARGEST_COPIED_JUNK, self._settings.station.max_file_bytes
            )
            return file if is_small else error

    def _move_away(
        self, path: Path, settled: SettledFile, signature: Signature, error: DprepError
    ) -> bool:
        """False if it has to stay in the inbox."""
        unread = _arrival_of(settled, f"{signature.size} {signature.modified_ns}")
        self._admission.pass_over_if_foreign(unread, Refused(error, None))
        rejected = self._admission.reject(unread, error)
        # Another station may want it; or its sender may have it open, and write on.
        if self._drop_folder.is_shared() or (error.cut and not settled.complete):
            return False
        try:
            shutil.move(path, self._filing.path(rejected))
        except PermissionError:
            return False
        self._filing.follow(rejected)
        return True
