"""`dprep withdraw`, `restore` and `cancel`. Each stores an order."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace

import click

from dprep import segments, timescale
from dprep.archive import orders
from dprep.archive.deliveries import Delivery
from dprep.archive.orders import Restore, Upkeep, Withdraw
from dprep.codes import Code
from dprep.commands.options import Command
from dprep.errors import DprepError
from dprep.intake.steps import Refused
from dprep.orbit import table_files
from dprep.orbit.table_files import TableKind
from workers.commands.options import as_reason, give, with_reason, with_station
from workers.folder import rejections
from workers.folder.arrivals import (
    Arrival,
    Arrivals,
    Event,
    Fault,
    Kind,
    Standing,
    arrival_of,
    plain_name,
)
from workers.folder.filing import Filing, Listener
from workers.folder.requests import Requests
from workers.station import Station

_OPERATOR = "the operator"
_LIKE_A_CHECKSUM = re.compile("[0-9a-fA-F]{8,64}")


def _deliveries(station: Station, given: str) -> list[Delivery]:
    """By their checksum, the start of that, or their name."""
    name = plain_name(os.path.basename(given))
    starts = set()  # of checksums
    if _LIKE_A_CHECKSUM.fullmatch(given):
        starts.add(given.lower())
    starts |= {one.sha256 for one in Arrivals(station.root).named(name) if one.name == name} - {""}
    digests = {digest for start in starts for digest in station.receipts.digests(start)}
    return list(filter(None, map(station.receipts.read, digests)))


def _tables(station: Station, given: str) -> dict[str, Arrival]:
    """Those in use, by checksum."""
    name = plain_name(os.path.basename(given))
    start = given.lower()[:16] if _LIKE_A_CHECKSUM.fullmatch(given) else None
    paths = (one.path for kind in TableKind for one in table_files.kept(station.root.path, kind))
    meant = {
        one.name for one in paths if one.name == name or (start and f"_{start}" in one.parent.name)
    }
    return {
        one.sha256: one
        for each in meant
        for one in Arrivals(station.root).named(each)
        if (one.kind, one.standing) == (Kind.TABLE, Standing.KEPT)
        if one.name == name or (start and one.sha256.startswith(start))
    }


def _condemned(station: Station, given: str) -> dict[str, Arrival]:
    """The same of what claims have condemned, by checksum."""
    name = plain_name(os.path.basename(given))
    start = given.lower() if _LIKE_A_CHECKSUM.fullmatch(given) else None
    return {
        one.sha256: one
        for one in rejections.condemned(station.root)
        if one.name == name or (start and one.sha256.startswith(start))
    }


def _the_one(given: str, came: Mapping[str, float]) -> str:
    if not came:
        cause = "no accepted delivery has that name or checksum"
    elif len(came) > 1:
        latest = sorted(came, key=came.__getitem__)[-10:]
        choices = ", ".join(f"{one[:16]} (came {timescale.wall_iso(came[one])})" for one in latest)
        cause = f"{len(came)} deliveries answer to that; give a checksum: {choices}"
    else:
        return next(iter(came))
    raise DprepError(Code.E_FILE_ACCESS, cause, given)


def _order(station: Station, found: Delivery, kind: type[Withdraw | Restore], done: str) -> None:
    origin = found.origin
    first = found.segments[0]
    last = found.segments[-1]
    order = kind(first=first, last=last, sha256=origin.sha256, name=origin.name)
    span = segments.span(first, last)
    give(station, order, f"{done} {origin.name} ({origin.sha256[:16]}), of {span}.")


@click.command(cls=Command)
@with_station()
@with_reason
@click.argument("file")
def withdraw(station: Station, file: str) -> None:
    """Take a delivery out of use, by its name or SHA-256, as if it had never come."""
    if kept := _tables(station, file):
        table = kept[_the_one(file, {digest: one.came for digest, one in kept.items()})]
        fault = Fault(Code.E_FILE_ACCESS, "the operator has withdrawn it")
        Filing(station.root, station.settings, station.receipts).change(
            table, Event.CONDEMN, fault=fault
        )
        give(
            station, Upkeep(kind="table", what=f"withdraw {table.name}"), f"Withdrew {table.name}."
        )
        return
    found = {one.origin.sha256: one for one in _deliveries(station, file)}
    digest = _the_one(file, {digest: one.origin.arrived for digest, one in found.items()})
    if digest in orders.withdrawn(station.orders.every()):
        click.echo(f"{found[digest].origin.name} is already withdrawn.")
    else:
        _order(station, found[digest], Withdraw, "Withdrew")


@click.command(cls=Command)
@with_station()
@with_reason
@click.argument("file")
def restore(station: Station, file: str) -> None:
    """Put a delivery back in use, by its name or SHA-256.

    It may have been withdrawn, or condemned by a PDR, checksum file or construction record.
    """
    for arrival in Arrivals(station.root).unsettled(Kind.DELIVERY):
        if arrival.vouched_by == _OPERATOR and arrival.standing is Standing.IN_USE:
            _filing(station).follow(arrival)  # an earlier try was killed
    found = {one.origin.sha256: one for one in _deliveries(station, file)}
    came = {digest: one.origin.arrived for digest, one in found.items()}
    condemned = _condemned(station, file)
    withdrawn = orders.withdrawn(station.orders.every())
    out = {digest: when for digest, when in came.items() if digest in withdrawn}
    out |= {digest: one.came for digest, one in condemned.items() if digest not in found}
    digest = _the_one(file, out or came)
    if not out:
        click.echo(f"{found[digest].origin.name} is in use.")
    elif digest in found:
        _order(station, found[digest], Restore, "Restored")
    else:
        _reinstate(station, condemned[digest])


def _reinstate(station: Station, condemned: Arrival) -> None:
    """It keeps its place in the order of deliveries."""
    if condemned.kind is Kind.TABLE:
        _filing(station).enter(replace(condemned, standing=Standing.KEPT, fault=None, blamed=None))
        give(
            station,
            Upkeep(kind="table", what=f"restore {condemned.name}"),
            f"Restored {condemned.name}.",
        )
        return
    found = station.receipts.surveyed(condemned)
    if isinstance(found, Refused):
        raise DprepError(found.error.code, found.error.cause, condemned.name)
    if not isinstance(found, Delivery):
        cause = "it is a construction record, not a delivery; send it again"
        raise DprepError(Code.E_FILE_ACCESS, cause, condemned.name)
    _filing(station).enter(replace(arrival_of(found), vouched_by=_OPERATOR), found)


def _filing(station: Station) -> Filing:
    return Filing(station.root, station.settings, station.receipts, _Restorer(station))


class _Restorer(Listener):
    """The order is what tells the rest of the station, so it is given before the filing ends."""

    def __init__(self, station: Station) -> None:
        self._station = station

    def in_use(self, delivery: Delivery) -> None:
        _order(self._station, delivery, Restore, "Restored")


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
        raise DprepError(Code.E_PROCESS_RANGE_ERROR, cause, request)
    if found.closed is not None:
        cause = f"it is already closed: {found.outcome}"
        raise DprepError(Code.E_PROCESS_RANGE_ERROR, cause, request)
    give(station, found.cancelling(as_reason(why)), f"Cancelled the request for {found.span}.")
