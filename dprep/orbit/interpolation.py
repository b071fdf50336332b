"""Interpolation coefficients, worked out once for each interval between records.

Every array has its components on the first axis, so that each row of a block is contiguous.
"""

from functools import cached_property
from typing import Final

import numpy as np

from dprep import rotations
from dprep.flags import Flag, bits
from dprep.orbit import motion
from dprep.records import (
    ATTITUDE,
    POST_AFTER,
    POST_BEFORE,
    Flags,
    Floats,
    Integers,
    Mask,
    Records,
    magnitude,
    values_of,
)
from dprep.streams import EULER_ORDER

LONGEST_GAP_SECONDS = 60.0
SAME_TIME_SECONDS = 5e-7  # a time written to the microsecond still names its record
NO_DATA = bits(Flag.NO_DATA, Flag.OVERALL)
_FEW = 4096
_DENSE = 16  # times in an interval, from which it is sooner to look for the records among them
_QUICKEST: Final = "wrap"  # of the ways in which `take` checks places that are all in range
_REACH_SECONDS = 2.1
_STRAIGHT_RADIANS = 5e-5  # over such a step, a straight line is within 3e-10 of the arc
UPDATE_METRES = 3.0  # over the noise of any healthy navigation that we have seen


def gives_no_answer(records: Records) -> Mask:
    """Which ephemeris or attitude records are flagged as wrong, or hold no numbers."""
    is_flagged = records["flags"] & bits(Flag.DYNAMICS_FAILED) != 0
    found: Mask = is_flagged | np.isnan(values_of(records) @ np.ones(6))
    return found


def has_post(records: Records) -> Mask:
    """For each step from one record to the next, of records that a granule has marked."""
    marks = records["spare"]
    found: Mask = (marks[:-1] & POST_AFTER | marks[1:] & POST_BEFORE) != 0
    return found


def _with_stand_ins(records: Records, is_wrong: Mask) -> Records:
    """With harmless numbers in the wrong records, since NaN would spread to their neighbours."""
    records = records.copy()
    values_of(records)[is_wrong] = 7e6, 0, 0, 0, 7.5e3, 0
    return records


class IntervalTable:
    """Interval k runs from record k to the next; the last holds its own record only.

    A record that is known to be wrong gives no answer, and nor do the intervals beside it, or
    one of attitude that has a post.
    """

    def __init__(self, records: Records) -> None:
        self.records = records
        self.time: Floats = np.ascontiguousarray(records["time"])
        self.width: Floats = np.append(np.diff(self.time), np.inf)
        flags = records["flags"]
        is_wrong = gives_no_answer(records)
        self.own_flags: Flags = np.where(is_wrong, NO_DATA, flags)
        self._bridged = self.width <= LONGEST_GAP_SECONDS + SAME_TIME_SECONDS
        if records.dtype == ATTITUDE:
            self._bridged[:-1] &= ~has_post(records)
        if is_wrong.any():
            self._bridged &= ~(is_wrong | np.roll(is_wrong, -1))
            self.records = _with_stand_ins(records, is_wrong)
        between = flags | np.roll(flags, -1) | bits(Flag.INTERPOLATED)
        self.between: Flags = np.where(self._bridged, between, NO_DATA)

    def locate(self, times: Floats) -> tuple[Integers, Floats, Flags, Integers]:
        """For each time: its interval, seconds into it and flags; and which are at a record."""
        at = self._intervals(times + SAME_TIME_SECONDS)
        into = times - self.time.take(at)  # checked: to wrap the place of a NaN would never end
        flags = self.between.take(at, mode=_QUICKEST)
        early = np.flatnonzero(into < SAME_TIME_SECONDS)
        exact = early[into[early] >= -2 * SAME_TIME_SECONDS]
        flags[early] = NO_DATA
        flags[exact] = self.own_flags[at[exact]]
        into[exact] = 0
        return at, into, flags, exact

    def _intervals(self, times: Floats) -> Integers:
        """A time before the first record is given the first."""
        ranks = np.arange(len(self.time))
        if len(times) > _FEW:
            first, last = self.time[1:].searchsorted(times[[0, -1]], "right")
            is_dense = len(times) > _DENSE * (last - first)
            if is_dense and (times[1:] >= times[:-1]).all():
                edges = times.searchsorted(self.time[first + 1 : last + 1])
                return ranks[first : last + 1].repeat(np.diff(edges, prepend=0, append=len(times)))
        # np.interp starts each search where the last ended, and so beats np.searchsorted.
        return np.interp(times, self.time, ranks).astype(np.int64)


