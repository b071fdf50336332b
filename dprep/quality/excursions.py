"""Which runs of records between jumps are faults: they leave the orbit, and come back to it.

Each function gives pairs of steps. The records at fault are those between the two of a pair.
"""

from bisect import bisect_left
from itertools import pairwise

import numpy as np

from dprep import rotations, segments
from dprep.orbit import motion
from dprep.quality.steps import LONGEST_COAST_SECONDS, PLAIN_STEP_SECONDS, Steps, allowance, sizes
from dprep.records import Floats, Integers, Mask, magnitude

Pairs = list[tuple[int, int]]
LONGEST_SECONDS = 620.0
NEAR_END = 20  # records
_TOUCHING = 5  # records
_CANCELS = 0.6
_LEAST_LASTING = np.array([[3.0], [0.008]])  # a smaller offset is not worth a long run of flags
_LEAST_KICK = 0.003  # m/s; below this, noise could pass for the return from a small burn
_MOST_TRIALS = 20_000


def linked(steps: Steps) -> Pairs:
    """Runs whose sides link: the record before, coasted forward, meets the record after."""
    first, last = _trials(steps, NEAR_END if len(steps.jumps) > 24 else len(steps.seconds))
    found = _best(steps, first, last)
    if not found and len(steps.jumps) > 24:  # the short ones are gone, which leaves few to try
        return _best(steps, *_trials(steps, len(steps.seconds)))
    return found


def touching(steps: Steps) -> Pairs:
    """A few records between two jumps that cannot both be real, as of a spike at a burn."""
    first, last = _within(steps.jumps, steps.jumps, _TOUCHING)
    coasted = np.where(steps.seconds > PLAIN_STEP_SECONDS, steps.seconds, 0)
    metres = steps.size[0] * steps.over[0]
    large, fair = metres > 8 + 5.5 * coasted, metres > 3.5  # a burn in a gap moves position too
    fault = large[first] & large[last]
    fault |= (last == first + 1) & fair[first] & fair[last]
    clear = steps.over[1] & (steps.size[1] > np.maximum(2 * allowance(coasted)[1], _LEAST_KICK))
    for row, (part, counts) in enumerate(((slice(3), fair), (slice(3, 6), clear))):
        product = rotations.dot(steps.residual[part, first], steps.residual[part, last])
        opposed = product < -0.3 * steps.size[row, first] * steps.size[row, last]
        fault |= opposed & counts[first] & counts[last]
    return list(zip(first[fault].tolist(), last[fault].tolist(), strict=True))


def at_ends(steps: Steps, seams: Integers) -> Pairs:
    """Near the end of the data no return could be seen, so there a jump is a fault if it is a
    break, or if a single record lies beyond it. A break near a seam is moved to the seam."""
    usual = float(np.median(steps.seconds))
    gaps = np.flatnonzero(steps.seconds > max(120, 3 * usual))
    ends = np.array([-1, *gaps, len(steps.seconds)])
    breaks, jumps, found = set(steps.breaks.tolist()), set(steps.jumps.tolist()), []
    for at in sorted(jumps - set(gaps.tolist())):
        edges = np.concatenate([ends, seams]) if at in breaks else ends
        edge = int(edges[np.abs(edges - at).argmin()])
        burning = (at + 1 if edge < at else at - 1) in jumps and not steps.over[0, at]
        if 0 < abs(edge - at) <= (NEAR_END if at in breaks else int(not burning)):
            found.append((min(at, edge), max(at, edge)))
    return found


def between_breaks(steps: Steps, seams: Integers) -> Pairs:
    """Runs of any length between two breaks: a whole input, or one whose sides link roughly."""
    breaks, found = steps.breaks[:50].tolist(), list[tuple[int, int]]()
    for first, last in pairwise(breaks):
        if found and found[-1][1] == first:
            continue
        seconds = np.array([steps.time[last + 1] - steps.time[first]])
        if first in seams and last in seams:
            found.append((first, last))
        elif seconds[0] < 3 * segments.SECONDS:
            ends = steps.states[:, [first]], steps.states[:, [last + 1]]
            miss = sizes(motion.misses(seconds, *ends, steps.axis))
            jumps = steps.size[:, [first, last]].min(axis=1)
            if miss[0, 0] < 1000 + 0.25 * seconds[0] and (miss[:, 0] < _CANCELS * jumps).any():
                found.append((first, last))
    return found


