"""States as one trajectory of the CF conventions, for xarray and for netCDF files."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dprep import extras
from dprep.flags import Flag
from dprep.records import Records
from dprep.timeline import columns
from dprep.version import __version__

ATTRIBUTES = {
    "Conventions": "CF-1.11",
    "featureType": "trajectory",
    "title": "Ephemeris and attitude",
    "source": f"DPREP {__version__}",
    "history": "Interpolated from SDP Toolkit granules",
}
_PLACE = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "height": {"standard_name": "height_above_reference_ellipsoid", "units": "m", "positive": "up"},
}
_VECTORS = {
    "position": ("xyz", "m", "position", "J2000"),
    "velocity": ("xyz", "m s-1", "velocity", "J2000"),
    "quaternion": ("wxyz", "1", "rotation from the body, scalar first", "J2000"),
    "euler": ("yaw_roll_pitch", "rad", "Euler angles, 312", "orbital"),
    "rates": ("xyz", "rad s-1", "inertial angular velocity", "body"),
}
_TIME = {
    "long_name": "UTC",
    "standard_name": "time",
    "axis": "T",
    "comment": "A leap second is squeezed into the last millisecond of its day; see tai93",
}


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: Records
    attributes: dict[str, Any]


def time_variable(tai93: Records, epoch: np.datetime64) -> Variable:
    """In seconds, which all readers know. From a near `epoch`, a float holds their nanoseconds."""
    seconds = (columns.utc(tai93) - epoch) / np.timedelta64(1, "s")
    encoding = {
        "units": f"seconds since {epoch} 00:00:00",
        "calendar": "standard",
        "units_metadata": "leap_seconds: none",
    }
    return Variable(("time",), seconds, _TIME | encoding)


def variables(fields: Mapping[str, Records]) -> dict[str, Variable]:
    """Of `States.fields`, as a file holds them."""

    def data(name: str, meaning: str, *dimensions: str, **more: Any) -> Variable:
        attributes = {"long_name": meaning, "coordinates": " ".join(["time", *_PLACE]), **more}
        return Variable(("time", *dimensions), fields[name], attributes)

    found = {"tai93": data("tai93", "SI seconds since 1993-01-01T00:00:00Z", units="s")}
    for name, attributes in _PLACE.items():
        values = fields[name] if name == "height" else np.degrees(fields[name])
        found[name] = Variable(("time",), values, {"long_name": name, **attributes})
    for name, (dimension, units, meaning, frame) in _VECTORS.items():
        found[name] = data(name, meaning, dimension, units=units, frame=frame)
    for stream in ("ephemeris", "attitude"):
        found[f"{stream}_flags"] = data(
            f"{stream}_flags",
            f"{stream} quality",
            flag_masks=np.array([bit.value for bit in Flag], np.uint32),
            flag_meanings=" ".join(str(bit.name).lower() for bit in Flag),
        )
    found["usable"] = data(
        "usable",
        "whether it has an answer that the masks allow",
        flag_values=np.array([0, 1], np.int8),
        flag_meanings="unusable usable",
        dtype="bool",  # by which xarray knows it
    )._replace(values=fields["usable"].astype(np.int8))
    return found


def dataset(fields: Mapping[str, Records]) -> Any:
    xarray = extras.load("xarray")
    encoded = {name: tuple(variable) for name, variable in variables(fields).items()}
    time = ("time",), columns.utc(fields["tai93"]), _TIME
    return xarray.decode_cf(xarray.Dataset(encoded, {"time": time}, ATTRIBUTES)).load()
