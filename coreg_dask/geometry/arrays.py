"""Array aliases, and the one measure of error."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Shape (2, ...): rows then columns, with the first pixel's centre at (0, 0).
Positions = NDArray[Any]

# A compiled loop only stays in single precision if its scalars are.
Single = np.float32

Shape = tuple[int, int]

# West, south, east and north.
Box = tuple[float, float, float, float]


def rms_length(vectors: Array) -> float:
    """Return the root mean square length of (2, ...) vectors, leaving out any that is NaN."""
    return float(np.sqrt(np.nanmean(np.square(vectors).sum(axis=0))))
