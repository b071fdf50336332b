"""`dprep history`."""

import json
from pathlib import PurePath

import click

from dprep import segments, timescale
from dprep.codes import Code
from dprep.commands.options import TIME, Command, Parsed, as_json
from dprep.errors import DprepError, printable
from dprep.formats.toolkit.granule import parse_name
from workers.commands.options import with_station
from workers.monitoring.history import History, history_of
from workers.station import Station


def _segment(text: str) -> int:
    """Of a time, or of the name or path of a granule or its `.met` file."""
    if granule := parse_name(PurePath(text).name.removesuffix(".met")):
        return granule.segment
    return segments.containing(TIME(text))


@click.command(cls=Command)
@with_station()
@click.argument("segment", metavar="TIME", type=Parsed("time", _segment))
@as_json
def history(station: Station, segment: int, as_json: bool) -> None:
    """Tell the life of the segment at TIME: each version, why it was made, and every order.

    A granule's name or path will do for TIME.
    """
    found = history_of(station, segment)
    if not (found.versions or found.orders):
        cause = f"the station has made nothing for {segments.span(segment)}"
        raise DprepError(Code.E_PROCESS_RANGE_ERROR, cause)
    if as_json:
        click.echo(json.dumps({"start": segments.iso(segment), **found.facts()}, indent=2))
    else:
        _print(segment, found)


def _print(segment: int, found: History) -> None:
    click.echo(segments.span(segment))
    for entry in found.versions:
        made = timescale.wall_iso(entry.version.produced)
        click.echo(f"\n{made}  {entry.version.name} ({entry.standing})")
        for label, text in entry.lines():
            click.echo(printable(f"  {label + ':':<10}{text}"))
    click.echo("\nOrders:" if found.orders else "\nNo orders.")
    for order in found.orders:
        user = order.user or "a user who was not recorded"
        line = f"  {timescale.wall_iso(order.given)}  {order}, by {user}"
        if order.reason:
            line += f": {order.reason}"
        click.echo(printable(line))
