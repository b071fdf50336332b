"""`dprep config`."""

import click

from dprep.commands import reference as command_reference
from dprep.commands.options import Command, is_given, warn, with_spacecraft
from dprep.pcf import logical_ids
from dprep.settings import reference
from dprep.settings.load import defaults
from dprep.spacecraft import known
from dprep.streams import Pge


@click.command(cls=Command)
@click.argument(
    "what",
    default="toml",
    type=click.Choice(
        ["toml", "markdown", "commands", *map(str, Pge), *known.NAMES], case_sensitive=False
    ),
)
@with_spacecraft
def config(what: str, spacecraft: str | None) -> None:
    """Print every setting as TOML, a PGE's template PCF, or a spacecraft's description."""
    settings = defaults(known.chosen(spacecraft))
    if what in known.NAMES:
        if is_given("spacecraft"):
            warn(f"--spacecraft is not used: this is the description of {what}")
        text = known.file_of(what).read_text()
    elif what == "toml":
        text = reference.toml(settings)
    elif what == "markdown":
        text = reference.markdown(settings)
    elif what == "commands":
        text = command_reference.markdown()
    else:
        text = logical_ids.written(Pge(what), settings)
    click.echo(text, nl=False)
