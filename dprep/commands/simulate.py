"""`dprep simulate`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dprep import segments, timescale
from dprep.commands.options import FOLDER, TIME, Command, F, Parsed, is_given, warn, with_spacecraft
from dprep.files import durable
from dprep.settings.load import defaults
from dprep.simulator import deliveries
from dprep.simulator.deliveries import Fault, Simulator
from dprep.spacecraft import known
from dprep.streams import Pge

# Each of these options bears only on some kinds of delivery.
_KINDS_NEEDED = {
    "construction_records": [Pge.EDOS],
    "gap": [Pge.EDOS],
    "spike": [Pge.EDOS],
    "safe_mode": [Pge.EDOS],
    "attitude_spike": [Pge.EDOS, Pge.FDD_ATTITUDE],
    "attitude_gap": [Pge.FDD_ATTITUDE],
    "attitude_format": [Pge.FDD_ATTITUDE],
    "ephemeris_format": [Pge.FDD_EPHEMERIS],
}


def _fault(kind: Any, meaning: str) -> Callable[[F], F]:
    def parse(text: str) -> Fault:
        count, at, time = text.partition("@")
        if not (at and count.isdigit()):
            raise ValueError("write it as COUNT@TIME, like 400@2021-04-09T03:00:00Z")
        return Fault(kind, timescale.parse(time), int(count))

    return click.option(f"--{kind}", type=Parsed("COUNT@TIME", parse), multiple=True, help=meaning)


@click.command(cls=Command, context_settings={"show_default": True})
@click.argument("folder", type=FOLDER)
@click.option("--start", type=TIME, default="2021-04-09", help="A time in the first segment.")
@click.option("--segments", "count", type=click.IntRange(1, 200_000), default=3)
@click.option(
    "--kind",
    "kinds",
    type=click.Choice([str(one) for one in Pge]),
    multiple=True,
    default=["edos"],
    help="What to deliver; may be repeated.",
)
@click.option("--attitude-format", type=click.Choice(["fixed", "aem"]), default="fixed")
@click.option("--ephemeris-format", type=click.Choice(["ephem", "oem"]), default="ephem")
@click.option("--construction-records", is_flag=True, help="Add file 00 to each EDOS data set.")
@_fault("gap", "Leave out packets.")
@_fault("spike", "Move packets' positions outwards by 800 m.")
@_fault("safe-mode", "Mark packets as in safe mode.")
@_fault("attitude-gap", "Leave out FDD attitude records.")
@_fault("attitude-spike", "Roll EDOS's and FDD's attitude records by 200 arcsec.")
@with_spacecraft
def simulate(
    *,
    folder: Path,
    spacecraft: str | None,
    start: float,
    count: int,
    kinds: tuple[str, ...],
    attitude_format: str,
    ephemeris_format: str,
    construction_records: bool,
    **requested: tuple[Fault, ...],
) -> None:
    """Write a simulated flight in the raw formats, with faults on request."""
    craft = known.chosen(spacecraft)
    simulator = Simulator(defaults(craft))
    if requested["safe_mode"] and not craft.packet.flags:
        raise click.UsageError(f"The packets of {craft.name} have no safe-mode flag.")
    if not craft.packet.sizes and is_given("kinds") and Pge.EDOS in kinds:
        raise click.UsageError(f"The description of {craft.name} has no [packet].")
    if not craft.packet.sizes and not is_given("kinds"):
        kinds = Pge.FDD_EPHEMERIS, Pge.FDD_ATTITUDE
    faults = [fault for some in requested.values() for fault in some]
    first = segments.containing(start)
    written = 0
    for warning in _unused(faults, segments.span(first, first + count - 1), kinds):
        warn(warning)
    for segment in range(first, first + count):
        files: deliveries.Files = {}
        if Pge.EDOS in kinds:
            files |= simulator.edos(segment, faults, record=construction_records)
        if Pge.FDD_ATTITUDE in kinds:
            files |= simulator.fdd_attitude(segment, faults, attitude_format)
        if Pge.FDD_EPHEMERIS in kinds:
            files |= simulator.fdd_ephemeris(segment, ephemeris_format)
        for name, data in files.items():
            durable.write(folder / name, data)
        written += len(files)
    orbit = max(simulator.flight.orbit_number(segments.start(first)), 0)
    click.echo(f"Wrote {written} files to {folder}, for {segments.span(first, first + count - 1)}.")
    option = f"--spacecraft {spacecraft} " if spacecraft else ""
    click.echo(f"Process them with {option}--initial-orbit {orbit}@{segments.iso(first)}")


def _unused(faults: list[Fault], span: segments.Span, kinds: tuple[str, ...]) -> list[str]:
    found = [
        f"the {one.kind} at {timescale.iso(one.tai93)} does not begin within {span}"
        for one in faults
        if not span.start <= one.tai93 < span.end
    ]
    for name, needed in _KINDS_NEEDED.items():
        if is_given(name) and not any(kind in kinds for kind in needed):
            option = f"--{name.replace('_', '-')}"
            found.append(f"{option} is not used without --kind {' or '.join(needed)}")
    return found
