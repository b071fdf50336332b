"""Telling spikes from steps by the first difference, before any fit is made.

A run of records that leaves the trend with a jump and comes back with another is suspect.
A jump that never comes back is a step: a burn or a navigation update.
"""

import math
from itertools import pairwise

import numpy as np

from dprep.records import Floats, Mask

LONGEST_BURST = 20
_BLOCK = 64  # differences to a median: a whole burst is under a third of them
_BREAK_SECONDS = 120.0  # no trend is carried across a longer gap
# Both in units of the difference's own scatter.
_JUMP = 4.0
_STEP = 8.0
_SD_A_MEDIAN = 1.4826  # of the sizes of Gaussian noise


def find(
    time: Floats, values: Floats, noise: Floats, absurd: Floats, longest_burst: int
) -> tuple[Mask, Mask]:
    """Suspect records, and records that follow a step, over all rows of `values`.

    `noise` is the least scatter to assume in each row. A jump larger than `absurd` cannot be
    real motion, so the run between it and the end of the data is suspect with no return seen.
    """
    suspect, step = np.zeros((2, len(time)), bool)
    if len(time) < 3:
        return suspect, step
    elapsed = np.diff(time)
    usual = _middle(elapsed)
    breaks = np.flatnonzero(elapsed > max(_BREAK_SECONDS, 3 * usual)) + 1
    stretches = list(pairwise([0, *breaks.tolist(), len(time)]))
    widening = np.sqrt(np.maximum(elapsed / usual, 1))  # of the scatter, across a gap

    for row, excess in enumerate(_excess(time, elapsed, values, stretches)):
        scatter = max(_SD_A_MEDIAN * _middle(np.abs(excess[::3])), np.sqrt(2) * noise[row])
        jumps = np.flatnonzero(np.abs(excess) > _JUMP * scatter * widening)
        if not jumps.size:
            continue
        level = np.concatenate([[0], np.cumsum(excess)]) / scatter  # each record's, off the trend
        for start, stop in stretches:
            inside = jumps[(jumps >= start) & (jumps < stop - 1)].tolist()
            for jump in _mark_returns(inside, level, time / usual, suspect, longest_burst):
                size = abs(excess[jump])
                shorter_side = _shorter_side(jump, start, stop)
                most_cut_off = LONGEST_BURST if size > absurd[row] else 1
                if len(shorter_side) <= most_cut_off:
                    suspect[shorter_side] = True
                elif size > _STEP * scatter * widening[jump]:
                    step[jump + 1] = True
    return suspect, step


def _excess(
    time: Floats, elapsed: Floats, values: Floats, stretches: list[tuple[int, int]]
) -> Floats:
    """(rows, steps): by how much each difference exceeds the trend of its stretch."""
    slope = np.diff(values) / elapsed
    excess = np.zeros_like(slope)
    for start, stop in stretches:
        if stop - start >= 3:
            part = slice(start, stop - 1)
            middles = time[part] + elapsed[part] / 2
            excess[:, part] = (slope[:, part] - _trend(middles, slope[:, part])) * elapsed[part]
    return excess


def _shorter_side(jump: int, start: int, stop: int) -> range:
    """The records between a jump and the nearer end of its stretch."""
    before = range(start, jump + 1)
    after = range(jump + 1, stop)
    return before if len(before) < len(after) else after


def _middle(values: Floats) -> float:
    half = len(values) // 2
    return float(np.partition(values, half)[half])


def _trend(time: Floats, slope: Floats) -> Floats:
    """The slope without its outliers: straight lines through the medians of blocks."""
    size = min(_BLOCK, len(time))
    blocks = math.ceil(len(time) / size)
    starts = np.arange(blocks) * (len(time) - size) // max(blocks - 1, 1)
    medians = np.sort(slope.take(starts[:, None] + np.arange(size), axis=1))[:, :, size // 2]
    if blocks == 1:
        return medians
    knots = time[starts + size // 2]
    lengths = np.diff(np.concatenate([[0], starts[1:-1] + size // 2 + 1, [len(time)]]))
    gradient = np.diff(medians) / np.diff(knots)
    trend: Floats = gradient.repeat(lengths, 1)
    trend *= time - knots[:-1].repeat(lengths)
    trend += medians[:, :-1].repeat(lengths, 1)
    return trend


def _mark_returns(
    jumps: list[int], level: Floats, slot: Floats, suspect: Mask, longest: int
) -> list[int]:
    """Mark each run that comes back to the trend. Returns the jumps that start no such run."""
    unreturned: list[int] = []
    at = 0
    while at < len(jumps):
        start = jumps[at]
        ends = [end for end in jumps[at + 1 : at + 1 + longest] if end - start <= longest]
        follows_unreturned = bool(unreturned) and unreturned[-1] == start - 1
        if follows_unreturned:
            change_of_slope = level[start + 1] - 2 * level[start] + level[start - 1]
            if abs(change_of_slope) < _STEP:  # a burn goes on, and nothing starts here
                ends = []
        end = _return_among(ends, start, level, slot)
        if end is None:
            unreturned.append(start)
            at += 1
        else:
            suspect[start + 1 : end + 1] = True
            at += ends.index(end) + 2  # to the jump after the return
    return unreturned


def _return_among(ends: list[int], start: int, level: Floats, slot: Floats) -> int | None:
    """The first of the jumps `ends` that brings the level back to where it was at `start`."""
    offsets = {end: abs(level[end + 1] - level[start]) for end in ends}
    for end, offset in offsets.items():
        if offset < _JUMP * (slot[end + 1] - slot[start]) ** 0.5:
            return end
    if not ends:
        return None
    # On a burn the trend itself moves, so settle for coming most of the way back.
    nearest = min(ends, key=offsets.__getitem__)
    return nearest if offsets[nearest] < 0.25 * abs(level[start + 1] - level[start]) else None
