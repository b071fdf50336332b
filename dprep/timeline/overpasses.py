"""When a spacecraft passes closest to a site on the ground."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from dprep import rotations, segments
from dprep.orbit import ground
from dprep.records import Floats, Records
from dprep.timeline.location import solar_angles
from dprep.timeline.states import States

OVERPASS = np.dtype(
    [
        (name, "f8")
        for name in (
            "time",
            "range",
            "elevation",
            "zenith",
            "azimuth",
            "solar_zenith",
            "solar_azimuth",
        )
    ]
)
_STEP_SECONDS = 30.0
_LONGEST_BRACKET_SECONDS = 300.0  # between samples that are usable
_FAR_BELOW = 0.2  # radians under the horizon, at a sample beside the closest approach
_STEPS = 3


class Site(NamedTuple):
    latitude: Floats
    longitude: Floats
    height: Floats


class _Seen(NamedTuple):
    way: Floats  # (3, n), from the site to the spacecraft
    receding: Floats  # half the rate of the square of the range; NaN if it is not usable


def find(at: Callable[[Floats], States], held: Iterable[int], site: Site, lowest: float) -> Records:
    """In the segments that are `held`. A pass whose closest approach has no usable state is left
    out."""
    found = [_of_segment(at, segment, site, lowest) for segment in held]
    return np.concatenate([np.zeros(0, OVERPASS), *found])


def _of_segment(at: Callable[[Floats], States], segment: int, site: Site, lowest: float) -> Records:
    span = segments.span(segment)
    times = np.arange(span.start - 2 * _STEP_SECONDS, span.end + 2 * _STEP_SECONDS, _STEP_SECONDS)
    way, receding = _seen(at(times), site)
    is_near = _angles(site, way)[0] < np.pi / 2 - min(lowest, 0) + _FAR_BELOW
    keep = is_near & np.isfinite(receding)
    times, receding = times[keep], receding[keep]
    turns = (receding[:-1] < 0) & (receding[1:] >= 0)
    turns &= np.diff(times) <= _LONGEST_BRACKET_SECONDS
    if not turns.any():
        return np.zeros(0, OVERPASS)

    slope = (np.diff(receding) / np.diff(times))[turns]
    closest = times[:-1][turns] - receding[:-1][turns] / slope
    for _ in range(_STEPS):
        closest -= _seen(at(closest), site).receding / slope
    states = at(closest)
    way, receding = _seen(states, site)

    found = np.zeros(len(closest), OVERPASS)
    found["time"] = closest
    found["range"] = np.sqrt(rotations.dot(way, way))
    found["zenith"], found["azimuth"] = _angles(site, way)
    found["elevation"] = np.pi / 2 - found["zenith"]
    latitude, longitude = (np.full(len(closest), one) for one in site[:2])
    found["solar_zenith"], found["solar_azimuth"] = solar_angles(
        closest, latitude, longitude, states.tables
    )
    is_ours = (closest >= span.start) & (closest < span.end)
    return found[is_ours & np.isfinite(receding) & (found["elevation"] >= lowest)]


def _seen(states: States, site: Site) -> _Seen:
    position, velocity = states.earth_fixed()
    way = position.T - ground.position_of(*site)[:, None]
    return _Seen(way, np.where(states.usable, rotations.dot(way, velocity.T), np.nan))


def _angles(site: Site, way: Floats) -> tuple[Floats, Floats]:
    return ground.zenith_and_azimuth(site.latitude, site.longitude, way)
