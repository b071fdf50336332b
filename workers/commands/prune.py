"""`dprep prune`."""

import math
import os
import time

import click

from dprep import timescale
from dprep.archive.orders import Upkeep
from dprep.codes import Code
from dprep.commands.options import Command, number_within, warn
from dprep.errors import DprepError, counted, printable
from dprep.files import durable
from workers.commands.options import given_reason, record, with_reason, with_station
from workers.folder import pruning, rejections
from workers.folder.arrivals import plain_name
from workers.folder.pruning import OldFile
from workers.folder.root import Root
from workers.station import Station


@click.command(cls=Command)
@with_station()
@with_reason
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option(
    "--older-than",
    "days",
    type=number_within(0, 1e6),
    metavar="DAYS",
    help="Only what was written longer ago than this.",
)
@click.option("--rejected", is_flag=True, help="Old rejected files too.")
@click.option("--dry-run", is_flag=True, help="List the files, and remove none.")
def prune(
    station: Station, names: tuple[str, ...], days: float | None, rejected: bool, dry_run: bool
) -> None:
    """Remove old superseded products, logs and caches; and any rejected file that is named.

    A rejected file may be the only copy, so it goes only by its NAME or id, or with --rejected.
    A raw input or a current product is never removed.
    """
    if days is None and (rejected or not names):
        raise click.UsageError("Give --older-than, or the names of rejected files.")
    root = station.root
    files = list(pruning.rejected_files(root, math.inf, _ids_of(root, names)))
    if days is not None:
        before = time.time() - days * timescale.DAY
        files += pruning.old_files(root, before)
        files += pruning.rejected_files(root, before) if rejected else ()
    _remove(list(dict.fromkeys(files)), dry_run=dry_run)
    if dry_run and given_reason():
        warn("--why is not kept, since --dry-run changes nothing")
    elif not dry_run and (files or given_reason()):
        which = "that were named" if days is None else f"older than {days:g} days"
        record(station, Upkeep(kind="prune", what=f"{len(files)} files {which}"))


def _ids_of(root: Root, names: tuple[str, ...]) -> list[str]:
    known = rejections.read(root, ((id, 0.0) for id in durable.visible(root.rejected) if names))
    ids = []
    for name in names:
        found = [
            one.id for one in known if plain_name(os.path.basename(name)) in (one.id, one.name)
        ]
        if not found:
            raise DprepError(Code.E_FILE_ACCESS, "no rejected file has that name or id", name)
        ids += found
    return ids


def _remove(files: list[OldFile], *, dry_run: bool) -> None:
    for file in files:
        if dry_run:
            click.echo(printable(str(file.path)))
        else:
            pruning.remove(file)
    done = "Would remove" if dry_run else "Removed"
    megabytes = sum(file.size for file in files) / 1e6
    click.echo(f"{done} {counted(len(files), 'file')}, {megabytes:,.1f} MB.")
