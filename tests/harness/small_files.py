"""Small inputs and granules of a simulated flight, for tests that spoil or respell them."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from dprep.records import ephemeris_records
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, at, oem_text, packed, simulator, write
from tests.harness.products import paths

TLE = (
    "1 25994U 99068A   21099.50000000  .00000100  00000-0  30000-4 0  9995\n"
    "2 25994  98.1600 174.0000 0001200  90.0000 270.0000 14.57120000133476\n"
)


def states():
    """21 of them, a second apart from 2021-04-09T02:00:00Z."""
    time = at(APRIL + 1) + np.arange(21.0)
    return ephemeris_records(time, *simulator.flight.states(time))


def oem():
    return oem_text(states())


def packets(count=300):
    return packed(simulator.ancillary(APRIL)[:count])


@cache
def _granules():
    with TemporaryDirectory() as name:
        out = Path(name, "out")
        process(write(Path(name, "in"), {"packets": packets(60)}), out, status=216)
        esdts = "AM1EPHN0", "AM1EPHH0", "AM1ATTN0", "AM1ATTH0"
        return {esdt: paths(out, esdt)[APRIL].read_bytes() for esdt in esdts}


def granule(folder, esdt):
    """The path of a new copy, of the first 60 records of 2021-04-09."""
    return write(folder, {esdt: _granules()[esdt]}) / esdt
