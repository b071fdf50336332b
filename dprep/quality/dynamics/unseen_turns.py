"""Gaps in attitude that are short enough for a reader to bridge, but in which the body turned
unsteadily, as in a slew. A reader assumes a steady turn, and could be degrees out."""

import numpy as np

from dprep import rotations
from dprep.orbit.interpolation import LONGEST_GAP_SECONDS, SAME_TIME_SECONDS
from dprep.records import Floats, Integers, magnitude
from dprep.segments import Span


def short_gaps(time: Floats, interval: float) -> Integers:
    """The place of the record before each."""
    seconds = np.diff(time)
    is_bridged = seconds <= LONGEST_GAP_SECONDS + SAME_TIME_SECONDS
    return np.flatnonzero((seconds > 1.5 * interval) & is_bridged)


def among(gaps: Integers, time: Floats, q: Floats, limit_radians: float) -> list[Span]:
    """Those of the `gaps` whose turn is unlike that over as long a time on either side.

    `q` is (4, n). Half of the difference is taken as the reader's error: a steady torque would
    give an eighth, and a sudden stop just inside the gap the whole.
    """
    start, end = gaps, gaps + 1
    seconds = time[end] - time[start]
    earlier = time.searchsorted(time[start] - seconds).clip(max=start - 1)
    later = (time.searchsorted(time[end] + seconds, "right") - 1).clip(min=end + 1)

    def rate(first: Integers, last: Integers) -> Floats:
        turn = rotations.multiply(rotations.inverse(q[:, first]), q[:, last])
        found: Floats = rotations.rotation_vector(turn) / (time[last] - time[first])
        return found

    across = rate(start, end)
    is_unsteady = np.zeros(len(gaps), bool)
    for first, last in ((earlier, start), (end, later)):
        has_side = (first >= 0) & (last < len(time))
        has_side[has_side] = time[last[has_side]] - time[first[has_side]] <= LONGEST_GAP_SECONDS
        change = rate(first[has_side], last[has_side]) - across[:, has_side]
        is_unsteady[has_side] |= magnitude(change.T) * seconds[has_side] / 2 > limit_radians
    return list(map(Span, time[start[is_unsteady]].tolist(), time[end[is_unsteady]].tolist()))
