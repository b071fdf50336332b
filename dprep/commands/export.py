"""`dprep export`."""

import re
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import click

from dprep import segments
from dprep.commands.options import (
    PATH,
    TIME,
    Command,
    Parsed,
    is_given,
    number_within,
    warn,
    warn_of_unused_settings,
)
from dprep.commands.progress import Advance, progress_bar
from dprep.commands.query import with_timeline
from dprep.errors import DprepError, Status
from dprep.files import durable
from dprep.formats.daac import umm
from dprep.reports import netcdf, text_exports
from dprep.reports.spice import kernels
from dprep.reports.spice.text_kernels import Identity
from dprep.settings.load import collection_version
from dprep.spacecraft import known
from dprep.timeline.states import States
from dprep.timeline.timeline import Timeline

_FORMAT_OF_SUFFIX = {".csv": "csv", ".oem": "oem", ".aem": "aem", ".nc": "netcdf"}
_CHOICES = "give a local file that ends in .csv, .oem, .aem or .nc, or a folder with --format spice"
_SPAN = {"paths", "start", "end", "out"}
_STATES = _SPAN | {"form", "mask", "velocity", "step", "attitude"}
_SPICE = {
    "spacecraft",
    "spice_id",
    "spice_frame",
    "spice_frame_id",
    "spice_clock",
    "spice_clock_id",
}
_OPTIONS_USED = {
    "csv": _STATES | {"ground", "words"},
    "oem": _STATES - {"attitude"},
    "aem": _STATES - {"velocity"},
    "netcdf": _STATES | {"ground"},
    "spice": _STATES - {"step"} | _SPICE,
    "UMM-G": _SPAN | {"umm_g", "config", "overrides"},
}
_NEGATIVE_ID = click.IntRange(-(2**31) + 1, -1)


@dataclass(frozen=True)
class _Options:
    paths: tuple[Path, ...]
    form: str | None
    out: Path | None
    start: float | None
    end: float | None
    step: float | None
    attitude: Any
    velocity: Any
    mask: int
    words: bool
    ground: bool
    umm_g: bool
    config: Path | None
    overrides: tuple[str, ...]
    spacecraft: str | None
    spice_id: int | None
    spice_frame: str | None
    spice_frame_id: int | None
    spice_clock: Path | None
    spice_clock_id: int | None

    def timeline(self, attitude: Any, usual_velocity: Any) -> Timeline:
        return Timeline(
            self.paths,
            attitude=attitude,
            ephemeris_mask=self.mask,
            attitude_mask=self.mask,
            velocity=self.velocity or usual_velocity,
        )


def _local(text: str) -> Path:
    if "://" in text:
        raise ValueError(f"it is a URL; {_CHOICES}")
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
    type=click.Choice([*_FORMAT_OF_SUFFIX.values(), "spice"], case_sensitive=False),
    help="Default: by the suffix of --out, or csv.",
)
@click.option("--from", "start", type=TIME, help="Default: the first record.")
@click.option("--to", "end", type=TIME, help="Inclusive. Default: the last record.")
@click.option("--step", type=number_within(0.01, 1e7), help="Seconds. Default: stored times.")
@click.option("--out", type=Parsed("path", _local), help="Default: standard output.")
@click.option(
    "--umm-g", is_flag=True, help="Write each granule's UMM-G record into the folder --out."
)
@click.option("--config", type=PATH, help="Settings file, for handoff.collection_version.")
@click.option("--set", "overrides", multiple=True, metavar="SECTION.NAME=VALUE", help="The same.")
@click.option("--spacecraft", metavar="FILE", help="Your own description, for its SPICE id.")
@click.option("--spice-id", type=_NEGATIVE_ID, help="Default: -100000 less the catalogue number.")
@click.option("--spice-frame", type=Parsed("name", _frame_name), help="Default: ID_SPACECRAFT.")
@click.option("--spice-frame-id", type=_NEGATIVE_ID, help="Default: 1000 times the SPICE id.")
@click.option("--spice-clock", type=PATH, help="The mission's own clock kernel.")
@click.option("--spice-clock-id", type=_NEGATIVE_ID, help="Default: the SPICE id.")
def export(**given: Any) -> None:
    """Write CSV, netCDF, CCSDS OEM or AEM, SPICE kernels, or UMM-G.

    OEM, AEM and SPICE leave out what is not usable.
    """
    options = _Options(**given)
    form = _format_of(options)
    if options.ground and form not in ("csv", "netcdf", "UMM-G"):
        raise click.UsageError(f"--ground is for CSV and netCDF: {form} has no place for it.")
    _warn_of_unused(form)
    if options.out is None and form in ("netcdf", "spice", "UMM-G"):
        raise click.UsageError(
            f"{form} needs a {'file' if form == 'netcdf' else 'folder'} as --out."
        )
    with progress_bar(hidden=options.out is None and sys.stdout.isatty()) as advance:
        if options.out and form == "UMM-G":
            _write_umm_g(options, options.out, advance)
        elif options.out and form == "spice":
            _write_spice(options, options.out, advance)
        else:
            _write_states(options, form, advance)


def _format_of(options: _Options) -> str:
    if options.umm_g:
        return "UMM-G"
    out = options.out
    if options.form or out is None or not out.suffix or _is_pipe_or_device(out):
        return options.form or "csv"
    if out.suffix.lower() not in _FORMAT_OF_SUFFIX:
        raise click.BadParameter(f"{out.suffix} names no format; {_CHOICES}", param_hint="--out")
    return _FORMAT_OF_SUFFIX[out.suffix.lower()]


