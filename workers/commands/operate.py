"""`dprep boot`, `release`, `reprocess` and `resend`. Each stores an order for the scheduler."""

from dataclasses import replace
from pathlib import Path

import click

from dprep import segments
from dprep.archive import orders
from dprep.archive.orders import Dismissed, Order
from dprep.archive.recovery import ledger_of
from dprep.commands.options import ORBIT, PATH, Command
from dprep.errors import BAD_SETTING, DprepError
from dprep.files import stored
from dprep.formats.fdd import tle
from dprep.formats.toolkit.granule import parse_name
from dprep.orbit.numbering import Anchor
from dprep.planning.planner import State
from dprep.segments import Span
from dprep.settings.load import load
from dprep.streams import Stream
from workers.commands.options import give, record, with_range, with_reason, with_station
from workers.folder import advice
from workers.folder.offers import Offers, OfferState
from workers.folder.spool import SetAside, Spool
from workers.monitoring.overview import MOST_LISTED
from workers.monitoring.states import states_of
from workers.station import Station
from workers.store.index import FAR


def _order(
    kind: orders.Kind, start: float | None, end: float | None, streams: tuple[str, ...]
) -> Order:
    if start is not None and end is not None and end <= start:
        raise click.UsageError("END must be later than START.")
    span = range(-FAR, FAR) if start is None else segments.touching(Span(start, end or start))
    return Order(kind, span[0], span[-1], 0, tuple(map(Stream, streams)) or tuple(Stream))


def _check_held(station: Station, order: Order, what: str) -> None:
    states = states_of(station)
    nearest = (states.nearest(stream, order.first - 1, 1) for stream in order.streams)
    if not any(at is not None and at <= order.last for at in nearest):
        span = segments.span(order.first, order.last)
        raise DprepError("DPREP_E_PROCESS_RANGE_ERROR", f"the station has no {what} for {span}")


@click.command(cls=Command)
@with_station()
@with_reason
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
    given = orbit if initial_orbit is None else initial_orbit
    states = states_of(station)
    if orbit is not None and initial_orbit is not None and orbit != initial_orbit:
        click.echo("The argument is not used: --initial-orbit wins over it.")
    if given is None and tle_file is None:
        raise click.UsageError("Give an orbit number or --tle.")
    unnumbered = sorted(
        at
        for state in (State.HALTED, State.WAITING)
        for (_, at), view in states.views(
            states.having(Stream.EPHEMERIS, state, MOST_LISTED)
        ).items()
        if view.lacks_orbit_number
    )
    if tle_file and given is not None:
        click.echo("The TLE is not used: your own number wins over it.")
    elif tle_file:
        sets = tle.read(tle_file, station.settings.craft)
        if not unnumbered and station.orders.has_anchor():
            click.echo(
                "No segment lacks a number, so the TLE is not used. To change it, give N@TIME."
            )
            return
        wanted = unnumbered or [segments.containing(sets[-1].epoch_tai93)]
        given = tle.anchor_from(
            sets, wanted, station.kept_settings.in_force(station.settings).station.reach
        )
    if isinstance(given, int):
        first = next(iter(unnumbered), states.nearest(Stream.EPHEMERIS, -FAR, 1))
        if first is None:
            cause = "there is no segment yet for that number to belong to; give it as N@TIME"
            raise DprepError("DPREP_E_INVALID_ORBNUM", cause)
        given = Anchor(given, segments.start(first))
    assert given is not None
    order = replace(orders.anchoring(given, 0), was=station.orders.count_at(given.tai93))
    give(station, order, f"Counting from orbit {given}.")
    if order.shift:
        click.echo(
            f"Warning: the count gave {order.was} there, so this is {order.shift:+d} from it."
        )
        click.echo(f"To undo the renumbering: {advice.undo_boot(station.root, order)}")


@click.command(cls=Command)
@with_station()
@with_reason
@with_range
def release(
    station: Station, start: float | None, end: float | None, streams: tuple[str, ...]
) -> None:
    """End waits now: all of them, that of the segment at START, or those up to END."""
    order = _order("release", start, end, streams)
    states = states_of(station)
    waiting = {
        at
        for stream in order.streams
        for state in (State.WAITING, State.PROVISIONAL)
        for at in states.having(stream, state, FAR)
        if order.covers(stream, at)
    }
    give(
        station,
        order,
        f"Released {len(waiting)} waiting segment{'s' * (len(waiting) != 1)}.",
    )


