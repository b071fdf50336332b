"""What every part of a station starts from: the folder, the settings, Redis and the log."""

import logging
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from threading import Event
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from dprep import durable, stored
from dprep.errors import DprepError, printable
from dprep.settings.load import load
from dprep.settings.station import Settings
from workers.root import Root

log = logging.getLogger("dprep")
SOCKET_TIMEOUT_SECONDS = 10
TROUBLE = (redis.RedisError, OSError, DprepError)


@dataclass(frozen=True)
class Station:
    root: Root
    settings: Settings

    @classmethod
    def open(
        cls,
        path: Path,
        config: Path | None = None,
        overrides: Sequence[str] = (),
        create: bool = False,
    ) -> "Station":
        default = path / "station.toml"
        settings = load(config or (default if default.exists() else None), overrides)
        return cls(Root(path, create=create), settings)

    @property
    def embedded_url_file(self) -> Path:
        return self.root.run / "redis.url"

    @property
    def redis_url(self) -> str:
        """The server of the settings, or else the one that `dprep serve` has started."""
        if self.settings.station.redis_url:
            return self.settings.station.redis_url
        try:
            return self.embedded_url_file.read_text()
        except FileNotFoundError:
            cause = "no Redis server: set station.redis_url, or use `dprep serve`"
            raise DprepError("DPREP_E_BAD_INPUT_PARAM", cause, str(self.root.path)) from None

    @cached_property
    def redis(self) -> Any:
        # No hidden retries: each part's own loop tries again, from a known state.
        try:
            return redis.Redis.from_url(
                self.redis_url,
                decode_responses=True,
                socket_timeout=SOCKET_TIMEOUT_SECONDS,
                socket_connect_timeout=3,
                retry=Retry(NoBackoff(), 0),
                protocol=2,
            )
        except ValueError as error:
            raise DprepError("DPREP_E_BAD_INPUT_PARAM", f"station.redis_url: {error}") from None

    def key(self, *parts: object) -> str:
        return ":".join(map(str, ("dprep", self.root.id, *parts)))

    def record_settings(self) -> None:
        """Keep the settings in force, less any that may hold a password, for offline commands."""
        plain = Settings(
            edos=self.settings.edos,
            fdd_attitude=self.settings.fdd_attitude,
            fdd_ephemeris=self.settings.fdd_ephemeris,
            station=self.settings.station.model_copy(update={"redis_url": ""}),
        )
        durable.write(self.root.state / "settings.json", stored.dumps(plain))

    def recorded_settings(self) -> Settings:
        return stored.load(Settings, self.root.state / "settings.json") or self.settings


class _OneLine(logging.Formatter):
    converter = staticmethod(time.gmtime)  # type: ignore[assignment,unused-ignore]

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def start_log(part: str) -> None:
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_OneLine(f"%(asctime)s {part:<9} %(message)s", "%Y-%m-%dT%H:%M:%SZ"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    log.setLevel(logging.INFO)


def keep_going(step: Callable[[], None], stop: Event) -> None:
    """Repeat `step`. An outage of Redis or the disk is logged once, and waited out."""
    last = ""
    while not stop.is_set():
        try:
            step()
        except TROUBLE as error:
            if (kind := type(error).__name__) != last:
                log.error("Held up, and trying again: %s", error)
            last = kind
            stop.wait(0.5)
        else:
            if last:
                log.info("Working again")
            last = ""
