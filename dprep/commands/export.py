"""`dprep export`: its options, and the choice among `export_formats.FORMATS`."""

import re
import sys
from pathlib import Path
from typing import Any

import click

from dprep.commands.export_formats import FORMATS, UMM_G, Format, Options
from dprep.commands.options import PATH, TIME, Command, Parsed, is_given, number_within, warn
from dprep.commands.progress import progress_bar
from dprep.commands.query import with_timeline

_BY_NAME = {one.name: one for one in FORMATS}
_BY_SUFFIX = {one.suffix: one for one in FORMATS if one.suffix}
_NEGATIVE_ID = click.IntRange(-(2**31) + 1, -1)


def _choices() -> str:
    *others, last = _BY_SUFFIX
    suffixes = f"{', '.join(others)} or {last}"
    return f"give a local file that ends in {suffixes}, or a folder with --format spice"


def _local(text: str) -> Path:
    if "://" in text:
        raise ValueError(f"it is a URL; {_choices()}")
    return Path(text)


def _frame_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,26}", text):
        raise ValueError("SPICE takes up to 26 letters, digits, hyphens and underscores")
    return text.upper()


@click.command(cls=Command)
@with_timeline
@click.option(
    "--format",
    "form",
    type=click.Choice(list(_BY_NAME), case_sensitive=False),
    help="Default: by the suffix of --out, or csv.",
)
@click.option("--from", "start", type=TIME, help="Default: the first record.")
@click.option("--to", "end", type=TIME, help="Inclusive. Default: the last record.")
@click.option("--step", type=number_within(0.01, 1e7), help="Seconds. Default: stored times.")
@click.option("--out", type=Parsed("path", _local), help="Default: standard output.")
@click.option(
    "--oem-version",
    type=click.Choice(["1.0", "2.0"]),
    default="1.0",
    help="Default: 1.0, the only one that GMAT reads. ccsds-ndm needs 2.0.",
)
@click.option(
    "--umm-g", is_flag=True, help="Write each granule's UMM-G record into the folder --out."
)
@click.option("--config", type=PATH, help="Settings file, for handoff.collection_version.")
@click.option("--set", "overrides", multiple=True, metavar="SECTION.NAME=VALUE", help="The same.")
@click.option("--spacecraft", metavar="FILE", help="Your own description, for its SPICE id.")
@click.option(
    "--spice-id",
    type=_NEGATIVE_ID,
    help="Default: NAIF's, or else -100000 less the catalogue number.",
)
@click.option("--spice-frame", type=Parsed("name", _frame_name), help="Default: ID_SPACECRAFT.")
@click.option("--spice-frame-id", type=_NEGATIVE_ID, help="Default: 1000 times the SPICE id.")
@click.option("--spice-clock", type=PATH, help="The mission's own clock kernel.")
@click.option(
    "--spice-clock-id", type=_NEGATIVE_ID, help="Default: with --spice-clock, the SPICE id."
)
def export(**given: Any) -> None:
    """Write CSV, netCDF, CCSDS OEM or AEM, SPICE kernels, or UMM-G.

    OEM, AEM and SPICE leave out what is not usable.
    """
    options = Options(**given)
    chosen = _format_of(options)
    if options.ground and "ground" not in chosen.options and chosen is not UMM_G:
        raise click.UsageError(
            f"--ground is for CSV and netCDF: {chosen.name} has no place for it."
        )
    for option in click.get_current_context().command.params:
        if option.name and is_given(option.name) and option.name not in chosen.options:
            warn(f"{option.opts[0]} is not used for {chosen.name}")
    if chosen.needs_out and options.out is None:
        raise click.UsageError(f"{chosen.name} needs a {chosen.needs_out} as --out.")
    with progress_bar(hidden=options.out is None and sys.stdout.isatty()) as advance:
        chosen.write(options, advance)


def _format_of(options: Options) -> Format:
    if options.umm_g:
        return UMM_G
    out = options.out
    if options.form or out is None or not out.suffix or _is_pipe_or_device(out):
        return _BY_NAME[options.form or "csv"]
    if out.suffix.lower() not in _BY_SUFFIX:
        raise click.BadParameter(f"{out.suffix} names no format; {_choices()}", param_hint="--out")
    return _BY_SUFFIX[out.suffix.lower()]


def _is_pipe_or_device(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())
