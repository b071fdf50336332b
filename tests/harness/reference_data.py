"""Files from outside the project, in `../shared/data`."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from dprep.intake import steps
from tests.harness.deliveries import APRIL, TERRA, as_packed, one_hertz, write_packets

REPOSITORY = Path(__file__).resolve().parents[2]

SHARED = REPOSITORY.parent / "shared" / "data"


def shared(pattern):
    """The reference files that match, in name order."""
    if not SHARED.is_dir():
        assert not os.environ.get("CI"), "CI must have the reference data in ../shared/data"
        pytest.skip("the reference data is not in ../shared/data")
    found = sorted(SHARED.glob(pattern))
    assert found, pattern
    return found


@cache
def _flown():
    if not SHARED.is_dir():
        return [as_packed(one_hertz.ancillary(APRIL + step)) for step in range(3)]
    return [steps.packets_again(path.read_bytes(), TERRA) for path in shared("flight/*.PDS")]


def flown():
    """The three segments of flight data, decoded. With no reference data, simulated ones."""
    return [part.copy() for part in _flown()]


def need_the_real_flight():
    """For a test that a simulated one would not serve."""
    shared("flight/*.PDS")


def flight_files(folder):
    """The three files of flight data. With no reference data, simulated ones, written there."""
    if SHARED.is_dir():
        return shared("flight/*.PDS")
    return sorted(write_packets(folder, np.concatenate(flown())).iterdir())
