"""`dprep boot`, `release` and `reprocess`. Each stores an order for the scheduler."""

import time
from pathlib import Path

import click

from dprep import segments
from dprep.archive import orders
from dprep.archive.orders import Order
from dprep.commands.options import ORBIT, PATH, TIME, Command, F
from dprep.errors import DprepError
from dprep.formats import tle
from dprep.orbit.numbering import Anchor
from dprep.planning.planner import State
from dprep.segments import Span
from dprep.terra import Stream
from workers.board import FAR, Board, open_board
from workers.commands.options import with_station
from workers.overview import MOST_LISTED
from workers.station import Station


def _with_range(command: F) -> F:
    for option in (
        click.option(
            "--stream",
            "streams",
            type=click.Choice([str(one) for one in Stream]),
            multiple=True,
            help="Only this stream; may be repeated.",
        ),
        click.argument("end", type=TIME, required=False),
        click.argument("start", type=TIME, required=False),
    ):
        command = option(command)
    return command


def _order(
    kind: orders.Kind, start: float | None, end: float | None, streams: tuple[str, ...]
) -> Order:
    if start is not None and end is not None and end <= start:
        raise click.UsageError("END must be later than START.")
    span = range(-FAR, FAR) if start is None else segments.touching(Span(start, end or start))
    return Order(kind, span[0], span[-1], time.time(), tuple(map(Stream, streams)) or tuple(Stream))


def _give(station: Station, board: Board, order: Order, what: str) -> None:
    station.root.give(order)
    click.echo(what if board.live else f"{what} It takes effect when the station next runs.")


@click.command(cls=Command)
@with_station()
@click.argument("orbit", type=ORBIT, required=False, metavar="[N[@TIME]]")
@click.option("--initial-orbit", type=ORBIT, help="The same as the argument.")
@click.option("--tle", "tle_file", type=PATH, help="Take the number from a recent TLE.")
def boot(
    station: Station,
    orbit: Anchor | int | None,
    initial_orbit: Anchor | int | None,
    tle_file: Path | None,
) -> None:
    """Give the number of the orbit in progress at TIME.

    With no TIME it is that at the start of the earliest segment that lacks a number.
    """
    given, board = orbit if initial_orbit is None else initial_orbit, open_board(station)
    if given is None and tle_file is None:
        raise click.UsageError("Give an orbit number or --tle.")
    unnumbered = sorted(
        at
        for state in (State.HALTED, State.WAITING)
        for (_, at), view in board.views(board.having(Stream.EPHEMERIS, state, MOST_LISTED)).items()
        if view.lacks_orbit_number
    )
    if tle_file and given is not None:
        click.echo("The TLE is not used: your own number wins over it.")
    elif tle_file:
        sets = tle.read(tle_file)
        if not unnumbered and any(order.anchor for order in station.root.orders()):
            click.echo(
                "No segment lacks a number, so the TLE is not used. To change it, give N@TIME."
            )
            return
        wanted = unnumbered or [segments.containing(sets[-1].epoch_tai93)]
        given = tle.anchor_from(sets, wanted, station.recorded_settings().station.reach)
    if isinstance(given, int):
        first = next(iter(unnumbered), board.nearest(Stream.EPHEMERIS, -FAR, 1))
        if first is None:
            cause = "there is no segment yet for that number to belong to; give it as N@TIME"
            raise DprepError("DPREP_E_INVALID_ORBNUM", cause)
        given = Anchor(given, segments.start(first))
    assert given is not None
    _give(station, board, orders.anchoring(given, time.time()), f"Counting from orbit {given}.")


@click.command(cls=Command)
@with_station()
@_with_range
def release(
    station: Station, start: float | None, end: float | None, streams: tuple[str, ...]
) -> None:
    """End waits now: all of them, that of the segment at START, or those up to END."""
    order, board = _order("release", start, end, streams), open_board(station)
    waiting = {
        at
        for stream in order.streams
        for at in board.having(stream, State.WAITING, FAR)
        if order.covers(stream, at)
    }
    _give(
        station,
        board,
        order,
        f"Released {len(waiting)} waiting segment{'s' * (len(waiting) != 1)}.",
    )


@click.command(cls=Command)
@with_station()
@_with_range
def reprocess(
    station: Station, start: float | None, end: float | None, streams: tuple[str, ...]
) -> None:
    """Make new versions from the raw inputs, for the segment at START or those up to END."""
    if start is None:
        raise click.UsageError("Give START, and END for more than one segment.")
    order, board = _order("reprocess", start, end, streams), open_board(station)
    span = segments.span(order.first, order.last)
    nearest = (board.nearest(stream, order.first - 1, 1) for stream in order.streams)
    if not any(at is not None and at <= order.last for at in nearest):
        raise DprepError("DPREP_E_PROCESS_RANGE_ERROR", f"the station has no input for {span}")
    _give(station, board, order, f"Reprocessing {span}.")
