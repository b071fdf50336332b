"""Positions that agree with their velocities, so that no reader's orbital frame swings.

The Toolkit takes velocity from the slope between two positions. A step across the track of one
metre, by noise or by a navigation's update, then moves a pixel by hundreds of metres. So each such
step is spread over the records about it. One that is too large for that is a *cut*, over which no
reader may take a slope.

A granule is smoothed by itself, and then joined to the last record of the one before it. So it
does not change with what follows, and comes out the same after a delivery or a product.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dprep import rotations
from dprep.orbit import motion
from dprep.orbit.interpolation import LONGEST_GAP_SECONDS, gives_no_answer
from dprep.quality.dynamics.orbit_steps import ROUNDING
from dprep.records import Floats, Integers, Mask, Records, joined, magnitude, stretches_of
from dprep.segments import Span
from dprep.settings.parameters import EphemerisParameters

FURTHEST_METRES = 0.7  # that a position is moved for the rounding of a quiet navigation
REACH_SECONDS = 301.0  # on each side of a step that is spread
_SHORT_REACH_SECONDS = 41.0  # rounding averages out in this, and a navigation's wander does not
_NOISY_METRES = 0.4  # standard deviations, above any that rounding gives
_NOISY_METRES_A_SECOND = 0.002
_NOISE_DEVIATIONS = 9.0  # of one record: the largest step of position or velocity that is noise
_LARGEST_SPREAD_METRES = 10.0  # unless it is a routine update
_LEAST_BURN_METRES = 0.25  # by which a change of velocity within a step could move its end
_STEEPEST = 0.033  # m/s across the track, once spread: it moves a pixel by 11 m
_STEEPEST_UNCUT = 0.07  # and by 24 m
_LEAST_MOVE_METRES = 0.002  # an orbit that was computed stays exactly as it came
_GRAIN_METRES = 2.0**-12  # so that a record is the same, however much of its run was smoothed


@dataclass(frozen=True)
class Smoothed:
    records: Records
    cuts: list[Span] = field(default_factory=list)
    # For each record, (n, 3) in m/s: how the slope of the positions departs from its velocity.
    slopes: Callable[[], Floats] | None = None


@dataclass(frozen=True)
class _Steps:
    """From each record to the next. Vectors are (3, steps)."""

    seconds: Floats
    position: Floats  # the residuals
    velocity: Floats
    normal: Floats  # (3, records): across the track
    is_answered: Mask  # a reader interpolates over it

    @cached_property
    def across(self) -> Floats:
        return rotations.dot(self.position, self.normal[:, 1:])


def smoothed(
    own: Records, before: Records, p: EphemerisParameters, noise: Floats, *, is_one_source: bool
) -> Smoothed:
    """`before` is the last record that the preceding granule publishes, or no record.

    `noise` is the standard deviation of position and of velocity, as `own` was delivered.
    `is_one_source` says that `before` is from the same navigation.
    """
    records = joined([before, own])
    if len(records) < 2 or p.interval_seconds > motion.LONGEST_SHORT_STEP:
        return Smoothed(own)
    steps = _steps_of(records)
    is_noise, is_jump = _kinds_of(steps, p, noise)
    if len(before) and not is_one_source:
        is_noise[0] = is_jump[0] = False
    joins = is_noise | is_jump
    spreader = _Spreader(joins, len(before), p.interval_seconds)

    residual = steps.position
    has_noisy_velocity = noise[1] > _NOISY_METRES_A_SECOND
    if has_noisy_velocity:
        changes = spreader.moves(steps.velocity * joins, REACH_SECONDS)
        changes = _at_most(changes, _NOISE_DEVIATIONS * noise[1])
        records["velocity"] += changes.T
        residual = residual - (changes[:, 1:] + changes[:, :-1]) * (steps.seconds / 2)
    moves = spreader.moves(steps.across[None] * is_jump, REACH_SECONDS) * steps.normal
    if noise[0] > _NOISY_METRES or has_noisy_velocity:
        for_noise = spreader.moves(residual * is_noise, REACH_SECONDS)
        moves += _at_most(for_noise, max(_NOISE_DEVIATIONS * noise[0], FURTHEST_METRES))
    elif is_noise.any():
        for_rounding = spreader.moves(residual * is_noise, _SHORT_REACH_SECONDS)
        moves += _at_most(for_rounding, FURTHEST_METRES - 2 * _GRAIN_METRES)
    moves = np.rint(moves / _GRAIN_METRES) * _GRAIN_METRES
    moves *= rotations.dot(moves, moves) >= _LEAST_MOVE_METRES**2
    records["position"] += moves.T

    def slopes() -> Floats:
        return _at_records((residual + np.diff(moves)) / steps.seconds, joins).T[len(before) :]

    published = records[len(before) :]
    cuts = _cuts(records, steps, np.flatnonzero(~joins & steps.is_answered), residual, moves)
    if has_noisy_velocity:
        published["velocity"] += slopes()
        return Smoothed(published, cuts)
    return Smoothed(published, cuts, slopes)


def cuts_between(earlier: Records, later: Records) -> list[Span]:
    """For one record of each of two navigations: the step between them, if it must be cut."""
    records = joined([earlier, later])
    steps = _steps_of(records)
    at = np.flatnonzero(steps.is_answered)
    return _cuts(records, steps, at, steps.position, np.zeros((3, len(records))))


def _steps_of(records: Records) -> _Steps:
    time = records["time"].copy()
    states = motion.states_of(records)
    is_wrong = gives_no_answer(records)
    if is_wrong.any():
        states[:, is_wrong] = np.array([[7e6, 0, 0, 0, 7.5e3, 0]]).T  # NaN would spread
    seconds = np.diff(time)
    is_answered = ~is_wrong[1:] & ~is_wrong[:-1] & (seconds <= LONGEST_GAP_SECONDS)
    residual = motion.residuals(time, states, motion.pole(time[-1]), LONGEST_GAP_SECONDS)
    return _Steps(seconds, residual[:3], residual[3:], motion.orbit_normal(states), is_answered)


def _kinds_of(steps: _Steps, p: EphemerisParameters, noise: Floats) -> tuple[Mask, Mask]:
    """The steps that are spread on every axis, as noise; and those spread across the track alone.

    A navigation that makes routine updates has only the second kind, and so keeps its own track.
    """
    metres = magnitude(steps.position.T)
    pushed = magnitude(steps.velocity.T)
    is_burn = pushed * steps.seconds / 2 >= _LEAST_BURN_METRES
    is_burn &= pushed > _NOISE_DEVIATIONS * noise[1]
    can_join = steps.is_answered & (steps.seconds <= 1.5 * p.interval_seconds) & ~is_burn
    is_noise = can_join & (metres <= max(ROUNDING[0], _NOISE_DEVIATIONS * noise[0]))
    if p.update_tolerance_metres and noise[0] <= _NOISY_METRES:
        is_noise[:] = False
    largest = max(_LARGEST_SPREAD_METRES, 2 * p.update_tolerance_metres)
    is_jump = can_join & ~is_noise & (metres <= largest)

    across = np.abs(steps.across)
    for first, stop in stretches_of(is_noise | is_jump):
        room_seconds = min((stop - first) * p.interval_seconds, REACH_SECONDS)
        steepest = max(_STEEPEST * room_seconds, _STEEPEST_UNCUT * p.interval_seconds)
        is_jump[first:stop] &= across[first:stop] <= steepest
    return is_noise, is_jump


class _Spreader:
    """Spreads steps within the runs of records that `joins` holds together.

    The first `fixed` records, none or one, are another granule's, and do not move.
    """

    def __init__(self, joins: Mask, fixed: int, interval: float) -> None:
        self._interval = interval
        self._runs = [(first + fixed, last + fixed) for first, last in stretches_of(joins[fixed:])]
        self._joins_seam = bool(fixed and joins[0])

    def moves(self, steps: Floats, reach_seconds: float) -> Floats:
        """(rows, records): what to add to each record, given the `steps` between them."""
        reach = round(reach_seconds / self._interval) | 1
        moves = np.zeros((len(steps), steps.shape[1] + 1))
        if not steps.any():
            return moves
        for first, last in self._runs:
            level = np.zeros((len(steps), last - first + 1))
            np.cumsum(steps[:, first:last], axis=1, out=level[:, 1:])
            moves[:, first : last + 1] = _running_mean(level, reach) - level
        if self._joins_seam:
            is_alone = not self._runs or self._runs[0][0] > 1
            count = min(1 if is_alone else self._runs[0][1], reach)
            mismatch = steps[:, :1] + moves[:, 1:2]
            moves[:, 1 : count + 1] -= mismatch * (1 - np.arange(1, count + 1) / (count + 1))
        return moves


def _running_mean(values: Floats, reach: int) -> Floats:
    """With triangular weights. Past each end the values go on as the line through the nearest."""
    count = min(reach, values.shape[1])
    offsets = np.arange(count) - (count - 1) / 2
    beyond = offsets[-1] + np.arange(1, reach)

    def onward(last: Floats) -> Floats:
        slope = last @ offsets / max(float(offsets @ offsets), 1e-9)
        line: Floats = last.mean(axis=1)[:, None] + slope[:, None] * beyond
        return line

    backward = onward(values[:, :count][:, ::-1])[:, ::-1]
    means = np.hstack([backward, values, onward(values[:, -count:])])
    for _ in range(2):
        total = np.cumsum(means, axis=1)
        means = total[:, reach - 1 :] / reach
        means[:, 1:] -= total[:, :-reach] / reach
    return means


def _at_most(vectors: Floats, longest: float) -> Floats:
    return vectors * (longest / np.maximum(magnitude(vectors.T), longest))


def _at_records(of_steps: Floats, counted: Mask) -> Floats:
    """For each record, the mean of the `counted` steps beside it."""
    total = np.zeros((3, len(counted) + 1))
    total[:, 1:] = of_steps * counted
    total[:, :-1] += total[:, 1:].copy()
    total[:, 1:-1] *= 1 - 0.5 * (counted[1:] & counted[:-1])
    return total


def _cuts(
    records: Records, steps: _Steps, at: Integers, residual: Floats, moves: Floats
) -> list[Span]:
    """Those of the steps `at` that are too steep across the track, once the `moves` are made."""
    if not len(at):
        return []
    normal = steps.normal[:, at + 1]
    left = residual[:, at] + moves[:, at + 1] - moves[:, at]
    slope = np.abs(rotations.dot(left, normal)) / steps.seconds[at]
    # A burn within a step moves its end too, and that slope is real.
    by_burn = np.abs(rotations.dot(steps.velocity[:, at], normal)) / 2
    at = at[slope > _STEEPEST_UNCUT + by_burn]
    return list(map(Span, records["time"][at].tolist(), records["time"][at + 1].tolist()))
