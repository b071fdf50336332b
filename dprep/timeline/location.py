"""Between the body's frame and the ground, for times and looks of any shapes that broadcast."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dprep import rotations
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.orbit import ground, sighting, sun, swath
from dprep.orbit.frames import SPIN
from dprep.orbit.sighting import LIGHT
from dprep.records import Floats, Mask
from dprep.timeline import threads
from dprep.timeline.earth_tables import EarthTables
from dprep.timeline.interpolation import NO_VALUE
from dprep.timeline.states import States

Ask = Callable[[Floats], States]
Block = tuple[slice, ...]

_MOST_OF_A_FEW = 2048  # points, for which the count of NumPy's steps matters more than their size
_MOST_TO_REPEAT = 400  # points, for which a time is sooner repeated than shared among its looks
_BLOCK = 32768  # points at a time. With fewer, threads mostly wait for each other


class Source(NamedTuple):
    """What is needed of a timeline."""

    at: Ask  # whose quaternions may have either sign
    at_once: Ask  # which keeps nothing, and starts no thread
    tables: EarthTables


@dataclass(frozen=True)
class Location:
    """Where lines of sight meet the WGS84 ellipsoid. NaN where there is no answer."""

    latitude: Floats  # geodetic, radians
    longitude: Floats
    range: Floats  # metres
    zenith: Floats  # of the spacecraft, seen from there
    azimuth: Floats  # east of north, from -pi to pi
    usable: Mask
    _tai93: Floats = field(repr=False)  # which broadcast with those
    _tables: EarthTables = field(repr=False)

    def __len__(self) -> int:
        return len(self.usable)

    @property
    def solar_zenith(self) -> Floats:
        return self._solar_angles[0]

    @property
    def solar_azimuth(self) -> Floats:
        return self._solar_angles[1]

    @cached_property
    def _solar_angles(self) -> tuple[Floats, Floats]:
        shape = self.usable.shape
        times = _with_axes(self._tai93, len(shape))
        found = np.empty((2, *shape))

        def work(block: Block) -> None:
            place = self.latitude[block], self.longitude[block]
            found[:, *block] = solar_angles(_part(times, block), *place, self._tables)

        threads.for_each(work, list(_blocks(shape)), at_once=True)
        return found[0], found[1]


def solar_angles(
    tai93: Floats, latitude: Floats, longitude: Floats, tables: EarthTables
) -> tuple[Floats, Floats]:
    """The Sun's zenith and azimuth on the ellipsoid, with no refraction."""
    flat = tai93.ravel()
    seen = ground.Earth(flat, tables.orientation()).fixed(sun.position(flat))
    place = ground.position_of(latitude, longitude, np.zeros(()))
    return ground.zenith_and_azimuth(latitude, longitude, seen.reshape(3, *tai93.shape) - place)


def located(
    source: Source, tai93: Floats, shape: tuple[int, ...], look: Any, height: Any
) -> Location:
    """`shape` is that of the times, if they had more than one axis."""
    looks = numbers(look, "look")
    count = len(tai93)
    is_plain = height is None and not shape and looks.shape in ((3,), (1, 3), (count, 3))
    if is_plain and 0 < count <= _MOST_OF_A_FEW:
        found, usable = _of_a_few(source.at(tai93), looks)
        return _location(found, usable, tai93.copy(), source.tables)
    heights = None if height is None else numbers(height, "height")
    shape = shape or (count,)
    if looks.shape == (count, 3) and _broadcast(shape, (count,)) is None:
        shape = (count,)  # a flat list of looks, one for each time
    shapes = shape, looks.shape[:-1], () if heights is None else heights.shape
    whole = _broadcast(*shapes)
    if looks.shape[-1:] != (3,) or whole is None:
        cause = (
            f"look must be vectors of three numbers, and broadcast with the {count} times "
            f"and the height: their shapes are {looks.shape}, {shape} and {shapes[2]}"
        )
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause)
    if heights is None and 0 < math.prod(whole) <= _MOST_TO_REPEAT:
        return _by_repeating(source, tai93.reshape(shape), looks, whole)
    return _of_many(source, tai93.reshape(shape), looks, heights, whole)


def numbers(given: Any, name: str) -> Floats:
    """What is masked becomes NaN."""
    try:
        if isinstance(given, np.ma.MaskedArray):
            return np.asarray(np.ma.filled(given.astype(np.float64), np.nan))
        return np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise DprepError(
            Code.E_BAD_INPUT_PARAM, f"{name} must be numbers, in a regular array"
        ) from None


def radians(given: Any, name: str, most: float) -> Floats:
    angles = numbers(given, name)
    if (np.abs(angles) > most + 1e-9).any():
        cause = f"{name} must be in radians, from -{most:.4f} to {most:.4f}"
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause)
    return angles


def _by_repeating(source: Source, tai93: Floats, looks: Floats, shape: tuple[int, ...]) -> Location:
    each_time = np.empty(shape)
    each_time[...] = tai93
    each_look = np.empty((*shape, 3))
    each_look[...] = looks
    found, usable = _of_a_few(source.at(each_time.ravel()), each_look)
    return _location(found.reshape(5, *shape), usable.reshape(shape), each_time, source.tables)


