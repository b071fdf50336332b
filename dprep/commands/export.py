"""`dprep export`."""

import sys
from itertools import chain
from pathlib import Path
from typing import Any

import click

from dprep.commands.options import PATH, TIME, Command, number_within
from dprep.commands.query import with_timeline
from dprep.errors import DprepError, Status
from dprep.files import durable
from dprep.formats.daac import umm
from dprep.reports import export as writers
from dprep.settings.load import collection_version
from dprep.timeline.timeline import Timeline

_FORMATS = ("csv", "oem", "aem")


@click.command(cls=Command)
@with_timeline
@click.option("--format", "form", type=click.Choice(_FORMATS), help="Default: by --out, or csv.")
@click.option("--from", "start", type=TIME, help="Default: the first record.")
@click.option("--to", "end", type=TIME, help="Inclusive. Default: the last record.")
@click.option("--step", type=number_within(0.01, 1e7), help="Seconds. Default: stored times.")
@click.option("--out", type=PATH, help="Default: standard output.")
@click.option(
    "--umm-g", is_flag=True, help="Write each granule's UMM-G record into the folder --out."
)
@click.option("--config", type=PATH, help="Settings file, for handoff.collection_version.")
@click.option("--set", "overrides", multiple=True, metavar="SECTION.NAME=VALUE", help="The same.")
def export(
    paths: tuple[Path, ...],
    umm_g: bool,
    config: Path | None,
    overrides: tuple[str, ...],
    attitude: Any,
    velocity: Any,
    mask: int,
    words: bool,
    ground: bool,
    form: str | None,
    start: float | None,
    end: float | None,
    step: float | None,
    out: Path | None,
) -> None:
    """Write CSV, CCSDS OEM or AEM, or UMM-G. OEM and AEM leave out points that are not usable."""
    if umm_g:
        _write_umm_g(Timeline(paths), start, end, out, collection_version(config, overrides))
        return
    suffix = out.suffix[1:].lower() if out else ""
    form = form or (suffix if suffix in _FORMATS else "csv")
    if ground and form != "csv":
        raise click.UsageError("--ground is for CSV: an OEM or AEM has no place for it.")
    attitude = "none" if form == "oem" else attitude
    timeline = Timeline(
        paths, attitude=attitude, ephemeris_mask=mask, attitude_mask=mask, velocity=velocity
    )
    batches = writers.sampled(timeline, start, end, step, attitude=form == "aem")
    first = next(batches, None)
    if first is None and form == "csv":
        first = next(batches := writers.sampled(timeline, start, end, step, attitude=True), None)
    if first is None:
        raise DprepError("DPREP_E_RECORD_NOT_IN_FILE", "no record lies in that span", str(paths[0]))
    batches = chain([first], batches)
    if form == "csv":
        text = writers.as_csv(batches, words, ground)
    else:
        text = (writers.as_oem if form == "oem" else writers.as_aem)(batches, timeline)
    if out is None:
        sys.stdout.writelines(text)
    elif out.exists() and not out.is_file():  # a pipe or a device, which a rename would destroy
        with out.open("w") as file:
            file.writelines(text)
    else:
        with durable.replacing(out) as temporary, temporary.open("w") as file:
            file.writelines(text)


def _write_umm_g(
    timeline: Timeline,
    start: float | None,
    end: float | None,
    out: Path | None,
    version: str | None,
) -> None:
    if out is None:
        raise click.UsageError("--umm-g needs a folder as --out.")
    written, faults = 0, 0
    for path in writers.described(timeline, start, end):
        try:
            durable.write(out / f"{path.name}{umm.SUFFIX}", umm.of_granule(path, version))
            written += 1
        except DprepError as error:
            click.echo(f"Error: {error}", err=True)
            faults += 1
    if not (written or faults):
        raise DprepError("DPREP_E_RECORD_NOT_IN_FILE", "no granule lies in that span")
    click.echo(f"Wrote {written} UMM-G records to {out}")
    sys.exit(Status.FATAL if faults else 0)
