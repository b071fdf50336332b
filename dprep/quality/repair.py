"""Repair of bad and missing ephemeris records from five good ones on each side (1.2.1.7)."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from dprep.flags import BAD, Flag, bits
from dprep.orbit import motion
from dprep.quality.dynamics import Verdict
from dprep.quality.gaps import missing_between
from dprep.records import EPHEMERIS, Floats, Integers, Mask, Records, joined, picked
from dprep.settings.parameters import EdosParameters

SIDE = 5
DEGREE = 4
_INTEGRAL = legendre.legint(np.eye(DEGREE + 1))
_AT_NODES = legendre.legvander(legendre.leggauss(DEGREE + 2)[0], DEGREE + 1)
_FROM_NODES = np.linalg.inv(_AT_NODES)[:DEGREE]


@dataclass(frozen=True)
class Repair:
    records: Records  # in time order, with the filled ones put in
    filled: Mask  # for each interval between the given records: was its gap filled?


def repair(
    records: Records, original: Mask, parameters: EdosParameters, verdict: Verdict | None
) -> Repair:
    """Mend what the criteria allow. Only `original` records may support a repair or get one.

    With the `verdict` of the dynamics check, no repair crosses a manoeuvre, and velocity is
    fitted against gravity.
    """
    p = parameters
    time, bad = records["time"].copy(), (records["flags"] & BAD) != 0
    good = np.flatnonzero(original & ~bad)
    missing = missing_between(time, p.interval_seconds)

    def mendable(indices: Integers) -> tuple[Integers, Integers]:
        """Those of `indices` that can be mended, and the rank of the next good record."""
        rank = np.searchsorted(good, indices, side="right")
        enough = (rank >= SIDE) & (rank + SIDE <= len(good))
        indices, rank = indices[enough], rank[enough]
        start, end = time[good[rank - SIDE]], time[good[rank + SIDE - 1]]
        longest = (p.ephemeris_long_gap + 2 * SIDE - 2) * p.interval_seconds
        close = end - start <= longest + p.clock_epsilon_seconds
        if verdict:
            close &= ~verdict.disturbs(start, end)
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
    axis = motion.pole(time[len(time) // 2]) if verdict else None
    position, velocity = _states(support, hole, result["time"][targets], p.repair_method, axis)
    result["position"][targets], result["velocity"][targets] = position, velocity
    result["flags"][targets] = result["flags"][targets] & ~BAD | bits(Flag.REPAIRED)
    return Repair(picked(result, np.argsort(result["time"], kind="stable")), filled)


def _states(
    support: Records, hole: Integers, times: Floats, method: str, axis: Floats | None
) -> tuple[Floats, Floats]:
    """Position and velocity at `times`, each from the ten records `support[hole]`. Given the
    Earth's `axis`, velocity is the integral of gravity and a line through what that leaves."""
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

    def integrated(terms: Floats, values: Floats) -> Floats:
        """The integral of a series, with the line that brings it nearest to the values."""
        count = terms.shape[1]
        integral: Floats = _INTEGRAL[: count + 1, :count] @ terms * half_width[..., None]
        integral[:, :2] += fit(values - known[..., : count + 1] @ integral, 1)
        return integral

    velocity = fit(support["velocity"], DEGREE)
    position = integrated(velocity, support["position"])
    if axis is not None:
        path = _AT_NODES @ position
        pull = motion.gravity(path.reshape(-1, 3).T, axis).T.reshape(path.shape)
        velocity = integrated(_FROM_NODES @ pull, support["velocity"])
        position = integrated(velocity, support["position"])
    if method == "position":
        position = fit(support["position"], DEGREE)
    return (
        (wanted[..., : position.shape[1]] @ position[hole])[:, 0],
        (wanted[..., : DEGREE + 1] @ velocity[hole])[:, 0],
    )
