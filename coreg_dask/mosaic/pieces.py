"""The delivered images of a block, as the pieces of its mosaic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry import Array, Window
from coreg_dask.imaging.raster import Raster

_LEAST_FACTOR = 2
_MOST_FACTOR = 32  # every extent starts on a multiple of this
_MOST_CELLS = 12e6  # of a scene. A full one then has cells of 8 px, which still show its houses.


def level_factor(windows: Sequence[Window]) -> int:
    """Return the side of the cells in which tones are compared and seams are laid."""
    factor = _LEAST_FACTOR
    while max(window.area for window in windows) > _MOST_CELLS * factor**2 and factor < _MOST_FACTOR:
        factor *= 2
    return factor


@dataclass(frozen=True, eq=False)
class Piece:
    """One scene's `image` on a `window` of the mosaic. Its other rasters are reduced `factor` times."""

    image: Raster
    window: Window
    factor: int
    overview: Raster
    buildings: Raster | None = None  # positive wherever one may show
    tone: Array | None = None  # (2, band): the gains and the offsets that balance it
    yielded: Raster | None = None  # one where it gives way to the pieces under it

    @property
    def cells(self) -> Window:
        return self.window.coarser(self.factor)

    def on_cells(self, raster: Raster, cells: Window) -> Array:
        """Read one of its reduced rasters over cells of the mosaic."""
        return raster.read(cells.moved(*-self.cells.origin))

    def balanced(self, pixels: Array) -> Array:
        """Return its pixels in the mosaic's tone. They are changed in place."""
        if self.tone is not None:
            gains, offsets = self.tone.astype(pixels.dtype)[..., None, None]
            pixels *= gains
            pixels += offsets
        return pixels

    def brightness(self, cells: Window) -> Array:
        """Return the mean of its balanced bands, but for those of flags."""
        pixels = self.balanced(self.on_cells(self.overview, cells))
        flags = self.image.bands.flags
        return np.delete(pixels, flags if len(flags) < len(pixels) else [], axis=0).mean(axis=0, dtype=np.float32)

    def yields(self, cells: Window) -> Array:
        return self.on_cells(self.yielded, cells)[0] > 0 if self.yielded else np.zeros(cells.shape, bool)