class EphemerisTable(IntervalTable):
    """The cubic Hermite polynomial through each pair of states.

    Velocity is its slope, unless the stored velocities are asked for. They also serve across a
    navigation update or a post, where the slope would be the jump's and not the spacecraft's.
    """

    def __init__(self, records: Records, stored_velocity: bool = False) -> None:
        super().__init__(records)
        self._terms = terms = np.zeros((4, 3, len(records)))
        terms[0] = self.records["position"].T
        terms[1] = self.records["velocity"].T
        self._velocity_terms: Floats | None = None
        with np.errstate(all="ignore"):
            self._complete(terms)
            pull = motion.gravity(terms[0], motion.pole(self.time[0]))
            # The cubic term is gravity's change, but for any jump of position between the two.
            width = self.width[:-1]
            jump = (terms[3, :, :-1] * width - np.diff(pull) / 6) * (width * width / 2)
            burn = magnitude((np.diff(terms[1]) - (pull[:, 1:] + pull[:, :-1]) * (width / 2)).T)
            updated = np.append(magnitude(jump.T) > UPDATE_METRES + burn * width / 2, False)
            updated[:-1] |= has_post(records)
            if stored_velocity or (updated & self._bridged).any():
                stored = np.zeros_like(terms)  # the same kind of curve, with gravity as its slope
                stored[:2] = terms[1], pull
                self._complete(stored)
                slope = np.roll(terms * np.arange(4)[:, None, None], -1, axis=0)
                self._velocity_terms = np.where(updated | stored_velocity, stored, slope)

    def _complete(self, terms: Floats) -> None:
        """Given values and slopes, work out the square and cubic terms."""
        rate = 1 / self.width[:-1]
        start = terms[1, :, :-1]
        end = terms[1, :, 1:]
        mean = np.diff(terms[0]) * rate
        terms[2, :, :-1] = (3 * mean - 2 * start - end) * rate
        terms[3, :, :-1] = (start + end - 2 * mean) * (rate * rate)

    @cached_property
    def _frames(self) -> Floats:
        return rotations.orbital_frame(self._terms[0], self._terms[1])

    def frame(self, at: Integers, position: Floats, velocity: Floats) -> Floats:
        """The orbital frame of states in those intervals. Of a few, it has one sign within each."""
        axes = rotations.orbital_axes(position, velocity)
        # The quicker way rounds by what else is asked, which a table's rows must not.
        if len(at) > _FEW:
            return rotations.from_many_axes(*axes)
        return rotations.from_axes(*axes, near=self._frames.take(at, axis=1, mode="clip"))

    def evaluate(self, at: Integers, into: Floats, position: Floats, velocity: Floats) -> None:
        for axis in range(3):  # one at a time, so that the temporaries fit the processor's cache
            constant, linear, square, cube = (
                one.take(at, mode=_QUICKEST) for one in self._terms[:, axis]
            )
            cube *= into
            square += cube
            cube += square
            cube += square
            cube *= into
            np.add(linear, cube, out=velocity[axis])
            square *= into
            square += linear
            square *= into
            np.add(constant, square, out=position[axis])
        if self._velocity_terms is not None:
            constant, linear, square, cube = self._velocity_terms.take(at, axis=2, mode="clip")
            velocity[:] = constant + into * (linear + into * (square + into * cube))

    def steady_states(self, times: Floats) -> tuple[Floats, Floats, Mask]:
        """States for the orbital frame, and where they are known: to two seconds past the data.

        It takes velocity from the stored velocities. The Hermite derivative would turn the
        noise of position into 2e-5 rad of yaw, enough to break the yellow limit.
        """
        at, _, flags, _ = self.locate(times)
        last = len(self.time) - 1
        known = flags != NO_DATA
        for step, edge in ((-1, 0), (1, 1), (0, 0)):
            trial = np.clip(at + step, 0, last)
            near = np.abs(times - self.time[np.clip(at + edge, 0, last)]) <= _REACH_SECONDS
            serves = ~known & near & self._bridged[trial]
            at = np.where(serves, trial, at)
            known = known | serves
        into = np.where(known, times - self.time[at], 0)
        position, velocity = np.empty((2, 3, len(times)))
        self.evaluate(at, into, position, velocity)
        start, end = (self._terms[1].take(at + step, axis=1, mode="clip") for step in (0, 1))
        return position, start + (end - start) * into / self.width[at], known


