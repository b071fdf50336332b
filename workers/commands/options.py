"""What the station's commands share: ROOT with the settings, and a range of segments."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import click

from dprep import segments
from dprep.archive.orders import AboutSegments, Order
from dprep.codes import Code
from dprep.commands.options import FOLDER, TIME, F, warn, warn_of_unused_settings, with_settings
from dprep.errors import DprepError, printable
from dprep.files import stored
from dprep.segments import Span
from dprep.settings import load
from dprep.settings.station import OF_PRODUCTS, Settings
from dprep.streams import Stream
from workers import membership
from workers.monitoring.states import indexed_states
from workers.station import Station
from workers.store.connection import StoreError

Callback = Callable[..., None]
About = TypeVar("About", bound=AboutSegments)


_REASON = "dprep.reason"
_LONGEST_REASON = 500


def with_station(
    *, create: bool = False, remakes: bool = False, uses: Sequence[str] = ()
) -> Callable[[Callback], Callback]:
    """`create` is for a part of the station. `remakes` is for a command that leads to runs.

    `uses` is the settings that any other command reads, beside the address of Redis.
    """

    def decorate(command: Callback) -> Callback:
        @click.argument("root", type=FOLDER)
        @with_settings
        @wraps(command)
        def opened(
            root: Path,
            config: Path | None,
            overrides: tuple[str, ...],
            spacecraft: str | None,
            **rest: Any,
        ) -> None:
            try:
                station = Station.join(root, config, overrides, create, spacecraft)
                if not create:
                    station = _as_it_runs(station, has_own_settings=bool(config or overrides))
                    warn_of_unused_settings(overrides, [*uses, "station.redis_url", *OF_PRODUCTS])
                if not (create or station.root.is_output):
                    _check_settings_of_products(station, config, overrides, remakes=remakes)
                command(station, **rest)
            except StoreError as error:
                raise DprepError(Code.E_ERROR, str(error)) from None

        return opened

    return decorate


def _as_it_runs(station: Station, *, has_own_settings: bool) -> Station:
    """An output folder has the settings of its last run, unless the command has any of its own."""
    if not station.root.is_output:
        return membership.with_running_server(station)
    if has_own_settings:
        return station
    return replace(station, settings=station.kept_settings.in_force(station.settings))


def with_range(command: F) -> F:
    for option in (
        click.option(
            "--stream",
            "streams",
            type=click.Choice([str(one) for one in Stream]),
            multiple=True,
            help="Only this stream; may be repeated.",
        ),
        click.argument("end", type=TIME, required=False),
        click.argument("start", type=TIME, required=False),
    ):
        command = option(command)
    return command


def order_of_range(
    kind: Callable[..., About], start: float | None, end: float | None, streams: tuple[str, ...]
) -> About:
    """From what `with_range` gives. With no START it is for every segment."""
    if start is not None and end is not None and end <= start:
        raise click.UsageError("END must be later than START.")
    span = segments.ALL if start is None else segments.touching(Span(start, end or start))
    return kind(first=span[0], last=span[-1], streams=tuple(map(Stream, streams)) or tuple(Stream))


def _check_settings_of_products(
    station: Station, config: Path | None, overrides: Sequence[str], *, remakes: bool
) -> None:
    """Products are made with the station's own settings, and never with those of a command."""
    if config or overrides:
        given = load.names_in_overrides(overrides) | _names_in_config(config)
        theirs = _settings_in_force(station), _settings_in_its_file(station)
        differing = _differing(station, given, *theirs)
        if differing and remakes:
            raise DprepError(Code.E_BAD_INPUT_PARAM, _no_effect(differing))
        if differing:
            warn(_no_effect(differing))
    if remakes and indexed_states(station):
        in_environment = load.names_in_environment()
        if differing := _differing(station, in_environment, _settings_in_force(station)):
            warn(_no_effect(differing))
        if changed := station.kept_settings.changed_file():
            warn(f"{changed} has changed since the station read it; send SIGHUP, and then do this")


def _names_in_config(config: Path | None) -> set[str]:
    with suppress(DprepError):  # it has a mistake, and the last good settings stand in
        return load.names_in_file(config)
    return set()


def _settings_in_force(station: Station) -> Settings | None:
    """As the station last ran with them. None if it never has."""
    return stored.load_if_valid(Settings, station.kept_settings.recorded)


def _settings_in_its_file(station: Station) -> Settings | None:
    with suppress(DprepError):  # --config may be given because that file has a mistake
        return Station.open(station.root.path).settings
    return None


def _differing(station: Station, names: set[str], *others: Settings | None) -> set[str]:
    """Those of `names` that bear on products, and have here a value that none of `others` has."""
    known = [other for other in others if other]
    for other in known:
        names = names & station.settings.differences_from(other).keys()
    return names if known else set()


def _no_effect(names: set[str]) -> str:
    return (
        f"{', '.join(sorted(names))} would have no effect here, since the station's own settings "
        "make its products; change station.toml, and send SIGHUP"
    )


def with_reason(command: F) -> F:
    def keep(context: click.Context, _: click.Parameter, reason: str) -> None:
        context.meta[_REASON] = as_reason(reason)

    help = "The reason, which `dprep history` shows."
    return click.option("--why", default="", expose_value=False, callback=keep, help=help)(command)


def as_reason(text: str) -> str:
    reason = printable(text.strip())
    if len(reason) > _LONGEST_REASON:
        warn(f"only {_LONGEST_REASON} characters of --why are kept")
    return reason[:_LONGEST_REASON]


def given_reason() -> str:
    return str(click.get_current_context().meta.get(_REASON, ""))


def record(station: Station, order: Order) -> None:
    station.orders.give(replace(order, reason=order.reason or given_reason()))


def give(station: Station, order: Order, what: str) -> None:
    """Store an order, and say what it does. In an output folder it is carried out at once."""
    record(station, order)
    if station.root.is_output:
        click.echo(printable(what))
        from workers.commands.process import carry_out_orders  # which is slow to import

        carry_out_orders(station.root.shown, station.settings)
        return
    is_running = indexed_states(station) or membership.running_station(station.root)
    later = "" if is_running else " It takes effect when the station next runs."
    click.echo(printable(what + later))
