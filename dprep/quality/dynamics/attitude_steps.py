"""The law of attitude: a rigid body's rate is continuous but for kicks, and a kick lasts.

All is worked out on rotations, so no Euler order matters, and in radians.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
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


class AttitudeSteps:
    """What the law makes of each step. See `excursions.Steps`.

    A step's residual is its turn, less the turn at the running median of five steps' rates. A
    median follows a kick, and ignores a spike. Vectors are (3, steps), on the body's axes.
    """

    def __init__(self, pointing: Pointing, noise_on_axes: Floats, tolerance: float) -> None:
        """`noise_on_axes` is (3, records): the most that noise adds to a step beside each."""
        self.time = pointing.time
        self._pointing = pointing
        self._tolerance = tolerance
        self._seconds = np.diff(self.time)
        usual_seconds = float(np.median(self._seconds))
        self.is_gap: Mask = self._seconds > 1.5 * usual_seconds
        self._is_stale: Mask = (pointing.q[:, 1:] == pointing.q[:, :-1]).all(axis=0)

        # 1. The rate of each step, the rate to expect of it, and the angle between the two.
        self._rate = rotations.turns(pointing.q) / self._seconds
        from_torque = _rate_from_torques(self._rate, self._seconds, usual_seconds)
        level = _running_median(self._rate - from_torque)
        self._expected_rate = level + from_torque
        self.residual = (self._rate - self._expected_rate) * self._seconds
        self.size = magnitude(self.residual.T)

        # 2. How large a residual may be: for noise, for a gap, and for a panel's ringing.
        noise_on_axes = np.maximum(noise_on_axes[:, :-1], noise_on_axes[:, 1:])
        self._noise: Floats = noise_on_axes.max(axis=0)
        self._limit_on_axes = np.maximum(noise_on_axes, LEAST_LIMIT * tolerance)
        self.limit = noise.limit_along(self.residual, self._limit_on_axes)
        misses = self._beyond_smooth_motion(level)
        least_miss = np.minimum(*(magnitude(one.T) for one in misses))
        self._jitter = self._turn_in_jitter(least_miss)
        self._allowed = self._allowed_for_gaps(usual_seconds)
        self._swing = self._swing_of_ringing()

        # 3. A step that is over that is a jump, unless the delivered rates tell the same story.
        limits = np.maximum(self._limit_on_axes, self._jitter) + self._allowed + self._swing
        is_over = np.minimum(*(magnitude((miss / limits).T) for miss in misses)) > 1
        self.jumps: Mask = is_over & ~self._is_confirmed_by_rates()
        self._largest_update = _LARGEST_UPDATE * tolerance if self._has_updates() else 0.0
        self.breaks: Mask = self.jumps & (self.size > self._largest_update)
        self.wild: Mask = self.jumps & (least_miss > _WILD)

        # 4. A fault could begin or end unseen in a gap, or where the values start to repeat.
        self._freezes = self._is_stale & ~np.r_[False, self._is_stale[:-1]]
        self.blind: Mask = self.is_gap | self._freezes

    def _turn_in_jitter(self, misses: Floats) -> Floats:
        """How far the body turns in the time by which a record's own may be out."""
        speed = magnitude(self._expected_rate.T)
        slewing = np.flatnonzero((speed > _SLEWING) & ~self.is_gap)
        if len(slewing) < FEW_RECORDS:
            return np.zeros(len(speed))
        seconds_out = np.maximum(misses - self._noise / 2, 0)[slewing] / speed[slewing]
        seconds = _JITTER_DECILES * float(np.quantile(seconds_out, 0.9))
        return min(seconds, _MOST_JITTER_SECONDS) * speed

    def _has_updates(self) -> bool:
        """Whether small jumps that last are common. They are then a star tracker's, and real."""
        jumps = np.flatnonzero(self.jumps)
        is_small = self.size[jumps] <= _LARGEST_UPDATE * self._tolerance
        if np.count_nonzero(is_small) <= excursions.FEW_JUMPS:
            return False
        ends = np.array([jumps[:-1], jumps[1:]])
        is_undone = self._cancels(ends, self.size[ends].min(axis=0)) | self._is_delay(ends)
        is_undone |= np.diff(jumps) <= _SPIKE_STEPS
        lasts = ~np.r_[is_undone, False] & ~np.r_[False, is_undone]
        lasts &= ~self._is_stale[np.maximum(jumps - 1, 0)] | ~self._was_moving(jumps)
        return bool(np.count_nonzero(is_small & lasts) > max(excursions.FEW_JUMPS, len(jumps) / 4))

    def _share_changing(self, steps: Integers) -> Floats:
        """How often the values changed, just before any repeats that lead up to each step."""
        changes = np.flatnonzero(np.r_[True, ~self._is_stale])  # the records with a new value
        last = changes.searchsorted(steps, "right") - 1
        earlier = changes.searchsorted(changes[last] - FEW_RECORDS, "right")
        share: Floats = (last - earlier + 1) / (FEW_RECORDS + 1)
        return share

    def _was_moving(self, steps: Integers) -> Mask:
        moving: Mask = (self._share_changing(steps) > 0.2) | self._pointing.is_inertial[steps]
        return moving

    def lasting_steps(self) -> Mask:
        """The breaks that are too large for unlucky noise, or for the torque of a hard slew."""
        torque = _largest_near(np.abs(np.diff(self._expected_rate, prepend=self._rate[:, :1])))
        doubt = _BREAK_LIMITS * self.limit + magnitude(torque.T) * self._seconds
        lasting: Mask = self.breaks & (self.size > doubt)
        return lasting

    def _allowed_for_gaps(self, usual_seconds: float) -> Floats:
        unseen_seconds = self._seconds - usual_seconds
        allowed: Floats = self.is_gap * _UNSEEN_ACCELERATION * unseen_seconds * self._seconds / 4
        changes_frame = np.diff(self._pointing.is_inertial)
        allowed[changes_frame] = np.inf
        return allowed

    def _swing_of_ringing(self) -> Floats:
        """From crest to trough; zero where nothing rings."""
        could_ring = (self._allowed == 0) & ~self._is_stale
        return 2 * ringing.swing(self._rate * self._seconds, self.size, could_ring, self.limit)

    def _beyond_smooth_motion(self, level: Floats) -> tuple[Floats, Floats]:
        """Each residual, less what a median cannot follow of real motion, in two ways."""
        # It rounds off a peak of rate, by no more than it changes in a step near by.
        rounding = _largest_near(np.abs(np.diff(level, prepend=level[:, :1]))) * self._seconds
        beyond_median = np.maximum(np.abs(self.residual) - rounding, 0)
        # Nor does it follow a quick wave, which a cubic through four steps does.
        beyond_cubic = (self._rate - _cubic(self._rate)) * self._seconds
        return beyond_median, beyond_cubic

    def _is_confirmed_by_rates(self) -> Mask:
        delivered = (self._pointing.rates[:, 1:] + self._pointing.rates[:, :-1]) / 2
        miss = magnitude((self._rate - delivered).T) * self._seconds
        return miss < np.maximum(self.size / 4, self._noise)

    def clashes(self) -> Runs:
        return excursions.successive(self.jumps)

    def could_hide(self, jump: int) -> Mask:
        hides: Mask = (self._allowed > 0) & (self._allowed + self.limit > self.size[jump])
        return hides

    def comes_back(self, first: Integers, last: Integers) -> Mask:
        """For each pair of steps: whether the records between them are a fault."""
        ends = np.array([first, last])
        jump = np.where(self.jumps[ends], self.size[ends], np.inf).min(axis=0)  # the smaller
        returns = self._cancels(ends, jump) | self._is_delay(ends) | self._sides_meet(ends, jump)
        # Two updates may well cancel by chance, so a long run needs larger jumps than theirs.
        is_beyond_chance = (last - first <= FEW_RECORDS) | (jump > self._largest_update)
        is_fault: Mask = returns & is_beyond_chance & (self.jumps | self.is_gap)[ends].all(axis=0)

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
        changes_so_far = np.r_[0, np.cumsum(~self._is_stale)]
        repeats = self._freezes[first] & (changes_so_far[last] == changes_so_far[first])
        is_freeze: Mask = repeats & self._was_moving(first) & (jump > self._largest_update)
        return is_freeze

    def _cancels(self, ends: Integers, jump: Floats) -> Mask:
        """An offset may be fixed on the body's axes, or on the frame's."""
        on_frame_axes = rotations.rotate(self._pointing.q[:, :-1], self.residual)
        left = np.minimum(
            excursions.left_over(self.residual, self.jumps, *ends),
            excursions.left_over(on_frame_axes, self.jumps, *ends),
        )
        doubt = np.maximum(self._noise, self.limit / 2)[ends].max(axis=0)
        cancels: Mask = left < doubt + LEFT_WHEN_CANCELLED * jump
        return cancels

    def _sides_meet(self, ends: Integers, jump: Floats) -> Mask:
        """Whether the record before a run, turned on at its rate, meets the record after it."""
        first, last = ends
        q = self._pointing.q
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
        jumps = self.residual[:, ends]
        rate_doubt = np.linalg.norm(after - before, axis=0) / 2
        # The delay by least squares, in which the steadier end tells most.
        weighted = turn_a_second / (rate_doubt + self._noise[ends] + 1e-12) ** 2
        scale = (turn_a_second * weighted).sum(axis=(0, 1)) + 1e-30
        delay_seconds = (jumps * weighted).sum(axis=(0, 1)) / scale
        left = np.linalg.norm(jumps - delay_seconds * turn_a_second, axis=0)
        size = self.size[ends]
        doubt = np.minimum(np.abs(delay_seconds) * rate_doubt, size / 2)
        fits: Mask = (left < self._noise[ends] + LEFT_WHEN_CANCELLED * size + doubt).all(axis=0)
        return fits

    def _rate_at(self, steps: Integers) -> Floats:
        return self._expected_rate.take(steps, axis=1, mode="clip")

    def rate_misses(self) -> Floats:
        """How far each delivered rate is from those of the steps on either side; 0 with none."""
        # A step that says nothing of the rate gives way to its neighbours' median.
        is_known = ~self.jumps & np.isfinite(self._allowed)
        rate = np.where(is_known, self._rate, self._expected_rate)
        rate = np.pad(rate, ((0, 0), (2, 2)), "reflect", reflect_type="odd")
        earlier, before, after, later = (rate[:, at : at + len(self.time)] for at in range(4))
        room_for_a_peak = np.minimum(np.abs(before - earlier), np.abs(later - after))
        given = self._pointing.rates
        beyond = np.maximum(np.minimum(before, after) - given, given - np.maximum(before, after))
        misses = np.nan_to_num(magnitude(np.maximum(beyond - room_for_a_peak, 0).T))
        is_alone = np.r_[True, self.is_gap] & np.r_[self.is_gap, True]
        return np.where(is_alone, 0.0, misses)

    def rate_limits(self) -> Floats:
        doubt = (self._noise + self._swing + self._jitter) / self._seconds
        limits: Floats = np.maximum(np.r_[doubt[0], doubt], LEAST_LIMIT * self._tolerance)
        return limits

    def stopped_dead(self) -> Mask:
        """A freeze yet to end: nothing stops turning against the stars exactly, and at once."""
        pointing = self._pointing
        speed = magnitude(self._rate.T)
        runs = []
        for first, stop in stretches_of(self._is_stale & pointing.is_inertial[1:]):
            was_turning = first > 0 and speed[first - 1] > self._tolerance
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
