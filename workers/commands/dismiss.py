"""`dprep dismiss`: clearing from the banner what the operator has seen."""

import os
import re

import click

from dprep import segments
from dprep.archive.orders import Dismiss, Dismissed
from dprep.codes import Code
from dprep.commands.options import Command
from dprep.errors import DprepError
from dprep.planning.segment_state import State
from workers.commands.options import record, with_reason, with_station
from workers.folder import rejections
from workers.folder.arrivals import plain_name
from workers.monitoring import overview
from workers.monitoring.overview import Overview
from workers.monitoring.states import SegmentStates, states_of
from workers.station import Station

OtherNames = dict[str, set[str]]  # by the id that the order stores


@click.command(cls=Command)
@with_station()
@with_reason
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option("--rejected", is_flag=True, help="Every rejected file, and nothing else unnamed.")
@click.option("--misnumbered", is_flag=True, help="Every granule offered with wrong orbit numbers.")
def dismiss(station: Station, names: tuple[str, ...], rejected: bool, misnumbered: bool) -> None:
    """Clear rejections and failures from the banner: all of them, or those named.

    A NAME is an id that the console gives; or that of a rejected file or a FAILPGE file, the start
    of a failed segment, or the PDR of a hand-off. A change of the orbit count is accepted only by
    its id. No file is deleted.
    """
    dismissed = Dismissed(station.orders.every())
    states = states_of(station)
    seen = overview.gather(station, states)  # which finds any product lost in the latest days
    rejected_files = _rejected_files(station, dismissed)
    failures = _failures(states, seen, dismissed)
    wrong: OtherNames = {offer.granule: set() for offer in seen.misnumbered_offers}
    changes: OtherNames = {order.id: set() for order in seen.count_changes}

    chosen: set[str] = set()
    if rejected:
        chosen.update(rejected_files)
    if misnumbered:
        chosen.update(wrong)
    if not (names or rejected or misnumbered):
        chosen.update(rejected_files, failures)
    for name in names:
        chosen |= _ids_of(name, rejected_files | failures | wrong | changes)
    if not chosen:
        click.echo(
            "There is nothing to dismiss" + (" without a name." if changes or wrong else ".")
        )
        return
    order = Dismiss(ids=tuple(sorted(chosen)))
    record(station, order)
    click.echo(f"Dismissed {order.what}.")


def _rejected_files(station: Station, dismissed: Dismissed) -> OtherNames:
    dated_ids = rejections.undismissed(station.root, dismissed)
    found: OtherNames = {id: set() for id in dated_ids}
    for rejection in rejections.read(station.root, dated_ids.items()):
        found[rejection.id].add(rejection.name)
    return found


def _failures(states: SegmentStates, seen: Overview, dismissed: Dismissed) -> OtherNames:
    """Of runs, mail and hand-offs."""
    found: OtherNames = {}
    for held in overview.held_up(states, State.FAILED, dismissed, most=segments.FAR):
        for view in held.views.values():
            found[view.failure] = {segments.iso(held.segment), segments.stamp(held.segment)}
    ids = [one.id for one in seen.set_aside]
    offers = seen.failed_offers + seen.offers_not_understood + seen.recalled_offers
    ids += [offer.pdr_name for offer in offers]
    return found | {id: set() for id in ids}


def _ids_of(name: str, shown: OtherNames) -> set[str]:
    plain = plain_name(os.path.basename(name))
    as_id = re.sub(r"^FAILPGE\.\w+\.|\.tar$", "", plain)
    found = {id for id, other_names in shown.items() if id == as_id or plain in other_names}
    if not found:
        cause = "no rejection or failure that is still shown has that name"
        raise DprepError(Code.E_FILE_ACCESS, cause, name)
    return found