class AttitudeTable(IntervalTable):
    """Spherical interpolation of the body-to-orbital quaternion, and linear rates.

    Over most intervals the body turns so little that straight lines give the same, far sooner.
    """

    def __init__(self, records: Records) -> None:
        super().__init__(records)
        self._starts = starts = np.empty((10, len(records)))  # angles, rates and quaternion
        starts[:6] = values_of(self.records).T
        starts[6:] = rotations.from_half_angles(*_cosine_and_sine(starts[:3] / 2), EULER_ORDER)
        self._slopes = slopes = np.zeros_like(starts)
        np.subtract(starts[:, 1:], starts[:, :-1], out=slopes[:, :-1])
        is_far_from_lock = np.abs(starts[1]) < 1
        is_small = np.abs(slopes[:3]).sum(axis=0) < _STRAIGHT_RADIANS
        is_in_range = np.abs(starts[::2][:2]).max(axis=0) <= np.pi
        self._is_curved: Mask = ~(is_small & is_far_from_lock & is_in_range)
        slopes *= 1 / self.width

    def evaluate(self, at: Integers, into: Floats, euler: Floats, rates: Floats) -> Floats:
        """Fill in angles and rates, and return the quaternions."""
        q = np.empty((4, len(at)))
        for row, start, slope in zip((*euler, *rates, *q), self._starts, self._slopes, strict=True):
            slope.take(at, mode=_QUICKEST, out=row)
            row *= into
            row += start.take(at, mode=_QUICKEST)
        curved = np.flatnonzero(self._is_curved.take(at, mode=_QUICKEST) & (into != 0))
        if len(curved) == len(at):
            q = self._on_the_arc(at, into)
            rotations.to_euler(q, EULER_ORDER, euler)
        elif len(curved):
            q[:, curved] = turned = self._on_the_arc(at[curved], into[curved])
            euler[:, curved] = rotations.to_euler(turned, EULER_ORDER)
        return q

    @cached_property
    def _arcs(self) -> Floats:
        """q(t) = q cos(wt) + p sin(wt), with p at right angles to q. These are q, p and w."""
        arcs = np.zeros((9, len(self.time)))
        arcs[:4] = self._starts[6:]
        start, end = arcs[:4, :-1], arcs[:4, 1:]
        cosine = rotations.dot(start, end)
        across = (end - start * cosine) * np.copysign(1, cosine)
        sine = np.sqrt(rotations.dot(across, across))
        arcs[4:8, :-1] = across / np.maximum(sine, 1e-100)
        arcs[8, :-1] = np.arctan2(sine, np.abs(cosine)) / self.width[:-1]
        return arcs

    def _on_the_arc(self, at: Integers, into: Floats) -> Floats:
        arcs = self._arcs.take(at, axis=1, mode="clip")
        cosine, sine = _cosine_and_sine(arcs[8] * into)
        q: Floats = arcs[:4] * cosine + arcs[4:8] * sine
        return q


def _cosine_and_sine(angle: Floats) -> tuple[Floats, Floats]:
    """One tangent of the half angle gives both."""
    tangent = np.tan(angle / 2)
    scale = 2 / (1 + tangent * tangent)
    return scale - 1, scale * tangent
