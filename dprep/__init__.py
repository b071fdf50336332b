"""Ephemeris and attitude for NASA's Terra satellite and its successors.

The names in `__all__` are the public API; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dprep.version import __version__ as __version__

if TYPE_CHECKING:
    from dprep.errors import DprepError
    from dprep.flags import Flag
    from dprep.timeline.states import States
    from dprep.timeline.timeline import Timeline

__all__ = ["DprepError", "Flag", "States", "Timeline"]

_HOMES = {
    "DprepError": "dprep.errors",
    "Flag": "dprep.flags",
    "States": "dprep.timeline.states",
    "Timeline": "dprep.timeline.timeline",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line can set up NumPy before it loads.
    if name not in _HOMES:
        raise AttributeError(f"module 'dprep' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
