"""`dprep config`."""

import click

from dprep.commands.options import Command
from dprep.pcf import logical_ids
from dprep.settings import reference
from dprep.settings.station import Settings
from dprep.terra import Pge


@click.command(cls=Command)
@click.argument("what", default="toml", type=click.Choice(["toml", "markdown", *map(str, Pge)]))
def config(what: str) -> None:
    """Print every setting as an annotated station.toml, or a PGE's template PCF."""
    if what in ("toml", "markdown"):
        click.echo(reference.toml() if what == "toml" else reference.markdown(), nl=False)
    else:
        click.echo(logical_ids.written(Pge(what), Settings().of(Pge(what))), nl=False)
