"""The bad-band list of a cube: ENVI's `bbl`, with 1 for each good band and 0 for each bad one."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from coreg_dask.io.tables.text import parse_number

_KEYS = ("bbl", "good_wavelengths")  # the second is EMIT's


def find_flags(metadata: Mapping[Any, Any]) -> Any:
    """The list, or one band's entry of it, among tags, attributes or coordinates. None if there is none."""
    return next((metadata[key] for key in metadata if str(key).lower() in _KEYS), None)


def bad_bands(flags: Any, count: int) -> tuple[int, ...]:
    """Zero-based indexes. `flags` is a sequence, or text such as `{1, 0, 1}`."""
    if flags is None or count == 1:
        return ()
    if isinstance(flags, str):
        flags = re.findall(r"[^\s,;{}\[\]]+", flags)
    values = np.array([parse_number(flag) if isinstance(flag, str) else flag for flag in np.ravel(flags)], float)
    # Tools that cut a cube down copy its list unchanged, and it then says nothing of the bands that are left.
    if len(values) != count:
        return ()
    return tuple(np.flatnonzero(values == 0).tolist())
