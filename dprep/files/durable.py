"""Writing files so that a crash or a full disk never leaves half of one under its name."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import temporaries

_NEVER_MADE: set[Path] = set()


def never_make(*folders: Path) -> None:
    """If one of these is gone, its disk may not be mounted, and what is written there is lost."""
    _NEVER_MADE.update(folders)


def gone(folder: Path) -> OSError:
    return OSError(
        errno.ENODEV, "the folder is gone; mount its disk, or make it again", str(folder)
    )


def exists(path: Path | str) -> bool:
    """`os.path.exists` would say no in an outage too."""
    try:
        os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def make_folder(folder: Path) -> None:
    if exists(folder):
        return
    if folder in _NEVER_MADE:
        raise gone(folder)
    make_folder(folder.parent)
    with suppress(FileExistsError):
        folder.mkdir()
        give_to_owner(folder)


def give_to_owner(path: Path) -> None:
    """What root makes in another user's folder must stay that user's to read and change."""
    if os.geteuid() == 0 and (folder := path.parent.stat()).st_uid != 0:
        with suppress(PermissionError):
            os.lchown(path, folder.st_uid, folder.st_gid)


@contextmanager
def file_lock(lock: Path, *, wait: bool = True) -> Iterator[None]:
    """Hold a lock file, which the system lets go of if we die."""
    import fcntl  # Windows has none, and reading products takes no lock

    with open(lock_descriptor(lock), "rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def lock_descriptor(lock: Path) -> int:
    make_folder(lock.parent)
    try:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    except PermissionError:
        if not exists(lock):
            raise
        return os.open(lock, os.O_RDONLY)  # which serves, but on NFS
    give_to_owner(lock)
    return descriptor


def sync(path: Path | str) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_behind(path: Path, data: bytes | None) -> None:
    """Write a file (with None, it is written already) and set the disk to work on it, so that
    a later `sync` has little left to wait for."""
    with open(path, "rb" if data is None else "wb") as file:
        if data is not None:
            file.write(data)
            file.flush()
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def replacing(path: Path, *, keep_existing: bool = False, syncs: bool = True) -> Iterator[Path]:
    """Yield a hidden temporary path, which takes the name `path` once it is whole and synced."""
    make_folder(path.parent)
    with temporaries.beside(path) as temporary:
        yield temporary
        give_to_owner(temporary)
        if syncs:
            sync(temporary)
        if not keep_existing:
            os.replace(temporary, path)
        elif not path.exists():
            _link_once(temporary, path)
        if syncs:
            sync(path.parent)


def _link_once(temporary: Path, path: Path) -> None:
    """Of two writers at once the first wins, wherever the file system has hard links."""
    try:
        os.link(temporary, path)
    except FileExistsError:
        pass
    except OSError:
        os.replace(temporary, path)


def write(path: Path, data: bytes, *, keep_existing: bool = False) -> None:
    with replacing(path, keep_existing=keep_existing) as temporary:
        temporary.write_bytes(data)


def copy(file: BinaryIO, path: Path) -> None:
    with replacing(path) as temporary, temporary.open("wb") as target:
        file.seek(0)
        shutil.copyfileobj(file, target, 1 << 20)


def move(source: Path | str, target: Path | str) -> bool:
    """Rename, making the target's folder if need be. False if the source has already gone."""
    try:
        os.replace(source, target)
    except FileNotFoundError:
        if not exists(source):
            return False
        make_folder(Path(target).parent)
        os.replace(source, target)
    return True


@contextmanager
def locked(path: Path, otherwise: str) -> Iterator[None]:
    """As `file_lock`, but with an error if another process holds it."""
    with ExitStack() as stack:
        try:
            stack.enter_context(file_lock(path, wait=False))
        except BlockingIOError:
            raise DprepError(Code.E_FILE_ACCESS, otherwise, str(path.parents[1])) from None
        yield


def visible(folder: Path) -> list[str]:
    """The sorted names in a folder, without temporaries; none if it does not exist."""
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except (FileNotFoundError, NotADirectoryError):
        return []
