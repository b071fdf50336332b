"""Choosing one packet in each second, or other time, of a spacecraft that sends many.

The choice goes by a fixed grid of times, so it is the same in whichever file a packet comes.
"""

import numpy as np

from dprep.records import Floats, Integers

_GRID_OFFSET = 0.013  # of a step, so that round times never tie
_ON_THE_GRID = 0.6  # packet intervals


def kept(time: Floats, packet_seconds: float, step_seconds: float) -> Integers:
    """The rows to keep, in order. One with no real time is kept, for the checks to judge.

    A state may be repeated with its time, and then only its first packet counts.
    """
    times, first_rows = np.unique(time, return_index=True, equal_nan=False)
    is_real = np.isfinite(times)
    times = times[is_real]
    if not len(times):
        return np.arange(len(time))
    place = times / step_seconds - _GRID_OFFSET
    cell = np.rint(place)
    starts = np.flatnonzero(np.diff(cell, prepend=np.nan) != 0)
    ends = np.r_[starts[1:], len(times)] - 1
    seconds_off = (place - cell) * step_seconds
    nearest = np.lexsort((np.abs(seconds_off), cell))[starts]

    # Where a file ends within a cell, another file may hold a nearer packet.
    is_quick = np.diff(times) < step_seconds / 2
    has_quick_neighbour = np.r_[False, is_quick] | np.r_[is_quick, False]
    is_sure = (seconds_off[starts] <= 0) & (seconds_off[ends] >= 0)
    is_sure |= np.abs(seconds_off[nearest]) < _ON_THE_GRID * packet_seconds
    is_sure |= ~has_quick_neighbour[nearest]
    return np.sort(np.r_[first_rows[is_real][nearest[is_sure]], first_rows[~is_real]])
