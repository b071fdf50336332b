"""Which records are faults: real motion goes on from where it has got to, and a fault comes back.

A law (`orbit_steps.py` or `attitude_steps.py`) says which steps are jumps. Step k leads from
record k to record k + 1, so a pair of steps encloses a run of records.
"""

from bisect import bisect_left
from collections.abc import Callable
from itertools import pairwise
from typing import Protocol, TypeVar

import numpy as np

from dprep.records import Floats, Integers, Mask, stretches_of

# A jump of this share of the tolerance is too much: noise may hide the rest of an error.
LEAST_LIMIT = 0.75
MOST_LIMIT = 4.0  # tolerances: a small jump, such as the noise of a real navigation may make
# Of two jumps that cancel, this share may be left, since an offset changes as the orbit turns.
LEFT_WHEN_CANCELLED = 0.1
LEFT_AFTER_COAST = 0.5  # and this share, where a coast from one side also meets the other
LONGEST_COAST_SECONDS = 1500.0  # over more, the records on either side say nothing of each other
_CLOSE_SECONDS = 5.0  # neither a navigation filter nor a spacecraft jumps and recovers this fast
FEW_RECORDS = 20  # the paper's longest burst of bad records
FEW_JUMPS = 6  # in a segment and its neighbours; more small ones than this are a filter's updates
_NOISY_JUMPS = 20  # so many that clash, each within a few steps of the last, are a run of noise
_NOISY_STEPS = 8
_PARTNERS = 24  # of the jumps that follow one, so many are tried as its return
_LONGEST_STUB_SECONDS = 600.0
_MOST_ROUNDS = 40  # after so many, all jumps that are left are flagged

Runs = list[tuple[int, int]]


class Steps(Protocol):
    """What a law makes of some records."""

    @property
    def time(self) -> Floats: ...

    @property
    def jumps(self) -> Mask:
        """The step breaks the law by more than its limit."""

    @property
    def breaks(self) -> Mask:
        """It does so by more than any real event could."""

    @property
    def wild(self) -> Mask:
        """It does so by so much that, of two such in a row, the records between are wrong."""

    @property
    def blind(self) -> Mask:
        """A fault could begin or end here with no jump, as in a gap."""

    def clashes(self) -> Runs:
        """Successive jumps that cannot both be real, were they close together."""

    def comes_back(self, first: Integers, last: Integers) -> Mask:
        """Whether the records on the two sides of each run agree, once the run is left out."""

    def could_hide(self, jump: int) -> Mask:
        """The gaps that are long enough to hide the return from a jump."""


S = TypeVar("S", bound=Steps)


def find_faults(count: int, steps_of: Callable[[Integers], S]) -> tuple[Mask, Integers, S | None]:
    """Drop faults, the surest first, and look again at what is left until there are none.

    Returns which records are bad, which were kept, and the steps between those. Both records
    beside a break are kept, yet bad, since either may be the wrong one.
    """
    kept = np.arange(count)
    bad = np.full(count, count > 2)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        if len(kept) < 3:
            return bad, kept, None
        steps = steps_of(kept)
        runs = (
            _noisy(steps)
            or _between_close_jumps(steps)
            or _returning(steps)
            or _cut_off_by_an_end(steps)
            or _between_breaks(steps)
        )
        if not (runs and rounds_left):
            break
        kept = kept[~within(runs, len(kept))]
    doubtful = np.flatnonzero(steps.jumps if runs else steps.breaks)
    bad[kept] = False
    bad[kept[doubtful]] = bad[kept[doubtful + 1]] = True
    return bad, kept, steps


def _noisy(steps: Steps) -> Runs:
    """In a run of noise, a record whose own steps pass has only been lucky."""
    close = [(a, b) for a, b in steps.clashes() if b - a <= _NOISY_STEPS]
    jumps_so_far = np.cumsum(steps.jumps)
    chains = [(first - 1, stop - 1) for first, stop in stretches_of(within(close, len(steps.time)))]
    return [(a, b) for a, b in chains if jumps_so_far[b] - jumps_so_far[a] >= _NOISY_JUMPS]


def _between_close_jumps(steps: Steps) -> Runs:
    time = steps.time
    return [(a, b) for a, b in steps.clashes() if time[b] - time[a + 1] < _CLOSE_SECONDS]


