"""`dprep withdraw`, `restore`, `cancel` and `dismiss`. Each stores an order."""

import os
import re
from pathlib import Path

import click

from dprep import segments, timescale
from dprep.archive import orders
from dprep.archive.deliveries import Delivery
from dprep.archive.orders import Dismissed, Order
from dprep.commands.options import Command
from dprep.errors import DprepError, printable
from dprep.planning.planner import State
from dprep.streams import Pge, Stream
from workers.commands.options import give, with_station
from workers.folder import rejections
from workers.folder.awaiting import Awaiting
from workers.folder.requests import Requests
from workers.ingest.listed import plain_name
from workers.monitoring import overview
from workers.monitoring.states import states_of
from workers.station import Station
from workers.store.index import FAR


def _delivery(station: Station, given: str, kind: str) -> Delivery:
    """By its checksum, the start of that, or its name."""
    receipts, name, starts = station.receipts, plain_name(os.path.basename(given)), set()
    if re.fullmatch("[0-9a-fA-F]{8,64}", given):
        starts.add(given.lower())
    for pge in Pge if name not in ("", ".", "..") and not (starts and len(given) >= 16) else ():
        folders = (station.root.raw / station.settings.craft.esdt.input(pge)).glob("*/*/*")
        starts |= {folder.name for folder in folders if os.path.exists(folder / name)}
    if (noted := Awaiting(station.root).whereabouts(name)) and noted.path.startswith("raw/"):
        starts.add(Path(noted.path).parent.name)
    digests = {digest for start in starts for digest in receipts.digests(start)}
    found = sorted(filter(None, map(receipts.read, digests)), key=lambda one: one.origin.rank)
    if not found:
        raise DprepError(
            "DPREP_E_FILE_ACCESS", "no accepted delivery has that name or checksum", given
        )
    if len(found) > 1 and kind == "restore":
        out = orders.withdrawn(station.orders.every())
        found = [one for one in found if one.origin.sha256 in out] or found
    if len(found) > 1:
        choices = ", ".join(
            f"{one.origin.sha256[:16]} (came {timescale.wall_iso(one.origin.arrived)})"
            for one in found[-10:]
        )
        raise DprepError(
            "DPREP_E_FILE_ACCESS",
            f"{len(found)} deliveries answer to that; give a checksum: {choices}",
            given,
        )
    return found[0]


def _set_use(station: Station, given: str, kind: orders.Kind, done: str, already: str) -> None:
    found = _delivery(station, given, kind)
    origin, first, last = found.origin, found.segments[0], found.segments[-1]
    if (origin.sha256 in orders.withdrawn(station.orders.every())) == (kind == "withdraw"):
        click.echo(f"{origin.name} is {already}.")
    else:
        order = Order(kind, first, last, 0, subjects=(origin.sha256,), why=origin.name)
        give(
            station,
            order,
            f"{done} {origin.name} ({origin.sha256[:16]}), of {segments.span(first, last)}.",
        )


@click.command(cls=Command)
@with_station()
@click.argument("file")
def withdraw(station: Station, file: str) -> None:
    """Take a delivery out of use, by its name or SHA-256, as if it had never come."""
    _set_use(station, file, "withdraw", "Withdrew", "already withdrawn")


@click.command(cls=Command)
@with_station()
@click.argument("file")
def restore(station: Station, file: str) -> None:
    """Put a withdrawn delivery back in use, by its name or SHA-256."""
    _set_use(station, file, "restore", "Restored", "in use")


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
    if not found or found.closed is not None:
        cause = (
            f"it is already closed: {found.outcome}"
            if found
            else "there is no such request; `dprep requests` lists them"
        )
        raise DprepError("DPREP_E_PROCESS_RANGE_ERROR", cause, request)
    give(
        station,
        found.cancelling(printable(why.strip())[:500]),
        f"Cancelled the request for {found.span}.",
    )


@click.command(cls=Command)
@with_station()
@click.argument("names", nargs=-1, metavar="[NAME]...")
def dismiss(station: Station, names: tuple[str, ...]) -> None:
    """Clear rejections and failures from the banner: all of them, or those named.

    A NAME is that of a rejected file or a FAILPGE file, the start of a failed segment, the id of
    a mail that was set aside, or the PDR of a failed hand-off. No file is deleted.
    """
    states, dismissed = states_of(station), Dismissed(station.orders.every())
    seen = overview.gather(station, states)
    failed = {at for stream in Stream for at in states.having(stream, State.FAILED, FAR)}
    # What each can be called, by the id that the order stores.
    aliases = {one.id: {one.name} for one in rejections.latest(station.root, FAR, dismissed)[1]}
    for (_, at), view in states.views(failed).items():
        if view.failure and not dismissed.covers(view.failure):
            aliases[view.failure] = {segments.iso(at), segments.stamp(at)}
    aliases |= {
        id: set()
        for id in (*(m.id for m in seen.set_aside), *(o.pdr_name for o in seen.failed_offers))
    }
    chosen = set() if names else set(aliases)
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
    station.orders.give(Order("dismiss", 0, 0, 0, subjects=tuple(sorted(chosen)), why=what))
    click.echo(f"Dismissed {what}.")
