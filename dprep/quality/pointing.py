"""The law of attitude: a rigid body's rate is continuous but for kicks, and a kick lasts.

All is worked out on rotations, so no Euler order matters, and in radians.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dprep import rotations
from dprep.quality import excursions, ringing
from dprep.quality.excursions import CLOSELY, LEAST_LIMIT, LONGEST_COAST_SECONDS, MOSTLY, Runs
from dprep.records import Floats, Integers, Mask, magnitude
from dprep.rotations import ARCSECOND

_UNSEEN_ACCELERATION = 10 * ARCSECOND  # a second squared, in a gap: enough for 90° in six minutes
_WILD = 3600 * ARCSECOND  # no update of an attitude filter is as large as a degree
_TORQUE_STEPS, _SPIKE_STEPS = 9, 2  # a torque shows in all of nine steps but those of a spike
_TOO_FEW = 3  # records, to say anything of their own motion


@dataclass(frozen=True)
class Pointing:
    """Attitude as it was delivered, with a column for each record."""

    time: Floats
    q: Floats  # from the body to its frame
    rates: Floats  # against that frame; NaN where none was delivered
    is_inertial: Mask  # the frame is J2000, and not the orbital one
    tested: Mask

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.hstack([getattr(one, f.name) for one in parts]) for f in fields(cls)))

    def __getitem__(self, which: slice | Integers) -> Self:
        return type(self)(*(getattr(self, f.name)[..., which] for f in fields(self)))


@dataclass(frozen=True)
class Verdict:
    faulty: Mask
    angles: Floats  # the larger residual of the two steps beside each record
    rates: Floats  # by how much its rate contradicts its attitude


def is_smooth(pointing: Pointing, tolerance: float) -> bool:
    """Whether every step is so like the next that there is nothing to find."""
    if len(pointing.time) < 3 or not pointing.tested.all():
        return len(pointing.time) < 3
    seconds = np.diff(pointing.time)
    rate, limit = rotations.turns(pointing.q) / seconds, LEAST_LIMIT * tolerance
    change = magnitude(np.diff(rate).T) * np.maximum(seconds[1:], seconds[:-1])
    misses = pointing.rates[:, 1:] - rate, pointing.rates[:, :1] - rate[:, :1]
    return bool(change.max() <= limit / 2) and not any(
        (magnitude(miss.T) > limit).any() for miss in misses
    )


def analyse(pointing: Pointing, inputs: Integers, tolerance: float) -> Verdict:
    """`inputs` says which input each record is from."""
    at, looks = np.flatnonzero(pointing.tested), []

    def steps_of(kept: Integers) -> AttitudeSteps:
        looks.append(AttitudeSteps(pointing[at[kept]], inputs[at[kept]], tolerance))
        return looks[-1]

    faulty, (angles, rates) = np.zeros(len(inputs), bool), np.zeros((2, len(inputs)))
    faulty[at], kept, steps = excursions.sift(len(at), steps_of)
    if looks:
        angles[at] = np.maximum(np.r_[0, looks[0].size], np.r_[looks[0].size, 0])
    if steps:
        rates[at[kept]] = misses = steps.rate_misses()
        faulty[at[kept]] |= (misses > steps.rate_limits()) | steps.stopped_dead()
        faulty[at] |= _unwitnessed(faulty[at], looks[0].is_gap)
    return Verdict(faulty, angles, rates)


def _unwitnessed(faulty: Mask, is_gap: Mask) -> Mask:
    """The few records that lie between a fault and another, or between a fault and a gap."""
    stops = np.flatnonzero(np.diff(faulty) | is_gap)
    few = [(a, b) for a, b in pairwise(stops.tolist()) if b - a <= _TOO_FEW]
    return excursions.within([(a, b) for a, b in few if faulty[a] or faulty[b + 1]], len(faulty))


class AttitudeSteps:
    """See `excursions.Steps`. A step's residual is its turn, less that at the running median of
    five steps' rates, torques allowed for. A median follows a kick, and ignores a spike."""

    def __init__(self, pointing: Pointing, inputs: Integers, tolerance: float) -> None:
        self._pointing, self.time, self._tolerance = pointing, pointing.time, tolerance
        self._seconds = seconds = np.diff(self.time)
        self._rate = rotations.turns(pointing.q) / seconds
        usual = float(np.median(seconds))
        gained = _gained(self._rate, seconds, usual)
        level = _median_of_five(self._rate - gained)
        self._median = level + gained
        self.residual = (self._rate - self._median) * seconds
        # The median rounds off a peak of rate, by no more than it changes in a step near by.
        slack = _largest_near(np.abs(np.diff(level, prepend=level[:, :1]))) * seconds
        self.size = magnitude(self.residual.T)
        excess = magnitude(np.maximum(np.abs(self.residual) - slack, 0).T)
        # It does not follow a panel's ringing either, which a cubic through four steps does.
        self.excess = np.minimum(excess, magnitude((self._rate - _cubic(self._rate)).T) * seconds)

        self._noise = np.empty(len(seconds))
        for one in np.unique(inputs[1:]).tolist():
            own = inputs[1:] == one
            self._noise[own] = excursions.noise_of(self.size[own], tolerance)
        self._limit = np.maximum(self._noise, LEAST_LIMIT * tolerance)
        self.is_gap: Mask = seconds > 1.5 * usual
        self._allowed = self.is_gap * _UNSEEN_ACCELERATION * (seconds - usual) * seconds / 4
        self._allowed[np.diff(pointing.is_inertial)] = np.inf
        self._is_stale: Mask = (pointing.q[:, 1:] == pointing.q[:, :-1]).all(axis=0)
        turns, moves = self._rate * seconds, (self._allowed == 0) & ~self._is_stale
        self._swing = 2 * ringing.swing(turns, self.size, moves, self._limit)  # crest to trough

        # However odd a turn is, it is real if the delivered rates tell the same story.
        by_rates = self._rate - (pointing.rates[:, 1:] + pointing.rates[:, :-1]) / 2
        confirmed = magnitude(by_rates.T) * seconds < np.maximum(
            MOSTLY / 2 * self.size, self._noise
        )
        self.jumps: Mask = (self.excess > self._limit + self._allowed + self._swing) & ~confirmed
        self.breaks = self.jumps
        self.wild: Mask = self.jumps & (self.excess > _WILD)
        self._freezes = self._is_stale & ~np.r_[False, self._is_stale[:-1]]
        self.blind: Mask = self.is_gap | self._freezes

    def clashes(self) -> Runs:
        return excursions.successive(self.jumps)

    def could_hide(self, jump: int) -> Mask:
        hides: Mask = (self._allowed > 0) & (self._allowed + self._limit > self.size[jump])
        return hides

    def comes_back(self, first: Integers, last: Integers) -> Mask:
        ends, q = np.array([first, last]), self._pointing.q
        jump = np.where(self.jumps[ends], self.size[ends], np.inf).min(axis=0)
        # An offset may be fixed on the body's axes, or on the frame's.
        left = [
            excursions.left_over(residual, self.jumps, first, last)
            for residual in (self.residual, rotations.rotate(q[:, :-1], self.residual))
        ]
        noise = np.maximum(self._noise, MOSTLY * self._limit)[ends].max(axis=0)
        cancels = (np.min(left, axis=0) < noise + CLOSELY * jump) | self._is_delay(ends)
        seconds = self.time[last + 1] - self.time[first]
        turn = rotations.multiply(rotations.inverse(q[:, first]), q[:, last + 1])
        rate = (self._rate_at(first - 2) + self._rate_at(last + 2)) / 2
        miss = rotations.rotation_vector(turn) - rate * seconds
        links = (magnitude(miss.T) < MOSTLY * jump) & (seconds <= LONGEST_COAST_SECONDS)
        changes = np.r_[0, np.cumsum(~self._is_stale)]
        is_freeze = self._freezes[first] & (changes[last] == changes[first])
        back: Mask = (self.jumps | self.is_gap)[ends].all(axis=0) & (cancels | links)
        # A steady spacecraft repeats its values too, so a jump's other explanation goes first.
        back |= is_freeze & ~np.isin(last, ends[:, back & self.jumps[ends].all(axis=0)])
        return back

    def _is_delay(self, ends: Integers) -> Mask:
        """An offset of time, as of stale values: each jump is the turn of the same few seconds,
        back and then forward, at a rate between those on its two sides."""
        before, after, size = self._rate_at(ends - 2), self._rate_at(ends + 2), self.size[ends]
        rates, jumps = (before + after) / 2 * [[-1], [1]], self.residual[:, ends]
        change = np.linalg.norm(after - before, axis=0) / 2
        trusted = rates / (change + self._noise[ends] + 1e-12) ** 2  # the steadier end tells most
        delay = (jumps * trusted).sum(axis=(0, 1)) / ((rates * trusted).sum(axis=(0, 1)) + 1e-30)
        doubt = np.minimum(np.abs(delay) * change, MOSTLY * size)
        left = np.linalg.norm(jumps - delay * rates, axis=0)
        fits: Mask = (left < self._noise[ends] + CLOSELY * size + doubt).all(axis=0)
        return fits

    def _rate_at(self, steps: Integers) -> Floats:
        return self._median.take(steps, axis=1, mode="clip")

    def rate_misses(self) -> Floats:
        """How far each delivered rate is from those of the steps on either side; 0 with none."""
        # A step that says nothing of the rate gives way to its neighbours' median.
        known = ~self.jumps & np.isfinite(self._allowed)
        rate = np.where(known, self._rate, self._median)
        rate = np.pad(rate, ((0, 0), (2, 2)), "reflect", reflect_type="odd")
        earlier, before, after, later = (rate[:, at : at + len(self.time)] for at in range(4))
        peak = np.minimum(np.abs(before - earlier), np.abs(later - after))
        given = self._pointing.rates
        beyond = np.maximum(np.minimum(before, after) - given, given - np.maximum(before, after))
        lone = np.r_[True, self.is_gap] & np.r_[self.is_gap, True]
        misses: Floats = np.nan_to_num(magnitude(np.maximum(beyond - peak, 0).T)) * ~lone
        return misses

    def rate_limits(self) -> Floats:
        noise = np.minimum(self._noise / self._seconds, excursions.MOST_LIMIT * self._tolerance)
        noise += self._swing / self._seconds
        limits: Floats = np.maximum(np.r_[noise[0], noise], LEAST_LIMIT * self._tolerance)
        return limits

    def stopped_dead(self) -> Mask:
        """A freeze yet to end: nothing stops turning against the stars exactly, and at once."""
        pointing, speed = self._pointing, magnitude(self._rate.T)
        runs = [
            (first, stop)
            for first, stop in excursions.stretches(self._is_stale & pointing.is_inertial[1:])
            if first and speed[first - 1] > self._tolerance and np.isnan(pointing.rates[0, stop])
        ]
        return excursions.within(runs, len(self.time))


