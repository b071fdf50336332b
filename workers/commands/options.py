"""The ROOT argument and the settings options, as one opened station."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from dprep.commands.options import FOLDER, with_settings
from workers.station import Station

Callback = Callable[..., None]


def with_station(*, create: bool = False) -> Callable[[Callback], Callback]:
    def decorate(command: Callback) -> Callback:
        @click.argument("root", type=FOLDER)
        @with_settings
        @wraps(command)
        def opened(
            root: Path, config: Path | None, overrides: tuple[str, ...], **rest: Any
        ) -> None:
            command(Station.open(root, config, overrides, create), **rest)

        return opened

    return decorate
