"""Ephemeris and attitude for NASA's Terra satellite.

The names in `__all__` are the public API; every submodule is internal.
"""

from dprep.errors import DprepError
from dprep.quality.flags import Flag

__version__ = "0.1.0"
__all__ = ["DprepError", "Flag"]
