"""Fingerprints of a stage's inputs and settings: the same in every process, and new if anything changes."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from affine import Affine

from coreg_dask.io import archives, gdal, store
from coreg_dask.io.labelled import ArrayRaster
from coreg_dask.settings import Settings
from coreg_dask.version import __version__

HEIGHTS = ("dem", "dem_datum", "height", "map", "map_crs", "map_layers", "height_field", "max_bias")
CONTROL = (*HEIGHTS, "reference", "gcps", "gcps_crs", "map_method", "bias_model", "min_edge_length")
MATCHING = ("method", "model", "clouds", "mask", "point_pairs", "foreground_only")
GRID = ("crs", "resolution", "like")
_FILES = ("map", "reference", "gcps", "dem", "dem_datum", "mask", "point_pairs", "like", "rpc", "checkpoints")


def _words(value: Any) -> Iterator[bytes]:
    if isinstance(value, ArrayRaster):
        pixels = value.signature or (value.values.name if value.is_lazy else np.asarray(value.values))
        yield from _words((value.grid, value.bands, pixels))
    elif isinstance(value, np.ndarray):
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
    return hashlib.sha256(b"\0".join(_words((__version__, values)))).hexdigest()[:24]


def named_files(settings: Settings, names: tuple[str, ...] = _FILES) -> list[str]:
    """The files and folders that these settings name."""
    values = [getattr(settings, name) for name in names if name in _FILES]
    paths = [path for value in values if value for path in ((value,) if isinstance(value, str) else value)]
    return [store.resolve(path) for path in paths if path.lower() not in ("ellipsoid", "egm96")]


def _signatures(path: str) -> list[Any]:
    """Of the file and of all that is read with it: a Shapefile's parts, side-cars, a VRT's sources."""
    path = archives.container_of(path)
    if not store.exists(path):
        return []
    related = [path, *(name for name in archives.siblings(path) if name.startswith(path.rpartition(".")[0] + "."))]
    if archives.suffix(path) == ".vrt":
        with gdal.opened(path) as dataset:
            related += [name for name in dataset.files if store.exists(name)]
    return [store.signature(name) for name in related if name == path or store.filesystem(name).isfile(name)]


def of_settings(settings: Settings, names: tuple[str, ...]) -> str:
    return fingerprint(
        [getattr(settings, name) for name in names], [_signatures(p) for p in named_files(settings, names)]
    )
