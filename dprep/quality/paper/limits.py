"""Values against fixed bounds: range analysis, and yellow and red limits (1.2.1.2, 1.2.1.3)."""

import numpy as np
from numpy.typing import ArrayLike

from dprep.flags import Flag, bits
from dprep.records import Flags, Floats

_HIGH = bits(Flag.RED_HIGH, Flag.YELLOW_HIGH)
_LOW = bits(Flag.RED_LOW, Flag.YELLOW_LOW)


def range_flags(values: Floats, low: ArrayLike, high: ArrayLike) -> Flags:
    """Red and yellow of the side on which a value leaves the range. NaN counts as high."""
    is_high = ~(values <= np.asarray(high))
    is_low = values < np.asarray(low)
    flags: Flags = is_high * _HIGH | is_low * _LOW
    return flags


def limit_flags(values: Floats, yellow: ArrayLike, red: ArrayLike) -> Flags:
    """One bit for each record: the worst finding among the rows of `values`."""
    size = np.abs(values)
    # 2 for red, 1 for yellow, and 0 for neither.
    severity = np.maximum(2 * (size > np.asarray(red)), size > np.asarray(yellow))
    flags = np.zeros(values.shape[1], np.uint32)
    hit = np.flatnonzero(severity.any(axis=0))
    worst = severity[:, hit].argmax(axis=0)
    is_red = severity[worst, hit] == 2
    is_high = values[worst, hit] > 0
    flags[hit] = np.where(
        is_red,
        np.where(is_high, Flag.RED_HIGH, Flag.RED_LOW),
        np.where(is_high, Flag.YELLOW_HIGH, Flag.YELLOW_LOW),
    )
    return flags