@click.command(cls=Command)
@with_station(remakes=True)
@with_reason
@with_range
def reprocess(
    station: Station, start: float | None, end: float | None, streams: tuple[str, ...]
) -> None:
    """Make new versions from the raw inputs, for the segment at START or those up to END."""
    if start is None:
        raise click.UsageError("Give START, and END for more than one segment.")
    order = _order("reprocess", start, end, streams)
    _check_held(station, order, "input")
    give(station, order, f"Reprocessing {segments.span(order.first, order.last)}.")


@click.command(cls=Command)
@with_station()
@with_reason
@with_range
@click.option("--granule", "names", multiple=True, metavar="NAME", help="Only this granule.")
def resend(
    station: Station,
    start: float | None,
    end: float | None,
    streams: tuple[str, ...],
    names: tuple[str, ...],
) -> None:
    """Offer granules to the archive again: those of the segment at START, or up to END.

    With no START, those whose hand-off has failed.
    """
    if not (
        station.settings.handoff.folder
        or station.kept_settings.in_force(station.settings).handoff.folder
    ):
        raise DprepError(BAD_SETTING, "there is no hand-off to the archive; set handoff.folder")
    order = _order("resend", start, end, streams)
    out = orders.withdrawn(station.orders.every())
    archive = station.root.archive
    failed = Offers(station.root).having(OfferState.FAILED)

    def at_hand(stream: Stream, at: int) -> list[str]:
        slot = ledger_of(archive, at, station.settings.craft).slot(stream)
        versions = filter(None, [slot.current])
        sound = (one for one in versions if station.receipts.are_in_use(one, out))
        return [name for one in sound for name in one.granules if archive.find(at, name)]

    def offer_again(granule: str) -> bool:
        name = parse_name(granule)
        stream = station.settings.craft.esdt.streams.get(name.esdt) if name else None
        if not (name and stream and granule in at_hand(stream, name.segment)):
            return False
        again = Order("resend", name.segment, name.segment, 0, (stream,), subjects=(granule,))
        give(station, again, f"Offering {granule} again.")
        return True

    if names and (start is not None or streams):
        raise click.UsageError("Give --granule alone, or else a range and --stream.")
    for granule in names:
        if not offer_again(granule.removesuffix(".PDR")):
            raise DprepError("DPREP_E_PROCESS_RANGE_ERROR", "it is not a current granule", granule)
    if names:
        return
    if start is not None:
        held = [at for at in archive.recorded() if order.first <= at <= order.last]
        count = sum(len(at_hand(stream, at)) for stream in order.streams for at in held)
        span = segments.span(order.first, order.last)
        if not count:
            raise DprepError(
                "DPREP_E_PROCESS_RANGE_ERROR", f"the station has no product for {span}"
            )
        give(station, order, f"Offering the granules of {span}, {count} in all.")
        return
    for one in failed:
        stream = station.settings.craft.esdt.streams[one.granule.partition(".")[0]]
        if stream in order.streams and not offer_again(one.granule):
            click.echo(f"{one.granule} is not offered: it has been withdrawn or superseded.")
    if not failed:
        click.echo("No hand-off has failed. Give START and END to offer other granules.")


@click.command(cls=Command)
@with_station()
@with_reason
@click.argument("ids", nargs=-1, metavar="[ID]...")
@click.option("--to", multiple=True, metavar="ADDRESS", help="Instead of those who were refused.")
def remail(station: Station, ids: tuple[str, ...], to: tuple[str, ...]) -> None:
    """Send again the mail and pushes that were set aside: all that are shown, or those named."""
    spool = Spool(station.root)
    dismissed = Dismissed(station.orders.every())
    found = {one.id: one for one in stored.load_all(SetAside, spool.refused)}
    for unknown in set(ids) - found.keys():
        raise DprepError("DPREP_E_FILE_ACCESS", "nothing of that id has been set aside", unknown)
    to = load(None, [f"mail.to={','.join(to)}"]).mail.to if to else ()
    chosen = ids or [id for id, one in found.items() if not dismissed.covers(id, one.when)]
    for one in map(found.__getitem__, chosen):
        if not spool.send_again(one, to):
            raise DprepError("DPREP_E_FILE_ACCESS", f"{one.what} is no longer kept", one.id)
        record(station, Order("remail", 0, 0, 0, subjects=(one.id,), why=one.what))
        click.echo(f"Queued again: {one.what}")
    if not chosen:
        click.echo("Nothing has been set aside.")
