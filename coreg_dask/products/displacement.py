"""displacement.tif and uncertainty.tif: over the reference's extent, at a pixel size of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.transforms import Field, Regrid, interpolate
from coreg_dask.geometry.uncertainty import Uncertainty
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Bands, Raster
from coreg_dask.io.rasters.raster_file import open_raster_file

_MOST_SAMPLES = 1500  # along a side, unless the field is finer still


def _on_reference(window: Window, grid: Grid, reference: Grid) -> list[Array]:
    """The reference's rows and columns at a window of a grid with the same extent."""
    scales = np.divide(reference.shape, grid.shape)
    return [(axis + 0.5) * scale - 0.5 for axis, scale in zip(np.ogrid[window.slices], scales, strict=True)]


@dataclass(frozen=True)
class Displacements:
    """dx and dy of each field in turn, over the extent of the `reference` grid."""

    fields: tuple[Field, ...]
    reference: Grid
    names: tuple[str, ...] = ("",)

    @property
    def grid(self) -> Grid:
        finest, longest = min(field.step for field in self.fields), max(self.reference.shape)
        pixel = max(np.clip(longest / _MOST_SAMPLES, finest / 4, finest), longest / 4 / _MOST_SAMPLES)
        rows, cols = (int(np.ceil(size / pixel)) for size in self.reference.shape)
        return self.reference.resized((rows, cols))

    @property
    def bands(self) -> Bands:
        return Bands(tuple(f"{axis} {name}".strip() for name in self.names for axis in ("dx", "dy")), "float32", None)

    def read(self, window: Window) -> Array:
        axes = _on_reference(window, self.grid, self.reference)
        return np.concatenate([field.displacement(axes)[::-1] for field in self.fields]).astype(np.float32)


@dataclass(frozen=True)
class Uncertainties:
    """The largest of them at each place, on a `grid` with the extent of the `reference` grid."""

    parts: tuple[Uncertainty, ...]
    reference: Grid
    grid: Grid

    @property
    def bands(self) -> Bands:
        return Bands(("uncertainty",), "float32", None)

    def read(self, window: Window) -> Array:
        axes = _on_reference(window, self.grid, self.reference)
        return np.max([part.at(axes) for part in self.parts], axis=0, keepdims=True).astype(np.float32)


@dataclass(frozen=True)
class StoredDisplacement:
    """The transform that a file describes. Each call reads only the part of it that it needs."""

    file: Raster
    reference: Grid

    def __call__(self, positions: Positions) -> Positions:
        cells, last = Regrid(self.reference, self.file.grid)(positions), np.array(self.file.grid.shape) - 2
        cells = np.stack([np.clip(axis, -1, end + 2) for axis, end in zip(cells, last, strict=True)])
        window = Window.around(cells).grown(2) & self.file.grid.window
        return positions + interpolate(self.file.read(window)[::-1], (cells.T - window.origin).T, extend=True)


def read_displacement(path: str, reference: Grid) -> StoredDisplacement:
    file = open_raster_file(path)
    if len(file.bands) != 2:
        raise InputError(
            f"{path}: has {len(file.bands)} bands, not dx and dy; give a displacement.tif of run or coregister."
        )
    return StoredDisplacement(file, reference)
