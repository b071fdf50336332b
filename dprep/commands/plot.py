"""`dprep plot`."""

from pathlib import Path

import click

from dprep.commands.options import PATH, Command
from dprep.files import durable
from dprep.formats.toolkit import reading


@click.command(cls=Command)
@click.argument("granule", type=PATH)
@click.option(
    "--out", type=PATH, help="A .png, .svg or .pdf file. Default: the granule's name, here."
)
def plot(granule: Path, out: Path | None) -> None:
    """Draw a granule's quick-look plot."""
    from dprep.reports import plots

    out = out or Path(f"{granule.name}.png")
    form = out.suffix[1:].lower()
    if form not in ("png", "svg", "pdf"):
        raise click.BadParameter("the name must end in .png, .svg or .pdf", param_hint="--out")
    durable.write(out, plots.quick_look(reading.read_as_delivered(granule), granule.name, form))
    click.echo(f"Wrote {out}")
