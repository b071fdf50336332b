"""`dprep boot`: giving or correcting the orbit number."""

from pathlib import Path

import click

from dprep import segments
from dprep.archive.orders import Dismissed, UndoBoot, boots, standing_boots
from dprep.codes import Code
from dprep.commands.options import ORBIT, PATH, Command
from dprep.errors import DprepError
from dprep.formats.fdd import tle
from dprep.orbit.numbering import Anchor
from dprep.planning.segment_state import State
from dprep.segments import FAR
from dprep.streams import Stream
from workers.commands.options import give, with_reason, with_station
from workers.folder import advice
from workers.monitoring.overview import held_up
from workers.monitoring.states import SegmentStates, states_of
from workers.station import Station


@click.command(cls=Command)
@with_station()
@with_reason
@click.argument("orbit", type=ORBIT, required=False, metavar="[N[@TIME]]")
@click.option("--initial-orbit", type=ORBIT, help="The same as the argument.")
@click.option("--tle", "tle_file", type=PATH, help="Take the number from a recent TLE.")
@click.option("--undo", "undone", metavar="ID", help="Take back the boot of that id.")
def boot(
    station: Station,
    *,
    undone: str | None,
    orbit: Anchor | int | None,
    initial_orbit: Anchor | int | None,
    tle_file: Path | None,
) -> None:
    """Give the number of the orbit in progress at TIME.

    With no TIME it is that at the start of the earliest segment that lacks a number.
    """
    if undone:
        if orbit is not None or initial_orbit is not None or tle_file:
            raise click.UsageError("Give --undo alone.")
        _undo(station, undone)
        return
    given = orbit if initial_orbit is None else initial_orbit
    if orbit is not None and orbit != given:
        click.echo("The argument is not used: --initial-orbit wins over it.")
    if given is not None and tle_file:
        click.echo("The TLE is not used: your own number wins over it.")

    states = states_of(station)
    reach = station.kept_settings.in_force(station.settings).station.reach
    anchor: Anchor | None
    if isinstance(given, Anchor):
        anchor = given
    elif given is not None:
        anchor = Anchor(given, segments.start(_place_for_a_plain_number(states)))
    elif tle_file:
        anchor = _from_tle(station, tle_file, _unnumbered(states), reach)
    else:
        raise click.UsageError("Give an orbit number or --tle.")
    if anchor is None:
        click.echo("No segment lacks a number, so the TLE is not used. To change it, give N@TIME.")
        return

    order = station.orders.order_for(anchor)
    give(station, order, f"Counting from orbit {anchor}.")
    if _is_far_from_the_data(states, order.segment, reach):
        click.echo("Warning: no segment lies within the look-back of that time, to be numbered.")
    if order.shift:
        stored = standing_boots(station.orders.every())[order.segment]
        click.echo(f"Warning: {advice.count_change_text(order)}.")
        click.echo(f"To undo the renumbering: {advice.undo_boot(station.root, stored)}")


def _undo(station: Station, id: str) -> None:
    standing = boots(station.orders.every())
    order = next((one for one in standing if one.id == id), None)
    if order is None:
        cause = "no boot that stands has that id; the console and `dprep status` give it"
        raise DprepError(Code.E_INVALID_ORBNUM, cause, id)
    if len(standing) == 1:
        cause = "it is the only orbit number here; correct it with `dprep boot N@TIME`"
        raise DprepError(Code.E_INVALID_ORBNUM, cause, id)
    give(station, UndoBoot(boot=order), f"Took back `{order}`.")


def _unnumbered(states: SegmentStates) -> list[int]:
    held = (
        one
        for state in (State.HALTED, State.WAITING)
        for one in held_up(states, state, Dismissed([]))
    )
    return sorted(one.segment for one in held if one.view.lacks_orbit_number)


def _place_for_a_plain_number(states: SegmentStates) -> int:
    if unnumbered := _unnumbered(states):
        return unnumbered[0]
    first = states.nearest(Stream.EPHEMERIS, -FAR, 1)
    if first is None:
        cause = "there is no segment yet for that number to belong to; give it as N@TIME"
        raise DprepError(Code.E_INVALID_ORBNUM, cause)
    return first


def _from_tle(station: Station, file: Path, unnumbered: list[int], reach: int) -> Anchor | None:
    """None if the station has its count, and no segment lacks a number."""
    sets = tle.read(file, station.settings.craft)
    if not unnumbered and station.orders.has_anchor():
        return None
    wanted = unnumbered or [segments.containing(sets[-1].epoch_tai93)]
    return tle.anchor_from(sets, wanted, reach)


def _is_far_from_the_data(states: SegmentStates, segment: int, reach: int) -> bool:
    """As after a slip in the date. An empty station has nothing to be far from."""
    if states.nearest(Stream.EPHEMERIS, -FAR, 1) is None:
        return False
    return not states.count_shown(Stream.EPHEMERIS, range(segment - reach, segment + reach + 1))
