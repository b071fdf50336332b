"""Large text: time and peak memory to take in long CCSDS files, and to refuse junk."""

from harness import heading, report, scratch  # isort: skip

import subprocess
import sys

import numpy as np

from dprep.formats.ccsds import aem, oem
from dprep.records import ephemeris_records
from tests.harness.deliveries import APRIL, NAMES, at, decoded, simulator

TAKE = """
import resource, sys, time
from dprep.intake import steps
from dprep.settings.station import Settings
began = time.perf_counter()
with open(sys.argv[1], "rb") as file:
    taken = steps.take(file, steps.Arrival("a"), lambda *_: "", Settings())
seconds = time.perf_counter() - began
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(type(taken).__name__, seconds, int(peak) / 1e3)
"""


def taken(path, expected):
    """Seconds, and the peak megabytes of a process that does nothing else."""
    kind, *figures = subprocess.check_output([sys.executable, "-c", TAKE, path], text=True).split()
    assert kind == expected
    return map(float, figures)


def main():
    heading("Large text")
    with scratch() as folder:
        path = folder / "file"
        for days in (1, 10):
            times = at(APRIL) + np.arange(days * 86400.0)
            records = ephemeris_records(times, *simulator.flight.states(times))
            with path.open("w") as file:
                file.writelines(oem.encode([records], NAMES))
            (seconds, peak), allowed = taken(path, "Delivery"), 2 * records.nbytes / 1e6 + 100
            report(
                f"An OEM of {days} days",
                f"{seconds:.1f} s, {peak:.0f} MB",
                f"{allowed:.0f} MB",
                peak <= allowed,
            )
        attitude = decoded(*simulator.fdd_attitude(APRIL, form="aem").values()).records
        for blocks in (1000, 10_000):
            path.write_text("".join(aem.encode(np.array_split(attitude, blocks), NAMES)))
            report(
                f"An AEM of {blocks:,} blocks",
                "{:.2f} s, {:.0f} MB".format(*taken(path, "Delivery")),
            )
        path.write_bytes(b"no delivery, this\n" * ((1000 << 20) // 18))
        seconds, peak = taken(path, "Refused")
        report("Refusing 1,000 MiB of junk", f"{seconds:.3f} s, {peak:.0f} MB", "1 s", seconds < 1)


if __name__ == "__main__":
    main()
