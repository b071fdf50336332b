"""`dprep requests`, `verify` and `health`."""

import json
import socket
import sys
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import click

from dprep.archive import verify as checks
from dprep.commands.options import FOLDER, Command, as_json, print_table
from dprep.errors import counted, printable
from dprep.files.stored import Damaged
from workers.commands import status_json
from workers.commands.options import with_station
from workers.folder import state_files
from workers.folder.receipts import is_intact
from workers.folder.requests import Request, Requests
from workers.monitoring.health import examine
from workers.station import Station


@click.command(cls=Command)
@with_station()
@click.option("--open", "only_open", is_flag=True, help="Leave out closed requests.")
@as_json
def requests(station: Station, only_open: bool, as_json: bool) -> None:
    """List requests for replacement data and orbit numbers, open and closed."""
    found = Requests(station.root).as_ordered(station.orders.every(), closed=not only_open)
    if as_json:
        click.echo(json.dumps([status_json.of_request(one) for one in found], indent=2))
    elif found:
        print_table(
            ["State", "Stream", "Span", "Id", "Reason"],
            map(_row_of, found),
        )
    else:
        click.echo("No requests.")


def _row_of(request: Request) -> list[object]:
    if request.closed is None:
        return ["open", request.stream, request.span, request.id, request.reason]
    story = f"{request.reason}; then {request.outcome}"
    return ["closed", request.stream, request.span, request.id, story]


def _state_faults(station: Station) -> Iterator[str]:
    for damaged in state_files.audit(station.root):
        yield state_files.described(station.root, damaged)
    for digest in station.receipts.digests():
        try:
            delivery = station.receipts.read(digest)
        except Damaged as error:
            yield state_files.described(station.root, error)
            continue
        raw = station.root.path / delivery.origin.path if delivery else None
        if raw and not is_intact(raw, digest):
            yield f"{raw}: the raw input is missing or its checksum has changed; send it again"


@click.command(cls=Command)
@click.argument("root", type=FOLDER)
def verify(root: Path) -> None:
    """Check a station's ROOT, or the output of `process`. Exits 1 on any fault.

    It checks checksums, state files, .met files, and the continuity of time and orbit numbers.
    """
    station = Station.join(root)
    archive = station.root.archive
    settings = station.kept_settings.in_force(station.settings)
    tally = checks.Tally()
    inputs = sum(1 for _ in station.receipts.digests())
    faults = 0
    for fault in chain(
        _state_faults(station),
        checks.faults(
            archive, tally, settings.station.reach, of_passes=settings.station.direct_readout
        ),
    ):
        faults += 1
        click.echo(printable(fault))
    found = counted(faults, "fault") if faults else "no faults"
    click.echo(f"Checked {tally.products} products and {inputs} raw inputs: {found}.")
    sys.exit(1 if faults else 0)


@click.command(cls=Command)
@with_station(uses=["station.stuck_seconds"])
@click.option(
    "--part",
    type=click.Choice(["watch", "schedule", "worker"]),
    help="Only this part, on this host.",
)
def health(station: Station, part: str | None) -> None:
    """Exit 0 if work is getting done, and 1 with the reasons if not."""
    found = examine(station)
    problems = found.problems
    if part and found.reachable:
        here = any(
            p.startswith(part) and host == socket.gethostname() for p, host, _ in found.parts
        )
        problems = [] if here else [f"No `dprep {part}` on this host has been heard from"]
    click.echo(printable("; ".join(problems)) or "ok")
    for warning in found.warnings:
        click.echo(printable(f"Warning: {warning}"))
    sys.exit(1 if problems else 0)
