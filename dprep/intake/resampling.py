"""Filling a coarse ephemeris in to the nominal interval."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.flags import Flag
from dprep.orbit import motion
from dprep.orbit.interpolation import LONGEST_GAP_SECONDS
from dprep.quality.dynamics import orbit
from dprep.records import EPHEMERIS, Floats, Integers, Mask, Records, magnitude
from dprep.settings.parameters import FddEphemerisParameters

COARSEST_SECONDS = 450.0
# The longest step over which a Hermite polynomial through so many states keeps within 1 m.
_HERMITE_REACH = {2: 80.0, 3: 240.0, 4: COARSEST_SECONDS}
_OUR_POINTS = 4
_TOLERANCE_METRES = 0.9
_PIECE = 100_000


@dataclass(frozen=True)
class _Runs:
    """For each step, the first and last record of the smooth run that it lies in."""

    first: Integers
    last: Integers

    @classmethod
    def of(cls, smooth: Mask) -> "_Runs":
        """A step that is not smooth is a run by itself."""
        index = np.arange(len(smooth))
        after_last_break = np.maximum.accumulate(np.where(smooth, 0, index + 1))
        next_break = np.minimum.accumulate(np.where(smooth, len(smooth), index)[::-1])[::-1]
        return cls(
            first=np.where(smooth, after_last_break, index),
            last=np.where(smooth, next_break, index + 1),
        )


@dataclass
class Resampler:
    """For the blocks of one file."""

    parameters: FddEphemerisParameters
    most_records: int

    def filled(self, records: Records, method: str = "", degree: int = 0) -> Records:
        """The records, with new ones between them if they are coarser than the interval.

        Nothing is interpolated across a gap, or through a jump that the laws of motion show.
        """
        if len(records) < 2:
            return records
        steps = np.diff(records["time"])
        interval = self.parameters.interval_seconds
        step = float(np.partition(steps, (len(steps) - 1) // 2)[(len(steps) - 1) // 2])
        if step <= 1.5 * interval:
            return records
        if step > COARSEST_SECONDS + 1e-3:
            raise DprepError(
                Code.E_FDD_DATA_ERROR,
                f"its step of {step:g} s is too coarse to resample within 1 m; ask for "
                f"{COARSEST_SECONDS:g} s or less, or set "
                f"fdd_ephemeris.5050={step:g} to keep it as it is",
            )
        self.most_records -= int(steps.sum() / interval)
        if self.most_records < 0:
            cause = "resampled, it is over the limit (station.max_file_bytes); split it"
            raise DprepError(Code.E_MEM_ALLOCATION, cause)
        with np.errstate(all="ignore"):
            wide = steps > min(1.5 * step, COARSEST_SECONDS + 1)
            jumps, small = orbit.rough_steps(records, self.parameters)
            smooth = ~(wide | jumps)
            # Across a small burn, a cubic through the two states alone is still good.
            bridged = ~wide & jumps & small & (steps <= _HERMITE_REACH[2])
            terms, usable = _polynomials(records, smooth, bridged, method, degree)
            counts = np.where(usable, np.maximum(np.rint(steps / interval), 1), 1)
            return _evaluated(records, terms, counts.astype(np.int64))


def warnings_of(records: Records, epsilon: float) -> list[str]:
    """About records that have been left too far apart to be interpolated."""
    steps = np.diff(records["time"][:1000])
    if not steps.size or (step := np.median(steps)) <= LONGEST_GAP_SECONDS + epsilon:
        return []
    return [
        f"Its records are kept {step:g} s apart, and over {LONGEST_GAP_SECONDS:g} s no time "
        "between two can be queried; a finer fdd_ephemeris.5050 has them resampled"
    ]


def _polynomials(
    records: Records, smooth: Mask, bridged: Mask, method: str, degree: int
) -> tuple[Floats, Mask]:
    """For each step, the state as a polynomial in the share of that step; and where it holds.

    Ours is Hermite's through four states. The file's own method is used if it agrees with that.
    """
    runs = _Runs.of(smooth)
    slopes = _slopes(records, smooth)
    ours = _fitted(records, slopes, runs, _OUR_POINTS, hermite=True)

    usable = smooth | bridged
    steps = np.diff(records["time"])
    points_at_hand = np.minimum(runs.last - runs.first + 1, _OUR_POINTS)
    for points, reach in _HERMITE_REACH.items():
        usable &= (points_at_hand != points) | (steps <= reach + 1)

    is_hermite = method == "HERMITE"
    points = (degree + 1) // 2 if is_hermite else degree + 1
    is_known = method in ("HERMITE", "LAGRANGE") and 2 <= points <= 12
    if not is_known or (is_hermite and points == _OUR_POINTS):
        return ours, usable
    declared = _fitted(records, slopes, runs, points, hermite=is_hermite)
    apart = magnitude(_position_half_way(ours)[usable] - _position_half_way(declared)[usable])
    return declared if (apart < _TOLERANCE_METRES).all() else ours, usable


def _position_half_way(terms: Floats) -> Floats:
    """(steps, 3), at the middle of each step."""
    return np.tensordot(0.5 ** np.arange(len(terms)), terms, 1)[:, :3]


def _slopes(records: Records, smooth: Mask) -> Floats:
    """The rate of each state. That of velocity is gravity, with whatever more the smooth steps
    beside it show, such as thrust. The slope of the position's curve would carry its noise."""
    time = records["time"]
    states = motion.states_of(records)
    axis = motion.pole(time[len(time) // 2])
    at = np.flatnonzero(smooth)
    seconds = np.diff(time)[at]
    more = np.zeros((3, len(time)))
    count = np.zeros(len(time))
    missed = motion.misses(seconds, states[:, at], states[:, at + 1], axis)[3:]
    for side in (at, at + 1):
        more[:, side] += missed / seconds
        count[side] += 1
    pull = motion.gravity(states[:3], axis) + more / np.maximum(count, 1)
    return np.vstack([states[3:], pull]).T


def _fitted(records: Records, slopes: Floats, runs: _Runs, points: int, *, hermite: bool) -> Floats:
    """Coefficients of shape (power, step, 6), each step's from the `points` states around it."""
    time = records["time"]
    states = motion.states_of(records).T
    terms = np.zeros((2 * points if hermite else points, len(runs.first), 6))
    counts = np.minimum(runs.last - runs.first + 1, points)
    for count in np.unique(counts).tolist():
        at = np.flatnonzero(counts == count)  # the steps that have so many states
        start = np.clip(at - (count - 1) // 2, runs.first[at], runs.last[at] - count + 1)
        stencil = start[:, None] + np.arange(count)  # (steps, count): the states of each
        width = (time[at + 1] - time[at])[:, None]
        nodes = np.round(time[stencil] - time[at, None], 6) / np.round(width, 6)

        data = states[stencil]
        data[..., :3] -= states[at, None, :3]  # taken out first, to keep the millimetres
        if hermite:
            data = np.stack([data, slopes[stencil] * width[..., None]], axis=2)
        fitted = _bases(nodes, hermite) @ data.reshape(len(at), -1, 6)
        terms[: fitted.shape[1], at] = fitted.transpose(1, 0, 2)
    terms[0, :, :3] += states[:-1, :3]
    return terms


def _bases(nodes: Floats, hermite: bool) -> Floats:
    """`_basis` of each row. Evenly spaced records have only a few different rows."""
    distinct, which = np.unique(nodes, axis=0, return_inverse=True)
    bases = np.array([_basis(tuple(row), hermite) for row in distinct.tolist()])
    of_each_row: Floats = bases[which.ravel()]
    return of_each_row


@lru_cache(maxsize=256)
def _basis(nodes: tuple[float, ...], hermite: bool) -> Floats:
    """The matrix from the values at the nodes (and slopes, for Hermite) to coefficients."""
    from scipy.interpolate import KroghInterpolator
    from scipy.special import factorial

    given = np.repeat(nodes, 2 if hermite else 1)
    slopes = KroghInterpolator(given, np.eye(len(given))).derivatives(0.0, len(given))
    basis: Floats = slopes / factorial(np.arange(len(given)))[:, None]
    return basis


def _evaluated(records: Records, terms: Floats, counts: Integers) -> Records:
    """Each step as `counts` equal ones."""
    from scipy.interpolate import PPoly

    starts = np.concatenate([[0], np.cumsum(counts)])
    curve = PPoly(terms[::-1], np.arange(len(records)))
    ranks = np.arange(len(records))
    filled = np.zeros(starts[-1] + 1, EPHEMERIS)
    for at in range(0, len(filled), _PIECE):
        part = filled[at : at + _PIECE]
        place = np.interp(np.arange(at, at + len(part)), starts, ranks)
        part["time"] = np.interp(np.arange(at, at + len(part)), starts, records["time"])
        part["position"], part["velocity"] = np.split(curve(place), 2, axis=1)
    filled["flags"] = Flag.REPAIRED
    filled[starts] = records
    return filled
