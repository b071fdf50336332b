"""Repair of bad and missing ephemeris records from five good ones on each side (1.2.1.7)."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from dprep.flags import BAD, Flag, bits
from dprep.quality.gaps import missing_between
from dprep.records import EPHEMERIS, Floats, Integers, Mask, Records, joined, picked
from dprep.settings.parameters import EdosParameters

SIDE = 5
DEGREE = 4
_INTEGRAL = legendre.legint(np.eye(DEGREE + 1))


@dataclass(frozen=True)
class Repair:
    records: Records  # in time order, with the filled ones put in
    filled: Mask  # for each interval between the given records: was its gap filled?


def repair(records: Records, original: Mask, parameters: EdosParameters) -> Repair:
    """Mend what the criteria allow. Only `original` records may support a repair or get one."""
    p = parameters
    time, bad = records["time"].copy(), (records["flags"] & BAD) != 0
    good = np.flatnonzero(original & ~bad)
    missing = missing_between(time, p.interval_seconds)

    def mendable(indices: Integers) -> tuple[Integers, Integers]:
        """Those of `indices` that can be mended, and the rank of the next good record."""
        rank = np.searchsorted(good, indices, side="right")
        enough = (rank >= SIDE) & (rank + SIDE <= len(good))
        indices, rank = indices[enough], rank[enough]
        reach = time[good[rank + SIDE - 1]] - time[good[rank - SIDE]]
        longest = (p.ephemeris_long_gap + 2 * SIDE - 2) * p.interval_seconds
        close = reach <= longest + p.clock_epsilon_seconds
        return indices[close], rank[close]

    spoilt, spoilt_rank = mendable(np.flatnonzero(original & bad))
    gaps, gap_rank = mendable(np.flatnonzero((missing > 0) & (missing < p.ephemeris_long_gap)))
    filled = np.zeros(len(missing), bool)
    filled[gaps] = True
    if not (spoilt.size or gaps.size):
        return Repair(records, filled)

    counts = missing[gaps]
    before = np.repeat(gaps, counts)
    place = np.arange(len(before)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    new = np.zeros(len(before), EPHEMERIS)
    new["time"] = time[before] + (time[before + 1] - time[before]) * place / (missing[before] + 1)

    result = joined([records, new])
    targets = np.concatenate([spoilt, len(records) + np.arange(len(new))])
    holes, hole = np.unique(
        np.concatenate([spoilt_rank, np.repeat(gap_rank, counts)]), return_inverse=True
    )
    support = records[good[holes[:, None] + np.arange(-SIDE, SIDE)]]
    position, velocity = _states(support, hole, result["time"][targets], p.repair_method)
    result["position"][targets], result["velocity"][targets] = position, velocity
    result["flags"][targets] = result["flags"][targets] & ~BAD | bits(Flag.REPAIRED)
    return Repair(picked(result, np.argsort(result["time"], kind="stable")), filled)


def _states(support: Records, hole: Integers, times: Floats, method: str) -> tuple[Floats, Floats]:
    """Position and velocity at `times`, each from the ten records `support[hole]`."""
    first = support["time"][:, :1]
    half_width = (support["time"][:, -1:] - first) / 2
    known = legendre.legvander((support["time"] - first) / half_width - 1, DEGREE + 1)
    wanted = legendre.legvander((times[:, None] - first[hole]) / half_width[hole] - 1, DEGREE + 1)

    def fit(values: Floats, degree: int) -> Floats:
        basis = known[..., : degree + 1]
        centre = values[:, :1]  # taken out first, to keep the millimetres
        terms: Floats = np.linalg.solve(basis.mT @ basis, basis.mT @ (values - centre))
        terms[:, :1] += centre
        return terms

    velocity = fit(support["velocity"], DEGREE)
    if method == "position":
        position = fit(support["position"], DEGREE)
    else:
        position = _INTEGRAL @ velocity * half_width[..., None]
        position[:, :2] += fit(support["position"] - known @ position, 1)
    return (
        (wanted[..., : position.shape[1]] @ position[hole])[:, 0],
        (wanted[..., : DEGREE + 1] @ velocity[hole])[:, 0],
    )