def _of_a_few(states: States, looks: Floats) -> tuple[Floats, Mask]:
    """(5, n), and which are usable."""
    table = states.tables.orientation()
    parts = states.position, states.velocity, states.quaternion
    if len(states.tai93) == 1:
        state = parts[0].tolist()[0] + parts[1].tolist()[0] + parts[2].tolist()[0]
        one = sighting.one(states.tai93.item(), state, looks.ravel().tolist(), table)
        usable = states.usable if one[2] > 0 else np.zeros(1, bool)
        return np.array(one)[:, None], usable
    with np.errstate(all="ignore"):
        rows = np.concatenate([one.T for one in parts], out=np.empty((10, len(states.tai93))))
        found, is_hit = sighting.many(states.tai93, rows, looks.reshape(-1, 3).T.copy(), table)
    return found, states.usable & is_hit


def _of_many(
    source: Source, tai93: Floats, looks: Floats, heights: Floats | None, shape: tuple[int, ...]
) -> Location:
    tai93 = _with_axes(tai93, len(shape))
    looks = _with_axes(looks, len(shape) + 1)
    found = np.empty((5, *shape))
    usable = np.empty(shape, bool)
    tables = source.tables
    states_of = _by_block(source, tai93, shape)

    def work(block: Block) -> None:
        own = _part(tai93, block).shape
        states = states_of(block)
        position, velocity, quaternion = (
            one.T.reshape(-1, *own) for one in (states.position, states.velocity, states.quaternion)
        )
        look = _part(looks, block).transpose(-1, *range(len(shape)))
        look = look / np.sqrt(look[0] ** 2 + look[1] ** 2 + look[2] ** 2)
        state = position, velocity, quaternion
        rays = swath.rays(states.tai93.reshape(own), state, look, tables.orientation())
        out = found[:, *block]
        height = None if heights is None else _part(_with_axes(heights, len(shape)), block)
        swath.meet(rays, height, out)
        is_hit = (out[2] > 0) & (quaternion[0] != NO_VALUE)
        if not is_hit.all():
            out[:, ~is_hit] = np.nan
        usable[block] = is_hit & states.usable.reshape(own)

    threads.for_each(work, list(_blocks(shape)), at_once=True)
    return _location(found, usable, tai93.copy(), tables)


def _by_block(source: Source, tai93: Floats, shape: tuple[int, ...]) -> Callable[[Block], States]:
    """A few times that serve many looks are asked for together, and many a part at a time."""
    if tai93.size > _BLOCK:
        return lambda block: source.at_once(_part(tai93, block).ravel())
    every = source.at(tai93.ravel())
    if math.prod(shape) <= _BLOCK:
        return lambda _: every
    places = np.arange(tai93.size).reshape(tai93.shape)

    def part_of_every(block: Block) -> States:
        rows = _part(places, block).ravel()
        return every if len(rows) == len(every) else every[rows]

    return part_of_every


def looks_at(states: States, shape: tuple[int, ...], place: tuple[Floats, ...]) -> Floats:
    """The inverse of `located`. `place` is latitudes, longitudes and heights."""
    shapes = [shape or (len(states),), *(one.shape for one in place)]
    if _broadcast(*shapes) is None:
        cause = f"the times, latitude, longitude and height must broadcast, but are {shapes}"
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause)
    rows, latitude, longitude, height = np.broadcast_arrays(
        np.arange(len(states)).reshape(shapes[0]), *place
    )
    found = np.empty((*rows.shape, 3))

    def work(block: Block) -> None:
        spot = (one[block].ravel() for one in (latitude, longitude, height))
        looks = _looks(states[rows[block].ravel()], *spot)
        found[block] = looks.T.reshape(found[block].shape)

    threads.for_each(work, list(_blocks(rows.shape)), at_once=True)
    return found


def _looks(states: States, latitude: Floats, longitude: Floats, height: Floats) -> Floats:
    earth = ground.Earth(states.tai93, states.tables.orientation())
    origin = earth.fixed(states.position.T)
    way = ground.position_of(latitude, longitude, height) - origin
    is_seen = ground.zenith_and_azimuth(latitude, longitude, -way)[0] < np.pi / 2

    # The light left when the Earth had not turned so far, and it comes with aberration.
    turned = np.sqrt(rotations.dot(way, way)) * (SPIN / LIGHT)
    way = ground.position_of(latitude, longitude - turned, height) - origin
    seen = rotations.unit(rotations.unit(earth.inertial(way)) + states.velocity.T / LIGHT)
    looks = rotations.rotate(rotations.inverse(states.quaternion.T), seen)
    has_attitude = states.quaternion[:, 0] != NO_VALUE
    return np.where(is_seen & has_attitude & states.usable, looks, np.nan)


def _broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        return None


def _with_axes(array: Floats, count: int) -> Floats:
    return array.reshape((1,) * (count - array.ndim) + array.shape)


def _blocks(shape: tuple[int, ...]) -> Iterator[Block]:
    """Slices of the first axes, which together cover an array of that shape."""
    if not math.prod(shape):
        return
    inner = math.prod(shape[1:])
    step = max(_BLOCK // inner, 1)
    for start in range(0, shape[0], step):
        for rest in _blocks(shape[1:]) if inner > _BLOCK else [()]:
            yield slice(start, start + step), *rest


def _part(array: Any, block: Block) -> Any:
    """Of an array that broadcasts to the whole."""
    sizes = zip(block, array.shape, strict=False)
    return array[tuple(part if size > 1 else slice(None) for part, size in sizes)]


def _location(found: Floats, usable: Mask, tai93: Floats, tables: EarthTables) -> Location:
    # Not by the frozen class's own `__init__`, which would be a tenth of a small query.
    location = object.__new__(Location)
    fields = {
        "latitude": found[0],
        "longitude": found[1],
        "range": found[2],
        "zenith": found[3],
        "azimuth": found[4],
        "usable": usable,
        "_tai93": tai93,
        "_tables": tables,
    }
    object.__setattr__(location, "__dict__", fields)
    return location
