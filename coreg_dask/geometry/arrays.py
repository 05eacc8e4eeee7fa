"""Array aliases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Shape (2, ...): rows then columns, with the first pixel's centre at (0, 0).
Positions = NDArray[Any]

# A compiled loop only stays in single precision if its scalars are.
Single = np.float32

Shape = tuple[int, int]
