"""Libraries that only some exports need."""

from importlib import import_module
from typing import Any

from dprep.codes import Code
from dprep.errors import DprepError

_EXTRAS = {"spiceypy": "spice", "netCDF4": "netcdf", "xarray": "netcdf"}


class MissingExtra(DprepError, ImportError):
    pass


def load(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        cause = f"this needs {module}; install it with: pip install 'dprep[{_EXTRAS[module]}]'"
        raise MissingExtra(Code.E_BAD_INPUT_PARAM, cause) from None
