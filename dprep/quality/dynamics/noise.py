"""How noisy an input is, on each axis, so that the limits of the dynamics check can follow it.

A law gives the *scatter* of each step: a difference that real motion and a steady fault leave
near zero, and that white noise does not. Its median says how large the noise is.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dprep import rotations
from dprep.orbit import motion
from dprep.records import Floats, Integers, Records, picked
from dprep.rotations import ARCSECOND
from dprep.settings.parameters import EphemerisParameters

DEVIATIONS = 5.2  # of the scatter: hours of Gaussian noise stay within this
_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value, in standard deviations
_BLOCK = 100  # steps, over which the noise is taken to be steady
_MUCH_NOISIER = 3.0  # than the spacecraft's other data: that is a fault, and not its noise
_SAMPLES = 150  # for the figure of a whole input
# The scatter of white noise, in standard deviations of one record's error.
ORBIT_GAIN = math.sqrt(3)
ATTITUDE_GAIN = math.sqrt(20 / 6)
# In tolerances. In more noise than this, a fault that matters could not be told from it.
MOST_OF_POSITION = 6.0
MOST_OF_VELOCITY = 25.0
MOST_OF_ATTITUDE = 12.0


@dataclass(frozen=True)
class Noise:
    """The standard deviation of one quantity's records, on its noisiest axis."""

    value: float
    unit: str
    most: float  # that can be judged by, with the tolerance as it is set
    setting: str  # that tolerance

    @property
    def is_too_much(self) -> bool:
        return self.value > self.most

    def __str__(self) -> str:
        return f"{self.value:.3g} {self.unit}"

    @property
    def complaint(self) -> str:
        return (
            f"noise of {self} is too much to judge by, since {self.setting} allows for "
            f"{self.most:g} {self.unit}: check the spacecraft's description, or raise that setting"
        )


def of_orbit(records: Records, p: EphemerisParameters, section: str) -> tuple[Noise, Noise]:
    """Of position and of velocity, from a sample. `section` is that of the settings `p`."""
    metres, metres_a_second = orbit_deviations(records).reshape(2, 3).max(axis=1).tolist()
    return (
        Noise(metres, "m", MOST_OF_POSITION * p.tolerance_metres, f"{section}.tolerance_metres"),
        Noise(
            metres_a_second,
            "m/s",
            MOST_OF_VELOCITY * p.tolerance_metres_a_second,
            f"{section}.tolerance_metres_a_second",
        ),
    )


def orbit_deviations(records: Records) -> Floats:
    """(6,): of a record's position and velocity on the orbit's axes, from a sample."""
    at = _sampled_runs(records["time"], 3)
    if not at.size:
        return np.zeros(6)
    sample = picked(records, at.ravel())
    states = motion.states_of(sample)
    count = at.shape[1]
    seconds = sample["time"][count:] - sample["time"][:-count]
    with np.errstate(all="ignore"):
        axis = motion.pole(sample["time"][0])
        misses = motion.misses(seconds, states[:, :-count], states[:, count:], axis)
        change = misses[:, count:] - misses[:, :count]
        scatter = motion.on_orbit_axes(change, states[:, count:-count]) / np.sqrt(2)
    return _deviation(scatter) / ORBIT_GAIN


def of_attitude(time: Floats, q: Floats, tolerance_arcsec: float, section: str) -> Noise:
    """From a sample of the quaternions `q`, (4, n)."""
    at = _sampled_runs(time, 4)
    arcsec = 0.0
    if at.size:
        with np.errstate(all="ignore"):
            turns = rotations.turns(q[:, at.T.ravel()])
        first, second, third = (turns[:, step::4] for step in range(3))
        scatter = (first - 2 * second + third) / np.sqrt(6)
        arcsec = float(_deviation(scatter).max()) / ATTITUDE_GAIN / ARCSECOND
    most = MOST_OF_ATTITUDE * tolerance_arcsec
    return Noise(arcsec, "arcsec", most, f"{section}.tolerance_arcsec")


