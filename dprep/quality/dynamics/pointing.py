"""The dynamics check of attitude. `attitude_steps.py` has the law."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dprep import rotations
from dprep.quality.dynamics import excursions
from dprep.quality.dynamics.attitude_steps import AttitudeSteps, Pointing
from dprep.quality.dynamics.excursions import LEAST_LIMIT
from dprep.records import Floats, Integers, Mask, magnitude

_TOO_FEW = 3  # records, to say anything of their own motion


@dataclass(frozen=True)
class AttitudeVerdict:
    """Each array has a value for each record."""

    faulty: Mask
    angles: Floats  # the larger residual of the two steps beside it, in radians
    rates: Floats  # by how much its rate contradicts its attitude, in rad/s
    follows_jump: Mask  # a step of angle that stands, such as an update, lies just before it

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
    rounds: list[AttitudeSteps] = []

    def steps_of(kept: Integers) -> AttitudeSteps:
        rounds.append(AttitudeSteps(pointing[at[kept]], inputs[at[kept]], tolerance))
        return rounds[-1]

    verdict = AttitudeVerdict.clean(len(inputs))
    verdict.faulty[at], kept, steps = excursions.find_faults(len(at), steps_of)
    if rounds:
        size = rounds[0].size
        verdict.angles[at] = np.maximum(np.r_[0, size], np.r_[size, 0])
    if steps:
        misses = steps.rate_misses()
        verdict.rates[at[kept]] = misses
        verdict.follows_jump[at[kept[1:]]] = steps.jumps
        verdict.faulty[at[kept]] |= (misses > steps.rate_limits()) | steps.stopped_dead()
        verdict.faulty[at] |= _too_few_to_judge(verdict.faulty[at], rounds[0].is_gap)
    return verdict


def _too_few_to_judge(faulty: Mask, is_gap: Mask) -> Mask:
    """The few records that lie between a fault and another, or between a fault and a gap."""
    stops = np.flatnonzero(np.diff(faulty) | is_gap)
    few = [(a, b) for a, b in pairwise(stops.tolist()) if b - a <= _TOO_FEW]
    return excursions.within([(a, b) for a, b in few if faulty[a] or faulty[b + 1]], len(faulty))
