"""`dprep status`, `requests`, `verify` and `health`."""

import json
import socket
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from dprep import segments, timescale
from dprep.archive import verify as checks
from dprep.commands.options import FOLDER, TIME, Command, as_json, print_table
from dprep.errors import printable
from dprep.planning.planner import State
from dprep.production import batch
from dprep.segments import PER_DAY, Span
from dprep.settings.station import Settings
from dprep.stored import sha256
from dprep.terra import Stream
from workers import advice, overview, receipts
from workers.board import open_board
from workers.commands.options import with_station
from workers.health import examine
from workers.overview import Item, Overview
from workers.requests import Request, Requests
from workers.station import Station
from workers.views import SYMBOLS, View

_MOST_DAYS = 400
_MOST_LINES = 12


def _clock(unix: float | None) -> str | None:
    return None if unix is None else timescale.wall_iso(unix)


@click.command(cls=Command)
@with_station()
@click.option("--from", "start", type=TIME, help="Default: the latest seven days with data.")
@click.option("--to", "end", type=TIME, help="Default: a week after --from.")
@as_json
def status(station: Station, start: float | None, end: float | None, as_json: bool) -> None:
    """Show each stream's segments, what waits and until when, and what needs action."""
    days, week = None, overview.DAYS_SHOWN * timescale.DAY
    if start is not None or end is not None:
        start = (end or 0) - week if start is None else start
        days = overview.days_of(Span(start, start + week if end is None else end))
        if len(days) > _MOST_DAYS:
            raise click.UsageError(f"Ask for no more than {_MOST_DAYS} days at once.")
    seen = overview.gather(station, open_board(station), days)
    if as_json:
        click.echo(json.dumps(_status_facts(seen), indent=2))
    else:
        print_status(station, seen)


def print_status(station: Station, seen: Overview) -> None:
    for problem in seen.health.problems:
        click.echo(printable(f"Problem: {problem}"))
    if not seen.health.problems:
        queued = sum(queue.depth for queue in seen.health.queues[:-1])
        click.echo(f"The station is running, with {queued} jobs queued.")
    if not seen.days:
        click.echo(printable(f"No data yet. Drop files in {station.root.inbox}"))
    for stream in Stream:
        counts = ", ".join(f"{n} {state}" for state, n in seen.counts[stream].items() if n)
        if counts:
            click.echo(f"\n{stream.label}: {counts}")
            click.echo(" " * 12 + " ".join(f"{2 * slot:02d}" for slot in range(PER_DAY)))
        for day in reversed(seen.days) if counts else ():
            cells = (seen.cells.get((stream, day * PER_DAY + slot)) for slot in range(PER_DAY))
            marks = "  ".join(SYMBOLS[view.state] if view else " " for view in cells)
            click.echo(f"{timescale.date_of(day)}   {marks}".rstrip())
    if used := {view.state for view in seen.cells.values()}:
        click.echo(
            "\n" + "   ".join(f"{SYMBOLS[state]} {state}" for state in State if state in used)
        )
    for title, items in (
        ("Waiting", seen.waiting),
        ("Halted", seen.halted),
        ("Failed", seen.failed),
    ):
        _section(title, [_item_lines(item) for item in items])
    _section(
        "Open requests",
        [
            f"{one.stream} {one.span}: {one.reason}\n    {advice.deliver(station.root, one.stream)}"
            for one in seen.requests
        ],
    )
    lines = [printable(f"{one.path}/{one.name}: {one.reason}") for one in seen.rejected]
    _section("Rejected files", lines, seen.rejected_count)


def _item_lines(item: Item) -> str:
    until = f", until {_clock(item.view.until)}" if item.view.until else ""
    line = f"{segments.iso(item.segment)} {', '.join(item.streams)}: {item.view.detail}{until}"
    return printable(line) + (f"\n    {item.command}" if item.command else "")


def _section(title: str, entries: list[str], total: int = 0) -> None:
    if entries:
        click.echo(f"\n{title}:" + "".join(f"\n  {entry}" for entry in entries[:_MOST_LINES]))
    if (more := max(total, len(entries)) - _MOST_LINES) > 0:
        click.echo(f"  and {more} more")


