"""What a timeline answers with: states at some times."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dprep import rotations
from dprep.orbit import ground, sun
from dprep.records import Flags, Floats, Mask, Records
from dprep.timeline import cf, columns
from dprep.timeline.earth_tables import EarthTables
from dprep.timeline.interpolation import NO_VALUE

_ARRAYS = ("tai93", *columns.COMPONENTS, "ephemeris_flags", "attitude_flags", "usable")
_BLOCK = 4096  # points at a time: the temporaries of a block fit the processor's cache


class EarthFixed(NamedTuple):
    position: Floats  # (n, 3), metres
    velocity: Floats  # (n, 3), m/s, against the turning Earth


class Subpoint(NamedTuple):
    latitude: Floats  # geodetic, radians
    longitude: Floats
    height: Floats  # metres above the WGS84 ellipsoid


class Sun(NamedTuple):
    direction: Floats  # (n, 3): unit vectors from the spacecraft, J2000
    eclipsed: Mask  # the Earth hides its centre
    beta: Floats  # radians out of the orbit's plane, positive on the side of r x v


@dataclass(frozen=True)
class States:
    """The answer for n times. Where there is none, values are 1e50 and flags 0x1001."""

    tai93: Floats
    position: Floats  # (n, 3), metres, J2000
    velocity: Floats  # (n, 3), m/s
    euler: Floats  # (n, 3), radians: yaw, roll, pitch against the orbital frame
    rates: Floats  # (n, 3), rad/s: inertial, about the body's X, Y and Z
    quaternion: Floats  # (n, 4), body to J2000, scalar first
    ephemeris_flags: Flags
    attitude_flags: Flags
    usable: Mask
    tables: EarthTables = field(default_factory=EarthTables, repr=False, compare=False)

    def __getitem__(self, which: Any) -> "States":
        """By a slice, a mask or indices. One index gives the states of one time."""
        rows = [which] if isinstance(which, int | np.integer) else which
        return replace(self, **{name: getattr(self, name)[rows] for name in _ARRAYS})

    def __len__(self) -> int:
        return len(self.tai93)

    def earth_fixed(self) -> EarthFixed:
        """Position and velocity on the Earth's own axes. NaN where there is no answer."""
        found = np.empty((2, 3, len(self)))
        with np.errstate(all="ignore"):
            for block in _blocks(len(self)):
                state = _rows(self.position[block]), _rows(self.velocity[block])
                earth = ground.Earth(self.tai93[block], self.tables.orientation())
                found[..., block] = earth.fixed_state(*state)
        return EarthFixed(found[0].T, found[1].T)

    def subpoint(self) -> Subpoint:
        """The point below. NaN where there is no answer."""
        return Subpoint(*ground.geodetic(self.earth_fixed().position.T))

    def sun(self) -> Sun:
        """NaN, and not eclipsed, where there is no answer."""
        position = _rows(self.position)
        direction = rotations.unit(sun.position(self.tai93) - position)
        normal = rotations.unit(rotations.cross(position, _rows(self.velocity)))
        beta = np.arcsin(rotations.dot(direction, normal).clip(-1, 1))
        return Sun(direction.T, sun.is_hidden(position, direction), beta)

    def fields(self) -> dict[str, Records]:
        """Each array by its name, with the point below, and NaN where there is no answer."""
        found = {name: getattr(self, name) for name in _ARRAYS}
        found |= {name: _rows(found[name]).T for name in columns.COMPONENTS}
        return found | self.subpoint()._asdict()

    def to_dataframe(self) -> Any:
        """A `pandas.DataFrame` with a row for each time, indexed by UTC."""
        return columns.dataframe(self.tai93, self.fields())

    def to_xarray(self) -> Any:
        """An `xarray.Dataset`, the same as a netCDF export gives."""
        return cf.dataset(self.fields())


def _blocks(count: int) -> list[slice]:
    return [slice(at, at + _BLOCK) for at in range(0, count, _BLOCK)]


def _rows(values: Floats) -> Floats:
    rows = values.T.copy()
    rows[:, rows[0] == NO_VALUE] = np.nan
    return rows
