"""`dprep status`, `requests`, `verify` and `health`."""

import json
import socket
import sys
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import click

from dprep import segments, timescale
from dprep.archive import verify as checks
from dprep.archive.ledger import Ledger
from dprep.commands.options import FOLDER, TIME, Command, as_json, print_table
from dprep.errors import printable
from dprep.files import stored
from dprep.files.stored import Damaged
from dprep.planning.planner import State
from dprep.production import batch
from dprep.segments import PER_DAY, Span
from dprep.settings.station import Settings
from dprep.streams import Stream
from workers.commands.options import with_station
from workers.folder import advice, state_files
from workers.folder.receipts import is_intact
from workers.folder.requests import Request, Requests
from workers.monitoring import overview
from workers.monitoring.health import examine
from workers.monitoring.overview import Item, Overview
from workers.monitoring.states import states_of
from workers.station import Station
from workers.store.queues import SUBSCRIPTIONS
from workers.store.views import View

_MOST_DAYS = 400
_MOST_LINES = 12
_SYMBOLS = {
    State.PASSED: ".",
    State.REPAIRED: "r",
    State.REPLACED: "R",
    State.FLAGGED: "f",
    State.NEEDS_REPLACEMENT: "!",
    State.PROVISIONAL: "p",
    State.QUEUED: "q",
    State.WAITING: "w",
    State.HALTED: "H",
    State.FAILED: "X",
    State.MISSING: "-",
}


def _clock(unix: float | None) -> str | None:
    return None if unix is None else timescale.wall_iso(unix)


@click.command(cls=Command)
@with_station()
@click.option("--from", "start", type=TIME, help="Default: the latest seven days with data.")
@click.option("--to", "end", type=TIME, help="Default: a week after --from.")
@as_json
def status(station: Station, start: float | None, end: float | None, as_json: bool) -> None:
    """Show each stream's segments, what waits and until when, and what needs action."""
    days = None
    week = overview.DAYS_SHOWN * timescale.DAY
    if start is not None or end is not None:
        start = (end or 0) - week if start is None else start
        days = overview.days_of(Span(start, start + week if end is None else end))
        if len(days) > _MOST_DAYS:
            raise click.UsageError(f"Ask for no more than {_MOST_DAYS} days at once.")
    seen = overview.gather(station, states_of(station), days)
    if as_json:
        click.echo(json.dumps(_status_facts(station, seen), indent=2))
    else:
        print_status(station, seen)


def print_status(station: Station, seen: Overview) -> None:
    for problem in seen.health.problems:
        click.echo(printable(f"Problem: {problem}"))
    for warning in seen.health.warnings:
        click.echo(printable(f"Warning: {warning}"))
    if not seen.health.problems:
        queued = sum(queue.depth for queue in seen.health.queues if queue.name != SUBSCRIPTIONS)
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
            marks = "  ".join(_SYMBOLS[view.state] if view else " " for view in cells)
            click.echo(f"{timescale.date_of(day)}   {marks}".rstrip())
    if used := {view.state for view in seen.cells.values()}:
        click.echo(
            "\n" + "   ".join(f"{_SYMBOLS[state]} {state}" for state in State if state in used)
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
            f"{one.stream} {one.span}: {one.reason}"
            f"\n    When FDD's file has come: {advice.deliver(station.root, one.stream)}"
            f"\n    Or, if FDD has no data:   {advice.cancel(station.root, one.id)}"
            for one in seen.requests
        ],
    )
    lines = [printable(f"{one.path}/{one.name}: {one.reason}") for one in seen.rejected]
    _section("Rejected files", lines, seen.rejected_count)
    _section(
        "Orbit count changed",
        [
            f"{overview.order_text(one)} moved it by {one.shift:+d}"
            f"\n    To undo it:       {advice.undo_boot(station.root, one)}"
            f"\n    Or, if it is right: {advice.dismiss(station.root, one.id)}"
            for one in seen.slips
        ],
    )
    _section("Set aside", [f"{one.id}: {one.what}: {one.reason}" for one in seen.set_aside])
    _section(
        "Failed hand-offs",
        [
            f"{one.pdr_name}: {one.reason}\n    {advice.resend(station.root, one.granule)}"
            for one in seen.failed_offers
        ],
    )
    _section(
        "Withdrawn",
        [
            f"{one.why}\n    {advice.restore(station.root, one.subjects[0])}"
            for one in seen.withdrawn
        ],
    )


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
    facts["provisional"] = view.state is State.PROVISIONAL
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


