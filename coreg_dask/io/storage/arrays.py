"""The one reader of .npz files."""

from __future__ import annotations

import threading
from typing import IO

import numpy as np

from coreg_dask.geometry.arrays import Array

# NumPy parses each header with `ast`, which in Python 3.11.7 fails now and then on two threads (CPython gh-106905).
_ONE_AT_A_TIME = threading.Lock()


def read_arrays(file: IO[bytes]) -> dict[str, Array]:
    with _ONE_AT_A_TIME, np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)
