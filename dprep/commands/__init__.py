"""The `dprep` command. Each subcommand is imported only when it is used."""

import os
from importlib import import_module

import click

from dprep import __version__

# One core a process: our arrays are too small for BLAS threads to repay their cost.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

_OWN = ("config", "export", "inspect", "pge", "plot", "process", "query", "simulate")
_ENTRY_POINTS = "dprep.commands"


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        from importlib.metadata import entry_points

        return sorted({*_OWN, *entry_points(group=_ENTRY_POINTS).names})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command: click.Command | None
        if cmd_name in _OWN:
            command = getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name)
        else:
            from importlib.metadata import entry_points

            points = entry_points(group=_ENTRY_POINTS, name=cmd_name)
            command = next((point.load() for point in points), None)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dprep")
def main() -> None:
    """Make, check and read the ephemeris and attitude granules of NASA's Terra satellite."""
