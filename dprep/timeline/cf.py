"""States as variables of the CF conventions, for xarray and for netCDF files."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dprep import extras, timescale
from dprep.flags import Flag
from dprep.records import Floats, Integers, Records
from dprep.timeline.interpolation import NO_VALUE
from dprep.timescale import DAY
from dprep.version import __version__

if TYPE_CHECKING:
    from dprep.timeline.states import States

ATTRIBUTES = {
    "Conventions": "CF-1.11",
    "title": "Ephemeris and attitude",
    "source": f"DPREP {__version__}",
    "history": "Interpolated from SDP Toolkit granules",
}
TIME_ENCODING = {"units": "microseconds since 1993-01-01 00:00:00", "calendar": "standard"}
_LAST_MILLISECOND = DAY - 1e-3
_NOT_A_TIME = np.iinfo(np.int64).min


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: Records
    attributes: dict[str, Any]


def variables(states: "States", *, ground: bool = False) -> dict[str, Variable]:
    """As a file holds them: time as whole microseconds, and `usable` as 0 or 1."""

    def vector(values: Floats, dimension: str, units: str, name: str, **more: str) -> Variable:
        attributes = {"long_name": name, "units": units, **more}
        return Variable(
            ("time", dimension), np.where(values == NO_VALUE, np.nan, values), attributes
        )

    def scalar(values: Records, name: str, **more: Any) -> Variable:
        return Variable(("time",), values, {"long_name": name, **more})

    found = {
        "time": scalar(
            _utc_microseconds(states.tai93),
            "UTC",
            standard_name="time",
            axis="T",
            units_metadata="leap_seconds: none",
            comment="A leap second is squeezed into the last millisecond of its day; see tai93",
            **TIME_ENCODING,
        ),
        "tai93": scalar(states.tai93, "SI seconds since 1993-01-01T00:00:00Z", units="s"),
        "position": vector(states.position, "xyz", "m", "position", frame="J2000"),
        "velocity": vector(states.velocity, "xyz", "m s-1", "velocity", frame="J2000"),
        "quaternion": vector(
            states.quaternion, "wxyz", "1", "rotation from the body, scalar first", frame="J2000"
        ),
        "euler": vector(
            states.euler, "yaw_roll_pitch", "rad", "Euler angles, 312", frame="orbital"
        ),
        "rates": vector(states.rates, "xyz", "rad s-1", "inertial angular velocity", frame="body"),
        "ephemeris_flags": scalar(
            states.ephemeris_flags, "ephemeris quality", **_flag_attributes()
        ),
        "attitude_flags": scalar(states.attitude_flags, "attitude quality", **_flag_attributes()),
        "usable": scalar(
            states.usable.astype(np.int8),
            "whether it has an answer that the masks allow",
            flag_values=np.array([0, 1], np.int8),
            flag_meanings="unusable usable",
            dtype="bool",  # by which xarray knows it
        ),
    }
    if ground:
        latitude, longitude, height = states.subpoint()
        for name, values, units in (
            ("latitude", np.degrees(latitude), "degrees_north"),
            ("longitude", np.degrees(longitude), "degrees_east"),
            ("height_above_reference_ellipsoid", height, "m"),
        ):
            found[name.partition("_")[0]] = scalar(values, name, standard_name=name, units=units)
    return found


def dataset(states: "States") -> Any:
    xarray = extras.load("xarray")
    encoded = {name: tuple(variable) for name, variable in variables(states).items()}
    return xarray.decode_cf(xarray.Dataset(encoded, attrs=ATTRIBUTES)).load()


def _flag_attributes() -> dict[str, Any]:
    return {
        "flag_masks": np.array([bit.value for bit in Flag], np.uint32),
        "flag_meanings": " ".join(str(bit.name).lower() for bit in Flag),
    }


def _utc_microseconds(tai93: Floats) -> Integers:
    """CF's calendar has no 23:59:60, and a coordinate must keep rising."""
    is_real = (tai93 > timescale.REAL_TIMES[0]) & (tai93 < timescale.REAL_TIMES[1])
    days, seconds = timescale.days_and_seconds(np.where(is_real, tai93, 0.0))
    has_leap = timescale.midnights(days + 1) - timescale.midnights(days) > DAY
    squeezed = _LAST_MILLISECOND + (seconds - _LAST_MILLISECOND) * 0.998e-3
    seconds = np.where(has_leap & (seconds > _LAST_MILLISECOND), squeezed, seconds)
    microseconds = days * (DAY * 1_000_000) + np.rint(seconds * 1e6).astype(np.int64)
    return np.where(is_real, microseconds, _NOT_A_TIME)
