"""`dprep plot`."""

from pathlib import Path

import click

from dprep.commands.options import PATH, Command
from dprep.files import durable, places
from dprep.formats.toolkit import reading


@click.command(cls=Command)
@click.argument("granule")
@click.option(
    "--out", type=PATH, help="A .png, .svg or .pdf file. Default: the granule's name, here."
)
def plot(granule: str, out: Path | None) -> None:
    """Draw a granule's quick-look plot."""
    from dprep.reports import plots

    place = places.place_of(granule)
    out = out or Path(f"{place.name}.png")
    form = out.suffix[1:].lower()
    if form not in ("png", "svg", "pdf"):
        raise click.BadParameter("the name must end in .png, .svg or .pdf", param_hint="--out")
    with places.naming(place):
        delivered = reading.read_as_delivered(places.local(place))
    durable.write(out, plots.quick_look(delivered, place.name, form))
    click.echo(f"Wrote {out}")
