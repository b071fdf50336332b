"""One EDOS segment to its eight files, against `np.polyfit` for each record and `VD.write`."""

from harness import heading, process_in_place, report, scratch, timed  # isort: skip

import os
from functools import partial
from statistics import median

import numpy as np
from pyhdf import VS
from pyhdf.HDF import HC, HDF

from dprep.records import magnitude
from dprep.settings.station import Settings
from dprep.streams import Pge
from tests.harness.deliveries import APRIL, packed, simulator, write

SEGMENTS, ROUNDS = 60, 7


def baseline(packets, folder):
    """The plain way to do just two of the steps: the spike fit and the two HDF files."""
    time = packets["time"]
    sizes = np.column_stack([magnitude(packets["position"]), magnitude(packets["velocity"])])
    for at in range(len(time)):
        window = slice(max(at - 37, 0), at + 38)
        np.polyfit(time[window] - time[at], sizes[window], 2)
    for first, second in (("position", "velocity"), ("axes", "rates")):
        file = HDF(str(folder / f"{first}.hdf"), HC.WRITE | HC.CREATE | HC.TRUNC)
        tables = VS.VS(file)
        fields = [(f"f{n}", HC.FLOAT64, 1) for n in range(7)] + [("flag", HC.INT32, 1)]
        vdata = tables.create("data", fields)
        rows = np.column_stack([time, packets[first], packets[second]]).tolist()
        vdata.write([[*row, 0] for row in rows])
        vdata.detach()
        tables.end()
        file.close()


def bytes_alone(folder):
    folder.mkdir()
    for at, size in enumerate([450_000, 4000, 423_000, 4000] * 2):
        with (folder / str(at)).open("wb") as file:
            file.write(bytes(size))
            file.flush()
            os.fsync(file.fileno())


def spoilt(packets, rng):
    """Half a percent spiked and half a percent missing, singly and at random."""
    chosen = rng.choice(len(packets), len(packets) // 100, replace=False)
    packets["position"][chosen[::2]] *= 1.0001
    return np.delete(packets, chosen[1::2])


def main():
    heading("One segment")
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rng, seconds = (
        np.random.default_rng(0),
        {"baseline": [], "bytes": [], "clean": [], "bad": [], "off": []},
    )
    unchecked = Settings().changed(Pge.EDOS, dynamics_check=False)
    with scratch() as folder:
        for segment in range(APRIL, APRIL + SEGMENTS):
            packets = simulator.ancillary(segment)
            write(folder / "clean", {f"{segment}": packed(packets)})
            write(folder / "bad", {f"{segment}": packed(spoilt(packets.copy(), rng))})
        for turn in range(ROUNDS):
            os.sync()
            seconds["baseline"].append(timed(lambda: baseline(packets, folder)))
            seconds["bytes"].append(timed(lambda n=turn: bytes_alone(folder / f"bytes{n}")))
            for kind in ("clean", "bad", "off"):
                given = folder / ("bad" if kind == "bad" else "clean")
                settings = unchecked if kind == "off" else Settings()
                out = folder / f"{kind}{turn}"
                run = partial(process_in_place, given, out, settings)
                seconds[kind].append(timed(run) / SEGMENTS)
    base, floor, clean, bad, off = (median(values) * 1e3 for values in seconds.values())
    report("Baseline", f"{base:.0f} ms")
    report("Writing and syncing eight such files, one by one", f"{floor:.1f} ms")
    report("Clean segment", f"{clean:.1f} ms, {base / clean:.1f}x", "30x", base / clean >= 30)
    report("Against writing its bytes", f"{clean / floor:.1f}x")
    report(
        "Against no check of orbit or attitude", f"{clean / off:.2f}", "1.25", clean <= 1.25 * off
    )
    report(
        "With 1% bad or missing", f"{bad:.1f} ms, {bad / clean:.2f} of clean", "2", bad <= 2 * clean
    )


if __name__ == "__main__":
    main()
