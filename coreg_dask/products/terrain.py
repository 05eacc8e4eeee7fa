"""terrain.tif: the ellipsoidal heights that the delivered images lie on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.coregistration.rays import GivenHeights
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.rise import Rise
from coreg_dask.geometry.transforms import Linear
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.io.rasters.geoid import ELLIPSOID, bands_of_heights
from coreg_dask.products.drafts import Draft, Product
from coreg_dask.products.images import write_image
from coreg_dask.site.placement import PlacedScene

REVISION = 2
_CELLS_A_NODE = 4  # finer than the correction, since the given heights have detail of their own


@dataclass(frozen=True)
class AdjustedHeights:
    given: GivenHeights
    rise: Rise

    @property
    def grid(self) -> Grid:
        return self.given.grid.coarser(self.rise.step // _CELLS_A_NODE)

    @property
    def bands(self) -> Bands:
        return bands_of_heights(ELLIPSOID)

    def read(self, window: Window) -> Array:
        positions = Linear.from_level(self.rise.step // _CELLS_A_NODE)(window.positions())
        return (self.given(positions) + self.rise.at(positions)[1])[None].astype(np.float32)


async def write_terrain(
    workspace: Workspace, draft: Draft, reference: PlacedScene, adjustment: Adjustment
) -> list[Product]:
    assert adjustment.rise
    heights = AdjustedHeights(GivenHeights.under(reference.matched[0].drape), adjustment.rise)
    return await write_image(workspace, heights, heights.bands, draft)
