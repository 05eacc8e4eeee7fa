"""displacement.tif and uncertainty.tif: over the reference's extent, at a pixel size of its own."""

import json
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry import (
    Array,
    Chained,
    Field,
    Grid,
    Positions,
    Regrid,
    Shape,
    Transform,
    Uncertainty,
    Window,
    interpolate,
)
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import REPORT

_MOST_SAMPLES = 1500  # along a side, unless the field is finer still
_SHAPE_TAG = "REFERENCE_ROWS_COLUMNS"  # over the same extent, so it gives the pixel that is the unit


def _on_reference(window: Window, grid: Grid, reference: Grid) -> list[Array]:
    """Return the reference's rows and columns at a window of a grid with the same extent."""
    scales = np.divide(reference.shape, grid.shape)
    return [(axis + 0.5) * scale - 0.5 for axis, scale in zip(np.ogrid[window.slices], scales, strict=True)]


@dataclass(frozen=True)
class Displacements:
    """A raster of dx and dy of each field in turn, over the extent of the `reference` grid."""

    fields: tuple[Field, ...]
    reference: Grid
    names: tuple[str, ...] = ("",)

    @property
    def grid(self) -> Grid:
        finest = min(field.step for field in self.fields)
        longest = max(self.reference.shape)
        pixel = max(np.clip(longest / _MOST_SAMPLES, finest / 4, finest), longest / 4 / _MOST_SAMPLES)
        rows, cols = (int(np.ceil(size / pixel)) for size in self.reference.shape)
        return self.reference.resized((rows, cols))

    @property
    def bands(self) -> Bands:
        names = tuple(f"{axis} {name}".strip() for name in self.names for axis in ("dx", "dy"))
        return Bands(names, "float32", None, tags=((_SHAPE_TAG, " ".join(map(str, self.reference.shape))),))

    def read(self, window: Window) -> Array:
        axes = _on_reference(window, self.grid, self.reference)
        return np.concatenate([field.displacement(axes)[::-1] for field in self.fields]).astype(np.float32)


@dataclass(frozen=True)
class Uncertainties:
    """A raster of the largest of the `parts` at each place, on a `grid` with the extent of the `reference` grid."""

    parts: tuple[Uncertainty, ...]
    reference: Grid
    grid: Grid
    shared: Uncertainty | None = None  # of the reference, on its control

    @property
    def bands(self) -> Bands:
        return Bands(("uncertainty",), "float32", None)

    def read(self, window: Window) -> Array:
        axes = _on_reference(window, self.grid, self.reference)
        own = np.max([part.at(axes) for part in self.parts], axis=0, keepdims=True)
        return (np.hypot(own, self.shared.at(axes)) if self.shared else own).astype(np.float32)


@dataclass(frozen=True)
class StoredDisplacement:
    """The transform that a file describes. Each call reads only the part of it that it needs."""

    file: Raster
    reference: Grid

    def __call__(self, positions: Positions) -> Positions:
        cells = Regrid(self.reference, self.file.grid)(positions)
        last = np.array(self.file.grid.shape) - 2
        cells = np.stack([np.clip(axis, -1, end + 2) for axis, end in zip(cells, last, strict=True)])
        window = Window.around(cells).grown(2) & self.file.grid.window
        return positions + interpolate(self.file.read(window)[::-1], (cells.T - window.origin).T, extend=True)


def _reference_shape(path: str, file: Raster) -> Shape | None:
    """Return the reference's shape from the file's tag or, as format 1 needs, from the job's report."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if stated := dict(file.bands.tags).get(_SHAPE_TAG):
            rows, cols = map(int, stated.split())
            return rows, cols
        grid = json.loads(store.read_bytes(locations.join(locations.parent(locations.parent(path)), REPORT)))["grid"]
        return grid["height"], grid["width"]
    return None


def read_displacement(path: str, grid: Grid) -> Transform:
    """Return the transform in a displacement.tif, for positions on any `grid` of the same place."""
    file = open_raster_file(path)
    if len(file.bands) != 2:
        raise InputError(
            f"{path}: has {len(file.bands)} bands, not dx and dy; give a displacement.tif of run or coregister."
        )
    shape = _reference_shape(path, file)
    if shape is None or not (grid.crs and file.grid.crs):
        return StoredDisplacement(file, grid)
    reference = file.grid.resized(shape)
    return Chained((Regrid(grid, reference), StoredDisplacement(file, reference), Regrid(reference, grid)))
