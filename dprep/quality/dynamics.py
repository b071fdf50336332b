"""The dynamics check: every state against the laws of motion. docs/quality.md has the rules."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from dprep.orbit import motion
from dprep.quality import excursions
from dprep.quality.steps import FLOORS, LONGEST_COAST_SECONDS, Steps, allowance, noise_limits, sizes
from dprep.records import Floats, Integers, Mask, Records, magnitude

_MOST_ROUNDS = 12
_THRUST_CHANGE = 1e-3  # m/s^2
_HIDDEN_BURN = 0.018  # m/s; a repair over a larger one would be more than 2 cm/s out


@dataclass(frozen=True)
class Break:
    before: float  # the times of the records on either side
    after: float
    metres: float
    metres_a_second: float


@dataclass(frozen=True)
class Verdict:
    faulty: Mask
    # The start and end of each step that holds real motion: a jump, or a change of thrust.
    manoeuvres: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    breaks: tuple[Break, ...] = ()

    def disturbs(self, start: Floats, end: Floats) -> Mask:
        """Whether a manoeuvre lies in each span of time."""
        begins, ends = self.manoeuvres
        return np.searchsorted(begins, end, "left") > np.searchsorted(ends, start, "right")


def is_smooth(records: Records) -> bool:
    """Whether every step is far from a jump, so that `analyse` would find nothing."""
    if len(records) < 2:
        return True
    with np.errstate(all="ignore"):
        time, states = np.ascontiguousarray(records["time"]), motion.states_of(records)
        seconds = np.diff(time)
        if ((seconds > motion.LONGEST_SHORT_STEP) & (seconds <= LONGEST_COAST_SECONDS)).any():
            return False
        size = sizes(motion.residuals(time, states, motion.pole(time[0]), LONGEST_COAST_SECONDS))
        return bool((size.max(axis=1) <= FLOORS).all())


def analyse(records: Records, tested: Mask, parts: Sequence[slice]) -> Verdict:
    """`parts` are the inputs that make up the records; only `tested` records take part."""
    faulty, kept = np.zeros(len(records), bool), np.flatnonzero(tested)
    if len(kept) < 3:
        return Verdict(faulty)
    time, states = records["time"][kept], motion.states_of(records).take(kept, axis=1)
    axis, starts = motion.pole(time[len(time) // 2]), [part.start for part in parts]
    noise = _noise(time, states, axis, np.searchsorted(kept, [*starts, len(records)]))
    for _ in range(_MOST_ROUNDS):
        steps = Steps.of(time, states, axis, noise)
        seams = np.searchsorted(kept, starts[1:]) - 1
        runs = steps.jumps.size and (
            excursions.linked(steps)
            or excursions.touching(steps)
            or excursions.at_ends(steps, seams)
            or excursions.between_breaks(steps, seams)
        )
        if not runs:
            break
        good = np.ones(len(kept), bool)
        for first, last in runs:
            good[first + 1 : last + 1] = False
        faulty[kept[~good]] = True
        kept, time, states, noise = kept[good], time[good], states[:, good], noise[:, good]
        if len(kept) < 3:
            return Verdict(faulty)
    return Verdict(faulty, _manoeuvres(steps), _breaks(steps))


def rough_steps(records: Records) -> tuple[Mask, Floats]:
    """For coarse records: which steps are jumps, and how far a cubic across each may err."""
    radius, speed = magnitude(records["position"]), magnitude(records["velocity"])
    sane = (radius > motion.EARTH_RADIUS) & (radius < 1e9) & (speed < 2e4)
    seconds, size = np.diff(records["time"]), np.full((2, len(records) - 1), np.inf)
    at = np.flatnonzero(sane[:-1] & sane[1:] & (seconds <= LONGEST_COAST_SECONDS))
    states = motion.states_of(records)
    for part in np.array_split(at, len(at) // 5000 + 1) if len(at) else ():
        axis = motion.pole(records["time"][part[0]])
        size[:, part] = sizes(
            motion.misses(seconds[part], states[:, part], states[:, part + 1], axis)
        )
    limits = noise_limits(size[:, at], capped=False) if len(at) > 2 else np.full(2, 1e9)
    over = size > limits[:, None] + allowance(seconds)
    burn = size[1] * seconds
    return over[0] | over[1], burn / 4 + np.maximum(size[0] - burn, 0)


def _noise(time: Floats, states: Floats, axis: Floats, edges: Integers) -> Floats:
    """The limits of each record, which are those of its own input."""
    noise = np.empty((2, len(time)))
    for start, stop in pairwise(edges.tolist()):
        at = np.arange(start, stop - 1, max((stop - start) // 500, 1))
        at = at[time[at + 1] - time[at] <= LONGEST_COAST_SECONDS]
        seconds = time[at + 1] - time[at]
        size = sizes(motion.misses(seconds, states[:, at], states[:, at + 1], axis))
        noise[:, start:stop] = noise_limits(size, capped=not len(at) or np.median(seconds) < 3)[
            :, None
        ]
    return noise


def _manoeuvres(steps: Steps) -> Floats:
    real = (
        steps.over[0] | steps.over[1] | (steps.size[1] > np.maximum(_HIDDEN_BURN, steps.noise[1]))
    )
    changes = magnitude(np.diff(steps.thrust).T) > _THRUST_CHANGE
    real[:-1] |= changes
    real[1:] |= changes
    at = np.flatnonzero(real)
    return np.array([steps.time[at], steps.time[at + 1]])


def _breaks(steps: Steps) -> tuple[Break, ...]:
    at = steps.breaks
    rows = np.vstack([steps.time[at], steps.time[at + 1], steps.size[:, at]])
    return tuple(Break(*row) for row in rows.T.tolist())
