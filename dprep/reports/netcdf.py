"""States as one CF netCDF file, written a batch at a time."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from dprep import extras
from dprep.files import durable
from dprep.timeline import cf, columns
from dprep.timeline.states import States

_CHUNK_RECORDS = 4096
_CACHE_BYTES = 1 << 20  # for each variable; the library's own default would hold a month


def write(batches: Iterable[States], path: Path, platform: str) -> None:
    library = extras.load("netCDF4")
    try:
        with durable.replacing(path) as temporary, library.Dataset(temporary, "w") as file:
            file.setncatts(cf.ATTRIBUTES | {"platform": platform})
            file.createDimension("time", None)
            _name_the_trajectory(file, platform)
            written = 0
            epoch = None
            for states in batches:
                if epoch is None:
                    epoch = columns.utc(states.tai93[:1])[0].astype("M8[D]")
                time = cf.time_variable(states.tai93, epoch)
                for name, variable in {"time": time, **cf.variables(states.fields())}.items():
                    if name not in file.variables:
                        _define(file, name, variable)
                    file[name][written : written + len(states)] = variable.values
                written += len(states)
    except RuntimeError as error:  # how the library reports a full disk
        raise OSError(0, str(error), str(path)) from None


def _name_the_trajectory(file: Any, name: str) -> None:
    variable = file.createVariable("trajectory", str)
    variable.setncatts({"long_name": "spacecraft", "cf_role": "trajectory_id"})
    variable[...] = name


def _define(file: Any, name: str, variable: cf.Variable) -> None:
    values = variable.values
    for dimension, size in zip(variable.dimensions[1:], values.shape[1:], strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    created = file.createVariable(
        name,
        values.dtype,
        variable.dimensions,
        compression="zlib",
        complevel=1,
        chunksizes=(_CHUNK_RECORDS, *values.shape[1:]),
        fill_value=np.nan if values.dtype.kind == "f" and name != "time" else False,
    )
    created.set_var_chunk_cache(size=_CACHE_BYTES)
    created.setncatts(variable.attributes)
