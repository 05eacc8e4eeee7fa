"""The levels of an image that are stored, so that coarse matching does not read its pixels again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from coreg_dask.geometry.transforms import Linear
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Cropped, Reduced
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.scratch import SCRATCH_CHUNK
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.tiepoints.levels import OVERVIEW_FACTOR

COARSE_FACTOR = 16  # a large image has this level too, or each of some six coarser ones would read all of its overview


def to_level(extent: Window, factor: int) -> Linear:
    """From positions on a grid to those of a level that starts at the corner of `extent`."""
    return Linear.from_level(factor).inverse() @ Linear.shift(-extent.top, -extent.left)


def _chunks(level: Raster, extent: Window, factor: int, wanted: Sequence[Window]) -> list[Window]:
    chunks = {chunk: chunk.finer(factor).moved(*extent.origin) for chunk in level.grid.window.tiles(SCRATCH_CHUNK)}
    return [chunk for chunk, own in chunks.items() if any(own.meets(window) for window in wanted)]


@dataclass(frozen=True)
class Pyramid:
    """Of one band. Windows count the pixels of its grid."""

    gray: Warped
    extent: Window
    overview: Raster  # over the extent, but filled only where it was wanted
    coarse: Warped | None

    @classmethod
    def of(cls, workspace: Workspace, gray: Warped, extent: Window, wanted: Sequence[Window]) -> Pyramid:
        extent = extent.coarser(OVERVIEW_FACTOR).finer(OVERVIEW_FACTOR)
        level = gray.cropped(extent).coarser(OVERVIEW_FACTOR)
        overview = workspace.materialise("pyramid", level, _chunks(level, extent, OVERVIEW_FACTOR, wanted))
        if max((window.area for window in wanted), default=0) <= workspace.large_pixels:
            return cls(gray, extent, overview, None)
        reduced = Reduced(overview, COARSE_FACTOR // OVERVIEW_FACTOR)
        coarse = workspace.materialise("pyramid", reduced, _chunks(reduced, extent, COARSE_FACTOR, wanted))
        return cls(gray, extent, overview, Warped(coarse, gray.grid, (to_level(extent, COARSE_FACTOR),)))

    def overview_of(self, window: Window) -> Raster:
        return Cropped(self.overview, window.moved(*-self.extent.origin).coarser(OVERVIEW_FACTOR))
