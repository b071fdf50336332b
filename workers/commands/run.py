"""`dprep serve`, and its parts as single processes for a fleet."""

import os
import signal
import sys
import time
from threading import Event

import click

from dprep.archive import orders
from dprep.commands.options import ORBIT, Command, Parsed
from dprep.orbit.numbering import Anchor
from workers.commands.options import with_station
from workers.queues import QUEUES
from workers.station import Station, log, start_log

initial_orbit = click.option(
    "--initial-orbit", type=ORBIT, help="The orbit in progress at TIME. It is stored only once."
)


def stop_on_signals() -> Event:
    stop = Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    return stop


def _store(station: Station, orbit: Anchor | int | None) -> None:
    if isinstance(orbit, Anchor):
        station.root.give(orders.anchoring(orbit, time.time()), once=True)
    elif orbit is not None:
        station.root.give_plain_orbit(orbit)


def _queues(text: str) -> list[str]:
    names = [name.strip().lower().replace("_", "-") for name in text.split(",")]
    if not set(names) <= set(QUEUES):
        raise ValueError(f"choose from {', '.join(QUEUES)}")
    return names


@click.command(cls=Command)
@with_station(create=True)
@initial_orbit
@click.option(
    "--workers",
    type=click.IntRange(1, 256),
    default=min(os.cpu_count() or 1, 4),
    show_default=True,
    help="PGE runs at a time.",
)
def serve(station: Station, initial_orbit: Anchor | int | None, workers: int) -> None:
    """Run the whole station on this machine, until Ctrl-C or SIGTERM."""
    from workers.supervisor import Supervisor

    start_log("serve")
    given = click.get_current_context().params
    options = [f"--set={override}" for override in given["overrides"]]
    options += [f"--config={given['config']}"] if given["config"] else []
    stop = stop_on_signals()
    _store(station, initial_orbit)
    with Supervisor(station, options, workers) as supervisor:
        log.info("Serving %s; drop files in %s", station.root.path, station.root.inbox)
        while not stop.wait(0.1):
            supervisor.tend()
    log.info("Stopped")


@click.command(cls=Command)
@with_station(create=True)
def watch(station: Station) -> None:
    """Run the watcher alone. A second one stands by."""
    stop = stop_on_signals()
    from workers.watcher import Watcher

    start_log("watch")
    Watcher(station, stop).run()


@click.command(cls=Command)
@with_station(create=True)
@initial_orbit
def schedule(station: Station, initial_orbit: Anchor | int | None) -> None:
    """Run the scheduler alone. A second one stands by."""
    stop = stop_on_signals()
    from workers.scheduler import Scheduler

    start_log("schedule")
    _store(station, initial_orbit)
    Scheduler(station, stop).run()


@click.command(cls=Command)
@with_station(create=True)
@click.option(
    "--queues", "-Q", type=Parsed("a,b", _queues), default=",".join(QUEUES), show_default=True
)
@click.option("--concurrency", "-c", type=click.IntRange(1, 256), default=1, show_default=True)
def worker(station: Station, queues: list[str], concurrency: int) -> None:
    """Run a Celery worker for some or all of the queues."""
    from workers import worker

    start_log("worker")
    sys.exit(worker.run(station, queues, concurrency))


@click.command(cls=Command)
@with_station(create=True)
def web(station: Station) -> None:
    """Serve the read-only console, /metrics and /healthz."""
    from workers.web import server

    start_log("web")
    sys.exit(server.run(station))
