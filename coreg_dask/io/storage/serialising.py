"""Typed values as JSON and plain arrays in one .npz file. Nothing stored is ever unpickled.

The file names no class: it is read by the annotations of the type that is asked for. A field that was added since
takes its default.
"""

import hashlib
import io
import json
import threading
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import IO, Any, BinaryIO, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from affine import Affine

from coreg_dask.geometry import Array

Value = TypeVar("Value")
_ARRAY = "@array"
# Format 2 stores these fields under other names than the code has for them.
_STORED_NAMES = {
    "attitude": "pointing",
    "attitudes": "pointings",
    "coverage": "prospect",
    "dtm_correction": "rise",
    "dtm_variance": "rise_variance",
    "is_off_terrain": "is_raised",
    "is_skipped": "is_spared",
    "main_pairs": "main_links",
    "metrics": "figures",
    "oriented_views": "witnesses",
    "outline_weight": "trust_in_outlines",
    "relief_shifts": "leans",
    "residual_grid": "remainder",
    "subsampling": "sparing",
    "view_geometries": "sights",
    "HeldOut.residuals": "misses",
    "Network.scenes": "dates",
}
_hints_of = cache(get_type_hints)  # it evaluates each annotation's text
# NumPy parses each header with `ast`, which in Python 3.11.7 fails now and then on two threads (CPython gh-106905).
_ONE_AT_A_TIME = threading.Lock()


def stored_names(kind: type) -> dict[str, str]:
    """Return the name under which each field of a dataclass is stored."""
    names = (part.name for part in fields(kind))
    return {name: _STORED_NAMES.get(f"{kind.__name__}.{name}") or _STORED_NAMES.get(name, name) for name in names}


def _flatten(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {_ARRAY: name}
    if isinstance(value, Affine):
        return list(value[:6])
    if is_dataclass(value):
        return {key: _flatten(getattr(value, name), arrays) for name, key in stored_names(type(value)).items()}
    if isinstance(value, dict):
        return {key: _flatten(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_flatten(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _build(kind: Any, stored: Any, arrays: Any) -> Any:
    if stored is None:
        return None
    if isinstance(stored, dict) and _ARRAY in stored:
        return arrays[stored[_ARRAY]]
    if isinstance(kind, UnionType):  # only `X | None` is stored
        (kind,) = (option for option in get_args(kind) if option is not NoneType)
    if kind is Affine:
        return Affine(*stored)
    if is_dataclass(kind) and isinstance(kind, type):
        hints = _hints_of(kind)
        present = {name: stored[key] for name, key in stored_names(kind).items() if key in stored}
        return kind(**{name: _build(hints[name], value, arrays) for name, value in present.items()})
    if get_origin(kind) in (tuple, list):
        return get_origin(kind)(_build(get_args(kind)[0], item, arrays) for item in stored)
    return stored


def to_bytes(value: Any) -> memoryview:
    arrays: dict[str, Any] = {}
    text = json.dumps(_flatten(value, arrays))
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, json=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getbuffer()


def from_file(kind: type[Value], file: BinaryIO) -> Value:
    arrays = read_arrays(file)
    return _build(kind, json.loads(arrays["json"].tobytes()), arrays)


def read_arrays(file: IO[bytes]) -> dict[str, Array]:
    with _ONE_AT_A_TIME, np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)


def _words(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        yield hashlib.sha256(np.ascontiguousarray(value).view(np.uint8).data).digest()
    elif isinstance(value, Affine):
        yield repr(tuple(value)).encode()
    elif is_dataclass(value):
        yield from _words([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, list | tuple):
        yield b"["
        for item in value:
            yield from _words(item)
        yield b"]"
    else:
        yield repr(value).encode()


def fingerprint(*values: Any) -> str:
    """Return a hash that is the same in every process and every release."""
    return hashlib.sha256(b"\0".join(_words(values))).hexdigest()[:24]
