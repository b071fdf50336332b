"""Positions that agree with their velocities.

The Toolkit takes velocity from the slope between two positions. Rounding them by half a metre
then puts 0.3 m/s into it, which turns its orbital frame, and moves a pixel by tens of metres.
"""

import numpy as np

from dprep.flags import BAD
from dprep.orbit import motion
from dprep.quality.dynamics.orbit_steps import ROUNDING
from dprep.records import Floats, Records, magnitude, stretches_of

FURTHEST_METRES = 0.7
_HALF = 30  # records on each side: rounding averages out, and the navigation's wander does not


def smoothed(records: Records, interval: float) -> tuple[Floats, Floats]:
    """The integral of the velocities, plus a running line through what that leaves of position.
    Returns those positions, and the slope of that line. Nothing crosses a jump or a gap."""
    time = records["time"]
    good = records["flags"] & BAD == 0
    moves, slopes = np.zeros((2, 3, len(records)))
    with np.errstate(all="ignore"):
        steps = motion.residuals(
            time, motion.states_of(records), motion.pole(time[0]), 1.5 * interval
        )[:3]
        joins = good[1:] & good[:-1] & (np.diff(time) <= 1.5 * interval)
        joins &= magnitude(steps.T) <= ROUNDING[0]
    for first, last in stretches_of(joins):
        run = slice(first, last + 1)
        left = np.pad(np.cumsum(steps[:, first:last], axis=1), ((0, 0), (1, 0)))
        line, slope = _running_line(left)
        moves[:, run] = line - left
        slopes[:, run] = slope / np.diff(time[run]).mean()
    moves *= FURTHEST_METRES / np.maximum(magnitude(moves.T) * (1 + 1e-6), FURTHEST_METRES)
    return records["position"] + moves.T, slopes.T


def _running_line(values: Floats) -> tuple[Floats, Floats]:
    """At each place, the value and slope of a line through the nearest window of them."""
    count = values.shape[1]
    offsets = np.arange(width := min(2 * _HALF + 1, count)) - (width - 1) / 2
    means, slopes = (
        np.array([np.correlate(row, weights) for row in values])
        for weights in (np.full(width, 1 / width), offsets / (offsets @ offsets))
    )
    start = (np.arange(count) - _HALF).clip(0, count - width)
    slopes = slopes[:, start]
    return means[:, start] + slopes * (np.arange(count) - start + offsets[0]), slopes
