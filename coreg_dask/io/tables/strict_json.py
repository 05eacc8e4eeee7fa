"""JSON that every parser takes."""

import json
import math
from typing import Any


def spelt_out(number: float) -> float | str:
    """Return NaN or infinity as text, for a value such as nodata where it has a meaning; else the number."""
    return number if math.isfinite(number) else str(float(number))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    """Return JSON with NaN and infinities as null. Non-UTF-8 bytes of a path are escaped, so Python gets them back."""
    return json.dumps(_finite(value), indent=1, ensure_ascii=False).encode(errors="backslashreplace").decode()
