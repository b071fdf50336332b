"""`rejected/`: files that were not taken, each in a folder of its own beside its reason."""

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dprep import durable
from dprep.errors import DprepError
from dprep.stored import sha256
from workers.root import Root

_REASON = ".reason"


@dataclass(frozen=True)
class Rejection:
    name: str
    reason: str
    path: str  # of its folder, from ROOT
    when: float


def keep(root: Root, name: str, content: bytes | Path | None, error: DprepError) -> Path:
    """Keep a copy of `content`, or move it if it is a path. Returns the folder."""
    if isinstance(content, Path):
        status = content.lstat()
        mark = f"{status.st_size} {status.st_mtime_ns}"
    else:
        mark = str(error) if content is None else sha256(content)
    folder = root.rejected / sha256(f"{name} {mark}".encode())[:12]
    durable.write(folder / f"{name}{_REASON}", f"{error}\n".encode())
    if isinstance(content, Path):
        shutil.move(content, folder / name)
    elif content is not None:
        durable.write(folder / name, content)
    return folder


def drop_if_completed(folder: Path, name: str, data: bytes) -> None:
    """Forget a rejection that was only the first part of `data`, caught while being written."""
    with suppress(OSError):
        if data.startswith((folder / name).read_bytes()):
            shutil.rmtree(folder)


def latest(root: Root, most: int) -> tuple[int, list[Rejection]]:
    """How many there are, and the newest."""
    dated = []
    for name in durable.visible(root.rejected):
        with suppress(OSError):
            dated.append((os.stat(root.rejected / name).st_mtime, name))
    found = []
    for when, name in sorted(dated, reverse=True)[:most]:
        with suppress(OSError, ValueError):
            reason = max(
                (root.rejected / name).glob(f"*{_REASON}"), key=lambda path: len(path.name)
            )
            if not reason.is_symlink():
                text = reason.read_text("utf-8", "replace").strip()
                file = reason.name.removesuffix(_REASON)
                found.append(
                    Rejection(file, text.replace(f": {file}: ", ": ", 1), f"rejected/{name}", when)
                )
    return len(dated), found
