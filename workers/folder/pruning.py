"""Freeing disk space, with nothing lost that a product could be made from."""

import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dprep.files import durable
from workers.folder import rejections
from workers.folder.root import Root


class OldFile(NamedTuple):
    path: Path
    size: int
    top: Path  # folders below this go once they are empty


def old_files(root: Root, before: float) -> Iterator[OldFile]:
    """Superseded products, logs and caches that were written before that Unix time."""
    for top in (root.archive.superseded, root.archive.logs, root.cache):
        for path, status in _files(top):
            if status.st_mtime < before:
                yield OldFile(path, status.st_size, top)


def rejected_files(
    root: Root, before: float, ids: Collection[str] | None = None
) -> Iterator[OldFile]:
    """Each with its reason. With no `ids`, all but those that `restore` could put back."""
    if ids is None:
        condemned = {one.id for one in rejections.condemned(root)}
        ids = [id for id in durable.visible(root.rejected) if id not in condemned]
    for folder in (root.rejected / id for id in ids):
        files = [] if folder.is_symlink() else list(_files(folder))
        if all(status.st_mtime < before for _, status in files):
            yield from (OldFile(path, status.st_size, root.rejected) for path, status in files)


def remove(file: OldFile) -> None:
    file.path.unlink(missing_ok=True)
    with suppress(OSError):
        for folder in file.path.relative_to(file.top).parents[:-1]:
            (file.top / folder).rmdir()


def _files(top: Path) -> Iterator[tuple[Path, os.stat_result]]:
    """No link is followed, so nothing outside the folder is reached."""
    for folder, _, names in os.walk(top):
        for path in (Path(folder, name) for name in sorted(names)):
            with suppress(FileNotFoundError):
                yield path, path.lstat()
