"""The law of attitude: a rigid body's rate is continuous but for kicks, and a kick lasts.

All is worked out on rotations, so no Euler order matters, and in radians.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dprep import rotations
from dprep.quality.dynamics import excursions, noise, ringing
from dprep.quality.dynamics.excursions import (
    FEW_RECORDS,
    LEAST_LIMIT,
    LEFT_AFTER_COAST,
    LEFT_WHEN_CANCELLED,
    LONGEST_COAST_SECONDS,
    Runs,
)
from dprep.records import Floats, Integers, Mask, magnitude, stretches_of
from dprep.rotations import ARCSECOND

_UNSEEN_ACCELERATION = 10 * ARCSECOND  # a second squared, in a gap: enough for 90° in six minutes
_WILD = 3600 * ARCSECOND  # no update of an attitude filter is as large as a degree
_LARGEST_UPDATE = 4.0  # tolerances
_TORQUE_STEPS = 9  # a torque shows in all of these, but for those of a spike
_SPIKE_STEPS = 2
_BREAK_LIMITS = 2.0
_BY_CHANCE = 1e-4
_SLEWING = 360 * ARCSECOND  # a second: from this rate, the jitter of the times shows in the turns
_JITTER_DECILES = 8.0  # Swift's jitter is rare and sudden: its worst is some six ninth deciles
_MOST_JITTER_SECONDS = 0.05


@dataclass(frozen=True)
class Pointing:
    """Attitude as it was delivered, with a column for each record."""

    time: Floats
    q: Floats  # (4, n), from the body to its frame
    rates: Floats  # (3, n), against that frame; NaN where none was delivered
    is_inertial: Mask  # the frame is J2000, and not the orbital one
    tested: Mask

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.hstack([getattr(one, f.name) for one in parts]) for f in fields(cls)))

    def __getitem__(self, which: slice | Integers) -> Self:
        return type(self)(*(getattr(self, f.name)[..., which] for f in fields(self)))


@dataclass(frozen=True)
class Turns:
    """How the body turns in each step. Vectors are (3, steps), on the body's axes.

    A step's residual is its turn, less the turn at the running median of five steps' rates. A
    median follows a kick, and ignores a spike.
    """

    seconds: Floats
    usual_seconds: float
    is_gap: Mask
    is_stale: Mask  # the values repeat
    rate: Floats
    expected_rate: Floats
    residual: Floats
    size: Floats  # of that
    misses: tuple[Floats, Floats]  # the residual, less what real motion explains, in two ways

    @cached_property
    def least_miss(self) -> Floats:
        least: Floats = np.minimum(*(magnitude(one.T) for one in self.misses))
        return least


@dataclass(frozen=True)
class Allowances:
    """How large each step's residual may be, by its cause."""

    noise: Floats  # on the noisiest axis
    on_axes: Floats  # (3, steps): for noise, but no less than a share of the tolerance
    limit: Floats  # the same, along the residual
    jitter: Floats  # of the records' times
    gap: Floats
    swing: Floats  # of a panel's ringing, from crest to trough

    @property
    def whole(self) -> Floats:
        """(3, steps)."""
        return np.maximum(self.on_axes, self.jitter) + self.gap + self.swing


def steps_of(pointing: Pointing, noise_on_axes: Floats, tolerance: float) -> "AttitudeSteps":
    """`noise_on_axes` is (3, records): the most that noise adds to a step beside each."""
    turns = _turns_of(pointing)
    allowed = _allowances_of(pointing, turns, noise_on_axes, tolerance)
    return AttitudeSteps(pointing, tolerance, turns, allowed, _jumps_of(pointing, turns, allowed))


def _turns_of(pointing: Pointing) -> Turns:
    seconds = np.diff(pointing.time)
    usual_seconds = float(np.median(seconds))
    rate = rotations.turns(pointing.q) / seconds
    from_torque = _rate_from_torques(rate, seconds, usual_seconds)
    level = _running_median(rate - from_torque)
    expected_rate = level + from_torque
    residual = (rate - expected_rate) * seconds

    # A median rounds off a peak of rate, by no more than it changes in a step near by.
    rounding = _largest_near(np.abs(np.diff(level, prepend=level[:, :1]))) * seconds
    beyond_median = np.maximum(np.abs(residual) - rounding, 0)
    # Nor does it follow a quick wave, which a cubic through four steps does.
    beyond_cubic = (rate - _cubic(rate)) * seconds
    return Turns(
        seconds=seconds,
        usual_seconds=usual_seconds,
        is_gap=seconds > 1.5 * usual_seconds,
        is_stale=(pointing.q[:, 1:] == pointing.q[:, :-1]).all(axis=0),
        rate=rate,
        expected_rate=expected_rate,
        residual=residual,
        size=magnitude(residual.T),
        misses=(beyond_median, beyond_cubic),
    )


