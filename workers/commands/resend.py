"""`dprep resend` and `remail`: sending again what the archive or a server did not take."""

import click

from dprep import segments
from dprep.archive import orders
from dprep.archive.orders import Dismissed, Remail, Resend
from dprep.archive.recovery import ledger_of
from dprep.codes import Code
from dprep.commands.options import Command, warn
from dprep.errors import DprepError
from dprep.files import stored
from dprep.formats.toolkit.granule import parse_name
from dprep.settings.load import load
from dprep.streams import Stream
from workers.commands.options import (
    give,
    order_of_range,
    record,
    with_range,
    with_reason,
    with_station,
)
from workers.folder.offers import Offers, OfferState
from workers.folder.spool import SetAside, Spool
from workers.station import Station


@click.command(cls=Command)
@with_station(uses=["handoff"])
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
    in_force = station.kept_settings.in_force(station.settings)
    if not (station.settings.handoff.is_on or in_force.handoff.is_on):
        cause = "there is no hand-off to the archive; set handoff.folder or handoff.bucket_url"
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause)
    order = order_of_range(Resend, start, end, streams)
    if names and (start is not None or streams):
        raise click.UsageError("Give --granule alone, or else a range and --stream.")
    resender = _Resender(station)
    if names:
        resender.offer_named(names)
    elif start is None:
        resender.offer_failed(order.streams)
    else:
        resender.offer_range(order)


class _Resender:
    """Only a current granule is offered: an older one would undo the newer in the archive."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._archive = station.root.archive
        self._withdrawn = orders.withdrawn(station.orders.every())

    def offer_named(self, names: tuple[str, ...]) -> None:
        wanted = {name: self._order_for(name.removesuffix(".PDR")) for name in names}
        for name, order in wanted.items():
            if order is None:
                raise DprepError(Code.E_PROCESS_RANGE_ERROR, "it is not a current granule", name)
        for order in filter(None, wanted.values()):
            self._give(order)

    def offer_failed(self, streams: tuple[Stream, ...]) -> None:
        stream_of = self._station.settings.craft.esdt.streams
        failed = [
            offer.granule
            for offer in Offers(self._station.root).having(OfferState.FAILED)
            if stream_of[offer.granule.partition(".")[0]] in streams
        ]
        for granule in failed:
            if order := self._order_for(granule):
                self._give(order)
            else:
                click.echo(f"{granule} is not offered: it has been withdrawn or superseded.")
        if not failed:
            click.echo("No hand-off has failed. Give START and END to offer other granules.")

    def offer_range(self, order: Resend) -> None:
        held = [segment for segment in self._archive.recorded() if segment in order.segments]
        count = sum(len(self._current(stream, at)) for stream in order.streams for at in held)
        span = segments.span(order.first, order.last)
        if not count:
            cause = f"the station has no product for {span}"
            raise DprepError(Code.E_PROCESS_RANGE_ERROR, cause)
        give(self._station, order, f"Offering the granules of {span}, {count} in all.")

    def _give(self, order: Resend) -> None:
        give(self._station, order, f"Offering {order.granule} again.")

    def _order_for(self, granule: str) -> Resend | None:
        """None unless it is current."""
        name = parse_name(granule)
        stream = self._station.settings.craft.esdt.streams.get(name.esdt) if name else None
        if not (name and stream and granule in self._current(stream, name.segment)):
            return None
        return Resend(first=name.segment, last=name.segment, streams=(stream,), granule=granule)

    def _current(self, stream: Stream, segment: int) -> list[str]:
        """Its granules that are in the archive, if their deliveries are still in use."""
        ledger = ledger_of(self._archive, segment, self._station.settings.craft)
        product = ledger.slot(stream).current
        if product is None or not self._station.receipts.are_in_use(product, self._withdrawn):
            return []
        return [name for name in product.granules if self._archive.find(segment, name)]


@click.command(cls=Command)
@with_station()
@with_reason
@click.argument("ids", nargs=-1, metavar="[ID]...")
@click.option("--to", multiple=True, metavar="ADDRESS", help="Instead of those who were refused.")
def remail(station: Station, ids: tuple[str, ...], to: tuple[str, ...]) -> None:
    """Send again the mail and pushes that were set aside: all that are shown, or those named."""
    spool = Spool(station.root)
    found = {one.id: one for one in stored.load_all(SetAside, spool.refused)}
    for id in ids:
        if id not in found:
            raise DprepError(Code.E_FILE_ACCESS, "nothing of that id has been set aside", id)
    recipients = load(None, [f"mail.to={','.join(to)}"]).mail.to if to else ()
    dismissed = Dismissed(station.orders.every())
    shown = [one for one in found.values() if not dismissed.covers(one.id, one.when)]
    chosen = [found[id] for id in ids] if ids else shown

    for one in chosen:
        if recipients and spool.push_of(one):
            warn(f"--to is not used for {one.what}, which is no mail")
        if not spool.send_again(one, recipients):
            raise DprepError(Code.E_FILE_ACCESS, f"{one.what} is no longer kept", one.id)
        record(station, Remail(item=one.id, what=one.what))
        click.echo(f"Queued again: {one.what}")
    if not chosen:
        click.echo("Nothing has been set aside.")
