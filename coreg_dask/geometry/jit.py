"""The one way that inner loops are compiled: cached on disk, one thread, without the GIL."""

import logging
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

logger = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Enough freedom to vectorise sums, but NaN must keep its meaning: it marks nodata.
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,  # none is called from C, and each wrapper takes time to compile
}


class _Notice(event.Listener):
    """Logs once that kernels are being compiled. Numba sends no event for those that it finds in its cache."""

    is_given = False

    def on_start(self, started: Any) -> None:
        if not self.is_given and started.data["dispatcher"].py_func.__module__.startswith("coreg_dask."):
            self.is_given = True
            logger.info("compiling for this processor, which adds 10 to 30 s; later jobs find it done")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


@cache
def _take_over(shipped: Path, own: Path) -> None:
    """Copy a read-only cache, such as the one in our container image, since Numba ignores one it cannot write to."""
    if not shipped.is_dir() or os.access(shipped, os.W_OK):
        return
    with suppress(OSError):  # then it is compiled
        for file in sorted(shipped.glob("*.nb[ci]"), key=lambda file: file.suffix):  # each index after its code
            target = own / file.name
            draft = own / f"{file.name}.{os.getpid()}"
            if not target.exists() or target.stat().st_mtime < file.stat().st_mtime:
                os.replace(shutil.copyfile(file, draft), target)


def _kernel(function: Function, options: dict[str, Any]) -> Function:
    try:
        # Numba caches beside the source, or in the user's cache folder if the package is read-only.
        kernel = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither is writable
        return cast(Function, numba.njit(**options)(function))
    _take_over(Path(function.__code__.co_filename).with_name("__pycache__"), Path(kernel.stats.cache_path))
    return cast(Function, kernel)


def compiled(function: Function) -> Function:
    return _kernel(function, _OPTIONS | {"_nrt": True})


def compiled_in_place(function: Function) -> Function:
    """Compile a kernel that makes and returns no array. Its slices skip reference counts, as slow as short loops."""
    return _kernel(function, _OPTIONS | {"_nrt": False})
