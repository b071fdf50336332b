"""Telling spikes from steps by the first difference, before any fit is made.

A run of records that leaves the trend with a jump and comes back with another is suspect.
A jump that never comes back is a step: a burn or a navigation update.
"""

from itertools import pairwise

import numpy as np

from dprep.records import Floats, Mask

LONGEST_BURST = 20
_BLOCK = 64  # differences to a median: a whole burst is under a third of them
_BREAK_SECONDS = 120.0  # no trend is carried across a longer gap
_JUMP, _STEP = 4.0, 8.0  # in units of the difference's own scatter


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
    slope = np.diff(values) / elapsed
    excess = np.zeros_like(slope)
    for start, stop in stretches:
        if stop - start >= 3:
            part = slice(start, stop - 1)
            middles = time[part] + elapsed[part] / 2
            excess[:, part] = (slope[:, part] - _trend(middles, slope[:, part])) * elapsed[part]
    widening = np.sqrt(np.maximum(elapsed / usual, 1))
    for row, floor, limit in zip(excess, noise, absurd, strict=True):
        scatter = max(1.4826 * _middle(np.abs(row[::3])), np.sqrt(2) * floor)
        jumps = np.flatnonzero(np.abs(row) > _JUMP * scatter * widening)
        if not jumps.size:
            continue
        level = np.concatenate([[0], np.cumsum(row)]) / scatter
        for start, stop in stretches:
            inside = jumps[(jumps >= start) & (jumps < stop - 1)].tolist()
            for jump in _mark_returns(inside, level, time / usual, suspect, longest_burst):
                size = abs(row[jump])
                before = jump + 1 - start
                after = stop - jump - 1
                if min(before, after) <= (LONGEST_BURST if size > limit else 1):
                    suspect[slice(start, jump + 1) if before < after else slice(jump + 1, stop)] = 1
                elif size > _STEP * scatter * widening[jump]:
                    step[jump + 1] = True
    return suspect, step


def _middle(values: Floats) -> float:
    half = len(values) // 2
    return float(np.partition(values, half)[half])


def _trend(time: Floats, slope: Floats) -> Floats:
    """The slope without its outliers: straight lines through the medians of blocks."""
    size = min(_BLOCK, len(time))
    blocks = -(-len(time) // size)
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
        if unreturned[-1:] == [start - 1]:
            change = level[start + 1] - 2 * level[start] + level[start - 1]
            if abs(change) < _STEP:  # the same slope as before: a burn goes on, nothing starts
                ends = []
        offsets = [abs(level[end + 1] - level[start]) for end in ends]
        back = [
            i
            for i, end in enumerate(ends)
            if offsets[i] < _JUMP * (slot[end + 1] - slot[start]) ** 0.5
        ]
        if not back and ends:
            # On a burn the trend itself moves, so settle for coming most of the way back.
            nearest = min(offsets)
            if nearest < 0.25 * abs(level[start + 1] - level[start]):
                back = [offsets.index(nearest)]
        if back:
            suspect[start + 1 : ends[back[0]] + 1] = True
            at += back[0] + 2
        else:
            unreturned.append(start)
            at += 1
    return unreturned
