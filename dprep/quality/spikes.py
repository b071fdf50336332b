"""Limit analysis of ephemeris: each magnitude against a quadratic through its window (1.2.1.2.1).

The tested record and all suspects stay out of the fit, or a spike would hide in its own scatter.
Records sit on a grid of nominal intervals with weight 0 or 1, so every sum in the normal
equations is a sliding correlation, whatever gaps there are.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dprep.flags import Flag, bits
from dprep.quality import suspects
from dprep.quality.limits import limit_flags
from dprep.records import Flags, Floats, Integers, Mask
from dprep.settings.parameters import EdosParameters

# The packet rounds position to 1/8 m and velocity to 1/4096 m/s.
QUANTISATION_NOISE = np.array([1 / 8, 1 / 4096]) / np.sqrt(12)
_ABSURD_STEP = np.array([1000.0, 5.0])  # m, m/s
_FEWEST_IN_FIT = 5
_CLEAR_SD = 8.0
_BLOCK = 32


@dataclass(frozen=True)
class Analysis:
    flags: Flags
    scores: Floats  # position and velocity, in the unit of the limits; NaN where QA failed


def analyse(time: Floats, magnitudes: Floats, parameters: EdosParameters) -> Analysis:
    """Flags for records that are in range and not in safe mode. `magnitudes` is |r| and |v|."""
    if not len(time):
        return Analysis(np.zeros(0, np.uint32), magnitudes)
    p = parameters
    half = p.window_max // 2
    steps = np.clip(np.rint(np.diff(time) / p.interval_seconds), 1, half + 1).astype(np.int64)
    slots = np.concatenate([[0], np.cumsum(steps)])
    suspect, step = suspects.find(time, magnitudes, QUANTISATION_NOISE, _ABSURD_STEP)
    residual, deviation, fitted = _fit(slots, magnitudes, ~suspect, half)
    fitted &= _in_window(slots, np.ones(len(time), bool), half) >= p.window_min
    scores = np.where(fitted, residual if p.absolute_limits else residual / deviation, np.nan)
    yellow = [[p.position_yellow], [p.velocity_yellow]]
    flags = limit_flags(scores, yellow, [[p.position_red], [p.velocity_red]])
    if step.any():
        # No quadratic follows a step, so near one only a record that comes back, and that
        # stands clear of the scatter, is at fault.
        stands_out = suspect & (np.abs(residual) > _CLEAR_SD * deviation).any(axis=0)
        flags[(_in_window(slots, step, half + 1) > 0) & ~stands_out] = 0
    flags[~fitted] = bits(Flag.QA_FAILED)
    return Analysis(flags, scores)


def _in_window(slots: Integers, counted: Mask, half: int) -> Integers:
    grid = np.zeros(slots[-1] + 2 * half + 2, np.int64)
    grid[slots + half + 1] = counted
    total = np.cumsum(grid)
    counts: Integers = total[slots + 2 * half + 1] - total[slots]
    return counts


@cache
def _kernels(half: int) -> Floats:
    """For each power, a banded matrix that correlates a block of slots in one product.
    That is faster than `np.correlate`."""
    offsets = np.arange(_BLOCK + 2 * half)[:, None] - np.arange(_BLOCK) - half
    inside = (np.abs(offsets) <= half) & (offsets != 0)
    kernels: Floats = (offsets / half) ** np.arange(5)[:, None, None] * inside
    return kernels


def _fit(slots: Integers, values: Floats, used: Mask, half: int) -> tuple[Floats, Floats, Mask]:
    """Each record's residual, the deviation to expect of it, and whether the fit was sound."""
    blocks, places = int(slots[-1]) // _BLOCK + 1, slots + half

    def on_grid(series: Floats | Mask) -> Floats:
        grid = np.zeros(blocks * _BLOCK + 2 * half)
        grid[places] = series
        return grid

    def sums(grid: Floats, count: int) -> Floats:
        """Over each slot's window, the sums of the series times the first powers of the offset."""
        windows = np.ndarray((blocks, _BLOCK + 2 * half), float, grid, strides=(8 * _BLOCK, 8))
        table: Floats = (windows.copy() @ _kernels(half)[:count]).reshape(count, -1)
        return table

    n, s1, s2, s3, s4 = sums(on_grid(used), 5)
    # The cofactors of the symmetric normal matrix.
    c00, c01, c02 = s2 * s4 - s3 * s3, s2 * s3 - s1 * s4, s1 * s3 - s2 * s2
    c11, c12, c22 = n * s4 - s2 * s2, s1 * s2 - n * s3, n * s2 - s1 * s1
    determinant = n * c00 + s1 * c01 + s2 * c02
    sound = (n >= _FEWEST_IN_FIT) & (determinant > 1e-9 * n * s2 * s4)
    scale = 1 / np.where(sound, determinant, 1)
    # A fit predicts less well at the end of its data, as beside a gap.
    widening = np.sqrt(1 + np.abs(c00 * scale))

    residual, deviation = np.empty((2, *values.shape))
    for row, series in enumerate(values - values.mean(axis=1, keepdims=True)):
        grid = on_grid(series * used)
        t0, t1, t2 = sums(grid, 3)
        centre = (c00 * t0 + c01 * t1 + c02 * t2) * scale
        slope = (c01 * t0 + c11 * t1 + c12 * t2) * scale
        curve = (c02 * t0 + c12 * t1 + c22 * t2) * scale
        squares = sums(grid * grid, 1)[0] - (centre * t0 + slope * t1 + curve * t2)
        variance = np.maximum(squares / np.maximum(n - 3, 1), QUANTISATION_NOISE[row] ** 2)
        residual[row] = series - centre.take(slots)
        deviation[row] = (np.sqrt(variance) * widening).take(slots)
    return residual, deviation, sound.take(slots)
