"""`dprep withdraw`, `restore`, `cancel` and `dismiss`. Each stores an order."""

import os
import re
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import click

from dprep import segments, timescale
from dprep.archive import orders
from dprep.archive.deliveries import Delivery
from dprep.archive.orders import Dismissed, Order
from dprep.commands.options import Command
from dprep.errors import DprepError
from dprep.files.stored import sha256_of
from dprep.planning.planner import State
from dprep.streams import Pge, Stream
from workers.commands.options import as_reason, give, record, with_reason, with_station
from workers.folder import rejections
from workers.folder.awaiting import Awaiting
from workers.folder.requests import Requests
from workers.ingest.listed import plain_name
from workers.monitoring import overview
from workers.monitoring.states import states_of
from workers.station import Station
from workers.store.index import FAR


def _deliveries(station: Station, given: str) -> list[Delivery]:
    """By their checksum, the start of that, or their name."""
    receipts = station.receipts
    name = plain_name(os.path.basename(given))
    starts = set()
    if re.fullmatch("[0-9a-fA-F]{8,64}", given):
        starts.add(given.lower())
    for pge in Pge if name not in ("", ".", "..") and not (starts and len(given) >= 16) else ():
        folders = (station.root.raw / station.settings.craft.esdt.input(pge)).glob("*/*/*")
        starts |= {folder.name for folder in folders if os.path.exists(folder / name)}
    noted = (Path(one.path) for one in Awaiting(station.root).arrivals_of(name))
    starts |= {path.parent.name for path in noted if path.parts[0] == "raw"}
    digests = {digest for start in starts for digest in receipts.digests(start)}
    return list(filter(None, map(receipts.read, digests)))


def _condemned(station: Station, given: str) -> dict[str, Path]:
    """The same of what records have condemned, by checksum."""
    found = {}
    name = plain_name(os.path.basename(given))
    for kept in rejections.condemned(station.root):
        if kept.name == name or re.fullmatch("[0-9a-fA-F]{8,64}", given):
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
    order = Order(kind, first, last, 0, subjects=(origin.sha256,), why=origin.name)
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
    reason = as_reason(why)
    every = Requests(station.root).as_ordered(station.orders.every(), closed=True)
    found = next((one for one in every if one.id == request), None)
    if not found or found.closed is not None:
        cause = (
            f"it is already closed: {found.outcome}"
            if found
            else "there is no such request; `dprep requests` lists them"
        )
        raise DprepError("DPREP_E_PROCESS_RANGE_ERROR", cause, request)
    give(
        station,
        replace(found.cancelling(reason), reason=reason),
        f"Cancelled the request for {found.span}.",
    )


@click.command(cls=Command)
@with_station()
@with_reason
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option("--rejected", is_flag=True, help="Every rejected file, and nothing else unnamed.")
def dismiss(station: Station, names: tuple[str, ...], rejected: bool) -> None:
    """Clear rejections and failures from the banner: all of them, or those named.

    A NAME is that of a rejected file or a FAILPGE file, the start of a failed segment, the id of
    a mail that was set aside, the PDR of a failed hand-off, or the id of a
    change of the orbit count. No file is deleted.
    """
    states = states_of(station)
    dismissed = Dismissed(station.orders.every())
    seen = overview.gather(station, states)
    failed = {at for stream in Stream for at in states.having(stream, State.FAILED, FAR)}
    # What each can be called, by the id that the order stores.
    aliases = {one.id: {one.name} for one in rejections.latest(station.root, FAR, dismissed)[1]}
    chosen = set(aliases) if rejected else set()
    for (_, at), view in states.views(failed).items():
        if view.failure and not dismissed.covers(view.failure):
            aliases[view.failure] = {segments.iso(at), segments.stamp(at)}
    aliases |= {
        id: set()
        for id in (*(m.id for m in seen.set_aside), *(o.pdr_name for o in seen.failed_offers))
    }
    aliases |= {one.id: set() for one in seen.slips}
    if not (names or rejected):
        chosen = set(aliases)
    for name in names:
        plain = plain_name(os.path.basename(name))
        tar_id = re.sub(r"^FAILPGE\.\w+\.|\.tar$", "", plain)
        if not (found := {id for id, also in aliases.items() if id == tar_id or plain in also}):
            raise DprepError(
                "DPREP_E_FILE_ACCESS",
                "no rejection or failure that is still shown has that name",
                name,
            )
        chosen |= found
    if not chosen:
        click.echo("There is nothing to dismiss.")
        return
    what = f"{len(chosen)} rejection{'s' * (len(chosen) != 1)} or failure{'s' * (len(chosen) != 1)}"
    record(station, Order("dismiss", 0, 0, 0, subjects=tuple(sorted(chosen)), why=what))
    click.echo(f"Dismissed {what}.")