def _status_facts(station: Station, seen: Overview) -> dict[str, Any]:
    def cell(stream: Stream, segment: int, view: View) -> dict[str, Any]:
        path = station.root.archive.ledger_path(segment)
        ledger = stored.load_if_valid(Ledger, path) if view.product else None
        product = ledger.slot(stream).current if ledger else None
        usable = product.summary.percent_usable if product else None
        return _view_facts(segment, view) | {"percent_usable": usable}

    def held(items: list[Item]) -> list[dict[str, Any]]:
        return [
            _view_facts(one.segment, one.view) | {"streams": one.streams, "command": one.command}
            for one in items
        ]

    cells = sorted(seen.cells.items())
    return {
        "running": seen.health.reachable,
        "problems": seen.health.problems,
        "warnings": seen.health.warnings,
        "streams": {
            stream: {
                "counts": {state: n for state, n in seen.counts[stream].items() if n},
                "segments": [cell(s, at, view) for (s, at), view in cells if s is stream],
            }
            for stream in Stream
        },
        "waiting": held(seen.waiting),
        "halted": held(seen.halted),
        "failed": held(seen.failed),
        "requests": [_request_facts(one) for one in seen.requests],
        "rejected": [asdict(one) | {"when": _clock(one.when)} for one in seen.rejected],
        "rejected_count": seen.rejected_count,
        "set_aside": [asdict(one) | {"when": _clock(one.when)} for one in seen.set_aside],
        "failed_handoffs": [
            {"pdr": one.pdr_name, "reason": one.reason} for one in seen.failed_offers
        ],
        "withdrawn": [{"name": one.why, "sha256": one.subjects[0]} for one in seen.withdrawn],
        "count_changes": [{"id": one.id, "was": one.was, "shift": one.shift} for one in seen.slips],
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
    found = Requests(station.root).as_ordered(station.orders.every(), closed=not only_open)
    if as_json:
        click.echo(json.dumps([_request_facts(one) for one in found], indent=2))
    elif found:
        print_table(
            ["State", "Stream", "Span", "Id", "Reason"],
            (
                ("closed", one.stream, one.span, one.id, f"{one.reason}; then {one.outcome}")
                if one.closed
                else ("open", one.stream, one.span, one.id, one.reason)
                for one in found
            ),
        )
    else:
        click.echo("No requests.")


def _state_faults(station: Station) -> Iterator[str]:
    for damaged in state_files.audit(station.root):
        yield state_files.described(station.root, damaged)
    for digest in station.receipts.digests():
        try:
            if (found := station.receipts.read(digest)) and not is_intact(
                path := station.root.path / found.origin.path, digest
            ):
                yield f"{path}: the raw input is missing or its checksum has changed; send it again"
        except Damaged as error:
            yield state_files.described(station.root, error)


@click.command(cls=Command)
@click.argument("root", type=FOLDER)
def verify(root: Path) -> None:
    """Check a station's ROOT, or the output of `process`. Exits 1 on any fault.

    It checks checksums, state files, .met files, and the continuity of time and orbit numbers.
    """
    archive = batch.out_archive(root)
    settings = Settings()
    tally = checks.Tally()
    inputs = 0
    of_station: Iterable[str] = ()
    if not archive.ledgers.is_dir():
        station = Station.join(root)
        archive = station.root.archive
        settings = station.kept_settings.in_force(station.settings)
        of_station = _state_faults(station)
        inputs = sum(1 for _ in station.receipts.digests())
    faults = 0
    for fault in chain(of_station, checks.faults(archive, tally, settings.station.reach)):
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
    for warning in found.warnings:
        click.echo(printable(f"Warning: {warning}"))
    sys.exit(1 if problems else 0)
