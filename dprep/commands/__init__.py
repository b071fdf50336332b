"""The `dprep` command. Each subcommand is imported only when it is used."""

import gc
import os
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points

import click

from dprep.version import __version__

# One core a process: our arrays are too small for BLAS threads to repay their cost.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

_OWN = ("config", "export", "inspect", "pge", "plot", "process", "query", "simulate")


@cache
def _plugged_in() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="dprep.commands")}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*_OWN, *_plugged_in()})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command: click.Command | None = None
        gc.disable()  # importing makes no garbage, and looking for some is a sixth of its time
        try:
            if cmd_name in _OWN:
                command = getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name)
            elif cmd_name in _plugged_in():
                command = _plugged_in()[cmd_name].load()
        finally:
            gc.enable()
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dprep")
def main() -> None:
    """Make, check and read the ephemeris and attitude granules of Terra and its successors."""