def _gained(rate: Floats, seconds: Floats, usual: float) -> Floats:
    """The rate that lasting torques build up. Noise and ringing push both ways, and add none."""
    apart, half = (seconds[1:] + seconds[:-1]) / 2, _TORQUE_STEPS // 2
    change = np.pad(np.diff(rate) / apart, ((0, 0), (half, half)), "reflect")
    near = np.sort(sliding_window_view(change, _TORQUE_STEPS, axis=1))
    lasting = near[..., half] * (near[..., _SPIKE_STEPS] * near[..., -1 - _SPIKE_STEPS] > 0)
    return np.pad(np.cumsum(lasting * np.minimum(apart, half * usual), axis=1), ((0, 0), (1, 0)))


def _median_of_five(values: Floats) -> Floats:
    padded, count = np.pad(values, ((0, 0), (2, 2)), "reflect"), values.shape[1]
    a, b, c, d, e = (padded[:, at : at + count] for at in range(5))
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    median = np.clip(e, np.minimum(low, high), np.maximum(low, high))
    # A zigzag passes it unchanged. A median of three mirrors one, and leaves all else alone.
    padded = np.pad(median, ((0, 0), (1, 1)), "edge")
    a, b = padded[:, :-2], padded[:, 2:]
    level: Floats = (median + np.clip(median, np.minimum(a, b), np.maximum(a, b))) / 2
    return level


def _cubic(values: Floats) -> Floats:
    padded, count = np.pad(values, ((0, 0), (2, 2)), "reflect"), values.shape[1]
    a, b, _, d, e = (padded[:, at : at + count] for at in range(5))
    between: Floats = (4 * (b + d) - a - e) / 6
    return between


def _largest_near(values: Floats) -> Floats:
    padded, count = np.pad(values, ((0, 0), (2, 3))), values.shape[1]
    largest: Floats = np.maximum.reduce([padded[:, at : at + count] for at in range(6)])
    return largest
