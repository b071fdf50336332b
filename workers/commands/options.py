"""What the station's commands share: ROOT with the settings, and a range of segments."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any

import click

from dprep.archive.orders import Order
from dprep.commands.options import FOLDER, TIME, F, with_settings
from dprep.errors import BAD_SETTING, DprepError, printable
from dprep.files import stored
from dprep.settings.station import Settings
from dprep.streams import Stream
from workers.monitoring.states import indexed_states
from workers.station import Station
from workers.store.connection import StoreError

Callback = Callable[..., None]


_REASON = "dprep.reason"
_LONGEST_REASON = 500


def with_station(*, create: bool = False, remakes: bool = False) -> Callable[[Callback], Callback]:
    """`create` is for a part of the station. `remakes` is for a command that leads to runs."""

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
                if (config or overrides) and not create:
                    _check_they_are_in_force(station, remakes)
                command(station, **rest)
            except StoreError as error:
                raise DprepError("DPREP_E_ERROR", str(error)) from None

        return opened

    return decorate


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


def _check_they_are_in_force(station: Station, remakes: bool) -> None:
    """Products are made with the station's settings, and never with those of a command."""
    in_force = stored.load_if_valid(Settings, station.kept_settings.recorded)
    own = Station.join(station.root.path).settings
    differing = station.settings.differences_from(own)
    if in_force:
        differing = {
            k: v for k, v in differing.items() if k in station.settings.differences_from(in_force)
        }
    if not differing:
        return
    cause = (
        f"{', '.join(differing)} would have no effect here, since the station's own settings "
        "make its products; change station.toml, and send SIGHUP"
    )
    if remakes:
        raise DprepError(BAD_SETTING, cause)
    click.echo(f"Warning: {cause}", err=True)


def with_reason(command: F) -> F:
    def keep(context: click.Context, _: click.Parameter, reason: str) -> None:
        context.meta[_REASON] = as_reason(reason)

    help = "The reason, which `dprep history` shows."
    return click.option("--why", default="", expose_value=False, callback=keep, help=help)(command)


def as_reason(text: str) -> str:
    reason = printable(text.strip())
    if len(reason) > _LONGEST_REASON:
        click.echo(f"Warning: only {_LONGEST_REASON} characters of --why are kept", err=True)
    return reason[:_LONGEST_REASON]


def given_reason() -> str:
    return str(click.get_current_context().meta.get(_REASON, ""))


def record(station: Station, order: Order) -> None:
    station.orders.give(replace(order, reason=order.reason or given_reason()))


def give(station: Station, order: Order, what: str) -> None:
    """Store an order, and say what it does."""
    record(station, order)
    later = "" if indexed_states(station) else " It takes effect when the station next runs."
    click.echo(printable(what + later))