def _returning(steps: Steps) -> Runs:
    """Each jump is tried with the jumps that follow it, and with the nearest blind steps."""
    jumps = np.flatnonzero(steps.jumps)
    blind = np.flatnonzero(steps.blind & ~steps.jumps)
    with_blind = np.sort(_paired(jumps, blind, range(-_PARTNERS, _PARTNERS)), axis=0)
    # A fault would sooner begin or end at a break on the way than unseen.
    breaks_so_far = np.cumsum(steps.breaks)
    is_nearest = breaks_so_far[with_blind[1] - 1] == breaks_so_far[with_blind[0]]
    with_jumps = _paired(jumps, jumps, range(1, _PARTNERS + 1))
    first, last = np.hstack([with_jumps, with_blind[:, is_nearest]])
    back = steps.comes_back(first, last) if len(first) else first
    return _cheapest(list(zip(first[back].tolist(), last[back].tolist(), strict=True)), steps)


def _cut_off_by_an_end(steps: Steps) -> Runs:
    """Where no return could be seen, a jump condemns one record beyond it, and a break a few."""
    jumps = steps.jumps
    is_alone = jumps & ~np.r_[False, jumps[:-1]] & ~np.r_[jumps[1:], False]
    runs = []
    for at in np.flatnonzero(is_alone | steps.breaks).tolist():
        gaps = np.flatnonzero(steps.could_hide(at) & ~jumps)
        ends = np.r_[-1, gaps, len(jumps)]
        nearest_end = int(ends[np.abs(ends - at).argmin()])
        most_records = FEW_RECORDS if steps.breaks[at] else 1
        if abs(nearest_end - at) <= most_records:
            runs.append((min(at, nearest_end), max(at, nearest_end)))
    return runs


def _between_breaks(steps: Steps) -> Runs:
    """What lies between two breaks agrees with neither side: a few records, or any if wild."""
    few = [(a, b) for a, b in successive(steps.breaks) if b - a <= FEW_RECORDS]
    return _cheapest(few + successive(steps.wild), steps)


def _paired(steps: Integers, others: Integers, ranks: range) -> Integers:
    """Each step with those of `others` that lie so many places from it."""
    places = others.searchsorted(steps)[:, None] + np.array(ranks)
    real = (places >= 0) & (places < len(others))
    return np.array([np.repeat(steps, real.sum(axis=1)), others[places[real]]])


def _cheapest(runs: Runs, steps: Steps) -> Runs:
    """Of runs that overlap, the set that explains the most jumps, with the fewest records."""
    runs = sorted(runs, key=lambda run: run[1])
    ends = [last for _, last in runs]
    best: list[tuple[int, int, Runs]] = [(0, 0, [])]
    for first, last in runs:
        explained, spared, chosen = best[bisect_left(ends, first)]
        explained += int(steps.jumps[first]) + int(steps.jumps[last])
        with_it = explained, spared - (last - first + 1), [*chosen, (first, last)]
        best.append(with_it if with_it[:2] > best[-1][:2] else best[-1])
    return best[-1][2]


def reach_of(steps: Steps, jump: int) -> tuple[float, float]:
    """The first and last time about a jump that no gap parts from it which could hide another."""
    ends = np.r_[-1, np.flatnonzero(steps.could_hide(jump)), len(steps.jumps)]
    return float(steps.time[ends[ends < jump][-1] + 1]), float(steps.time[ends[ends > jump][0]])


def in_stub(time: Floats, since: float, before: float, after: float, until: float) -> Mask:
    """Which times lie on the side of a break that lasts only some minutes, if the other has far
    more behind it.

    One side is wrong, and a fault that ran into the gap or the end would look just so.
    """
    sides = sorted([(since, before), (after, until)], key=lambda side: side[1] - side[0])
    (first, last), longer = sides
    most_seconds = min(_LONGEST_STUB_SECONDS, (longer[1] - longer[0]) / 4)
    return (time >= first) & (time <= last) & (last - first <= most_seconds)


def successive(steps: Mask) -> Runs:
    return list(pairwise(np.flatnonzero(steps).tolist()))


def within(runs: Runs, count: int) -> Mask:
    """The records that the pairs of steps enclose."""
    inside = np.zeros(count, bool)
    for first, last in runs:
        inside[first + 1 : last + 1] = True
    return inside


def left_over(residual: Floats, jumps: Mask, first: Integers, last: Integers) -> Floats:
    """The size of the sum of two steps' residuals, with or without those of the jumps between."""
    total = np.cumsum(residual * jumps, axis=1)
    ends = residual[:, first] + residual[:, last]
    sums = np.array([ends, ends + total[:, last - 1] - total[:, first]])
    least: Floats = np.sqrt(np.square(sums).sum(axis=1)).min(axis=0)
    return least
