"""`dprep demo`: a real station on a simulated day with faults."""

import re
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import click

from dprep import segments, timescale
from dprep.codes import Code
from dprep.commands.options import FOLDER, Command, with_settings
from dprep.errors import DprepError
from dprep.files import durable
from dprep.orbit.numbering import Anchor
from dprep.planning.segment_state import State
from dprep.simulator.deliveries import Fault, Files, Simulator
from dprep.streams import Stream
from workers.commands.run import stop_on_signals
from workers.commands.status import print_status
from workers.commands.supervisor import Supervisor, sole_use
from workers.monitoring import overview
from workers.monitoring.overview import Overview
from workers.monitoring.states import states_of
from workers.station import Station

_MARK = "# Written by `dprep demo`, which replaces this whole folder when it runs again.\n"
_SETTINGS = "[station]\nwait_seconds = 3\nsettle_seconds = 0.2\ngrace_seconds = 1\n"
_PATIENCE_SECONDS = 120
_LONG_GAP, _LOST, _INERTIAL = 4, 9, 2  # segments of the day


def simulated_day(simulator: Simulator, first: int) -> Files:
    def at(slot: int, seconds: float) -> float:
        return segments.start(first + slot) + seconds

    faults = [
        Fault("spike", at(1, 1500), 3),
        Fault("gap", at(2, -20), 40),
        Fault("gap", at(_LONG_GAP, 3000), 400),
        Fault("spike", at(_LONG_GAP, 5200), 12),
        Fault("safe-mode", at(6, 900), 20),
        Fault("attitude-spike", at(5, 2400), 12),
        Fault("attitude-gap", at(7, 4000), 240),
    ]
    files: Files = {"<b>outage.html": b"<html><body>503 Service Unavailable</body></html>\n" * 4}
    for slot in range(segments.PER_DAY):
        if slot != _LOST:
            files |= simulator.edos(first + slot, faults, record=slot % 2 == 0)
        files |= simulator.fdd_attitude(
            first + slot, faults, "aem" if slot == _INERTIAL else "fixed"
        )
    return files


@click.command(cls=Command)
@click.argument("folder", type=FOLDER, default="demo")
@click.option("--keep-running", is_flag=True, help="Stay up until Ctrl-C, to look at the web page.")
@with_settings
def demo(
    folder: Path,
    keep_running: bool,
    config: Path | None,
    overrides: tuple[str, ...],
    spacecraft: str | None,
) -> None:
    """Run a real station on a simulated day with faults, show the outcome, and stop."""
    _prepare(folder)
    station = Station.open(folder, config, overrides, create=True, spacecraft=spacecraft)
    simulator = Simulator(station.settings)
    stop = stop_on_signals()
    first = segments.containing(timescale.parse("2021-04-09"))
    start = segments.start(first)
    station.orders.give_orbit(Anchor(simulator.flight.orbit_number(start), start))
    log_path = folder / "station.log"

    def deliver(files: Files, done: Callable[[Overview], bool]) -> Overview:
        for name, data in files.items():
            durable.write(station.root.inbox / name, data)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not stop.wait(0.3) and time.monotonic() < deadline:
            supervisor.tend()
            seen = overview.gather(station, states_of(station))
            busy = seen.waiting or seen.health.unsent or seen.health.unplanned
            if done(seen) and not (busy or any(queue.depth for queue in seen.health.queues)):
                return seen
        raise DprepError(Code.E_ABORT, "the demo did not finish; read its log", str(log_path))

    with log_path.open("wb") as output, Supervisor(station, overrides, 2, output) as supervisor:
        supervisor.start()
        click.echo(
            "Delivering a day from EDOS and FDD, with spikes, gaps, bad attitude and a lost file."
        )
        seen = deliver(simulated_day(simulator, first), lambda seen: len(seen.requests) == 3)
        for request in seen.requests:
            click.echo(f"  Mail asks for {request.stream}, {request.span}: {request.reason}")
        click.echo("Delivering FDD's ephemeris for the segment with the long gap.\n")
        seen = deliver(
            simulator.fdd_ephemeris(first + _LONG_GAP),
            lambda seen: (
                len(seen.requests) == 2 and seen.counts[Stream.EPHEMERIS][State.REPLACED] == 1
            ),
        )
        print_status(station, seen)
        click.echo(f"\nGranules:  {folder / 'archive'}\nLog:       {log_path}")
        for name in durable.visible(station.root.outbox):
            click.echo(f"Mail:      {folder / 'outbox' / name}")
        if keep_running:
            said = re.findall(r" web +((?:The console is|No web page).*)", log_path.read_text())
            click.echo(f"\n{''.join(said[-1:])}\nCtrl-C stops it.")
            while not stop.wait(0.2):
                supervisor.tend()
        else:
            click.echo(f"\nTo see it in a browser: dprep serve {folder}")


def _prepare(folder: Path) -> None:
    settings = folder / "station.toml"
    if settings.is_file() and settings.read_bytes().startswith(_MARK.encode()):
        with sole_use(folder):
            shutil.rmtree(folder)
    elif folder.exists() and any(folder.iterdir()):
        cause = "it holds files that no demo made; name a new folder"
        raise DprepError(Code.E_FILE_ACCESS, cause, str(folder))
    durable.write(settings, (_MARK + _SETTINGS).encode())