def _allowances_of(
    pointing: Pointing, turns: Turns, noise_on_axes: Floats, tolerance: float
) -> Allowances:
    of_steps = np.maximum(noise_on_axes[:, :-1], noise_on_axes[:, 1:])
    noisiest = of_steps.max(axis=0)
    on_axes = np.maximum(of_steps, LEAST_LIMIT * tolerance)
    limit = noise.limit_along(turns.residual, on_axes)

    unseen_seconds = turns.seconds - turns.usual_seconds
    gap = turns.is_gap * _UNSEEN_ACCELERATION * unseen_seconds * turns.seconds / 4
    changes_frame = np.diff(pointing.is_inertial)
    gap[changes_frame] = np.inf

    could_ring = (gap == 0) & ~turns.is_stale
    swing = 2 * ringing.swing(turns.rate * turns.seconds, turns.size, could_ring, limit)
    return Allowances(noisiest, on_axes, limit, _turn_in_jitter(turns, noisiest), gap, swing)


def _turn_in_jitter(turns: Turns, step_noise: Floats) -> Floats:
    """How far the body turns in the time by which a record's own may be out."""
    speed = magnitude(turns.expected_rate.T)
    slewing = np.flatnonzero((speed > _SLEWING) & ~turns.is_gap)
    if len(slewing) < FEW_RECORDS:
        return np.zeros(len(speed))
    seconds_out = np.maximum(turns.least_miss - step_noise / 2, 0)[slewing] / speed[slewing]
    seconds = _JITTER_DECILES * float(np.quantile(seconds_out, 0.9))
    return min(seconds, _MOST_JITTER_SECONDS) * speed


def _jumps_of(pointing: Pointing, turns: Turns, allowed: Allowances) -> Mask:
    """The steps that are over all allowances, unless the delivered rates tell the same story."""
    limits = allowed.whole
    is_over = np.minimum(*(magnitude((miss / limits).T) for miss in turns.misses)) > 1
    delivered = (pointing.rates[:, 1:] + pointing.rates[:, :-1]) / 2
    against_delivered = magnitude((turns.rate - delivered).T) * turns.seconds
    is_confirmed = against_delivered < np.maximum(turns.size / 4, allowed.noise)
    jumps: Mask = is_over & ~is_confirmed
    return jumps


