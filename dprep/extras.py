"""Libraries that only some users need."""

from importlib import import_module
from typing import Any

from dprep.codes import Code
from dprep.errors import DprepError


class MissingExtra(DprepError, ImportError):
    pass


def load(module: str) -> Any:
    """The message gives the package's own name, since `dprep` on PyPI is someone else's."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        cause = f"this needs {package}; install it with: pip install {package}"
        raise MissingExtra(Code.E_BAD_INPUT_PARAM, cause) from None
