"""Prints the seconds that a segment takes, by the `fleet.py` of whichever release is on the path.

`release.py` runs it as `fleet_probe.py segment|fleet FOLDER`, with the inputs in FOLDER/in.
"""

import fleet  # isort: skip

import json
import os
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import mkdtemp

from dprep.production.job import Runner
from dprep.settings.load import load


def clean_segment(name):
    """The whole, and the part from reading its packets again to writing its eight files."""
    rounds = []
    for _ in range(2):
        in_runs.clear()
        rounds.append((fleet.in_process(folder, 1) / count, sum(in_runs) / count))
    whole, part = min(rounds)
    return {name: whole, f"{name}: the PGE's run alone": part}


def timed_stage(*arguments, stage=Runner.stage):
    start = time.perf_counter()
    outcome = stage(*arguments)
    in_runs.append(time.perf_counter() - start)
    return outcome


part, folder = sys.argv[1], Path(sys.argv[2])
fleet.SEGMENTS = count = len(os.listdir(folder / "in"))
if part == "segment":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    in_runs = []
    Runner.stage = timed_stage
    seconds = clean_segment("A clean segment, as in segment.py")
    fleet.Settings = lambda: load(None, [])
    seconds |= clean_segment("With Terra's defaults")
else:
    arriving, received, _ = fleet.in_station(folder, 2)
    latency = fleet.latency(Path(mkdtemp(dir=folder)))
    seconds = {
        "A segment on two workers, from the inbox": arriving / count,
        "The same, already received": received / count,
        "From the last needed file settling to the product": median(latency),
    }
print(json.dumps(seconds))