@dataclass(frozen=True)
class AttitudeSteps:
    """What the law makes of each step. See `excursions.Steps`."""

    pointing: Pointing
    tolerance: float
    turns: Turns
    allowed: Allowances
    jumps: Mask

    @property
    def time(self) -> Floats:
        return self.pointing.time

    @cached_property
    def breaks(self) -> Mask:
        return self.jumps & (self.turns.size > self._largest_update)

    @cached_property
    def wild(self) -> Mask:
        return self.jumps & (self.turns.least_miss > _WILD)

    @cached_property
    def blind(self) -> Mask:
        return self.turns.is_gap | self._freezes

    @cached_property
    def _freezes(self) -> Mask:
        """Where the values start to repeat."""
        starts: Mask = self.turns.is_stale & ~np.r_[False, self.turns.is_stale[:-1]]
        return starts

    @cached_property
    def _largest_update(self) -> float:
        return _LARGEST_UPDATE * self.tolerance if self._has_updates() else 0.0

    def _has_updates(self) -> bool:
        """Whether small jumps that last are common. They are then a star tracker's, and real."""
        jumps = np.flatnonzero(self.jumps)
        is_small = self.turns.size[jumps] <= _LARGEST_UPDATE * self.tolerance
        if np.count_nonzero(is_small) <= excursions.FEW_JUMPS:
            return False
        ends = np.array([jumps[:-1], jumps[1:]])
        is_undone = self._cancels(ends, self.turns.size[ends].min(axis=0)) | self._is_delay(ends)
        is_undone |= np.diff(jumps) <= _SPIKE_STEPS
        lasts = ~np.r_[is_undone, False] & ~np.r_[False, is_undone]
        lasts &= ~self.turns.is_stale[np.maximum(jumps - 1, 0)] | ~self._was_moving(jumps)
        return bool(np.count_nonzero(is_small & lasts) > max(excursions.FEW_JUMPS, len(jumps) / 4))

    def _share_changing(self, steps: Integers) -> Floats:
        """How often the values changed, just before any repeats that lead up to each step."""
        changes = np.flatnonzero(np.r_[True, ~self.turns.is_stale])  # the records with a new value
        last = changes.searchsorted(steps, "right") - 1
        earlier = changes.searchsorted(changes[last] - FEW_RECORDS, "right")
        share: Floats = (last - earlier + 1) / (FEW_RECORDS + 1)
        return share

    def _was_moving(self, steps: Integers) -> Mask:
        moving: Mask = (self._share_changing(steps) > 0.2) | self.pointing.is_inertial[steps]
        return moving

    def lasting_steps(self) -> Mask:
        """The breaks that are too large for unlucky noise, or for the torque of a hard slew."""
        torque = _largest_near(
            np.abs(np.diff(self.turns.expected_rate, prepend=self.turns.rate[:, :1]))
        )
        doubt = _BREAK_LIMITS * self.allowed.limit + magnitude(torque.T) * self.turns.seconds
        lasting: Mask = self.breaks & (self.turns.size > doubt)
        return lasting

    def clashes(self) -> Runs:
        return excursions.successive(self.jumps)

    def could_hide(self, jump: int) -> Mask:
        hides: Mask = (self.allowed.gap > 0) & (
            self.allowed.gap + self.allowed.limit > self.turns.size[jump]
        )
        return hides

    def comes_back(self, first: Integers, last: Integers) -> Mask:
        """For each pair of steps: whether the records between them are a fault."""
        ends = np.array([first, last])
        jump = np.where(self.jumps[ends], self.turns.size[ends], np.inf).min(axis=0)  # the smaller
        returns = self._cancels(ends, jump) | self._is_delay(ends) | self._sides_meet(ends, jump)
        # Two updates may well cancel by chance, so a long run needs larger jumps than theirs.
        is_beyond_chance = (last - first <= FEW_RECORDS) | (jump > self._largest_update)
        is_fault: Mask = (
            returns & is_beyond_chance & (self.jumps | self.turns.is_gap)[ends].all(axis=0)
        )

        # A steady spacecraft repeats its values too, so a jump's other explanation goes first,
        # unless values that were changing so often would hardly repeat for so long by chance.
        is_freeze = self._is_freeze(first, last, jump)
        chance = (1 - self._share_changing(first)) ** (last - first)
        ends_of_sure_freezes = last[is_freeze & (chance < _BY_CHANCE)]
        is_fault &= ~np.isin(ends, ends_of_sure_freezes).any(axis=0)
        explained_jumps = ends[:, is_fault & self.jumps[ends].all(axis=0)]
        is_fault |= is_freeze & ~np.isin(last, explained_jumps)
        return is_fault

    def _is_freeze(self, first: Integers, last: Integers, jump: Floats) -> Mask:
        """Values that were changing, then repeat, and then jump by more than an update."""
        changes_so_far = np.r_[0, np.cumsum(~self.turns.is_stale)]
        repeats = self._freezes[first] & (changes_so_far[last] == changes_so_far[first])
        is_freeze: Mask = repeats & self._was_moving(first) & (jump > self._largest_update)
        return is_freeze

    def _cancels(self, ends: Integers, jump: Floats) -> Mask:
        """An offset may be fixed on the body's axes, or on the frame's."""
        on_frame_axes = rotations.rotate(self.pointing.q[:, :-1], self.turns.residual)
        left = np.minimum(
            excursions.left_over(self.turns.residual, self.jumps, *ends),
            excursions.left_over(on_frame_axes, self.jumps, *ends),
        )
        doubt = np.maximum(self.allowed.noise, self.allowed.limit / 2)[ends].max(axis=0)
        cancels: Mask = left < doubt + LEFT_WHEN_CANCELLED * jump
        return cancels

    def _sides_meet(self, ends: Integers, jump: Floats) -> Mask:
        """Whether the record before a run, turned on at its rate, meets the record after it."""
        first, last = ends
        q = self.pointing.q
        seconds = self.time[last + 1] - self.time[first]
        turn = rotations.multiply(rotations.inverse(q[:, first]), q[:, last + 1])
        rate = (self._rate_at(first - 2) + self._rate_at(last + 2)) / 2
        miss = magnitude((rotations.rotation_vector(turn) - rate * seconds).T)
        meet: Mask = (miss < LEFT_AFTER_COAST * jump) & (seconds <= LONGEST_COAST_SECONDS)
        return meet

    def _is_delay(self, ends: Integers) -> Mask:
        """An offset of time, as of stale values: each jump is the turn of the same few seconds,
        back and then forward, at a rate between those on its two sides."""
        before = self._rate_at(ends - 2)  # (3, 2, pairs), as are the other vectors
        after = self._rate_at(ends + 2)
        turn_a_second = (before + after) / 2 * [[-1], [1]]
        jumps = self.turns.residual[:, ends]
        rate_doubt = np.linalg.norm(after - before, axis=0) / 2
        # The delay by least squares, in which the steadier end tells most.
        weighted = turn_a_second / (rate_doubt + self.allowed.noise[ends] + 1e-12) ** 2
        scale = (turn_a_second * weighted).sum(axis=(0, 1)) + 1e-30
        delay_seconds = (jumps * weighted).sum(axis=(0, 1)) / scale
        left = np.linalg.norm(jumps - delay_seconds * turn_a_second, axis=0)
        size = self.turns.size[ends]
        doubt = np.minimum(np.abs(delay_seconds) * rate_doubt, size / 2)
        fits: Mask = (left < self.allowed.noise[ends] + LEFT_WHEN_CANCELLED * size + doubt).all(
            axis=0
        )
        return fits

    def _rate_at(self, steps: Integers) -> Floats:
        return self.turns.expected_rate.take(steps, axis=1, mode="clip")

    def rate_misses(self) -> Floats:
        """How far each delivered rate is from those of the steps on either side; 0 with none."""
        # A step that says nothing of the rate gives way to its neighbours' median.
        is_known = ~self.jumps & np.isfinite(self.allowed.gap)
        rate = np.where(is_known, self.turns.rate, self.turns.expected_rate)
        rate = np.pad(rate, ((0, 0), (2, 2)), "reflect", reflect_type="odd")
        earlier, before, after, later = (rate[:, at : at + len(self.time)] for at in range(4))
        room_for_a_peak = np.minimum(np.abs(before - earlier), np.abs(later - after))
        given = self.pointing.rates
        beyond = np.maximum(np.minimum(before, after) - given, given - np.maximum(before, after))
        misses = np.nan_to_num(magnitude(np.maximum(beyond - room_for_a_peak, 0).T))
        is_alone = np.r_[True, self.turns.is_gap] & np.r_[self.turns.is_gap, True]
        return np.where(is_alone, 0.0, misses)

    def rate_limits(self) -> Floats:
        doubt = (self.allowed.noise + self.allowed.swing + self.allowed.jitter) / self.turns.seconds
        limits: Floats = np.maximum(np.r_[doubt[0], doubt], LEAST_LIMIT * self.tolerance)
        return limits

    def stopped_dead(self) -> Mask:
        """A freeze yet to end: nothing stops turning against the stars exactly, and at once."""
        pointing = self.pointing
        speed = magnitude(self.turns.rate.T)
        runs = []
        for first, stop in stretches_of(self.turns.is_stale & pointing.is_inertial[1:]):
            was_turning = first > 0 and speed[first - 1] > self.tolerance
            has_no_rates = np.isnan(pointing.rates[0, stop])
            if was_turning and has_no_rates:
                runs.append((first, stop))
        return excursions.within(runs, len(self.time))


