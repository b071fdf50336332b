"""Prints the seconds that a segment takes, by the `fleet.py` of whichever release is on the path.

`release.py` runs it as `fleet_probe.py segment|fleet FOLDER`, with the inputs in FOLDER/in.
"""

import fleet  # isort: skip

import json
import os
import sys
from pathlib import Path
from statistics import median
from tempfile import mkdtemp

from dprep.settings.load import load


def clean_segment():
    return min(fleet.in_process(folder, 1) for _ in range(2)) / count


part, folder = sys.argv[1], Path(sys.argv[2])
fleet.SEGMENTS = count = len(os.listdir(folder / "in"))
if part == "segment":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    seconds = {"A clean segment on one core, as in segment.py": clean_segment()}
    fleet.Settings = lambda: load(None, [])
    seconds["The same, with Terra's defaults"] = clean_segment()
else:
    arriving, received, _ = fleet.in_station(folder, 2)
    latency = fleet.latency(Path(mkdtemp(dir=folder)))
    seconds = {
        "A segment on two workers, from the inbox": arriving / count,
        "The same, already received": received / count,
        "From the last needed file settling to the product": median(latency),
    }
print(json.dumps(seconds))
