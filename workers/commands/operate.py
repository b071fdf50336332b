"""`dprep release` and `reprocess`. Each stores an order for the scheduler."""

from dataclasses import replace

import click

from dprep import segments
from dprep.archive.orders import Release, Reprocess
from dprep.codes import Code
from dprep.commands.options import Command
from dprep.errors import DprepError, counted
from dprep.planning.segment_state import State
from workers.commands.options import give, order_of_range, with_range, with_reason, with_station
from workers.monitoring.states import states_of
from workers.station import Station


@click.command(cls=Command)
@with_station()
@with_reason
@with_range
def release(
    station: Station, start: float | None, end: float | None, streams: tuple[str, ...]
) -> None:
    """End waits now: all of them, that of the segment at START, or those up to END."""
    order = order_of_range(Release, start, end, streams)
    states = states_of(station)
    waiting: set[int] = set()
    for stream in order.streams:
        for state in (State.WAITING, State.PROVISIONAL):
            waiting.update(states.latest_having(stream, state, segments.FAR, order.segments))
    give(station, order, f"Released {counted(len(waiting), 'waiting segment')}.")


@click.command(cls=Command)
@with_station(remakes=True)
@with_reason
@with_range
@click.option("--force", is_flag=True, help="Make a new version even where nothing differs.")
def reprocess(
    station: Station, start: float | None, end: float | None, streams: tuple[str, ...], force: bool
) -> None:
    """Make the segment at START, or those up to END, again from the raw inputs.

    A new version is published only where something differs.
    """
    if start is None:
        raise click.UsageError("Give START, and END for more than one segment.")
    order = replace(order_of_range(Reprocess, start, end, streams), is_forced=force)
    span = segments.span(order.first, order.last)
    if not _has_input(station, order):
        raise DprepError(Code.E_PROCESS_RANGE_ERROR, f"the station has no input for {span}")
    give(station, order, f"Reprocessing {span}.")


def _has_input(station: Station, order: Reprocess) -> bool:
    """The archive is asked first, since the index shows little just after a restart."""
    for stream in order.streams:
        esdt = station.settings.craft.esdt.product(stream).native
        if next(station.root.archive.segments_held(esdt, order.segments), None) is not None:
            return True
    states = states_of(station)
    return any(states.count_shown(stream, order.segments) for stream in order.streams)
