"""A year of segments against a tenth of it: time and peak memory. Needs 22 GB of disk."""

from harness import heading, report, scratch, timed  # isort: skip

import re
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from fleet import SETTINGS

from tests.harness.deliveries import edos, write
from tests.harness.fleet_under_faults import Fleet
from tests.harness.live_station import DPREP, children_of

YEAR = 4383


def peak_megabytes(pids):
    """The highest peak resident size among processes and their children."""
    peaks = [0]
    for pid in pids:
        with suppress(OSError, TypeError):
            peaks.append(
                int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1e3
            )
            peaks.append(peak_megabytes(children_of(pid)))
    return max(peaks)


def in_process(folder, count):
    command = [
        *DPREP,
        "process",
        folder / "in",
        "--out",
        folder / "out",
        "--initial-orbit=1",
        "--jobs=2",
    ]
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as run:
        while run.poll() is None:
            peak = max(peak, peak_megabytes([run.pid]))
            time.sleep(0.1)
    seconds = time.perf_counter() - start
    assert run.returncode == 0
    shutil.rmtree(folder / "out")
    return seconds / count, peak


def in_station(folder, count):
    with Fleet(folder / "fleet", SETTINGS) as fleet:
        fleet.launch("redis", "watch", "schedule", "mailer", "worker", "worker2")
        fleet.until(lambda: fleet.log.count("Ready for") == 3)
        start = time.perf_counter()
        (folder / "in").rename(fleet.inbox / "backlog")
        while fleet.made() < 2 * count:
            time.sleep(0.5)
        seconds = time.perf_counter() - start
        fleet.wipe()
        indexing = timed(lambda: fleet.until(lambda: f"Indexed {count} " in fleet.log, 600))
        reviewing = timed(lambda: fleet.until(lambda: not fleet.status()["unplanned"], 600))
        report(
            f"Building the index of {count} segments again",
            f"{indexing:.1f} s, and {reviewing:.1f} s to review them",
        )
        return seconds / count, peak_megabytes([part.pid for part in fleet.parts.values()])


def main():
    heading("A year against a tenth of it, on two workers")
    figures = []
    for count in (YEAR // 10, YEAR):
        with scratch() as folder:
            for step in range(count):
                write(folder / "in", edos([step]))
            figures.append((in_process(folder, count), in_station(folder, count)))
    for name, tenth, year in zip(("process", "station"), *figures, strict=True):
        figure = f"{tenth[0] * 1e3:.1f} ms, then {year[0] * 1e3:.1f} ms"
        report(f"Time for each segment: {name}", figure, "in proportion", year[0] < 1.2 * tenth[0])
        figure = f"{tenth[1]:.0f} MB, then {year[1]:.0f} MB"
        report(f"Largest process: {name}", figure, "200 MB", year[1] < 200)


if __name__ == "__main__":
    main()
