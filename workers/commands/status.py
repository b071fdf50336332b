"""`dprep status`: the console's front page, for a terminal."""

import json
from collections.abc import Sequence

import click

from dprep import segments, timescale
from dprep.commands.options import TIME, Command, as_json
from dprep.errors import counted, printable
from dprep.planning.segment_state import State
from dprep.segments import PER_DAY, Span
from dprep.streams import Stream
from workers.commands import status_json
from workers.commands.options import with_station
from workers.monitoring import attention, days, overview
from workers.monitoring.concerns import Concern, Remedy, Severity
from workers.monitoring.overview import Overview
from workers.monitoring.states import states_of
from workers.station import Station
from workers.store.jobs import SUBSCRIPTIONS

_MOST_DAYS = 400
_MOST_ITEMS = 12
_LABELS = {Severity.PROBLEM: "Problem", Severity.ACTION: "Warning", Severity.NOTICE: "Note"}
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


@click.command(cls=Command)
@with_station(uses=["station.stuck_seconds"])
@click.option("--from", "start", type=TIME, help="Default: the latest seven days with data.")
@click.option("--to", "end", type=TIME, help="Default: a week after --from.")
@as_json
def status(station: Station, start: float | None, end: float | None, as_json: bool) -> None:
    """Show each stream's segments, what waits and until when, and what needs action."""
    wanted = _days_wanted(start, end)
    seen = overview.gather(station, states_of(station), wanted)
    if as_json:
        click.echo(json.dumps(status_json.of_status(station, seen), indent=2))
    else:
        print_status(station, seen)


def _days_wanted(start: float | None, end: float | None) -> range | None:
    week = days.SHOWN * timescale.DAY
    if start is not None:
        span = Span(start, start + week if end is None else end)
    elif end is not None:
        span = Span(end - week, end)
    else:
        return None
    if span.end < span.start:
        raise click.UsageError("--to must not be earlier than --from.")
    wanted = days.of_span(span)
    if len(wanted) > _MOST_DAYS:
        raise click.UsageError(f"Ask for no more than {_MOST_DAYS} days at once.")
    return wanted


def print_status(station: Station, seen: Overview) -> None:
    concerns = attention.concerns(station.root, seen, station.settings.station.reach)
    for one in (one for one in concerns if not one.heading):
        click.echo(printable(f"{_LABELS[one.severity]}: {one.cause}"))
        _print_remedies(one.remedies, "  ")
    if seen.health.reachable and not seen.health.problems:
        queued = sum(queue.depth for queue in seen.health.queues if queue.name != SUBSCRIPTIONS)
        click.echo(f"The station is running, with {counted(queued, 'job')} queued.")
    if not seen.days:
        click.echo(printable(f"No data yet. Drop files in {station.root.inbox}"))

    for stream in Stream:
        _print_grid(seen, stream)
    used = {view.state for view in seen.cells.values()}
    if used:
        legend = (f"{_SYMBOLS[state]} {state}" for state in State if state in used)
        click.echo("\n" + "   ".join(legend))

    for one in concerns:
        _print_items(one)


def _print_grid(seen: Overview, stream: Stream) -> None:
    counts = [f"{count} {state}" for state, count in seen.counts[stream].items() if count]
    if not counts:
        return
    click.echo(f"\n{stream.label}: {', '.join(counts)}")
    click.echo(" " * 12 + " ".join(f"{2 * slot:02d}" for slot in range(PER_DAY)))
    day_before = None
    for day in reversed(seen.days):
        if day_before is not None and day > day_before + 1:
            click.echo(f"{' ' * 12}{counted(day - day_before - 1, 'day')} with no data")
        cells = (seen.cells.get((stream, day * PER_DAY + slot)) for slot in range(PER_DAY))
        marks = "  ".join(_SYMBOLS[view.state] if view else " " for view in cells)
        click.echo(f"{timescale.date_of(day)}   {marks}".rstrip())
        day_before = day
    for (its_stream, segment), view in sorted(seen.cells.items()):
        if its_stream is stream and view.percent_usable is not None:
            when = segments.in_brief(segment)
            click.echo(f"{when} has passed, but only {view.percent_usable}% of it is usable")


def _print_items(concern: Concern) -> None:
    if not concern.items:
        return
    click.echo(f"\n{concern.heading}:")
    for item in concern.items[:_MOST_ITEMS]:
        click.echo(printable(f"  {item.title}: {item.detail}"))
        _print_remedies(item.remedies, "    ")
    if left_out := len(concern.items[_MOST_ITEMS:]) + concern.unlisted:
        click.echo(f"  and {left_out} more")
    _print_remedies(concern.remedies, "  ")


def _print_remedies(remedies: Sequence[Remedy], indent: str) -> None:
    for remedy in remedies:
        click.echo(printable(f"{indent}{remedy.purpose}: {remedy.command}"))
