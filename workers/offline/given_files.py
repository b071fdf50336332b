"""Reading the files that are given to `dprep process`, and keeping a copy of each input."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

from dprep.archive.deliveries import Delivery
from dprep.codes import Code
from dprep.errors import DprepError, naming_file, printable
from dprep.files.stored import sha256_of
from dprep.intake import ownership, recognition, steps, unwrapping
from dprep.intake.steps import Described, Refused
from dprep.spacecraft import known
from workers.folder import receipts
from workers.folder.arrivals import Arrival, id_of, plain_name
from workers.offline.output import Shared


@dataclass(frozen=True)
class Job:
    path: Path
    ordinal: float  # of the run
    position: int  # among its files
    unchanged: frozenset[str]  # checksums with which it would give just what it gave before


@dataclass(frozen=True)
class Read:
    path: Path
    found: Delivery | Described | Refused
    is_unchanged: bool = False
    size_given: int | None = None  # if only a part of it is kept
    unsynced: Path | None = None  # its new copy. Many are synced together sooner than one by one


def gather(paths: Sequence[Path], out: Path, notes: list[str]) -> list[Path]:
    return [file for path in paths for file in _under(path, out, notes)]


def _under(path: Path, out: Path, notes: list[str]) -> Iterator[Path]:
    if not path.is_dir():
        if path.suffix.upper() != ".XFR":
            yield path
        return
    for name in sorted(os.listdir(path)):
        inner = path / name
        if name.startswith(".") or inner.resolve() == out.resolve():
            continue
        if inner.is_symlink() and inner.is_dir():
            notes.append(printable(f"Not used: {inner}, a link to a folder; give it by itself"))
        else:
            yield from _under(inner, out, notes)


def spacecraft_of(files: Sequence[Path]) -> str | None:
    """The built-in one that they are of. None if no file shows any."""
    first_of: dict[str, Path] = {}
    for path in files:
        with suppress(DprepError, OSError), opened(path) as file:
            first_of.setdefault(ownership.owner_of(file), path)
    first_of.pop("", None)
    if len(first_of) > 1:
        each = ", ".join(f"{known.built_in(name).name} ({path})" for name, path in first_of.items())
        cause = (
            f"the files are of several spacecraft: {each}; give each a run and an --out of its own"
        )
        raise DprepError(Code.E_UNKNOWN_SATELLITE, cause)
    return next(iter(first_of), None)


def opened(path: Path) -> BinaryIO:
    if path.exists() and not path.is_file():
        raise DprepError(Code.E_FILE_ACCESS, "not a regular file")
    return path.open("rb")


def folder_of(path: Path) -> str:
    return printable(os.path.abspath(path.parent))


def read(shared: Shared, job: Job) -> Read:
    """An error that lasts stops the run, since the file's data would be asked for in vain."""
    for pause in (0.1, 1.0):
        with suppress(OSError):
            return _read(shared, job)
        time.sleep(pause)
    return _read(shared, job)


def _read(shared: Shared, job: Job) -> Read:
    try:
        with naming_file(job.path):
            file = opened(job.path)
        with file:
            return _read_opened(shared, job, file)
    except DprepError as error:
        return Read(job.path, Refused(error, None))


def _read_opened(shared: Shared, job: Job, whole: BinaryIO) -> Read:
    before = os.fstat(whole.fileno())

    def check_unchanged() -> None:
        now = os.fstat(whole.fileno())
        if (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
            cause = "it changed while it was being read; give it again once it is whole"
            raise DprepError(Code.E_FILE_ACCESS, cause, str(job.path))

    with naming_file(job.path):
        file = unwrapping.worth_keeping(whole, shared.runner.settings)
        size_given = None if file is whole else before.st_size
        digest = _digest_if_delivery(shared, file)
        receipt = shared.receipts.read_if_valid(digest) if digest else None
        has_copy = bool(receipt and shared.receipts.has_raw_copy(receipt))
        if receipt and has_copy and digest in job.unchanged:
            return Read(job.path, receipt, is_unchanged=True)
        found = _surveyed(shared, job, file, digest, receipt)
    if isinstance(found, Refused):
        error = DprepError(found.error.code, found.error.cause, str(job.path))
        return Read(job.path, replace(found, error=error))
    if not has_copy:
        origin = found.origin
        kept = Arrival(id_of(origin.name, digest), origin.name, None, digest, origin.rank, 0.0)
        kept = replace(kept, home=origin.path)
        shared.filing.keep_bytes(kept, file, check_unchanged, syncs=False)
        return Read(job.path, found, size_given=size_given, unsynced=shared.filing.path(kept))
    return Read(job.path, found, size_given=size_given)


def _digest_if_delivery(shared: Shared, file: BinaryIO) -> str:
    """Empty for a file that is plainly none, which is not worth reading through."""
    with suppress(DprepError):
        recognition.identify(file, shared.runner.settings)
        return sha256_of(file)
    return ""


def _surveyed(
    shared: Shared, job: Job, file: BinaryIO, digest: str, receipt: Delivery | None
) -> Delivery | Described | Refused:
    """One that is known keeps its name, its copy and its place in the order of deliveries."""
    settings = shared.runner.settings
    keep = shared.runner.inputs.split
    if receipt:
        origin = receipt.origin
        came = steps.Arrival(origin.name, origin.rank, origin.arrived, origin.folder)
        return steps.take(file, came, lambda *_: origin.path, settings, keep, digest=digest)
    name = plain_name(job.path.name)
    came = steps.Arrival(name, (job.ordinal, job.position, name), time.time(), folder_of(job.path))
    place = partial(receipts.raw_path, settings.craft, name=name)
    return steps.take(file, came, place, settings, keep, digest=digest)
