"""EDOS ephemeris cut at its breaks, to tell which of it is evidence against a replacement."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from dprep.archive.deliveries import Sample, Track
from dprep.orbit import motion
from dprep.records import magnitude

LIMIT_METRES = 1000.0
DRIFT_METRES_A_SECOND = 0.25  # more is allowed for each second of a coast
_LONGEST_COAST_SECONDS = 3 * 3600.0  # over more, two samples are taken to join


@lru_cache(maxsize=128)
def not_in_doubt(tracks: tuple[Track, ...]) -> list[Track] | None:
    """The arcs that a replacement may agree with. None if the data has no break.

    Real motion goes on, and a fault comes back: so an arc between two breaks is in doubt, and
    the first and the last are not. Where there are just two, either may be the right one.
    """
    samples = sorted({one[0]: one for t in tracks for one in (*t.samples, *t.ends)}.values())
    arcs = _split(samples)
    if len(arcs) > 1:  # one sample alone is a spike, and its two sides may join without it
        arcs = _split([sample for arc in arcs if len(arc) > 1 for sample in arc])
    if len(arcs) < 2:
        return None
    return [Track(tuple(arcs[0]), ()), Track(tuple(arcs[-1]), ())]


def _split(samples: Sequence[Sample]) -> list[list[Sample]]:
    if len(samples) < 2:
        return [list(samples)]
    table = np.array(samples).T
    seconds = np.diff(table[0])
    is_near = seconds <= _LONGEST_COAST_SECONDS
    coasted = motion.coast(table[1:, :-1], seconds * is_near, motion.pole(table[0, 0]))
    miss = magnitude((coasted[:3] - table[1:4, 1:]).T)
    limit = np.where(is_near, LIMIT_METRES + DRIFT_METRES_A_SECOND * seconds, math.inf)
    edges = [0, *(np.flatnonzero(miss > limit) + 1).tolist(), len(samples)]
    return [list(samples[start:stop]) for start, stop in pairwise(edges)]
