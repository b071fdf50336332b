"""`Timeline.locate`: places on the ground, for times and looks of any shapes that broadcast."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.orbit import sighting
from dprep.records import Floats, Mask
from dprep.timeline.states import States

_BLOCK = 2048  # points at a time: the temporaries of a block fit the processor's cache


@dataclass(frozen=True)
class Location:
    """Where lines of sight meet the WGS84 ellipsoid. NaN where there is no answer."""

    latitude: Floats  # geodetic, radians
    longitude: Floats
    range: Floats  # metres
    zenith: Floats  # of the spacecraft, seen from there
    azimuth: Floats  # east of north, from -pi to pi
    usable: Mask

    def __len__(self) -> int:
        return len(self.usable)


def located(states: States, look: Any, height: Any = None, shape: tuple[int, ...] = ()) -> Location:
    """`shape` is that of the times, if they had more than one axis."""
    looks = _numbers(look, "look")
    count = len(states.tai93)
    if height is None and not shape:
        if count == 1 and looks.shape in ((3,), (1, 3)):
            return _of_one(states, looks)
        if 0 < count <= _BLOCK and looks.shape in ((3,), (count, 3)):
            with np.errstate(all="ignore"):
                state = np.concatenate(
                    (states.position.T, states.velocity.T, states.quaternion.T),
                    out=np.empty((10, count)),
                )
                found, is_hit = sighting.many(
                    states.tai93, state, looks.reshape(-1, 3).T.copy(), None
                )
            return _location(found, states.usable & is_hit)
    heights = None if height is None else _numbers(height, "height")
    return _broadcast(states, shape or (count,), looks, heights)


def _numbers(given: Any, name: str) -> Floats:
    """What is masked becomes NaN."""
    try:
        if isinstance(given, np.ma.MaskedArray):
            return np.asarray(np.ma.filled(given.astype(np.float64), np.nan))
        return np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise DprepError(
            Code.E_BAD_INPUT_PARAM, f"{name} must be numbers, in a regular array"
        ) from None


def _of_one(states: States, look: Floats) -> Location:
    state = (
        states.position.tolist()[0] + states.velocity.tolist()[0] + states.quaternion.tolist()[0]
    )
    found = sighting.one(states.tai93.item(), state, look.ravel().tolist())
    usable = states.usable if found[2] > 0 else np.zeros(1, bool)
    return _location(np.array(found)[:, None], usable)


def _broadcast(
    states: States, times: tuple[int, ...], looks: Floats, heights: Floats | None
) -> Location:
    if looks.shape == (len(states), 3) and not _can_broadcast(times, looks.shape[:-1]):
        times = (len(states),)  # a flat list of looks, one for each time
    shapes = times, looks.shape[:-1], () if heights is None else heights.shape
    if looks.shape[-1:] != (3,) or not _can_broadcast(*shapes):
        cause = (
            f"look must be vectors of three numbers, and broadcast with the {len(states)} times "
            f"and the height: their shapes are {looks.shape}, {times} and {shapes[2]}"
        )
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause)
    shape = np.broadcast_shapes(*shapes)
    size = math.prod(shape)

    def places(own: tuple[int, ...]) -> Any:
        """For each point of the answer, its place in a flat array that had that shape."""
        return np.broadcast_to(np.arange(math.prod(own)).reshape(own), shape).ravel()

    of_time = places(times)
    of_look = None if looks.size == 3 else places(shapes[1])
    of_height = None if heights is None else np.broadcast_to(heights, shape).ravel()
    looks = looks.reshape(-1, 3)
    found = np.empty((5, size))
    with np.errstate(all="ignore"):
        for start in range(0, size, _BLOCK):
            block = slice(start, start + _BLOCK)
            rows = block if len(states) == size else of_time[block]
            look = looks if of_look is None else looks.take(of_look[block], axis=0)
            height = None if of_height is None else of_height[block]
            found[:, block] = _sighted(states, rows, look, height)
    usable = states.usable[of_time] & (found[2] > 0)
    return _location(found.reshape(5, *shape), usable.reshape(shape))


def _can_broadcast(*shapes: tuple[int, ...]) -> bool:
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        return False
    return True


def _sighted(states: States, rows: Any, look: Floats, height: Floats | None) -> Floats:
    tai93 = states.tai93[rows]
    state = np.empty((10, len(tai93)))
    state[:3] = states.position[rows].T
    state[3:6] = states.velocity[rows].T
    state[6:] = states.quaternion[rows].T
    return sighting.many(tai93, state, look.T.copy(), height)[0]


def _location(found: Floats, usable: Mask) -> Location:
    # Not by the frozen class's own `__init__`, which would be a tenth of a small query.
    location = object.__new__(Location)
    location.__dict__.update(
        latitude=found[0],
        longitude=found[1],
        range=found[2],
        zenith=found[3],
        azimuth=found[4],
        usable=usable,
    )
    return location
