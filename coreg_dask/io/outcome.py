"""What a stage found, in a form that can be stored, resumed from and reported."""

from __future__ import annotations

import io
import json
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

from coreg_dask.geometry.arrays import Array

Value = TypeVar("Value")


@dataclass(eq=False)
class Outcome:
    """JSON and plain arrays only: nothing stored is ever unpickled."""

    figures: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    arrays: dict[str, Array] = field(default_factory=dict)

    def put(self, name: str, value: Any) -> None:
        """Keep a dataclass of arrays and numbers."""
        self.arrays |= {f"{name}.{part.name}": np.asarray(getattr(value, part.name)) for part in fields(value)}

    def has(self, name: str) -> bool:
        return any(key.startswith(f"{name}.") for key in self.arrays)

    def get(self, name: str, kind: type[Value]) -> Value:
        stored = {part.name: self.arrays[f"{name}.{part.name}"] for part in fields(kind)}  # type: ignore[arg-type]
        return kind(**{key: value.item() if value.ndim == 0 else value for key, value in stored.items()})

    def to_bytes(self) -> bytes:
        buffer, text = io.BytesIO(), json.dumps({"figures": self.figures, "warnings": self.warnings})
        np.savez(buffer, allow_pickle=False, json=np.frombuffer(text.encode(), np.uint8), **self.arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> Outcome:
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            arrays = dict(stored)
        return cls(**json.loads(arrays.pop("json").tobytes()), arrays=arrays)
