"""`dprep process`."""

import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from pathlib import Path

import click

from dprep import segments
from dprep.codes import Code
from dprep.commands.options import (
    FOLDER,
    ORBIT,
    PATH,
    Command,
    print_table,
    warn_of_unused_settings,
    with_settings,
)
from dprep.commands.progress import progress_bar
from dprep.errors import DprepError, printable
from dprep.formats.fdd import tle
from dprep.orbit.numbering import Anchor
from dprep.planning.segment_state import State
from dprep.settings.load import load
from dprep.settings.station import OF_PRODUCTS, Settings
from dprep.spacecraft import known
from workers.folder.root import remembered_choice, spacecraft_of
from workers.offline import given_files, making, run
from workers.offline.output import Output, holding
from workers.offline.report import Report

_MOST_ROWS = 60  # of more than this, those that passed are left out
_MOST_ROWS_OF_TROUBLE = 600
_PASSING = State.PASSED, State.REPAIRED


@click.command(cls=Command)
@click.argument("paths", nargs=-1, required=True, type=PATH)
@click.option("--out", required=True, type=FOLDER, help="Folder for the products.")
@click.option("--initial-orbit", type=ORBIT, multiple=True, help="The orbit in progress at TIME.")
@click.option("--tle", "tle_file", type=PATH, help="Take the orbit number from a recent TLE.")
@click.option("--jobs", type=click.IntRange(1, 256), default=1, help="Processes to use.")
@with_settings
def process(
    *,
    paths: tuple[Path, ...],
    out: Path,
    initial_orbit: tuple[Anchor | int, ...],
    tle_file: Path | None,
    jobs: int,
    spacecraft: str | None,
    config: Path | None,
    overrides: tuple[str, ...],
) -> None:
    """Turn raw files or folders into products, with no server.

    The output folder remembers its inputs and its orbit count, so each run goes on from the last.

    Exits 0, 216 if replacement data is needed, or 200 if a delivery failed or a segment halted.
    """
    report = Report()
    files = given_files.gather(paths, out, report.notes)
    spacecraft = spacecraft or remembered_choice(out) or given_files.spacecraft_of(files)
    settings = load(config, overrides, known.chosen(spacecraft))
    if not files:
        raise DprepError(Code.E_FILE_ACCESS, "no files to process", str(paths[0]))
    warn_of_unused_settings(overrides, (*OF_PRODUCTS, "station.max_file_bytes", "tables"))
    tles = tle.read(tle_file, settings.craft) if tle_file else []
    with _held(out, settings, jobs) as output:
        spacecraft_of(out, spacecraft)
        choice = spacecraft or known.DEFAULT
        run.process(output, files, report, spacecraft=choice, initial=initial_orbit, tles=tles)
    _show(report, out)
    sys.exit(report.status)


def carry_out_orders(out: Path, settings: Settings) -> None:
    """An output folder has no station to do that later."""
    report = Report()
    with _held(out, settings, jobs=1) as output:
        making.make_due(output, report)
    _show(report, out)
    if any(row.state is State.FAILED for row in report.rows):
        sys.exit(report.status)


@contextmanager
def _held(out: Path, settings: Settings, jobs: int) -> Iterator[Output]:
    def on_wait() -> None:
        click.echo(printable(f"Waiting for another run, which is writing to {out}"), err=True)

    try:
        with progress_bar() as advance, holding(out, settings, jobs, advance, on_wait) as output:
            yield output
    except BrokenExecutor:
        cause = "a worker process was killed; run the command again to finish"
        raise DprepError(Code.E_ABORT, cause) from None


def _show(report: Report, out: Path) -> None:
    rows = report.rows
    if len(rows) > _MOST_ROWS:
        rows = [row for row in rows if row.state not in _PASSING or row.has_many_unusable]
    if rows:
        print_table(
            ["Segment", "Stream", "State", "Orbits", "Detail"],
            (
                (
                    segments.iso(row.segment),
                    row.stream,
                    row.state,
                    f"{row.orbits[0]}-{row.orbits[-1]}" if row.orbits else "",
                    row.detail,
                )
                for row in rows[:_MOST_ROWS_OF_TROUBLE]
            ),
        )
    if len(rows) > _MOST_ROWS_OF_TROUBLE:
        click.echo(f"The table stops at {_MOST_ROWS_OF_TROUBLE} of {len(rows)} rows.")
    for note in report.notes:
        click.echo(note)
    for row in report.rows:
        lies_in_a_hole = not row.deliveries
        if row.state is State.NEEDS_REPLACEMENT and row.is_news and not lies_in_a_hole:
            click.echo(f"Ask FDD for {row.stream.replaced_by}: {segments.span(row.segment)}")
    for hole in report.holes:
        click.echo(f"Ask FDD for {hole.stream}: {segments.span(hole.first, hole.last)} (no data)")
    for error in report.rejected:
        click.echo(f"Error: {error}", err=True)
    counts = Counter(str(row.state) for row in report.rows) + Counter(rejected=len(report.rejected))
    tally = ", ".join(f"{count} {state}" for state, count in counts.items()) or "Nothing made"
    click.echo(f"{tally}. Output is in {out}. Status {report.status}.")
