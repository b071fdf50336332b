"""`dprep prune`: freeing disk space, with nothing lost that a product could be made from."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import click

from dprep import timescale
from dprep.archive.orders import Order
from dprep.commands.options import Command, number_within, warn
from dprep.errors import counted, printable
from dprep.files import durable
from workers.commands.options import given_reason, record, with_reason, with_station
from workers.folder import rejections
from workers.folder.root import Root
from workers.station import Station


def _files(top: Path) -> Iterator[tuple[Path, os.stat_result]]:
    """No link is followed, so nothing outside the folder is reached."""
    for folder, _, names in os.walk(top):
        for path in (Path(folder, name) for name in sorted(names)):
            with suppress(FileNotFoundError):
                yield path, path.lstat()


def _old(root: Root, before: float) -> Iterator[tuple[Path, int]]:
    for top in (root.archive.superseded, root.archive.logs, root.cache):
        yield from (
            (path, status.st_size) for path, status in _files(top) if status.st_mtime < before
        )
    condemned = set(rejections.condemned(root))
    for name in durable.visible(root.rejected):  # a file and its reason go together
        files = [] if (root.rejected / name).is_symlink() else list(_files(root.rejected / name))
        is_old = all(status.st_mtime < before for _, status in files)
        if is_old and not any(path in condemned for path, _ in files):
            yield from ((path, status.st_size) for path, status in files)


@click.command(cls=Command)
@with_station()
@with_reason
@click.option(
    "--older-than",
    "days",
    type=number_within(0, 1e6),
    required=True,
    metavar="DAYS",
    help="Only what was written longer ago than this.",
)
@click.option("--dry-run", is_flag=True, help="List the files, and remove none.")
def prune(station: Station, days: float, dry_run: bool) -> None:
    """Remove old superseded products, logs, rejected files and caches.

    A raw input, a current product, or a file that `restore` could put back is never removed.
    """
    count = 0
    size = 0
    for path, bytes_held in _old(station.root, time.time() - days * timescale.DAY):
        count = count + 1
        size = size + bytes_held
        if dry_run:
            click.echo(printable(str(path)))
            continue
        path.unlink(missing_ok=True)
        with suppress(OSError):
            for folder in path.relative_to(station.root.path).parents[:-2]:
                (station.root.path / folder).rmdir()
    if not dry_run and (count or given_reason()):
        record(station, Order("prune", 0, 0, why=f"{count} files older than {days:g} days"))
    if dry_run and given_reason():
        warn("--why is not kept, since --dry-run changes nothing")
    done = "Would remove" if dry_run else "Removed"
    click.echo(f"{done} {counted(count, 'file')}, {size / 1e6:,.1f} MB.")
