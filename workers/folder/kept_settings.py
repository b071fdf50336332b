"""Copies of the settings: the last file that was good, and the values for offline commands."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.settings.load import load
from dprep.settings.station import Settings
from dprep.spacecraft.description import Spacecraft


class KeptSettings:
    def __init__(self, path: Path) -> None:
        self.last_good = path / "run/last-good/station.toml"
        self._source = path / "run/last-good/source"
        self.recorded = path / "state/settings.json"

    def keep(self, source: Path, text: bytes) -> None:
        """`text` is what `source` held when it was read. It may hold passwords."""
        with durable.replacing(self.last_good) as temporary:
            temporary.touch(0o600)
            temporary.write_bytes(text)
        durable.write(self._source, os.fsencode(source.absolute()))

    def changed_file(self) -> Path | None:
        """The settings file, if it has changed since the station last read it."""
        with suppress(OSError):
            source = Path(os.fsdecode(self._source.read_bytes()))
            if source.read_bytes() != self.last_good.read_bytes():
                return source
        return None

    def mistake(self, craft: Spacecraft, overrides: Sequence[str] = ()) -> str:
        """What is wrong with the settings file, if it has changed since it was last good."""
        source = self.changed_file()
        if source is None:
            return ""
        try:
            with suppress(OSError):
                load(source, overrides, craft)
        except DprepError as error:
            return f"The last good settings stay in force, because of {error}"
        return ""

    def record(self, settings: Settings) -> None:
        """Keep the values in force, less any that may hold a password."""
        plain = Settings(
            edos=settings.edos,
            fdd_attitude=settings.fdd_attitude,
            fdd_ephemeris=settings.fdd_ephemeris,
            station=settings.station.model_copy(update={"redis_url": ""}),
            handoff=settings.handoff,
            cnm=settings.cnm,
        )
        stored.save(self.recorded, plain)

    def in_force(self, given: Settings) -> Settings:
        return (stored.load_if_valid(Settings, self.recorded) or given).about(given.craft)