def _is_pipe_or_device(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


def _warn_of_unused(form: str) -> None:
    for option in click.get_current_context().command.params:
        if option.name and is_given(option.name) and option.name not in _OPTIONS_USED[form]:
            warn(f"{option.opts[0]} is not used for {form}")


def _write_states(options: _Options, form: str, advance: Advance) -> None:
    timeline = options.timeline("none" if form == "oem" else options.attitude, "stored")
    batches = _batches(options, timeline, form, advance)
    out = options.out
    if out and form == "netcdf":
        netcdf.write(batches, out, timeline.holdings.files.object_names[0], ground=options.ground)
        return
    if form == "csv":
        text = text_exports.as_csv(batches, options.words, options.ground)
    elif form == "oem":
        text = text_exports.as_oem(
            batches, timeline, timeline.holdings.span(options.start, options.end)
        )
    else:
        text = text_exports.as_aem(batches, timeline)
    if out is None:
        sys.stdout.writelines(text)
    elif out.exists() and not out.is_file():  # a pipe or a device, which a rename would destroy
        with out.open("w") as file:
            file.writelines(text)
    else:
        with durable.replacing(out) as temporary, temporary.open("w") as file:
            file.writelines(text)


def _batches(
    options: _Options, timeline: Timeline, form: str, advance: Advance
) -> Iterator[States]:
    """At the times of the ephemeris, or of the attitude for an AEM or if there is no other."""
    wanted = timeline.holdings.segments(timeline.holdings.span(options.start, options.end))

    def watched(batches: Iterable[States]) -> Iterator[States]:
        for states in batches:
            yield states
            advance("Exporting", segments.containing(states.tai93[-1]) - wanted.start, len(wanted))
        advance("Exporting", len(wanted), len(wanted))

    for by_attitude in {"oem": [False], "aem": [True]}.get(form, [False, True]):
        batches = text_exports.sampled(
            timeline, options.start, options.end, options.step, by_attitude
        )
        if (first := next(batches, None)) is not None:
            return watched(chain([first], batches))
    cause = "no record lies in that span"
    raise DprepError("DPREP_E_RECORD_NOT_IN_FILE", cause, str(options.paths[0]))


def _write_spice(options: _Options, out: Path, advance: Advance) -> None:
    orbit = options.timeline("none", "derivative")
    both = options.timeline(options.attitude, "derivative")
    stages = iter(("SPK", "CK"))

    def watched(wanted: range) -> Iterator[int]:
        stage = next(stages)
        for done, segment in enumerate(wanted, 1):
            yield segment
            advance(stage, done, len(wanted))

    span = orbit.holdings.span(options.start, options.end)
    identity = _identity(options, orbit.holdings.files.toolkit_id)
    names = kernels.write(
        orbit,
        both if both.holdings.attitude else None,
        span=span,
        identity=identity,
        folder=out,
        watched=watched,
    )
    click.echo(
        f"Wrote {len(names)} kernels. Load {out / names[-1]}, and ask for body {identity.body}"
        + (
            f" and frame {identity.frame_name}."
            if both.holdings.attitude
            else ". There is no attitude."
        )
    )


def _identity(options: _Options, toolkit_id: str) -> Identity:
    craft = known.matching(lambda one: one.toolkit_id == toolkit_id)
    if options.spacecraft:
        craft = known.chosen(options.spacecraft)
        if craft.toolkit_id != toolkit_id:
            raise click.UsageError(f"The granules are of {toolkit_id}, not {craft.toolkit_id}.")
    body = options.spice_id or (craft and -100_000 - craft.catalogue_number)
    if not body:
        raise click.UsageError(f"{toolkit_id} is not built in: give --spacecraft or --spice-id.")
    frame = options.spice_frame_id or 1000 * body
    if frame <= -(2**31):
        raise click.UsageError(f"1000 times {body} is too large for SPICE: give --spice-frame-id.")
    name = re.sub(r"[^\w-]", "_", toolkit_id.upper(), flags=re.ASCII)
    return Identity(
        name=name,
        body=body,
        frame_name=options.spice_frame or f"{name[:15]}_SPACECRAFT",
        frame=frame,
        clock=options.spice_clock_id or body,
        clock_kernel=options.spice_clock,
    )


def _write_umm_g(options: _Options, out: Path, advance: Advance) -> None:
    version = collection_version(options.config, options.overrides)
    warn_of_unused_settings(
        options.overrides, ["handoff.collection_version", "handoff.cmr_version"]
    )
    paths = list(text_exports.described(Timeline(options.paths), options.start, options.end))
    if not paths:
        raise DprepError("DPREP_E_RECORD_NOT_IN_FILE", "no granule lies in that span")
    faults = 0
    for done, path in enumerate(paths, 1):
        try:
            durable.write(out / f"{path.name}{umm.SUFFIX}", umm.of_granule(path, version))
        except DprepError as error:
            click.echo(f"Error: {error}", err=True)
            faults += 1
        advance("Exporting", done, len(paths))
    click.echo(f"Wrote {len(paths) - faults} UMM-G records to {out}")
    sys.exit(Status.FATAL if faults else 0)
