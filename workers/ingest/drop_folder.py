"""A drop folder that the stations of several spacecraft share. Each one's inbox is a link to it.

Every station looks at every file, and leaves a mark under `.stations/ID/`. A file is cleared once
all have looked at it, and one has taken it.
"""

import os
from contextlib import suppress
from pathlib import Path

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable
from dprep.files.stored import sha256
from workers.ingest.inbox import Signature
from workers.station import Station

_TAKEN = "taken"
_PASSED = "passed"


class DropFolder:
    def __init__(self, station: Station) -> None:
        self._inbox = station.root.inbox
        self._wanted = station.settings.station.drop_folder
        self._stations = self._inbox / ".stations"
        self._own = self._stations / station.root.id

    def join(self) -> None:
        """As the watcher starts."""
        if self._wanted:
            self._link(self._inbox.parent / self._wanted)
        if self._inbox.is_symlink():
            with suppress(OSError):  # the watcher's scan names the fault
                self._own.mkdir(parents=self._inbox.is_dir(), exist_ok=True)

    def _link(self, target: Path) -> None:
        if self._inbox.resolve() == target.resolve():
            return
        if not target.is_dir():
            raise DprepError(
                Code.E_BAD_INPUT_PARAM, "station.drop_folder is no folder", str(target)
            )
        if self._inbox.is_symlink():
            self._inbox.unlink()
        elif os.listdir(self._inbox):
            cause = f"the inbox is to become a link to {target}; move its files there first"
            raise DprepError(Code.E_BAD_INPUT_PARAM, cause, str(self._inbox))
        else:
            self._inbox.rmdir()
        self._inbox.symlink_to(target)

    def is_shared(self) -> bool:
        has_others = self._inbox.is_symlink() and len(durable.visible(self._stations)) > 1
        return bool(self._wanted) or has_others

    def may_clear(self, path: str, signature: Signature, *, is_foreign: bool) -> bool:
        """Leave our mark on a file that we are done with, and say whether all the others have."""
        name = self._mark_of(path, signature)
        ours = self._own / f"{name}.{_PASSED if is_foreign else _TAKEN}"
        if not ours.exists():
            durable.make_folder(self._own)
            ours.touch()
        folders = [self._stations / id for id in durable.visible(self._stations)]
        taken = [(one / f"{name}.{_TAKEN}").exists() for one in folders]
        passed = [(one / f"{name}.{_PASSED}").exists() for one in folders]
        return any(taken) and all(one or other for one, other in zip(taken, passed, strict=True))

    def forget(self, path: str, signature: Signature) -> None:
        """The file has gone, or has changed."""
        for how in (_TAKEN, _PASSED):
            with suppress(OSError):
                (self._own / f"{self._mark_of(path, signature)}.{how}").unlink()

    def _mark_of(self, path: str, signature: Signature) -> str:
        place = os.fsencode(os.path.relpath(path, self._inbox))
        return sha256(place + f" {signature.size} {signature.modified_ns}".encode())[:24]
