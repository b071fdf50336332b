"""`dprep dismiss`: clearing from the banner what the operator has seen."""

import os
import re

import click

from dprep import segments
from dprep.archive.orders import Dismissed, Order
from dprep.commands.options import Command
from dprep.errors import DprepError
from dprep.planning.segment_state import State
from workers.commands.options import record, with_reason, with_station
from workers.folder import rejections
from workers.ingest.listed import plain_name
from workers.monitoring import overview
from workers.monitoring.states import states_of
from workers.station import Station

OtherNames = dict[str, set[str]]  # by the id that the order stores


@click.command(cls=Command)
@with_station()
@with_reason
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option("--rejected", is_flag=True, help="Every rejected file, and nothing else unnamed.")
def dismiss(station: Station, names: tuple[str, ...], rejected: bool) -> None:
    """Clear rejections and failures from the banner: all of them, or those named.

    A NAME is an id that the console gives; or that of a rejected file or a FAILPGE file, the start
    of a failed segment, or the PDR of a hand-off. No file is deleted.
    """
    dismissed = Dismissed(station.orders.every())
    rejected_files = _rejected_files(station, dismissed)
    shown = rejected_files | _failures(station, dismissed)

    chosen: set[str] = set()
    if rejected:
        chosen.update(rejected_files)
    elif not names:
        chosen.update(shown)
    for name in names:
        chosen |= _ids_of(name, shown)
    if not chosen:
        click.echo("There is nothing to dismiss.")
        return
    what = "1 rejection or failure" if len(chosen) == 1 else f"{len(chosen)} rejections or failures"
    record(station, Order("dismiss", 0, 0, subjects=tuple(sorted(chosen)), why=what))
    click.echo(f"Dismissed {what}.")


def _rejected_files(station: Station, dismissed: Dismissed) -> OtherNames:
    dated_ids = rejections.undismissed(station.root, dismissed)
    found: OtherNames = {id: set() for id in dated_ids}
    for rejection in rejections.read(station.root, dated_ids.items()):
        found[rejection.id].add(rejection.name)
    return found


def _failures(station: Station, dismissed: Dismissed) -> OtherNames:
    """And all else that can be dismissed."""
    states = states_of(station)
    seen = overview.gather(station, states)  # which finds any product lost in the latest days
    found: OtherNames = {}
    for held in overview.held_up(states, State.FAILED, dismissed, most=segments.FAR):
        for view in held.views.values():
            found[view.failure] = {segments.iso(held.segment), segments.stamp(held.segment)}
    ids = [one.id for one in seen.set_aside] + [one.id for one in seen.count_changes]
    offers = seen.failed_offers + seen.offers_not_understood + seen.recalled_offers
    ids += [offer.pdr_name for offer in offers]
    return found | {id: set() for id in ids}


def _ids_of(name: str, shown: OtherNames) -> set[str]:
    plain = plain_name(os.path.basename(name))
    as_id = re.sub(r"^FAILPGE\.\w+\.|\.tar$", "", plain)
    found = {id for id, other_names in shown.items() if id == as_id or plain in other_names}
    if not found:
        cause = "no rejection or failure that is still shown has that name"
        raise DprepError("DPREP_E_FILE_ACCESS", cause, name)
    return found
