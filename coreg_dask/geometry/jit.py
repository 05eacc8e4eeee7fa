"""The one way that inner loops are compiled: cached on disk, one thread, without the GIL."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, but NaN must keep its meaning: it marks nodata.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def compiled(function: Function) -> Function:
    try:
        # Numba caches beside the source, or in the user's cache folder if the package is read-only.
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither is writable
        return cast(Function, numba.njit(**_OPTIONS)(function))
