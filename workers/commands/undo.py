"""`dprep withdraw`, `restore` and `cancel`. Each stores an order."""

import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

import click

from dprep import segments, timescale
from dprep.archive import orders
from dprep.archive.deliveries import Delivery
from dprep.archive.orders import Order
from dprep.commands.options import Command
from dprep.errors import DprepError
from dprep.files.stored import sha256_of
from dprep.streams import Pge
from workers.commands.options import as_reason, give, with_reason, with_station
from workers.folder import rejections
from workers.folder.awaiting import Awaiting
from workers.folder.requests import Requests
from workers.ingest.listed import plain_name
from workers.station import Station

_LIKE_A_CHECKSUM = re.compile("[0-9a-fA-F]{8,64}")


def _deliveries(station: Station, given: str) -> list[Delivery]:
    """By their checksum, the start of that, or their name."""
    name = plain_name(os.path.basename(given))
    starts = set()  # of checksums
    if _LIKE_A_CHECKSUM.fullmatch(given):
        starts.add(given.lower())
    is_surely_a_checksum = bool(starts) and len(given) >= 16
    if not is_surely_a_checksum and name not in ("", ".", ".."):
        starts |= _raw_folders_holding(station, name)
    for note in Awaiting(station.root).arrivals_of(name):  # a repeat under another name
        if note.path.startswith("raw/"):
            starts.add(Path(note.path).parent.name)
    digests = {digest for start in starts for digest in station.receipts.digests(start)}
    return list(filter(None, map(station.receipts.read, digests)))


def _raw_folders_holding(station: Station, name: str) -> set[str]:
    """Each is named for the start of its file's checksum."""
    found: set[str] = set()
    for pge in Pge:
        top = station.root.raw / station.settings.craft.esdt.input(pge)
        found |= {folder.name for folder in top.glob("*/*/*") if os.path.exists(folder / name)}
    return found


def _condemned(station: Station, given: str) -> dict[str, Path]:
    """The same of what records have condemned, by checksum."""
    found = {}
    name = plain_name(os.path.basename(given))
    for kept in rejections.condemned(station.root):
        if kept.name == name or _LIKE_A_CHECKSUM.fullmatch(given):
            with kept.open("rb") as file:
                digest = sha256_of(file)
            if kept.name == name or digest.startswith(given.lower()):
                found[digest] = kept
    return found


def _the_one(given: str, came: Mapping[str, float]) -> str:
    if not came:
        cause = "no accepted delivery has that name or checksum"
    elif len(came) > 1:
        latest = sorted(came, key=came.__getitem__)[-10:]
        choices = ", ".join(f"{one[:16]} (came {timescale.wall_iso(came[one])})" for one in latest)
        cause = f"{len(came)} deliveries answer to that; give a checksum: {choices}"
    else:
        return next(iter(came))
    raise DprepError("DPREP_E_FILE_ACCESS", cause, given)


def _order(station: Station, found: Delivery, kind: orders.Kind, done: str) -> None:
    origin = found.origin
    first = found.segments[0]
    last = found.segments[-1]
    order = Order(kind, first, last, subjects=(origin.sha256,), why=origin.name)
    span = segments.span(first, last)
    give(station, order, f"{done} {origin.name} ({origin.sha256[:16]}), of {span}.")


@click.command(cls=Command)
@with_station()
@with_reason
@click.argument("file")
def withdraw(station: Station, file: str) -> None:
    """Take a delivery out of use, by its name or SHA-256, as if it had never come."""
    found = {one.origin.sha256: one for one in _deliveries(station, file)}
    digest = _the_one(file, {digest: one.origin.arrived for digest, one in found.items()})
    if digest in orders.withdrawn(station.orders.every()):
        click.echo(f"{found[digest].origin.name} is already withdrawn.")
    else:
        _order(station, found[digest], "withdraw", "Withdrew")


@click.command(cls=Command)
@with_station()
@with_reason
@click.argument("file")
def restore(station: Station, file: str) -> None:
    """Put a delivery back in use, by its name or SHA-256.

    It may have been withdrawn, or condemned by a PDR, checksum file or construction record.
    """
    found = {one.origin.sha256: one for one in _deliveries(station, file)}
    came = {digest: one.origin.arrived for digest, one in found.items()}
    condemned = _condemned(station, file)
    withdrawn = orders.withdrawn(station.orders.every())
    out = {digest: when for digest, when in came.items() if digest in withdrawn}
    out |= {one: kept.stat().st_mtime for one, kept in condemned.items() if one not in found}
    digest = _the_one(file, out or came)
    if not out:
        click.echo(f"{found[digest].origin.name} is in use.")
        return
    delivery = found.get(digest) or station.receipts.reinstate(condemned[digest])
    _order(station, delivery, "restore", "Restored")
    if digest in condemned:
        shutil.rmtree(condemned[digest].parent)


@click.command(cls=Command)
@with_station()
@click.argument("request")
@click.option("--why", required=True, help="The reason, which is kept and mailed.")
def cancel(station: Station, request: str, why: str) -> None:
    """Close a request that FDD cannot answer. `dprep requests` gives its id."""
    if not why.strip():
        raise click.UsageError("--why needs a reason.")
    every = Requests(station.root).as_ordered(station.orders.every(), closed=True)
    found = next((one for one in every if one.id == request), None)
    if found is None:
        cause = "there is no such request; `dprep requests` lists them"
        raise DprepError("DPREP_E_PROCESS_RANGE_ERROR", cause, request)
    if found.closed is not None:
        cause = f"it is already closed: {found.outcome}"
        raise DprepError("DPREP_E_PROCESS_RANGE_ERROR", cause, request)
    give(station, found.cancelling(as_reason(why)), f"Cancelled the request for {found.span}.")
