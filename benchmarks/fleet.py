"""One stream's backlog on one and two workers, in `process` and in the station; and latency.

Needs 15 GB of disk.
"""

from harness import heading, process_in_place, report, scratch, timed  # isort: skip

import os
import shutil
import time
from pathlib import Path
from statistics import median
from tempfile import mkdtemp

from dprep import segments
from dprep.settings.station import Settings
from tests.harness.deliveries import APRIL, edos, write
from tests.harness.fleet_under_faults import Fleet
from tests.harness.live_station import Site, children_of
from tests.harness.products import paths

SEGMENTS, ROUNDS = 400, 3
SETTINGS = {
    "station.wait_seconds": 0,
    "station.settle_seconds": 0,
    "station.grace_seconds": 60,
    "station.scan_seconds": 1,
    "station.lease_seconds": 30,
}


def cpu_seconds(pid):
    """With its children's."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    own = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return own + sum(map(cpu_seconds, children_of(pid)))


def in_process(folder, jobs):
    os.sync()
    out = Path(mkdtemp(dir=folder))  # nothing is deleted until the end: that would busy the disk
    return timed(lambda: process_in_place(folder / "in", out, Settings(), jobs))


def in_station(folder, workers):
    """Seconds from the drop to the last product, then for reprocessing it all; and the CPU
    seconds of each part, over the first of those."""

    def wait_for(products):
        while fleet.made() < products:
            time.sleep(0.1)

    with Fleet(Path(mkdtemp(dir=folder)), SETTINGS) as fleet:
        fleet.launch(
            "redis", "watch", "schedule", "mailer", *(f"worker{n}" for n in range(workers))
        )
        fleet.until(lambda: fleet.log.count("Ready for") == workers + 1)
        shutil.copytree(folder / "in", fleet.root / "coming")
        os.sync()
        serial = {name: -cpu_seconds(part.pid) for name, part in fleet.parts.items()}
        (fleet.root / "coming").rename(fleet.inbox / "backlog")
        arriving = timed(lambda: wait_for(2 * SEGMENTS))
        serial = {
            name: before + cpu_seconds(fleet.parts[name].pid) for name, before in serial.items()
        }
        os.sync()
        fleet.run("reprocess", segments.iso(APRIL), segments.iso(APRIL + SEGMENTS), "--force")
        wait_for(2 * SEGMENTS + 1)
        received = timed(lambda: wait_for(4 * SEGMENTS))
    return arriving, received, serial


def latency(folder):
    """From the moment that the following file has settled, to the segment's granule."""
    settle, seconds = 0.5, []
    with Site(
        folder, SETTINGS | {"station.wait_seconds": 600, "station.settle_seconds": settle}
    ) as site:
        site.serve().drop(edos([0]))
        for step in range(1, 21):
            time.sleep(1)
            site.drop(edos([step]))
            settled = time.perf_counter() + settle
            while APRIL + step - 1 not in paths(site.archive):
                time.sleep(0.005)
            seconds.append(time.perf_counter() - settled)
        site.stop()
    return seconds


def main():
    heading(f"A backlog of {SEGMENTS} segments")
    with scratch() as folder:
        write(folder / "in", edos(range(SEGMENTS)))
        turns = [
            {n: (in_process(folder, n), *in_station(folder, n)) for n in (1, 2)}
            for _ in range(ROUNDS)
        ]
        rate = {
            n: [SEGMENTS / median(t[n][kind] for t in turns) for kind in range(3)] for n in (1, 2)
        }
        for kind, name in enumerate(
            ("process", "station, from the inbox", "station, already received")
        ):
            one, two = rate[1][kind], rate[2][kind]
            figure = f"{one:.1f} to {two:.1f} segments/s, {two / one:.2f}x"
            report(f"Two workers against one: {name}", figure, "1.6x", two >= 1.6 * one)
        for n in (1, 2):
            share = rate[n][1] / rate[n][0]
            report(
                f"Station, from the inbox, against process --jobs {n}",
                f"{share:.2f}",
                "0.5",
                share >= 0.5,
            )
        each = {
            name: median(turn[2][3][name] for turn in turns) / SEGMENTS * 1e3
            for name in turns[0][2][3]
        }
        working = each["worker0"] + each["worker1"]
        report("CPU for each segment: workers", f"{working:.1f} ms")
        for name in ("watch", "schedule", "redis"):
            figure = f"{each[name]:.2f} ms, 1/{working / each[name]:.0f} of the workers'"
            report(f"CPU for each segment: {name}", figure, "1/20", each[name] < working / 20)
        seconds = latency(folder / "live")
        figure = f"median {median(seconds):.3f} s, worst {max(seconds):.3f} s"
        report(
            "From the last needed file settling to the product", figure, "0.5 s", max(seconds) < 0.5
        )


if __name__ == "__main__":
    main()
