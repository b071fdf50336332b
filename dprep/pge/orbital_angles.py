"""Turning inertial attitude into angles against the orbital frame of the published ephemeris.

A reader turns the angles back with the frame that it builds from that ephemeris. The nearer our
frame is to the reader's, the nearer the attitude that it gets is to the one that was flown.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from dprep import rotations
from dprep.flags import BAD
from dprep.orbit import motion
from dprep.orbit.interpolation import LONGEST_GAP_SECONDS, EphemerisTable
from dprep.records import EPHEMERIS, Floats, Mask, Records, joined, picked

_STEEPEST_SMOOTHED = 0.1  # m/s across the track. Over a steeper step no reader takes a slope


class Velocity(Enum):
    """Which velocity the frame is built on. The Toolkit's is the slope of the positions."""

    STORED = auto()  # for FDD's attitude, whose yaw limits the noise of a slope would break
    MEAN_SLOPE = auto()  # for smoothed ones: the Toolkit's, averaged from record to record
    SLOPE = auto()  # the Toolkit's at that very time


@dataclass(frozen=True)
class OrbitalFrame:
    """At the times of some attitude records. Vectors are (3, n), in J2000."""

    position: Floats
    velocity: Floats
    is_known: Mask  # good ephemeris covers the time

    def from_body(self, to_j2000: Floats) -> Floats:
        """Body-to-orbital quaternions, (4, n), of body-to-J2000 ones."""
        frame = rotations.orbital_frame(self.position, self.velocity)
        return rotations.multiply(rotations.inverse(frame), to_j2000)


def frame_at(
    time: Floats, ephemeris: Sequence[Records], velocity: Velocity, mask: int = 0
) -> OrbitalFrame:
    """`ephemeris` is records in time order. `mask` rules out more than the bad ones."""
    states = joined(ephemeris) if ephemeris else np.zeros(0, EPHEMERIS)
    is_near = (states["time"] > time[0] - 200) & (states["time"] < time[-1] + 200)
    states = picked(states, is_near & (states["flags"] & (BAD | np.uint32(mask)) == 0))
    if len(states) < 2:
        nowhere = np.ones((3, len(time))) * [[1], [2], [3]]
        return OrbitalFrame(nowhere, nowhere[::-1], np.zeros(len(time), bool))
    table = EphemerisTable(states)
    position, stored, is_known = table.steady_states(time)
    if velocity is Velocity.STORED:
        return OrbitalFrame(position, stored, is_known)

    at, into, _, _ = table.locate(time)
    is_between = (into >= 0) & (into < table.width[at]) & (table.width[at] <= LONGEST_GAP_SECONDS)
    share = np.where(is_between, into / table.width[at], 0.0)
    weight = 1.0
    if velocity is Velocity.MEAN_SLOPE:
        share = 0.5 * is_between
        weight = 2 / 3  # a cubic's slope departs from the stored velocities by 3/2 of its mean
    seconds = share * np.where(is_between, table.width[at], 0.0)
    _, stored_there, _ = table.steady_states(table.time[at] + seconds)
    there, slope = np.empty((2, 3, len(time)))
    table.evaluate(at, seconds, there, slope)
    departure = weight * is_between * (slope - stored_there)
    if velocity is Velocity.MEAN_SLOPE:
        across = rotations.dot(departure, motion.orbit_normal(np.vstack([position, stored])))
        departure *= np.abs(across) <= _STEEPEST_SMOOTHED
    return OrbitalFrame(position, stored + departure, is_known)
