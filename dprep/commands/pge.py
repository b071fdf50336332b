"""`dprep pge`, and the same under the paper's three PGE names."""

import sys
from pathlib import Path

import click

from dprep.commands.options import PATH, Command, warn_of_unused_settings, with_settings
from dprep.errors import Status, printable
from dprep.pcf import job
from dprep.spacecraft import known
from dprep.streams import Pge


@click.command(cls=Command)
@click.argument("kind", type=click.Choice([str(one) for one in Pge], case_sensitive=False))
@click.option("--pcf", type=PATH, required=True, envvar="PGS_PC_INFO_FILE", show_envvar=True)
@with_settings
def pge(
    kind: str, pcf: Path, spacecraft: str | None, config: Path | None, overrides: tuple[str, ...]
) -> None:
    """Run one PGE from a process control file. Exits 0, 216 (replace) or 200 (fatal)."""
    status, report = job.run(Pge(kind), pcf, known.chosen(spacecraft), config, overrides)
    if status is not Status.FATAL:  # or else the mistake may be in one of them
        warn_of_unused_settings(overrides, _settings_used(Pge(kind)))
    for line in report:
        click.echo(printable(line), err=status is Status.FATAL)
    sys.exit(status)


def _settings_used(kind: Pge) -> list[str]:
    """Either kind of ephemeris may have the other as its neighbour."""
    pges = [kind] if kind is Pge.FDD_ATTITUDE else [Pge.EDOS, Pge.FDD_EPHEMERIS]
    return [*(one.section for one in pges), "station.max_file_bytes", "handoff.collection_version"]


def _as(kind: Pge) -> None:
    pge([kind, *sys.argv[1:]], prog_name=kind.executable)


def edos() -> None:
    _as(Pge.EDOS)


def fdd_attitude() -> None:
    _as(Pge.FDD_ATTITUDE)


def fdd_ephemeris() -> None:
    _as(Pge.FDD_EPHEMERIS)