def _sampled_runs(time: Floats, length: int) -> Integers:
    """(length, samples): the places of some runs of records that have no gap in them."""
    starts = np.arange(0, len(time) - length + 1, len(time) // _SAMPLES + 1)
    at = starts + np.arange(length)[:, None]
    if len(starts) < 3:
        return at[:, :0]
    steps = np.diff(time[at], axis=0)
    longest = 1.5 * np.sort(steps[0])[len(starts) // 2]
    return at[:, (steps <= longest).all(axis=0)]


def attitude_scatter(time: Floats, q: Floats) -> Floats:
    """(3, n): for each record, on the body's axes. NaN beside a gap."""
    seconds = np.diff(time)
    turns = np.where(seconds <= 1.5 * np.median(seconds), rotations.turns(q), np.nan)
    scatter = np.full((3, len(time)), np.nan)
    scatter[:, 2:-1] = np.diff(turns, 2) / np.sqrt(6)
    return scatter


def orbit_scatter(time: Floats, states: Floats) -> Floats:
    """(6, n): for each record, on the orbit's axes. NaN beside a gap."""
    seconds = np.diff(time)
    longest = 1.5 * float(np.median(seconds))
    residual = motion.residuals(time, states, motion.pole(time[0]), longest)
    residual[:, seconds > longest] = np.nan
    scatter = np.full(states.shape, np.nan)
    scatter[:, 1:-1] = motion.on_orbit_axes(np.diff(residual), states[:, 1:-1]) / np.sqrt(2)
    return scatter


@dataclass(frozen=True)
class Deviations:
    """Of the scatter, on three axes, with a column for each record."""

    usual: Floats  # in the record's input
    local: Floats  # near the record, where that is more


def deviations(scatter: Floats, inputs: Integers, sources: Integers, least: float) -> Deviations:
    """Data that is much noisier than the rest of its source is given the noise of the rest.

    `inputs` and `sources` number each record's. Noise of up to `least` is an input's own.
    """
    edges = [0, *(np.flatnonzero(np.diff(inputs)) + 1).tolist(), len(inputs)]
    parts = [slice(start, stop) for start, stop in pairwise(edges)]
    blocks = [_of_blocks(scatter[:, part]) for part in parts]
    found = Deviations(*np.zeros((2, *scatter.shape)))
    for part, own in zip(parts, blocks, strict=True):
        is_alike = [sources[other.start] == sources[part.start] for other in parts]
        alike = np.hstack([one for one, wanted in zip(blocks, is_alike, strict=True) if wanted])
        quiet = _lower_quartile(alike)
        usual = _deviation(scatter[:, part])
        usual = np.where(usual <= np.maximum(_MUCH_NOISIER * quiet, least), usual, quiet)[:, None]
        is_noise = (own <= _MUCH_NOISIER * usual).all(axis=0)
        local = np.maximum(own * is_noise, usual)
        count = part.stop - part.start
        block_of_record = np.minimum(np.arange(count) // _BLOCK, own.shape[1] - 1)
        found.usual[:, part] = usual
        found.local[:, part] = local[:, block_of_record]
    return found


def _of_blocks(scatter: Floats) -> Floats:
    """(3, blocks). A last block that is not whole is left out, unless it is the only one."""
    count = scatter.shape[1] // _BLOCK
    if not count:
        return _deviation(scatter)[:, None]
    return _deviation(scatter[:, : count * _BLOCK].reshape(3, count, _BLOCK))


def _lower_quartile(blocks: Floats) -> Floats:
    """Of the blocks that show any noise: values that are frozen show none."""
    moving = blocks[:, blocks.any(axis=0)]
    if not moving.size:
        return np.zeros(3)
    quartile: Floats = np.sort(moving)[:, moving.shape[1] // 4]
    return quartile


def _deviation(scatter: Floats) -> Floats:
    """Along the last axis, by the median of what is finite. Zero if too little is."""
    sizes = np.sort(np.abs(scatter))  # NaN goes last
    known = np.isfinite(sizes).sum(axis=-1, keepdims=True)
    middle = np.take_along_axis(sizes, known // 2, axis=-1)
    return np.where(known > 2, middle / _MEDIAN_OF_NORMAL, 0.0)[..., 0]


def limit_along(vectors: Floats, limits: Floats) -> Floats:
    """The radius of the ellipsoid with the semi-axes `limits`, in the direction of each vector."""
    scaled = vectors / limits
    with np.errstate(all="ignore"):
        radius = np.sqrt(rotations.dot(vectors, vectors) / rotations.dot(scaled, scaled))
    return np.where(np.isfinite(radius), radius, limits.min(axis=0))
