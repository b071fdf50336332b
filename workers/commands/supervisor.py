"""`dprep serve`: every part as a process of its own, started again if it dies."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Self

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable
from dprep.production.parallel import die_with
from dprep.streams import Pge
from workers.folder.feed import Feed
from workers.log import log
from workers.station import PORT_TAKEN, RUNNING, Station
from workers.store import fitness
from workers.store.connection import StoreError
from workers.store.jobs import SUBSCRIPTIONS
from workers.store.server import EmbeddedServer, server_program

_STOP_SECONDS = 15


@dataclass
class _Part:
    name: str
    command: list[str]
    process: subprocess.Popen[bytes] | None = None
    started: float = 0.0
    quick_deaths: int = 0
    restart_at: float = 0.0


def sole_use(root: Path) -> AbstractContextManager[None]:
    return durable.locked(root / "run" / "serve.lock", "another `dprep serve` is running here")


class Supervisor:
    """A context manager that holds the folder and its Redis server. Inside it, call `start`, and
    then `tend` every so often."""

    def __init__(
        self,
        station: Station,
        overrides: Sequence[str],
        workers: int,
        output: IO[bytes] | None = None,
    ) -> None:
        self._station = station
        self._output = output
        self._overrides = overrides
        self._stack = ExitStack()
        self._server_stack = ExitStack()
        self._server: _Part | None = None
        self._embedded: EmbeddedServer | None = None
        self._mistake = ""
        self._looked = 0.0
        # Every part reads the same copy, whatever becomes of the file meanwhile.
        options = [
            f"--config={station.kept_settings.last_good}",
            *(f"--set={one}" for one in overrides),
        ]

        def part(name: str, command: str, *more: str) -> _Part:
            program = [sys.executable, "-P", "-m", "dprep", command, str(station.root.path)]
            return _Part(name, [*program, *options, *more])

        self._parts = [
            part("watcher", "watch"),
            part("scheduler", "schedule"),
            part("PGE worker", "worker", f"--queues={','.join(Pge)}", f"--concurrency={workers}"),
            part("subscription worker", "worker", f"--queues={SUBSCRIPTIONS}", "--concurrency=1"),
            part("web page", "web"),
        ]

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(sole_use(self._station.root.path))
            stack.enter_context(self._server_stack)
            stack.callback(_stop, self._parts)
            self._start_server()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def start(self) -> None:
        self._station.keep_settings()
        Feed(self._station.root).note_start()
        for part in self._parts:
            self._start(part)

    def reload(self, station: Station) -> None:
        """Start every part again with other settings. Jobs in progress are finished first."""
        old = self._station.settings.station
        new = station.settings.station
        if not new.redis_url:
            server_program(station.settings)  # a mistake here must be found before anything stops
        station.keep_settings()
        if station.settings == self._station.settings:
            log.info("The settings are unchanged")
            return
        _stop(self._parts)
        moves = (old.redis_url, old.redis_server) != (new.redis_url, new.redis_server)
        self._station = station
        if moves:
            self._server_stack.close()
            self._start_server()
        for part in self._parts:
            self._start(part)
        log.info("Reloaded the settings")

    def tend(self) -> None:
        for part in filter(None, (self._server, *self._parts)):
            self._tend_one(part)
        if time.monotonic() > self._looked + 1:
            self._find_server()
            mistake = self._station.kept_settings.mistake(
                self._station.settings.craft, self._overrides
            )
            if mistake and mistake != self._mistake:
                log.error("%s", mistake)
            self._mistake = mistake
            self._looked = time.monotonic()

    def _find_server(self) -> None:
        """Start our own server again if nothing new could connect to it."""
        server = self._embedded
        part = self._server
        if server and part and time.monotonic() > part.started + 1 and not server.can_be_found():
            log.warning("The Redis server's socket or address has gone; starting it again")
            with suppress(OSError):
                self._station.keep_settings()  # which lie beside that address
                part.command = server.prepare()
                _stop([part])
                self._start(part)

    def _tend_one(self, part: _Part) -> None:
        now = time.monotonic()
        if part.process and (status := part.process.poll()) is not None:
            _kill_group(part.process)
            part.process = None
            if status == PORT_TAKEN and part is self._parts[-1]:
                part.restart_at = float("inf")
                return
            part.quick_deaths = min(part.quick_deaths + 1, 7) if now < part.started + 10 else 0
            part.restart_at = now + 0.1 * 2**part.quick_deaths
            log.warning("The %s ended with status %d; starting it again", part.name, status)
        if not part.process and now >= part.restart_at:
            self._start(part)

    def _start(self, part: _Part) -> None:
        # In a session of its own, so that Ctrl-C reaches only us and we can stop things in order.
        part.process = subprocess.Popen(
            part.command,
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=self._output,
            env={k: v for k, v in os.environ.items() if k != "DPREP_SPACECRAFT"} | {RUNNING: "1"},
            start_new_session=True,
            preexec_fn=partial(die_with, os.getpid()),
        )
        part.started = time.monotonic()

    def _start_server(self) -> None:
        station = self._station
        stack = self._server_stack
        self._server = None
        if station.settings.station.redis_url:
            return
        server = EmbeddedServer(station.store.connection, station.root, station.settings)
        stack.callback(server.clear_away)
        self._embedded = server
        self._server = part = _Part("Redis server", server.prepare())
        stack.callback(_stop, [part])
        log.info("Starting %s, %s", server.program, server.provenance)
        self._start(part)
        while part.quick_deaths < 3:
            with suppress(StoreError):
                fitness.check(station.store.connection)
                return
            time.sleep(0.01)
            self._tend_one(part)
        cause = f"{server.program} does not start; read its log, or set station.redis_url"
        raise DprepError(Code.E_ERROR, cause, str(server.log_file))


def _kill_group(process: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)


def _stop(parts: list[_Part]) -> None:
    running = [part.process for part in parts if part.process]
    deadline = time.monotonic() + _STOP_SECONDS
    for process in running:
        process.terminate()
    for process in running:
        with suppress(subprocess.TimeoutExpired):
            process.wait(max(deadline - time.monotonic(), 0))
        _kill_group(process)
        process.wait()
