"""Prints the seconds that some calls take, with whichever release is on the path.

`release.py` runs it as `timeline_probe.py ARCHIVE`. It uses only the public API.
"""

import json
import sys
from timeit import repeat

import numpy as np

from dprep import Timeline

archive = sys.argv[1]
start = Timeline(archive).ephemeris_records()["time"][600]
across = np.radians(np.linspace(-55, 55, 1354))
looks = np.column_stack([0 * across, np.sin(across), np.cos(across)])
lines = start + np.arange(2030)[:, None] * 0.1477
pixels = start + np.arange(2030)[:, None] // 10 * 1.477 + np.arange(1354) * 3.33e-4
distinct = lines + np.arange(1354) * 1e-4
kept = Timeline(archive)


def bulk(seconds, count=200_000, order=np.asarray):
    times = order(start + np.linspace(0, seconds, count))
    return lambda: Timeline(archive).at(times), 1, 7


def small(count):
    times = start + np.linspace(0, 1.477, count)
    return lambda: kept.at(times), 200 if count < 2000 else 10, 9


def sighting(count):
    times = start + np.linspace(0, 1.477, count)
    return lambda: kept.locate(times, looks[:count]), 100, 9


scattered = start + np.random.default_rng(0).uniform(0, 20_000, 100)
CALLS = {
    "A MODIS granule, a time for each line": (lambda: Timeline(archive).locate(lines, looks), 1, 2),
    "The same, a time for each pixel": (lambda: Timeline(archive).locate(pixels, looks), 1, 2),
    "The same, with no time twice": (lambda: Timeline(archive).locate(distinct, looks), 1, 2),
    "The first call on a new timeline": (lambda: Timeline(archive).at(start), 1, 9),
    "200,000 times in three segments": bulk(20_000),
    "200,000 times in one segment": bulk(6000),
    "The first of those, shuffled": bulk(20_000, order=np.random.default_rng(0).permutation),
    "2,000,000 times in three segments": bulk(20_000, 2_000_000),
    **{f"{count} points a call": small(count) for count in (1, 100, 1354, 20_000)},
    **{f"{count} pixels a call": sighting(count) for count in (1, 100, 1354)},
    "100 points, scattered over three segments": (lambda: kept.at(scattered), 200, 9),
}
seconds = {
    name: min(repeat(call, number=number, repeat=rounds)) / number
    for name, (call, number, rounds) in CALLS.items()
}
print(json.dumps(seconds))
