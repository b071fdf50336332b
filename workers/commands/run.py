"""`dprep serve`, and its parts as single processes for a fleet.

Each stops on SIGTERM or Ctrl-C, and reads its settings again on SIGHUP.
"""

import gc
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event

import click

from dprep.commands.options import FOLDER, ORBIT, Command, Parsed, with_settings
from dprep.errors import DprepError
from dprep.orbit.numbering import Anchor
from workers.commands.options import with_station
from workers.folder.feed import Feed
from workers.log import log, start_log
from workers.station import RUNNING, Station
from workers.store.queues import QUEUES
from workers.subscriptions import audience

initial_orbit = click.option(
    "--initial-orbit", type=ORBIT, help="The orbit in progress at TIME. It is stored only once."
)


def stop_on_signals() -> Event:
    stop = Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    return stop


@contextmanager
def _running(station: Station, part: str) -> Iterator[Callable[[], None]]:
    """Yields a function that takes SIGHUP over again, for a library that sets its own handler.
    After that signal the part stops in good order, and its process starts itself afresh."""
    hung_up = Event()

    def on_hangup(*_: object) -> None:
        hung_up.set()
        signal.raise_signal(signal.SIGTERM)

    def listen() -> None:
        signal.signal(signal.SIGHUP, on_hangup)

    listen()
    start_log(part)
    gc.freeze()  # what has been imported is never garbage, and forked children then share it
    with suppress(OSError):  # a full disk must not keep it from starting
        station.keep_settings()
        if choice := click.get_current_context().params["spacecraft"]:
            station.root.keep_description(choice)
    yield listen
    if hung_up.is_set():
        log.info("SIGHUP: reloading the settings")
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        os.execve(sys.executable, sys.orig_argv, os.environ | {RUNNING: "1"})


def _queues(text: str) -> list[str]:
    names = [name.strip().lower().replace("_", "-") for name in text.split(",")]
    if not set(names) <= set(QUEUES):
        raise ValueError(f"choose from {', '.join(QUEUES)}")
    return names


@click.command(cls=Command)
@click.argument("root", type=FOLDER)
@with_settings
@initial_orbit
@click.option(
    "--workers",
    type=click.IntRange(1, 256),
    default=min(os.cpu_count() or 1, 4),
    show_default=True,
    help="PGE runs at a time.",
)
def serve(
    root: Path,
    config: Path | None,
    overrides: tuple[str, ...],
    spacecraft: str | None,
    initial_orbit: Anchor | int | None,
    workers: int,
) -> None:
    """Run the whole station on this machine, until Ctrl-C or SIGTERM."""
    from workers.commands.supervisor import Supervisor

    stop, hung_up = stop_on_signals(), Event()
    signal.signal(signal.SIGHUP, lambda *_: hung_up.set())
    start_log("serve")
    station = Station.open(root, config, overrides, create=True, spacecraft=spacecraft)
    with Supervisor(station, overrides, workers) as supervisor:
        # Only now, when it can no longer be refused, does it change anything.
        if spacecraft:
            station.root.keep_description(spacecraft)
        station.orders.give_orbit(initial_orbit)
        supervisor.start()
        log.info("Serving %s; drop files in %s", station.root.path, station.root.inbox)
        while not stop.wait(0.1):
            if hung_up.is_set():
                hung_up.clear()
                log.info("SIGHUP: reloading the settings")
                try:
                    supervisor.reload(Station.open(root, config, overrides))
                except DprepError as error:
                    log.error("The last good settings stay in force, because of %s", error)
            supervisor.tend()
    log.info("Stopped")


@click.command(cls=Command)
@with_station(create=True)
def watch(station: Station) -> None:
    """Run the watcher alone. A second one stands by."""
    stop = stop_on_signals()
    with _running(station, "watch"):
        from workers.ingest.watcher import Watcher

        Watcher(station, stop).run()


@click.command(cls=Command)
@with_station(create=True)
@initial_orbit
def schedule(station: Station, initial_orbit: Anchor | int | None) -> None:
    """Run the scheduler alone. A second one stands by."""
    stop = stop_on_signals()
    with _running(station, "schedule"):
        from workers.scheduling.scheduler import Scheduler

        station.orders.give_orbit(initial_orbit)
        with suppress(OSError):
            station.kept_settings.record(station.settings)
            audience.register(station.root, station.settings)
            if not os.environ.get(RUNNING):
                Feed(station.root).note_start()
        Scheduler(station, stop).run()


@click.command(cls=Command)
@with_station(create=True)
@click.option(
    "--queues",
    "-Q",
    type=Parsed("a,b", _queues),
    default=",".join(QUEUES),
    show_default=True,
    help="A worker for any PGE also serves `ingest`.",
)
@click.option("--concurrency", "-c", type=click.IntRange(1, 256), default=1, show_default=True)
def worker(station: Station, queues: list[str], concurrency: int) -> None:
    """Run a Celery worker for some or all of the queues."""
    stop = stop_on_signals()
    with _running(station, "worker") as listen:
        from workers.commands import celery_worker

        status = 0 if stop.is_set() else celery_worker.run(station, queues, concurrency, listen)
    sys.exit(status)


@click.command(cls=Command)
@with_station(create=True)
def web(station: Station) -> None:
    """Serve the read-only console, /api/granules, /metrics and /healthz."""
    stop = stop_on_signals()
    with _running(station, "web"):
        from workers.monitoring.console import server

        status = server.run(station, stop)
    sys.exit(status)
