"""Repair of bad and missing ephemeris records from five good ones on each side (1.2.1.7)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import legendre

from dprep.flags import BAD, Flag, bits
from dprep.orbit import motion
from dprep.quality.dynamics.orbit import OrbitVerdict
from dprep.quality.paper.gaps import missing_between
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
    records: Records, original: Mask, parameters: EdosParameters, verdict: OrbitVerdict | None
) -> Repair:
    """Mend what the criteria allow. Only `original` records may support a repair or get one.

    With the `verdict` of the dynamics check, no repair crosses a manoeuvre, and velocity is
    fitted against gravity.
    """
    time = records["time"].copy()
    is_bad = (records["flags"] & BAD) != 0
    good = np.flatnonzero(original & ~is_bad)
    missing = missing_between(time, parameters.interval_seconds)
    is_short_gap = (missing > 0) & (missing < parameters.ephemeris_long_gap)

    # A hole is known by the rank, among the good records, of the first one after it.
    supported = partial(_with_support, time, good, parameters, verdict)
    bad, holes_of_bad = supported(np.flatnonzero(original & is_bad))
    gaps, holes_of_gaps = supported(np.flatnonzero(is_short_gap))
    filled = np.zeros(len(missing), bool)
    filled[gaps] = True
    if not (bad.size or gaps.size):
        return Repair(records, filled)

    result = joined([records, _blank_records(time, gaps, missing[gaps])])
    targets = np.concatenate([bad, np.arange(len(records), len(result))])
    holes = np.concatenate([holes_of_bad, np.repeat(holes_of_gaps, missing[gaps])])
    holes, hole_of_target = np.unique(holes, return_inverse=True)
    support = records[good[holes[:, None] + np.arange(-SIDE, SIDE)]]
    axis = motion.pole(time[len(time) // 2]) if verdict else None
    result["position"][targets], result["velocity"][targets] = _states(
        support, hole_of_target, result["time"][targets], parameters.repair_method, axis
    )
    result["flags"][targets] = result["flags"][targets] & ~BAD | bits(Flag.REPAIRED)
    return Repair(picked(result, np.argsort(result["time"], kind="stable")), filled)


def _with_support(
    time: Floats, good: Integers, p: EdosParameters, verdict: OrbitVerdict | None, wanted: Integers
) -> tuple[Integers, Integers]:
    """Those of `wanted` that have five good records close by on each side, and their holes."""
    hole = np.searchsorted(good, wanted, side="right")
    has_enough = (hole >= SIDE) & (hole + SIDE <= len(good))
    wanted = wanted[has_enough]
    hole = hole[has_enough]
    start = time[good[hole - SIDE]]
    end = time[good[hole + SIDE - 1]]
    longest = (p.ephemeris_long_gap + 2 * SIDE - 2) * p.interval_seconds
    is_close = end - start <= longest + p.clock_epsilon_seconds
    if verdict:
        is_close &= ~verdict.has_manoeuvre(start, end)
    return wanted[is_close], hole[is_close]


def _blank_records(time: Floats, gaps: Integers, counts: Integers) -> Records:
    """`counts` records, evenly spaced, after each of the records `gaps`."""
    before = np.repeat(gaps, counts)
    place = np.arange(len(before)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    width = time[before + 1] - time[before]
    blank = np.zeros(len(before), EPHEMERIS)
    blank["time"] = time[before] + width * place / (np.repeat(counts, counts) + 1)
    return blank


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
