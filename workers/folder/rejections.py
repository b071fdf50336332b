"""`rejected/`: files that were not taken, each in a folder of its own beside its reason."""

import os
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import BinaryIO

from dprep.archive.orders import Dismissed
from dprep.errors import DprepError, unless_absent
from dprep.files import durable
from dprep.files.stored import sha256
from workers.folder.root import Root

_REASON = ".reason"
_REJECTED_BY = ".grounds"  # a hidden file beside the reason


class RejectedBy(StrEnum):
    """Whose word a file was rejected on. A record may be wrong, and then can be overruled."""

    OWN_CHECKS = "own checks"
    LISTING = "listing"  # a PDR or a checksum file
    CONSTRUCTION_RECORD = "construction record"


@dataclass(frozen=True)
class Rejection:
    name: str
    reason: str
    path: str  # of its folder, from ROOT
    when: float

    @property
    def id(self) -> str:
        return self.path.rpartition("/")[2]


def folder_of(root: Root, name: str, mark: str) -> Path:
    """`mark` tells files of one name apart: the checksum, where it has been worked out."""
    return root.rejected / sha256(f"{name} {mark}".encode())[:12]


def note(
    folder: Path, name: str, error: DprepError, rejected_by: RejectedBy = RejectedBy.OWN_CHECKS
) -> Path:
    """Write the reason. Returns the place for the file itself."""
    durable.write(folder / _REJECTED_BY, rejected_by.encode())
    durable.write(folder / f"{name}{_REASON}", f"{error}\n".encode())
    return folder / name


def reason_of(kept: Path) -> str:
    with unless_absent():
        return Path(f"{kept}{_REASON}").read_text("utf-8", "replace").strip()
    return ""


def who_rejected(kept: Path) -> RejectedBy:
    with unless_absent(), suppress(ValueError):
        return RejectedBy((kept.parent / _REJECTED_BY).read_text("ascii", "replace"))
    return _rejected_by_in_older_release(reason_of(kept))


def _rejected_by_in_older_release(reason: str) -> RejectedBy:
    """Releases up to 0.1.0 stored only a message. These are their words, which cannot change."""
    if re.search("POST-TRANSFER FILE SIZE CHECK FAILURE|CHECKSUM VERIFICATION FAILURE", reason):
        return RejectedBy.LISTING
    if re.search(r"construction record .* \(by .+\)$", reason):
        return RejectedBy.CONSTRUCTION_RECORD
    return RejectedBy.OWN_CHECKS


def is_condemned(kept: Path) -> bool:
    """Whether it was rejected on the word of a record, and is still there to be restored."""
    return who_rejected(kept) is not RejectedBy.OWN_CHECKS and kept.is_file()


def condemned(root: Root) -> list[Path]:
    folders = (root.rejected / name for name in durable.visible(root.rejected))
    files = (one / name for one in folders if not one.is_symlink() for name in durable.visible(one))
    return [path for path in files if not path.name.endswith(_REASON) and is_condemned(path)]


def drop_if_completed(kept: Path, file: BinaryIO) -> None:
    """Forget a rejection that was only the first part of `file`, caught while being written."""
    file.seek(0)
    with suppress(OSError), kept.open("rb") as part:
        while piece := part.read(1 << 20):
            if file.read(len(piece)) != piece:
                return
        shutil.rmtree(kept.parent)


def undismissed(root: Root, dismissed: Dismissed) -> dict[str, float]:
    """The id of each rejection that is still shown, and its Unix time. The newest is first."""
    found = []
    for id in durable.visible(root.rejected):
        with suppress(OSError):
            when = os.stat(root.rejected / id).st_mtime
            if not dismissed.covers(id, when):
                found.append((when, id))
    return {id: when for when, id in sorted(found, reverse=True)}


def read(root: Root, dated_ids: Iterable[tuple[str, float]]) -> list[Rejection]:
    """Those that have a reason to be read."""
    found = []
    for id, when in dated_ids:
        with suppress(OSError, ValueError):
            # The rejected file may itself be named like a reason, but its own reason is longer.
            reason = max((root.rejected / id).glob(f"*{_REASON}"), key=lambda one: len(one.name))
            if not reason.is_symlink():
                name = reason.name.removesuffix(_REASON)
                text = reason_of(reason.with_name(name)).replace(f": {name}: ", ": ", 1)
                found.append(Rejection(name, text, path=f"rejected/{id}", when=when))
    return found
