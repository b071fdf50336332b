"""What the commands share: options, argument types, and errors without a traceback."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from dprep import timescale
from dprep.archive import orders
from dprep.codes import Code
from dprep.errors import DprepError, Status, printable, redacted
from dprep.files import places
from dprep.settings import load
from dprep.settings.station import is_among
from dprep.spacecraft import known
from dprep.timeline.times import as_date

F = TypeVar("F", bound=Callable[..., Any])

# Beside those that give a setting.
_OTHER_VARIABLES = ("DPREP_ROOT", "DPREP_SPACECRAFT", "DPREP_IERS", "DPREP_RUNNING")


class _LocalPath(click.Path):
    """As a path, s3://bucket would be a folder named s3: on this machine."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if isinstance(value, str) and (url := places.URL.match(value)):
            self.fail(f"{url[0]} is a URL, and only a path on this machine will do", param, ctx)
        return super().convert(value, param, ctx)


PATH = _LocalPath(path_type=Path)
FOLDER = _LocalPath(path_type=Path, file_okay=False)


class Command(click.Command):
    """Exits 2 for a bad setting and 200 for any other fault, with one line that says why."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = list(args)  # which the parser uses up
        try:
            rest = super().parse_args(ctx, args)
        except click.UsageError as error:  # it quotes what it does not understand
            if (text := redacted(error.format_message())) != error.format_message():
                raise click.UsageError(text, ctx) from None
            raise
        _, _, in_order = self.make_parser(ctx).parse_args(given)
        for option, times in Counter(in_order).items():
            takes_one_value = isinstance(option, click.Option) and not (
                option.multiple or option.is_flag
            )
            if times > 1 and takes_one_value:
                warn(f"{option.opts[0]} is given {times} times, and only the last is used")
        return rest

    def invoke(self, ctx: click.Context) -> Any:
        for name in os.environ:
            is_known = name in _OTHER_VARIABLES or load.is_setting_variable(name)
            if name.startswith("DPREP_") and not is_known:
                warn(f"${name} is not used: it names no setting")
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except OSError as error:
            cause = error.strerror or str(error)
            fault = DprepError(Code.E_FILE_ACCESS, cause, str(error.filename or ""))
        except DprepError as error:
            fault = error
        click.echo(f"Error: {fault}", err=True)
        sys.exit(2 if fault.code == Code.E_BAD_INPUT_PARAM else Status.FATAL)


def warn(text: str) -> None:
    click.echo(printable(f"Warning: {text}"), err=True)


def is_given(parameter: str) -> bool:
    """Whether it is on the command line, and not merely at its default."""
    source = click.get_current_context().get_parameter_source(parameter)
    return source is click.core.ParameterSource.COMMANDLINE


def warn_of_unused_settings(overrides: Iterable[str], used: Collection[str]) -> None:
    """`used` is the sections and SECTION.NAMEs that the command reads.

    Only `--set` is looked at: a file or an environment is written for many commands.
    """
    command = click.get_current_context().command.name
    for name in sorted(load.names_in_overrides(overrides)):
        if not is_among(name, used):
            warn(f"--set {name} is not used by `dprep {command}`")


class Parsed(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """An argument read by one of our own parsers."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except DprepError as error:
            self.fail(error.cause, param, ctx)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _time(text: str) -> float:
    try:
        tai93 = float(text)
    except ValueError:
        return timescale.parse(text)
    if (day := as_date(tai93)) is not None:
        return day
    if not timescale.FIRST_DAY < tai93 / timescale.DAY < timescale.LAST_DAY - 1:
        raise ValueError(f"{text} is not a TAI93 time from 1972 to 2199")
    return tai93


def number_within(low: float, high: float) -> Parsed:
    """Click's own range lets NaN through."""

    def parse(text: str) -> float:
        if not low <= (number := float(text)) <= high:
            raise ValueError(f"{text} is not a number from {low:g} to {high:g}")
        return number

    return Parsed("number", parse)


TIME = Parsed("time", _time)
ORBIT = Parsed("N[@TIME]", orders.parse_orbit)


with_spacecraft = click.option(
    "--spacecraft",
    metavar="NAME|FILE",
    envvar="DPREP_SPACECRAFT",
    help=f"{', '.join(known.NAMES)}, or a description of your own. Default: {known.DEFAULT}.",
)


def with_settings(command: F) -> F:
    command = with_spacecraft(command)
    command = click.option(
        "--set",
        "overrides",
        multiple=True,
        metavar="SECTION.NAME=VALUE",
        help="Change one setting.",
    )(command)
    return click.option("--config", type=PATH, help="Settings file (TOML).")(command)


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Cells are plain text, whatever markup or control characters they hold."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(header))
    for at, name in enumerate(header):
        table.add_column(name, overflow="fold", no_wrap=at < len(header) - 1)
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 400)
    if title:
        console.print(Text(printable(title), "bold"))
    with console.capture() as captured:
        console.print(table)
    click.echo("".join(f"{line.rstrip()}\n" for line in captured.get().splitlines()))
