"""`dprep serve`, and its parts as single processes for a fleet.

Each stops on SIGTERM or Ctrl-C, and reads its settings again on SIGHUP.
"""

import gc
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from threading import Event
from typing import Any

import click

from dprep.archive.orders import Upkeep
from dprep.codes import Code
from dprep.commands.options import FOLDER, ORBIT, Command, Parsed, warn, with_settings
from dprep.errors import DprepError
from dprep.orbit.numbering import Anchor
from dprep.settings.load import load
from dprep.spacecraft import known
from workers import membership
from workers.commands.options import given_reason, record, with_reason, with_station
from workers.folder.feed import Feed
from workers.log import log, start_log
from workers.monitoring import alarm
from workers.station import PORT_TAKEN, RUNNING, Station
from workers.store.jobs import QUEUES
from workers.subscriptions import matching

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
    if part != "web":  # which must be there to say what is wrong
        membership.join(station, part)
    with suppress(OSError):  # a full disk must not keep it from starting
        station.keep_settings()
        if choice := click.get_current_context().params["spacecraft"]:
            station.root.keep_description(choice)
    with nullcontext() if part == "worker" else alarm.monitoring(station):  # that one forks first
        yield listen
    if hung_up.is_set():
        log.info("SIGHUP: reloading the settings")
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        os.execve(sys.executable, sys.orig_argv, os.environ | {RUNNING: "1"})


def _awaited(
    root: Path, stop: Event, config: Path | None, overrides: tuple[str, ...], spacecraft: str | None
) -> Station:
    """An empty folder may be a mount point, so only the watcher and scheduler make a station."""
    membership.wait_for_station(root, stop)
    if stop.is_set():
        sys.exit(0)
    return Station.join(root, config, overrides, spacecraft=spacecraft)


def _give_orbit(station: Station, orbit: Anchor | int | None) -> None:
    if orbit is None and given_reason():
        warn("--why is not kept: it is the reason for an --initial-orbit")
    station.orders.give_orbit(orbit, given_reason())


def _queues(text: str) -> list[str]:
    names = [name.strip().lower().replace("_", "-") for name in text.split(",")]
    if not set(names) <= set(QUEUES):
        raise ValueError(f"choose from {', '.join(QUEUES)}")
    return names


@click.command(cls=Command)
@click.argument("root", type=FOLDER)
@with_settings
@initial_orbit
@with_reason
@click.option(
    "--workers",
    type=click.IntRange(1, 256),
    default=min(os.cpu_count() or 1, 4),
    show_default=True,
    help="PGE runs at a time.",
)
def serve(
    *,
    root: Path,
    config: Path | None,
    overrides: tuple[str, ...],
    spacecraft: str | None,
    initial_orbit: Anchor | int | None,
    workers: int,
) -> None:
    """Run the whole station on this machine, until Ctrl-C or SIGTERM."""
    from workers.commands.supervisor import Supervisor

    stop = stop_on_signals()
    hung_up = Event()
    signal.signal(signal.SIGHUP, lambda *_: hung_up.set())
    start_log("serve")
    station = Station.open(root, config, overrides, create=True, spacecraft=spacecraft)
    membership.join(station, "serve")
    with Supervisor(station, overrides, workers) as supervisor:
        # Only now, when it can no longer be refused, does it change anything.
        if spacecraft:
            station.root.keep_description(spacecraft)
        _give_orbit(station, initial_orbit)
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
@with_reason
def schedule(station: Station, initial_orbit: Anchor | int | None) -> None:
    """Run the scheduler alone. A second one stands by."""
    stop = stop_on_signals()
    with _running(station, "schedule"):
        from workers.scheduling.scheduler import Scheduler

        _give_orbit(station, initial_orbit)
        for text in station.settings.without_effect():
            log.warning("In the settings, %s", text)
        with suppress(OSError):
            station.kept_settings.record(station.settings)
            matching.register(station.root, station.settings)
            Feed(station.root).note_start()
        Scheduler(station, stop).run()


@click.command(cls=Command)
@click.argument("root", type=FOLDER)
@with_settings
@click.option(
    "--queues",
    "-Q",
    type=Parsed("a,b", _queues),
    default=",".join(QUEUES),
    show_default=True,
    help="A worker for any PGE also serves `ingest`.",
)
@click.option("--concurrency", "-c", type=click.IntRange(1, 256), default=1, show_default=True)
def worker(root: Path, queues: list[str], concurrency: int, **given: Any) -> None:
    """Run a Celery worker for some or all of the queues. It waits for the station to exist."""
    stop = stop_on_signals()
    start_log("worker")
    station = _awaited(root, stop, **given)
    with _running(station, "worker") as listen:
        from workers.commands import celery_worker

        status = 0 if stop.is_set() else celery_worker.run(station, queues, concurrency, listen)
    sys.exit(status)


@click.command(cls=Command)
@click.argument("root", type=FOLDER)
@with_settings
def web(root: Path, **given: Any) -> None:
    """Serve the read-only console, /api/granules, /metrics and /healthz."""
    from workers.monitoring.console import server

    stop = stop_on_signals()
    application = server.Application(root)
    start_log("web")
    if is_early := bool(membership.waiting_for(root)):
        own = root / "station.toml"
        early = load(
            given["config"] or (own if own.exists() else None),
            given["overrides"],
            known.chosen(given["spacecraft"]),
        )
        if not server.start(application, early.web):
            sys.exit(PORT_TAKEN)
    station = _awaited(root, stop, **given)
    with _running(station, "web"):
        application.open(station)
        if not (is_early or server.start(application, station.settings.web)):
            sys.exit(PORT_TAKEN)
        stop.wait()


@click.command(cls=Command)
@with_station()
@with_reason
def detach(station: Station) -> None:
    """Make a copy of a station's folder a station of its own, apart from the original in Redis."""
    if membership.is_in_use(station.root):
        cause = "parts are at work in this very folder; stop them first"
        raise DprepError(Code.E_FILE_ACCESS, cause, str(station.root.path))
    station.root.take_new_id()
    record(station, Upkeep(kind="detach"))
    click.echo(
        "It is now a station of its own. See that its mail and hand-off settings are its own too."
    )
