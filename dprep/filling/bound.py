"""The bound on a fill's error of position, against what the spacecraft would have reported."""

from collections.abc import Sequence

import numpy as np

from dprep.orbit import motion
from dprep.orbit.interpolation import UPDATE_METRES
from dprep.records import Floats, Records, magnitude

_DEVIATIONS = 7.0
_UPDATES = 2.0  # the gap may hide an update of the navigation, and a larger one than any seen


def of_fill(deviations: Sequence[Floats], update_metres: float, other_metres: float) -> float:
    """`deviations` are those of each model of the wander. `other_metres` is what was faded out at
    the edges, and how far a burn that is too small to refuse would have moved it."""
    largest_deviation = max(float(one.max()) for one in deviations)
    metres = _DEVIATIONS * largest_deviation + _UPDATES * update_metres + other_metres
    return float(np.ceil(10 * metres) / 10)


def largest_update(records: Records) -> float:
    """In metres; zero if its steps hold only noise."""
    time = records["time"]
    misses = motion.residuals(
        time, motion.states_of(records), motion.pole(time[0]), motion.LONGEST_SHORT_STEP
    )
    largest = float(magnitude(misses[:3].T).max())
    return largest if largest > UPDATE_METRES else 0.0