def _rate_from_torques(rate: Floats, seconds: Floats, usual_seconds: float) -> Floats:
    """The rate that lasting torques build up. Noise and ringing push both ways, and add none."""
    half = _TORQUE_STEPS // 2
    apart = (seconds[1:] + seconds[:-1]) / 2
    acceleration = np.pad(np.diff(rate) / apart, ((0, 0), (half, half)), "reflect")
    near = np.sort(sliding_window_view(acceleration, _TORQUE_STEPS, axis=1))
    is_one_way = near[..., _SPIKE_STEPS] * near[..., -1 - _SPIKE_STEPS] > 0
    gain = near[..., half] * is_one_way * np.minimum(apart, half * usual_seconds)
    return np.pad(np.cumsum(gain, axis=1), ((0, 0), (1, 0)))


def _five_shifts(values: Floats) -> list[Floats]:
    """The values two places before each, one before, its own, one after and two after."""
    padded = np.pad(values, ((0, 0), (2, 2)), "reflect")
    return [padded[:, at : at + values.shape[1]] for at in range(5)]


def _running_median(values: Floats) -> Floats:
    """The median of five, with any zigzag taken out. By comparisons, as sorting is slower."""
    a, b, c, d, e = _five_shifts(values)
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    of_five = np.clip(e, np.minimum(low, high), np.maximum(low, high))
    # A zigzag passes that unchanged. A median of three mirrors one, and leaves all else alone.
    padded = np.pad(of_five, ((0, 0), (1, 1)), "edge")
    before, after = padded[:, :-2], padded[:, 2:]
    of_three = np.clip(of_five, np.minimum(before, after), np.maximum(before, after))
    level: Floats = (of_five + of_three) / 2
    return level


def _cubic(values: Floats) -> Floats:
    """Each value as a cubic through its four neighbours has it."""
    a, b, _, d, e = _five_shifts(values)
    between: Floats = (4 * (b + d) - a - e) / 6
    return between


def _largest_near(values: Floats) -> Floats:
    padded = np.pad(values, ((0, 0), (2, 3)))
    shifts = [padded[:, at : at + values.shape[1]] for at in range(6)]
    largest: Floats = np.maximum.reduce(shifts)
    return largest
