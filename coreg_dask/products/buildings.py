"""surface.tif and buildings.gpkg: what the true orthoimages were made through."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import ClassVar

import numpy as np
import pyarrow
import shapely

from coreg_dask.adjustment.buildings.roofs import BlockEntry, RoofBlock, Roofs, Showing, Source, Standing, block_path
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.surface import Surface
from coreg_dask.io.rasters.geoid import ELLIPSOID, bands_of_heights
from coreg_dask.io.storage.own_files import DATUM_TAG
from coreg_dask.products.drafts import Draft, Product
from coreg_dask.products.geopackage import record_batch, write_geopackage
from coreg_dask.products.images import write_image

REVISION = 2
_STEPS_A_METRE = 64  # finer heights are noise, which would be most of the file
_SOURCES = np.array([source.label for source in Source], object)


@dataclass(frozen=True)
class _TopHeights:
    surface: Surface

    @property
    def grid(self) -> Grid:
        return self.surface.grid

    @property
    def bands(self) -> Bands:
        return bands_of_heights(ELLIPSOID)

    def read(self, window: Window) -> Array:
        heights = self.surface.top(window)[0][None]
        heights *= _STEPS_A_METRE
        np.rint(heights, out=heights)
        heights /= _STEPS_A_METRE
        return heights


async def write_surface(workspace: Workspace, draft: Draft, surface: Surface) -> list[Product]:
    heights = _TopHeights(surface)
    return await write_image(workspace, heights, heights.bands, draft)


def _listed(names: Sequence[str], chosen: Array) -> Array:
    """For each building, the names of its (date, building) that are `chosen`."""
    return np.array([", ".join(compress(names, own)) for own in chosen.T.tolist()], object)


def _status(showing: Array) -> Array:
    is_shown, is_absent = ((showing == kind).any(axis=0) for kind in (Showing.SHOWN, Showing.ABSENT))
    return np.array(["not seen", "standing", "in no image", "changed"], object)[is_shown + 2 * is_absent]


@dataclass(frozen=True, eq=False)
class _BuildingLayer:
    name: ClassVar[str] = "buildings"
    kind: ClassVar[str] = "Polygon"

    folder: str
    entries: Sequence[BlockEntry]
    grid: Grid
    dates: Sequence[str]
    showing: Array  # (date, building)

    def _batch(self, entry: BlockEntry) -> pyarrow.RecordBatch:
        block, showing = RoofBlock.read(block_path(self.folder, entry.block)), self.showing[:, entry.own]
        columns = {
            "height_m": block.height.round(2),
            "height_sd_m": block.height_sd.round(2),
            "height_source": _SOURCES[block.source],
            "map_height_m": block.map_height.astype(float).round(2),
            "ground_m": block.ground.round(2),
            "status": _status(showing),
            "dates": _listed(self.dates, showing == Showing.SHOWN),
            "absent_on": _listed(self.dates, showing == Showing.ABSENT),
        }
        outlines = block.footprints.mapped(self.grid.to_world).as_shapely()
        return record_batch(columns, pyarrow.array(shapely.to_wkb(outlines), pyarrow.binary()))

    def batches(self) -> pyarrow.RecordBatchReader:
        schema = self._batch(self.entries[0]).schema
        return pyarrow.RecordBatchReader.from_batches(schema, map(self._batch, self.entries))


async def write_buildings(
    workspace: Workspace,
    draft: Draft,
    folder: str,
    roofs: Roofs,
    grid: Grid,
    dates: Sequence[str],
    standings: Sequence[Standing],
) -> list[Product]:
    """The roofs' blocks lie in the `folder`, and there must be some."""
    showing = np.array([standing.showing for standing in standings])
    layer = _BuildingLayer(folder, roofs.entries, grid, dates, showing)
    write_geopackage(draft.begin(), [layer], grid.crs, {DATUM_TAG: ELLIPSOID})
    return [draft.finish()]
