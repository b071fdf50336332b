"""The dynamics check of attitude. `attitude_steps.py` has the law."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dprep import rotations
from dprep.quality.dynamics import attitude_steps, excursions, noise
from dprep.quality.dynamics.attitude_steps import AttitudeSteps, Pointing
from dprep.quality.dynamics.excursions import LEAST_LIMIT
from dprep.records import Floats, Integers, Mask, magnitude

_TOO_FEW = 3  # records, to say anything of their own motion


class Break(NamedTuple):
    """A step of attitude that never comes back."""

    before: float  # the times of the records on either side
    after: float
    radians: float
    since: float  # the first and last time that no gap parts from it which could hide another
    until: float


@dataclass(frozen=True)
class AttitudeVerdict:
    """Each array has a value for each record."""

    faulty: Mask
    angles: Floats  # the larger residual of the two steps beside it, in radians
    rates: Floats  # by how much its rate contradicts its attitude, in rad/s
    follows_jump: Mask  # a step of angle that stands, such as an update, lies just before it
    breaks: tuple[Break, ...] = ()

    @classmethod
    def clean(cls, count: int) -> "AttitudeVerdict":
        return cls(np.zeros(count, bool), np.zeros(count), np.zeros(count), np.zeros(count, bool))


def is_smooth(pointing: Pointing, tolerance: float) -> bool:
    """Whether every step is so like the next that there is nothing to find."""
    if len(pointing.time) < 3:
        return True
    if not pointing.tested.all():
        return False
    limit = LEAST_LIMIT * tolerance
    seconds = np.diff(pointing.time)
    rate = rotations.turns(pointing.q) / seconds
    change = magnitude(np.diff(rate).T) * np.maximum(seconds[1:], seconds[:-1])
    rate_misses = pointing.rates[:, 1:] - rate, pointing.rates[:, :1] - rate[:, :1]
    has_wrong_rate = any((magnitude(miss.T) > limit).any() for miss in rate_misses)
    return bool(change.max() <= limit / 2) and not has_wrong_rate


def analyse(pointing: Pointing, inputs: Integers, tolerance: float) -> AttitudeVerdict:
    """`inputs` says which input each record is from."""
    at = np.flatnonzero(pointing.tested)
    verdict = AttitudeVerdict.clean(len(inputs))
    if len(at) < 3:
        return verdict
    tested, noise_on_axes = _with_noise(pointing[at], inputs[at], tolerance)
    rounds: list[AttitudeSteps] = []

    def steps_of(kept: Integers) -> AttitudeSteps:
        rounds.append(attitude_steps.steps_of(tested[kept], noise_on_axes[:, kept], tolerance))
        return rounds[-1]

    verdict.faulty[at], kept, steps = excursions.find_faults(len(at), steps_of)
    size = rounds[0].turns.size
    verdict.angles[at] = np.maximum(np.r_[0, size], np.r_[size, 0])
    if steps is None:
        return verdict
    misses = steps.rate_misses()
    verdict.rates[at[kept]] = misses
    verdict.follows_jump[at[kept[1:]]] = steps.jumps
    verdict.faulty[at[kept]] |= (misses > steps.rate_limits()) | steps.stopped_dead()
    verdict.faulty[at] |= _too_few_to_judge(verdict.faulty[at], rounds[0].turns.is_gap)
    lasting = np.flatnonzero(steps.lasting_steps()).tolist()
    return replace(verdict, breaks=tuple(_break_at(steps, at) for at in lasting))


def _break_at(steps: AttitudeSteps, at: int) -> Break:
    since, until = excursions.reach_of(steps, at)
    return Break(
        steps.time.item(at), steps.time.item(at + 1), steps.turns.size.item(at), since, until
    )


def _with_noise(pointing: Pointing, inputs: Integers, tolerance: float) -> tuple[Pointing, Floats]:
    """The attitude, on axes that suit its noise; and the most that noise adds to a step on each.

    A star tracker is far noisier about its own axis, which need not be one of the body's.
    """
    one_source = np.zeros(len(inputs), np.int64)
    scatter = noise.attitude_scatter(pointing.time, pointing.q)
    found = noise.deviations(scatter, inputs, one_source, tolerance / 2)
    if noise.DEVIATIONS * found.usual.max() > LEAST_LIMIT * tolerance:
        is_noise = (np.abs(scatter) <= noise.DEVIATIONS * found.usual).all(axis=0)
        axes = np.linalg.eigh(scatter[:, is_noise] @ scatter[:, is_noise].T).eigenvectors
        axes[:, 2] *= np.linalg.det(axes)  # right-handed
        to_body = rotations.from_axes(axes[:, :1], axes[:, 1:2], axes[:, 2:])
        q = rotations.multiply(pointing.q, to_body)
        pointing = replace(pointing, q=q, rates=_on(axes, pointing.rates))
        found = noise.deviations(axes.T @ scatter, inputs, one_source, tolerance / 2)
    most = noise.ATTITUDE_GAIN * noise.MOST_OF_ATTITUDE * tolerance
    can_judge = (found.usual <= most).all(axis=0)
    # Where the noise is far under the tolerance, a rougher block is real motion, or faults.
    is_quiet = noise.DEVIATIONS * found.usual.max(axis=0) <= LEAST_LIMIT * tolerance
    return pointing, noise.DEVIATIONS * np.where(is_quiet, found.usual, found.local) * can_judge


def _on(axes: Floats, rates: Floats) -> Floats:
    """NaN means that none was delivered, and so an infinite rate must not become NaN."""
    return np.where(np.isinf(rates), rates, axes.T @ rates)


def _too_few_to_judge(faulty: Mask, is_gap: Mask) -> Mask:
    """The few records that lie between a fault and another, or between a fault and a gap."""
    stops = np.flatnonzero(np.diff(faulty) | is_gap)
    few = [(a, b) for a, b in pairwise(stops.tolist()) if b - a <= _TOO_FEW]
    return excursions.within([(a, b) for a, b in few if faulty[a] or faulty[b + 1]], len(faulty))
