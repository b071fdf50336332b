"""What the station's commands share: ROOT with the settings, and a range of segments."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from dprep.archive.orders import Order
from dprep.commands.options import FOLDER, TIME, F, with_settings
from dprep.errors import DprepError, printable
from dprep.streams import Stream
from workers.monitoring.states import indexed_states
from workers.station import Station
from workers.store.connection import StoreError

Callback = Callable[..., None]


def with_station(*, create: bool = False) -> Callable[[Callback], Callback]:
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
                command(Station.join(root, config, overrides, create, spacecraft), **rest)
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


def give(station: Station, order: Order, what: str) -> None:
    """Store an order, and say what it does."""
    station.orders.give(order)
    later = "" if indexed_states(station) else " It takes effect when the station next runs."
    click.echo(printable(what + later))