def _view_facts(segment: int, view: View) -> dict[str, Any]:
    facts: dict[str, Any] = {"start": segments.iso(segment), "state": view.state}
    facts |= {"detail": view.detail, "product": view.product or None}
    if view.state is State.WAITING:
        facts |= {"waits_for": view.waits_for, "until": _clock(view.until)}
    return facts


def _request_facts(request: Request) -> dict[str, Any]:
    return {
        "id": request.id,
        "state": "open" if request.closed is None else "closed",
        "kind": request.kind,
        "stream": request.stream,
        "start": segments.iso(request.first),
        "end": segments.iso(request.last + 1),
        "reason": request.reason,
        "granule": request.granule or None,
        "opened": _clock(request.opened),
        "closed": _clock(request.closed),
        "outcome": request.outcome or None,
    }


def _status_facts(seen: Overview) -> dict[str, Any]:
    def held(items: list[Item]) -> list[dict[str, Any]]:
        return [
            _view_facts(one.segment, one.view) | {"streams": one.streams, "command": one.command}
            for one in items
        ]

    cells = sorted(seen.cells.items())
    return {
        "running": seen.health.reachable,
        "problems": seen.health.problems,
        "streams": {
            stream: {
                "counts": {state: n for state, n in seen.counts[stream].items() if n},
                "segments": [_view_facts(at, view) for (s, at), view in cells if s is stream],
            }
            for stream in Stream
        },
        "waiting": held(seen.waiting),
        "halted": held(seen.halted),
        "failed": held(seen.failed),
        "requests": [_request_facts(one) for one in seen.requests],
        "rejected": [asdict(one) | {"when": _clock(one.when)} for one in seen.rejected],
        "rejected_count": seen.rejected_count,
        "queues": [asdict(queue) for queue in seen.health.queues],
        "unplanned": seen.health.unplanned,
        "unsent": seen.health.unsent,
        "parts": [
            dict(zip(("part", "host", "pid"), one, strict=True)) for one in seen.health.parts
        ],
    }


@click.command(cls=Command)
@with_station()
@click.option("--open", "only_open", is_flag=True, help="Leave out closed requests.")
@as_json
def requests(station: Station, only_open: bool, as_json: bool) -> None:
    """List requests for replacement data and orbit numbers, open and closed."""
    store = Requests(station.root)
    found = store.open_ones() + ([] if only_open else store.closed_ones())
    if as_json:
        click.echo(json.dumps([_request_facts(one) for one in found], indent=2))
    elif found:
        print_table(
            ["State", "Stream", "Span", "Reason"],
            (
                ("closed", one.stream, one.span, f"{one.reason}; then {one.outcome}")
                if one.closed
                else ("open", one.stream, one.span, one.reason)
                for one in found
            ),
        )
    else:
        click.echo("No requests.")


@click.command(cls=Command)
@click.argument("root", type=FOLDER)
def verify(root: Path) -> None:
    """Check a station's ROOT, or the output of `process`. Exits 1 on any fault.

    It checks checksums, .met files, and the continuity of time and orbit numbers.
    """
    archive, settings, faults, inputs = batch.out_archive(root), Settings(), 0, 0
    if not archive.ledgers.is_dir():
        station = Station.open(root)
        archive, settings = station.root.archive, station.recorded_settings()
        for delivery in receipts.every(station.root):
            path, inputs = root / delivery.origin.path, inputs + 1
            if not path.is_file() or sha256(path.read_bytes()) != delivery.origin.sha256:
                faults += 1
                click.echo(
                    printable(f"{path}: the raw input is missing or its checksum has changed")
                )
    tally = checks.Tally()
    for fault in checks.faults(archive, tally, settings.station.reach):
        faults += 1
        click.echo(printable(fault))
    found = f"{faults or 'no'} fault{'s' * (faults != 1)}"
    click.echo(f"Checked {tally.products} products and {inputs} raw inputs: {found}.")
    sys.exit(1 if faults else 0)


@click.command(cls=Command)
@with_station()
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
    sys.exit(1 if problems else 0)
