"""The formats of `dprep export`. To add one, write its function and give it a row in `FORMATS`."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import click

from dprep import segments
from dprep.codes import Code
from dprep.commands.options import warn_of_unused_settings
from dprep.commands.progress import Advance
from dprep.errors import DprepError, Status
from dprep.files import durable, places
from dprep.formats.daac import umm
from dprep.reports import ccsds_exports, netcdf, text_exports
from dprep.reports.spice import kernels
from dprep.reports.spice.text_kernels import Identity, ideal_clock_id
from dprep.settings.load import collection_version
from dprep.spacecraft import known
from dprep.timeline.states import States
from dprep.timeline.timeline import Timeline


@dataclass(frozen=True)
class Options:
    """As given on the command line."""

    paths: tuple[str, ...]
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
    oem_version: str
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


@dataclass(frozen=True)
class Format:
    name: str
    write: Callable[[Options, Advance], None]
    options: set[str]  # the fields of `Options` that it uses
    suffix: str = ""  # of an --out that chooses it
    needs_out: str = ""  # `file` or `folder`, if it cannot go to the standard output


def _write_csv(options: Options, advance: Advance) -> None:
    timeline = options.timeline(options.attitude, "stored")
    batches = _batches(options, timeline, advance)
    _write_text(text_exports.as_csv(batches, options.words, options.ground), options.out)


def _write_oem(options: Options, advance: Advance) -> None:
    timeline = options.timeline("none", "stored")
    batches = _batches(options, timeline, advance)
    span = timeline.holdings.span(options.start, options.end)
    text = ccsds_exports.as_oem(batches, timeline, span, options.step, options.oem_version)
    _write_text(text, options.out)


def _write_aem(options: Options, advance: Advance) -> None:
    timeline = options.timeline(options.attitude, "stored")
    batches = _batches(options, timeline, advance, at_attitude_times=True)
    span = timeline.holdings.span(options.start, options.end)
    _write_text(ccsds_exports.as_aem(batches, timeline, span), options.out)


def _write_netcdf(options: Options, advance: Advance) -> None:
    assert options.out
    timeline = options.timeline(options.attitude, "stored")
    batches = _batches(options, timeline, advance)
    name = timeline.holdings.files.object_names[0]
    netcdf.write(batches, options.out, name)


def _write_text(text: Iterable[str], out: Path | None) -> None:
    if out is None:
        sys.stdout.writelines(text)
    elif out.exists() and not out.is_file():  # a pipe or a device, which a rename would destroy
        with out.open("w") as file:
            file.writelines(text)
    else:
        with durable.replacing(out) as temporary, temporary.open("w") as file:
            file.writelines(text)


def _batches(
    options: Options, timeline: Timeline, advance: Advance, *, at_attitude_times: bool = False
) -> Iterator[States]:
    """At the times of the ephemeris; or of the attitude, if asked or if the span has no other."""
    wanted = timeline.holdings.segments(timeline.holdings.span(options.start, options.end))

    def watched(batches: Iterable[States]) -> Iterator[States]:
        for states in batches:
            yield states
            advance("Exporting", segments.containing(states.tai93[-1]) - wanted.start, len(wanted))
        advance("Exporting", len(wanted), len(wanted))

    choices = [True] if at_attitude_times else [False, True]
    for by_attitude in choices:
        batches = text_exports.sampled(
            timeline, options.start, options.end, options.step, by_attitude
        )
        if (first := next(batches, None)) is not None:
            return watched(chain([first], batches))
    cause = "no record lies in that span"
    raise DprepError(Code.E_RECORD_NOT_IN_FILE, cause, options.paths[0].partition("?")[0])


def _write_spice(options: Options, advance: Advance) -> None:
    out = options.out
    assert out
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
        f"Wrote {len(names)} kernels. From within {out}, load {names[-1]}, and ask for body "
        f"{identity.body}"
        + (
            f" and frame {identity.frame_name}."
            if both.holdings.attitude
            else ". There is no attitude."
        )
    )


def _identity(options: Options, toolkit_id: str) -> Identity:
    craft = known.matching(lambda one: one.toolkit_id == toolkit_id)
    if options.spacecraft:
        craft = known.chosen(options.spacecraft)
        if craft.toolkit_id != toolkit_id:
            raise click.UsageError(f"The granules are of {toolkit_id}, not {craft.toolkit_id}.")
    body = options.spice_id or (craft and (craft.spice_id or -100_000 - craft.catalogue_number))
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
        clock=options.spice_clock_id or (body if options.spice_clock else ideal_clock_id(body)),
        clock_kernel=options.spice_clock,
    )


def _write_umm_g(options: Options, advance: Advance) -> None:
    out = options.out
    assert out
    version = collection_version(options.config, options.overrides)
    warn_of_unused_settings(
        options.overrides, ["handoff.collection_version", "handoff.cmr_version"]
    )
    paths = list(text_exports.described(Timeline(options.paths), options.start, options.end))
    if not paths:
        raise DprepError(Code.E_RECORD_NOT_IN_FILE, "no granule lies in that span")
    faults = 0
    for done, path in enumerate(paths, 1):
        try:
            with places.naming(path):
                record = umm.of_granule(places.local(path, beside=".met"), version)
            durable.write(out / f"{path.name}{umm.SUFFIX}", record)
        except DprepError as error:
            click.echo(f"Error: {error}", err=True)
            faults += 1
        advance("Exporting", done, len(paths))
    click.echo(f"Wrote {len(paths) - faults} UMM-G records to {out}")
    sys.exit(Status.FATAL if faults else 0)


_SPAN = {"paths", "start", "end", "out"}
_STATES = _SPAN | {"form", "mask", "velocity", "step", "attitude"}
_SPICE_IDS = {"spice_id", "spice_frame", "spice_frame_id", "spice_clock", "spice_clock_id"}

FORMATS = [
    Format("csv", _write_csv, _STATES | {"ground", "words"}, suffix=".csv"),
    Format("oem", _write_oem, _STATES - {"attitude"} | {"oem_version"}, suffix=".oem"),
    Format("aem", _write_aem, _STATES - {"velocity"}, suffix=".aem"),
    Format("netcdf", _write_netcdf, _STATES | {"ground"}, suffix=".nc", needs_out="file"),
    Format(
        "spice", _write_spice, _STATES - {"step"} | _SPICE_IDS | {"spacecraft"}, needs_out="folder"
    ),
]
UMM_G = Format("UMM-G", _write_umm_g, _SPAN | {"umm_g", "config", "overrides"}, needs_out="folder")
