"""What a timeline answers with: states at some times."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dprep.orbit import ground
from dprep.records import Flags, Floats, Mask
from dprep.timeline.interpolation import NO_VALUE

_BLOCK = 4096  # points at a time: the temporaries of a block fit the processor's cache


class EarthFixed(NamedTuple):
    position: Floats  # (n, 3), metres
    velocity: Floats  # (n, 3), m/s, against the turning Earth


class Subpoint(NamedTuple):
    latitude: Floats  # geodetic, radians
    longitude: Floats
    height: Floats  # metres above the WGS84 ellipsoid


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

    def __len__(self) -> int:
        return len(self.tai93)

    def earth_fixed(self) -> EarthFixed:
        """Position and velocity on the Earth's own axes. NaN where there is no answer."""
        found = np.empty((2, 3, len(self)))
        with np.errstate(all="ignore"):
            for block in _blocks(len(self)):
                state = _rows(self.position[block]), _rows(self.velocity[block])
                found[..., block] = ground.Earth(self.tai93[block]).fixed_state(*state)
        return EarthFixed(found[0].T, found[1].T)

    def subpoint(self) -> Subpoint:
        """The point below. NaN where there is no answer."""
        return Subpoint(*ground.geodetic(self.earth_fixed().position.T))

    def to_xarray(self) -> Any:
        """An `xarray.Dataset`, the same as a netCDF export gives. It needs `dprep[netcdf]`."""
        from dprep.timeline import cf

        return cf.dataset(self)


def _blocks(count: int) -> list[slice]:
    return [slice(at, at + _BLOCK) for at in range(0, count, _BLOCK)]


def _rows(values: Floats) -> Floats:
    rows = values.T.copy()
    rows[:, rows[0] == NO_VALUE] = np.nan
    return rows
