"""Limit analysis of ephemeris: each magnitude against a quadratic through its window (1.2.1.2.1).

The tested record and all suspects stay out of the fit, or a spike would hide in its own scatter.
Records sit on a grid of nominal intervals with weight 0 or 1, so every sum in the normal
equations is a sliding correlation, whatever gaps there are.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dprep.flags import Flag, bits
from dprep.quality.paper import suspects
from dprep.quality.paper.limits import limit_flags
from dprep.records import Flags, Floats, Integers, Mask
from dprep.settings.parameters import EdosParameters

# The packet rounds position to 1/8 m and velocity to 1/4096 m/s.
QUANTISATION_NOISE = np.array([1 / 8, 1 / 4096]) / np.sqrt(12)
_ABSURD_STEP = np.array([1000.0, 5.0])  # m, m/s
_FEWEST_IN_FIT = 5
_CLEAR_SD = 8.0
_LONGEST_AMONG_UPDATES = 5  # records of a burst: fewer than lie between two updates
_BLOCK = 32


@dataclass(frozen=True)
class Analysis:
    flags: Flags
    scores: Floats  # position and velocity, in the unit of the limits; NaN where none was needed


def analyse(
    time: Floats, magnitudes: Floats, parameters: EdosParameters, *, among_updates: bool = False
) -> Analysis:
    """Flags for records that are in range and not in safe mode. `magnitudes` is |r| and |v|.

    `among_updates` says that the navigation may step anywhere, and back again soon after. Then
    only a suspect can be at fault.
    """
    if not len(time):
        return Analysis(np.zeros(0, np.uint32), magnitudes)
    p = parameters
    half = p.window_max // 2
    steps = np.clip(np.rint(np.diff(time) / p.interval_seconds), 1, half + 1).astype(np.int64)
    slots = np.concatenate([[0], np.cumsum(steps)])
    longest = _LONGEST_AMONG_UPDATES if among_updates else suspects.LONGEST_BURST
    suspect, step = suspects.find(time, magnitudes, QUANTISATION_NOISE, _ABSURD_STEP, longest)
    inverses = _inverse_at_each_slot(_windows(~suspect, slots, half), half)
    fitted = (inverses[-1].take(slots) > 0) & (_in_window(slots, True, half) >= p.window_min)
    if among_updates and not suspect.any():
        return Analysis(~fitted * bits(Flag.QA_FAILED), np.full_like(magnitudes, np.nan))

    residual, deviation = _fit(slots, magnitudes, ~suspect, inverses, half)
    scores = np.where(fitted, residual if p.absolute_limits else residual / deviation, np.nan)
    yellow = [[p.position_yellow], [p.velocity_yellow]]
    flags = limit_flags(scores, yellow, [[p.position_red], [p.velocity_red]])
    if step.any() or among_updates:
        # No quadratic follows a step, so near one only a record that comes back, and that
        # stands clear of the scatter, is at fault.
        stands_out = suspect & (np.abs(residual) > _CLEAR_SD * deviation).any(axis=0)
        is_near_a_step = (_in_window(slots, step, half + 1) > 0) | among_updates
        flags[is_near_a_step & ~stands_out] = 0
    flags[~fitted] = bits(Flag.QA_FAILED)
    return Analysis(flags, scores)


def _in_window(slots: Integers, counted: Mask | bool, half: int) -> Integers:
    grid = np.zeros(slots[-1] + 2 * half + 2, np.int64)
    grid[slots + half + 1] = counted
    total = np.cumsum(grid)
    counts: Integers = (total[2 * half + 1 :] - total[: -2 * half - 1]).take(slots)
    return counts


@cache
def _kernels(half: int) -> Floats:
    """For each power, a banded matrix that correlates a block of slots in one product.
    That is faster than `np.correlate`."""
    offsets = np.arange(_BLOCK + 2 * half)[:, None] - np.arange(_BLOCK) - half
    inside = (np.abs(offsets) <= half) & (offsets != 0)
    kernels: Floats = (offsets / half) ** np.arange(5)[:, None, None] * inside
    return kernels


def _fit(
    slots: Integers, values: Floats, used: Mask, inverses: Floats, half: int
) -> tuple[Floats, Floats]:
    """Each record's residual, and the deviation to expect of it.

    `values` is (2, n). Only `used` records go into a fit, from `half` slots on each side.
    """
    i00, *_, one_over_freedom, _ = inverses
    residual, deviation = np.empty((2, *values.shape))
    for row, series in enumerate(values - values.mean(axis=1, keepdims=True)):
        centre, squares = _quadratics(_windows(series * used, slots, half), inverses, half)
        variance = np.maximum(squares * one_over_freedom, QUANTISATION_NOISE[row] ** 2)
        residual[row] = series - centre.take(slots)
        # A fit predicts less well at the end of its data, as beside a gap.
        deviation[row] = np.sqrt(variance * (1 + np.abs(i00))).take(slots)
    return residual, deviation


def _windows(series: Floats | Mask, slots: Integers, half: int) -> Floats:
    """A row for each block of slots, with all that their windows reach. Empty slots hold 0."""
    blocks = int(slots[-1]) // _BLOCK + 1
    grid = np.zeros(blocks * _BLOCK + 2 * half, series.dtype)
    grid[slots + half] = series
    overlapping: Floats = np.ndarray(
        shape=(blocks, _BLOCK + 2 * half),
        dtype=grid.dtype,
        buffer=grid,
        strides=(grid.itemsize * _BLOCK, grid.itemsize),
    )
    return overlapping.copy()


def _inverse_at_each_slot(weights: Floats, half: int) -> Floats:
    """(8, slots), as `_inverses` gives them. Most blocks lack no record, and so share one set."""
    is_lacking = ~weights.all(axis=1)
    whole_block = np.ones(weights.shape[1])
    distinct = np.vstack([whole_block, weights[is_lacking]])
    row_of_block = np.where(is_lacking, np.cumsum(is_lacking), 0)
    table = _inverses(distinct @ _kernels(half)).take(row_of_block, axis=1)
    return table.reshape(len(table), -1)


def _quadratics(windows: Floats, inverses: Floats, half: int) -> tuple[Floats, Floats]:
    """At each slot: the fit's value, and its sum of squared residuals. It alters `windows`."""
    i00, i01, i02, i11, i12, i22 = inverses[:6]
    # The sums of the values times each power of their offset.
    t0, t1, t2 = (windows @ _kernels(half)[:3]).reshape(3, -1)
    centre = i00 * t0 + i01 * t1 + i02 * t2
    slope = i01 * t0 + i11 * t1 + i12 * t2
    curve = i02 * t0 + i12 * t1 + i22 * t2
    squares = (np.square(windows, out=windows) @ _kernels(half)[0]).ravel()
    squares -= centre * t0 + slope * t1 + curve * t2
    return centre, squares


def _inverses(sums: Floats) -> Floats:
    """From the sums of the powers of the offsets: the six terms of the inverse of the normal
    matrix, one over the degrees of freedom, and whether a fit is sound."""
    n, s1, s2, s3, s4 = sums
    c00 = s2 * s4 - s3 * s3
    c01 = s2 * s3 - s1 * s4
    c02 = s1 * s3 - s2 * s2
    c11 = n * s4 - s2 * s2
    c12 = s1 * s2 - n * s3
    c22 = n * s2 - s1 * s1
    determinant = n * c00 + s1 * c01 + s2 * c02
    sound = (n >= _FEWEST_IN_FIT) & (determinant > 1e-9 * n * s2 * s4)
    table = np.array([c00, c01, c02, c11, c12, c22, 1 / np.maximum(n - 3, 1), sound])
    table[:6] /= np.where(sound, determinant, 1)
    return table
