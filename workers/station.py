"""What every part of a station starts from: the folder, the settings and the store."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from dprep import extras
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.orbit import iers
from dprep.orbit.iers import IersTable
from dprep.settings.load import load
from dprep.settings.station import Settings, bare_path
from workers import migration
from workers.folder.kept_settings import KeptSettings
from workers.folder.order_files import OrderFiles
from workers.folder.receipts import Receipts
from workers.folder.root import Root, home_of, spacecraft_of
from workers.log import log
from workers.store import Store
from workers.store.address import Address
from workers.store.connection import StoreError

OUTAGES = (StoreError, OSError, DprepError, MemoryError)
PORT_TAKEN = 3  # the exit status of `dprep web`, which is no reason to stop or restart anything
RUNNING = "DPREP_RUNNING"  # set in the environment of a part that a running station has started


@dataclass(frozen=True)
class Station:
    root: Root
    settings: Settings
    settings_file: tuple[Path, bytes] | None = None  # with what it held, if that was good
    is_impatient: bool = False  # someone is looking, so a Redis that hangs is soon given up on

    @classmethod
    def open(
        cls,
        path: Path,
        config: Path | None = None,
        overrides: Sequence[str] = (),
        create: bool = False,
        spacecraft: str | None = None,
    ) -> Self:
        craft = migration.spacecraft_of_any_format(path, spacecraft)
        source = config or home_of(path) / "station.toml"
        settings = load(source if config or source.exists() else None, overrides, craft)
        if settings.station.redis_url:
            Address.parse(settings.station.redis_url)  # so that a mistake in it is found now
        if settings.handoff.folder:
            try:
                bare_path(str(path.absolute() / settings.handoff.folder))
            except ValueError as error:
                raise DprepError(
                    Code.E_BAD_INPUT_PARAM, f"handoff.folder: {error}", str(source)
                ) from None
        read = source, source.read_bytes() if source.is_file() else b""
        iers.look_in(home_of(path))
        migration.bring_up_to_date(path, settings)
        root = Root.create(path, spacecraft) if create else Root(path)
        spacecraft_of(path, spacecraft)  # another part may have been first to make the folder
        return cls(root, settings, read)

    @classmethod
    def join(
        cls,
        path: Path,
        config: Path | None = None,
        overrides: Sequence[str] = (),
        create: bool = False,
        spacecraft: str | None = None,
    ) -> Self:
        """As `open`, but while the station runs, its last good settings stand in for a file
        with a mistake. Otherwise that would stop each part as it next starts."""
        try:
            return cls.open(path, config, overrides, create, spacecraft)
        except DprepError:
            with suppress(*OUTAGES):
                kept = KeptSettings(path).last_good
                station = cls.open(path, kept, overrides, create, spacecraft)
                if os.environ.get(RUNNING) or station.store.parts.alive():
                    return replace(station, settings_file=None)
            raise

    @cached_property
    def store(self) -> Store:
        return Store(self.root, self.settings, self.receipts, is_impatient=self.is_impatient)

    @cached_property
    def receipts(self) -> Receipts:
        return Receipts(self.root, self.settings)

    @property
    def orders(self) -> OrderFiles:
        return OrderFiles(self.root)

    @property
    def kept_settings(self) -> KeptSettings:
        return KeptSettings(self.root.path)

    def keep_settings(self) -> None:
        """As a part starts: keep the settings file as the last good one, or say that it is not."""
        if self.settings.cloud_queues or self.settings.handoff.bucket_url:
            extras.load("boto3")
        if not os.environ.get(RUNNING):
            iers.refresh()  # a file that is no table stops it here, and not at its first job
        if self.settings_file is None:
            log.error(
                "%s",
                self.kept_settings.mistake(self.settings.craft)
                or "The settings file cannot be used, so the last good settings stay in force",
            )
        elif self.settings_file[0].absolute() != self.kept_settings.last_good:
            self.kept_settings.keep(*self.settings_file)


def take_up_new_tables() -> IersTable:
    """A `$DPREP_IERS` that is being written, or is no table, is done without. Health says so."""
    with suppress(DprepError):
        iers.refresh()
    return iers.current()
