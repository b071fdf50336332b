"""`dprep export`."""

import math
import sys
from itertools import chain
from pathlib import Path
from typing import Any

import click

from dprep import durable
from dprep.commands.options import PATH, TIME, Command
from dprep.commands.query import with_timeline
from dprep.errors import DprepError
from dprep.segments import Span
from dprep.timeline import export as writers
from dprep.timeline.timeline import Timeline

_FORMATS = ("csv", "oem", "aem")


@click.command(cls=Command)
@with_timeline
@click.option("--format", "form", type=click.Choice(_FORMATS), help="Default: by --out, or csv.")
@click.option("--from", "start", type=TIME, help="Default: the first record.")
@click.option("--to", "end", type=TIME, help="Inclusive. Default: the last record.")
@click.option("--step", type=click.FloatRange(0.01, 1e7), help="Seconds. Default: stored times.")
@click.option("--out", type=PATH, help="Default: standard output.")
def export(
    paths: tuple[Path, ...],
    attitude: Any,
    mask: int,
    words: bool,
    form: str | None,
    start: float | None,
    end: float | None,
    step: float | None,
    out: Path | None,
) -> None:
    """Write CSV, CCSDS OEM or CCSDS AEM. OEM and AEM leave out points that are not usable."""
    suffix = out.suffix[1:].lower() if out else ""
    form = form or (suffix if suffix in _FORMATS else "csv")
    attitude = "none" if form == "oem" else attitude
    timeline = Timeline(paths, attitude=attitude, ephemeris_mask=mask, attitude_mask=mask)
    span = Span(-math.inf if start is None else start, math.inf if end is None else end)
    batches = writers.sampled(timeline, span, step, attitude=form == "aem")
    first = next(batches, None)
    if first is None and form == "csv":
        first = next(batches := writers.sampled(timeline, span, step, attitude=True), None)
    if first is None:
        raise DprepError("DPREP_E_RECORD_NOT_IN_FILE", "no record lies in that span", str(paths[0]))
    batches = chain([first], batches)
    if form == "csv":
        text = writers.as_csv(batches, words)
    else:
        text = writers.as_oem(batches) if form == "oem" else writers.as_aem(batches, timeline)
    if out is None:
        sys.stdout.writelines(text)
    elif out.exists() and not out.is_file():  # a pipe or a device, which a rename would destroy
        with out.open("w") as file:
            file.writelines(text)
    else:
        with durable.replacing(out) as temporary, temporary.open("w") as file:
            file.writelines(text)
