"""JSON that every parser takes."""

import json
import math
from typing import Any


def spelt_out(number: float) -> float | str:
    """For a value whose NaN or infinity means something, as that of nodata does."""
    return number if math.isfinite(number) else str(float(number))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    """NaN and infinities are null. The bytes of a path that is not UTF-8 are escaped, so Python gets them back."""
    return json.dumps(_finite(value), indent=1, ensure_ascii=False).encode(errors="backslashreplace").decode()