def _within(starts: Integers, ends: Integers, reach: int | Integers) -> tuple[Integers, Integers]:
    """Each of `starts` with each of `ends` that comes up to `reach` steps after it."""
    low, high = (np.searchsorted(ends, starts + far, "right") for far in (0, reach))
    counts = np.minimum(high - low, max(_MOST_TRIALS // max(len(starts), 1), _TOUCHING))
    place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts - low, counts)
    return np.repeat(starts, counts), ends[place]


def _trials(steps: Steps, longest: int) -> tuple[Integers, Integers]:
    jumps, time = steps.jumps, steps.time
    # In a long stretch of nothing but jumps, only its edges can start or end a run.
    padded = np.pad(jumps, 3, constant_values=-9)
    starts, ends = jumps[jumps - padded[:-6] != 3], jumps[padded[6:] - jumps != 3]
    reach = np.searchsorted(time, time[starts + 1] + LONGEST_SECONDS, "right") - 1 - starts
    # A spike beside a gap may hide one of its two jumps in the coast's allowance.
    gaps = np.setdiff1d(np.flatnonzero(steps.seconds > PLAIN_STEP_SECONDS), jumps)
    short = jumps[steps.seconds[jumps] <= PLAIN_STEP_SECONDS]
    # A wrong velocity near the limit of position has a jump at every few steps, and so more
    # pairs than can be tried; its ends are among the few jumps of velocity.
    kicks = steps.over[1, starts]
    pairs = [
        _within(starts, ends, np.minimum(reach, longest)),
        _within(starts[kicks], ends[steps.over[1, ends]], np.minimum(reach[kicks], longest)),
        _within(gaps, short, _TOUCHING),
        _within(short, gaps, _TOUCHING),
    ]
    first, last = (np.concatenate(side) for side in zip(*pairs, strict=True))
    near = time[last + 1] - time[first] <= LONGEST_COAST_SECONDS
    return first[near], last[near]


def _are_faults(steps: Steps, first: Integers, last: Integers) -> Mask:
    seconds = steps.time[last + 1] - steps.time[first]
    miss = motion.misses(seconds, steps.states[:, first], steps.states[:, last + 1], steps.axis)
    missed = sizes(miss)
    limit = np.maximum(steps.noise[:, first], steps.noise[:, last]) + allowance(seconds)
    link = (missed <= limit).all(axis=0)
    if steps.thrust.any():
        missed_under_thrust = sizes(miss - _effect_of_thrust(steps, first, last))
        link |= (missed_under_thrust <= limit).all(axis=0)
        missed = np.minimum(missed, missed_under_thrust)
    # An offset may be fixed in space, or turn with the orbit as a wrong time does.
    summed = np.minimum(
        sizes(steps.residual[:, first] + steps.residual[:, last]),
        sizes(steps.on_orbit_axes(first) + steps.on_orbit_axes(last)),
    )
    smaller = np.minimum(steps.size[:, first], steps.size[:, last])
    hidden = ~(steps.over[0] | steps.over[1])
    shown = (steps.over[:, first] | hidden[first]) & (steps.over[:, last] | hidden[last])
    lasting = last - first > _TOUCHING
    shown &= ~lasting | (smaller > _LEAST_LASTING)
    # Two updates that are far apart may link by chance, if a coast cannot resolve their size.
    inner = np.searchsorted(steps.jumps, last) - np.searchsorted(steps.jumps, first, "right")
    quiet = lasting & (inner < 0.1 * (last - first))
    left = np.where(quiet & (2 * smaller < allowance(seconds)), summed, np.minimum(missed, summed))
    cancels = shown & (left < _CANCELS * smaller)
    cancels[1] &= np.maximum(steps.size[1, first], steps.size[1, last]) > _LEAST_KICK
    # Nor has an offset come back if one of its ends changes the velocity for good.
    kick = steps.size[1] * steps.over[1]
    larger = np.maximum(kick[first], kick[last])
    stays = quiet & (larger > _LEAST_LASTING[1]) & (left[1] > _CANCELS * larger)
    # A wrong velocity fails to move the position, where two opposite burns do move it.
    travelled = np.pad(np.cumsum(steps.residual[:3], axis=1), ((0, 0), (1, 0)))
    drift = magnitude((travelled[:, last + 1] - travelled[:, first]).T)
    expected = smaller[1] * seconds
    cancels[1] &= ~lasting | (expected < 10) | (drift > 0.3 * expected)
    # With a manoeuvre inside the run no coast links, but the two jumps still cancel closely.
    closely = cancels & (summed < 0.1 * smaller + [[1], [0]]) & ~hidden[first] & ~hidden[last]
    inside = (closely[0] & (smaller[0] > 8)) | (closely[1] & lasting & (expected >= 10))
    faults: Mask = (link & cancels.any(axis=0) & ~stays) | inside
    return faults


def _effect_of_thrust(steps: Steps, first: Integers, last: Integers) -> Floats:
    since, gained = steps.time - steps.time[0], steps.thrust * steps.seconds
    middles = since[:-1] + steps.seconds / 2
    totals = np.pad(np.cumsum([gained, gained * middles], axis=2), ((0, 0), (0, 0), (1, 0)))
    velocity, moment = totals[..., last + 1] - totals[..., first]
    return np.vstack([velocity * since[last + 1] - moment, velocity])


def _best(steps: Steps, first: Integers, last: Integers) -> Pairs:
    """Of runs that overlap, the set that explains the most jumps with the fewest records."""
    if not len(first):
        return []
    faults, is_jump = _are_faults(steps, first, last), steps.over[0] | steps.over[1]
    runs = sorted(zip(last[faults].tolist(), first[faults].tolist(), strict=True))
    ends, totals, links = [end for end, _ in runs], [0], []
    for end, start in runs:
        before = bisect_left(ends, start)
        worth = totals[before] + 10**5 * (int(is_jump[start]) + int(is_jump[end])) - (end - start)
        links.append(before if worth > totals[-1] else None)
        totals.append(max(worth, totals[-1]))
    chosen, at = [], len(runs)
    while at:
        if (link := links[at - 1]) is not None:
            chosen.append(runs[at - 1][::-1])
        at = at - 1 if link is None else link
    return chosen
