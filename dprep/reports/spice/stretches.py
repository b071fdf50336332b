"""The stretches of time in which a timeline is usable, sampled as a kernel needs them."""

from collections.abc import Iterator

import numpy as np

from dprep import segments
from dprep.orbit.interpolation import LONGEST_GAP_SECONDS
from dprep.records import Floats, stretches_of
from dprep.rotations import ARCSECOND
from dprep.segments import Span
from dprep.timeline.states import States
from dprep.timeline.timeline import Timeline

_CLOSEST_SECONDS = 1e-3
_STRAIGHT_ENOUGH = 0.5 * ARCSECOND
_MOST_HALVINGS = 4


def of_segment(timeline: Timeline, segment: int, span: Span) -> Iterator[Floats]:
    """The record times of each stretch. The first starts where the segment before left off.

    A stretch has two times or more, and every instant between them is usable.
    """
    own = segments.span(segment)
    reach = LONGEST_GAP_SECONDS + 1
    wanted = max(own.start, span.start) - reach, min(own.end, span.end) + reach
    if wanted[0] > wanted[1]:
        return
    orbit = timeline.ephemeris_records(*wanted)["time"]
    times = np.union1d(orbit, timeline.attitude_records(*wanted)["time"])
    times = times[np.diff(times, prepend=-np.inf) > 1e-5]
    # Each interval belongs to the segment in which it ends.
    is_ours = (times[1:] >= own.start) & (times[1:] < own.end)
    is_wanted = is_ours & (times[1:] > span.start) & (times[:-1] < span.end)
    is_good = is_wanted & timeline.at((times[1:] + times[:-1]) / 2).usable
    for first, last in stretches_of(is_good):
        yield times[first : last + 1]


def attitude_at(timeline: Timeline, times: Floats) -> States:
    """At those times, and between them wherever a steady turn would not follow the timeline.

    Its orbital frame wavers between records with the noise of their positions.
    """
    states = timeline.at(times)
    for _ in range(_MOST_HALVINGS):
        q = states.quaternion
        same_sign = np.sign(np.einsum("ij,ij->i", q[1:], q[:-1]))[:, None]
        halfway = q[:-1] + same_sign * q[1:]
        halfway /= np.linalg.norm(halfway, axis=1, keepdims=True)
        middle = timeline.at((times[1:] + times[:-1]) / 2)
        cosine = np.einsum("ij,ij->i", halfway, middle.quaternion)[:, None]
        angle = 2 * np.linalg.norm(middle.quaternion - cosine * halfway, axis=1)
        strays = (angle > _STRAIGHT_ENOUGH) & (np.diff(times) > _CLOSEST_SECONDS)
        if not strays.any():
            break
        times = np.union1d(times, middle.tai93[strays])
        states = timeline.at(times)
    return states
