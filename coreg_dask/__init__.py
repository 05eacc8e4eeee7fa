"""Automatic georegistration and sub-pixel co-registration of satellite scenes, on Dask.

The names in `__all__` and in `coreg_dask.layers.__all__` are the public API. They are imported on first
use, so that `coreg-dask --help` does not wait for NumPy.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from coreg_dask.errors import CoregError, CoregWarning, InputError, RegistrationError
from coreg_dask.version import __version__

if TYPE_CHECKING:
    from coreg_dask import layers
    from coreg_dask.commands.apply import apply
    from coreg_dask.commands.assess import assess
    from coreg_dask.commands.bands import bands
    from coreg_dask.commands.coregister import coregister
    from coreg_dask.commands.demo import demo
    from coreg_dask.commands.georegister import georegister
    from coreg_dask.commands.info import info
    from coreg_dask.commands.ortho import dem, ortho
    from coreg_dask.commands.result import Result
    from coreg_dask.commands.run import run
    from coreg_dask.commands.status import status
    from coreg_dask.cubes.align import Correction, align

__all__ = [
    "CoregError",
    "CoregWarning",
    "Correction",
    "InputError",
    "RegistrationError",
    "Result",
    "__version__",
    "align",
    "apply",
    "assess",
    "bands",
    "coregister",
    "dem",
    "demo",
    "georegister",
    "info",
    "layers",
    "ortho",
    "run",
    "status",
]
_MODULES = {"dem": "commands.ortho", "Result": "commands.result", "align": "cubes.align", "Correction": "cubes.align"}

# A job's warnings are in its report, so a program that has set up no logging is not shown them.
logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name == "layers":
        return import_module("coreg_dask.layers")
    if name in __all__:
        return getattr(import_module("coreg_dask." + _MODULES.get(name, f"commands.{name}")), name)
    raise AttributeError(f"module 'coreg_dask' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
