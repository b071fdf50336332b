"""Telling from the orbit that a leap second has passed which no table at hand lists.

Times in UTC are then read a second early, so the spacecraft seems to jump a second along its track.
"""

import numpy as np

from dprep.planning.replacements import compare
from dprep.planning.sources import Source

_LONGEST_COAST_SECONDS = 43_200  # by then a coast may be half a second out
_MOST_ERROR_SECONDS = 0.35


def steps_by_a_second(before: Source | None, after: Source | None) -> bool:
    """Of the nearest ephemeris on the two sides of a midnight."""
    if before is None or after is None:
        return False
    tracks = ((one.track, other.track) for one in before.pieces for other in after.pieces)
    found = filter(None, (compare(one, other) for one, other in tracks if one and other))
    nearest = min(found, key=lambda one: one.gap_seconds, default=None)
    if nearest is None or nearest.gap_seconds > _LONGEST_COAST_SECONDS:
        return False
    ahead = np.subtract(nearest.other[1:4], nearest.reference[1:4])
    velocity = np.array(nearest.reference[4:])
    seconds = float(ahead @ velocity / (velocity @ velocity))
    return abs(abs(seconds) - 1) < _MOST_ERROR_SECONDS
