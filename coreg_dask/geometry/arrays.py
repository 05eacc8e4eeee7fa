"""Array aliases."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# Shape (2, ...): rows then columns, with the first pixel's centre at (0, 0).
Positions = NDArray[Any]

Shape = tuple[int, int]
