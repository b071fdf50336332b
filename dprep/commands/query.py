"""`dprep query`, and the options that it shares with `dprep export`."""

import json
import sys
from typing import Any

import click

from dprep.commands.options import TIME, Command, F, Parsed, as_json, print_table, warn
from dprep.flags import Flag
from dprep.reports import text_exports
from dprep.timeline.timeline import ATTITUDE_CHOICES, VELOCITY_CHOICES, Timeline


def _mask(text: str) -> int:
    mask = 0
    for part in text.upper().replace("-", "_").replace("|", ",").split(","):
        if part in Flag.__members__:
            mask |= Flag[part]
        elif part[:1].isdigit() and 0 <= int(part, 0) < 1 << 32:
            mask |= int(part, 0)
        else:
            raise ValueError(f"give a number or names from {', '.join(Flag.__members__).lower()}")
    return mask


def with_timeline(command: F) -> F:
    for option in (
        click.option("--ground", is_flag=True, help="Add the point below, in degrees and metres."),
        click.option("--words", is_flag=True, help="Show flags in words."),
        click.option(
            "--mask",
            type=Parsed("flags", _mask),
            default="toolkit_default",
            help="Flags that make a point unusable: a number, or names such as `fatal`.",
        ),
        click.option(
            "--velocity",
            type=click.Choice(VELOCITY_CHOICES),
            help="The slope of the position's curve, as in the Toolkit; or from the stored "
            "velocities. Default: derivative for a query or SPICE, and stored for other exports.",
        ),
        click.option("--attitude", type=click.Choice(ATTITUDE_CHOICES), default="fdd"),
        click.argument("paths", nargs=-1, required=True),
    ):
        command = option(command)
    return command


@click.command(cls=Command)
@with_timeline
@click.option("--at", "times", type=TIME, multiple=True, required=True, help="UTC or TAI93.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@as_json
def query(
    *,
    paths: tuple[str, ...],
    attitude: Any,
    velocity: Any,
    mask: int,
    words: bool,
    ground: bool,
    times: tuple[float, ...],
    as_csv: bool,
    as_json: bool,
) -> None:
    """Position, velocity and attitude at given times, from granules or an archive."""
    if as_csv and as_json:
        warn("--json is not used, since --csv is given")
    velocity = velocity or "derivative"
    timeline = Timeline(
        paths, attitude=attitude, ephemeris_mask=mask, attitude_mask=mask, velocity=velocity
    )
    states = timeline.at(list(times))
    if as_csv:
        sys.stdout.writelines(text_exports.as_csv([states], words, ground))
    elif as_json:
        rows = [
            dict(zip(text_exports.columns(ground), row, strict=True))
            for row in text_exports.rows(states, words, ground)
        ]
        click.echo(json.dumps(rows, indent=2))
    else:
        for utc, tai93, *rest in text_exports.rows(states, words=False, ground=ground):
            orbit_flags, attitude_flags, usable = rest[16:19]
            lines: list[tuple[str, str]] = [
                (label, "no data" if part[0] is None else "  ".join(f"{v:{form}}" for v in part))
                for label, part, form in (
                    ("position (m)", rest[0:3], "15.3f"),
                    ("velocity (m/s)", rest[3:6], "15.6f"),
                    ("yaw, roll, pitch (rad)", rest[6:9], "15.9f"),
                    ("X, Y, Z rates (rad/s)", rest[9:12], "15.9f"),
                    ("quaternion", rest[12:16], "15.9f"),
                    ("latitude, longitude (deg)", rest[19:21], "15.7f"),
                    ("height (m)", rest[21:], "15.3f"),
                )
                if part
            ]
            for label, word in (
                ("ephemeris flags", orbit_flags),
                ("attitude flags", attitude_flags),
            ):
                lines.append((label, f"{word:#x} ({Flag(word).words()})"))
            lines.append(("usable", "yes" if usable else "no"))
            print_table(["", ""], lines, f"{utc}  (TAI93 {tai93:.6f})")
