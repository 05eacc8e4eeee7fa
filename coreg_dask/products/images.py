"""The delivered images of a date: COGs with their STAC items, and its slice of the stack."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.arrays import Shape
from coreg_dask.geometry.grid import Grid
from coreg_dask.imaging.raster import Bands, Raster
from coreg_dask.imaging.views import Stacked
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import store
from coreg_dask.io.storage.own_files import IMAGE, MS_IMAGE, stac_item_of
from coreg_dask.products.cog.writing import write_raster
from coreg_dask.products.drafts import Draft, Product
from coreg_dask.products.stac import stac_item
from coreg_dask.products.stack import Slice, with_nodata
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.settings import Resampling
from coreg_dask.site.placement import PlacedScene

REVISION = 1


@dataclass(frozen=True)
class SliceDraft:
    """`band_indexes` are the places of a date's bands among the stack's `bands`."""

    draft: Draft
    bands: Bands
    band_indexes: tuple[int, ...]

    def begin(self, shape: Shape) -> Slice:
        store.remove(path := self.draft.begin())  # chunks that will now be empty must not show through
        return Slice(path, shape, self.bands, self.band_indexes)


def delivered_bands(parts: Sequence[Part]) -> Bands:
    return with_nodata(Stacked(tuple(part.image for part in parts)).bands)


def _ms_factor(scene: Scene) -> int:
    """MS keeps about its own resolution, on whole blocks of the job's grid."""
    return max(round(scene.image.grid.shape[1] / scene.ms[0].image.grid.shape[1]), 1)


def resampled(views: Sequence[Warped], resampling: Resampling | None, factor: int = 1) -> Raster:
    return Stacked(tuple(replace(view, resampling=resampling or "lanczos").coarser(factor) for view in views))


async def write_image(
    workspace: Workspace, raster: Raster, bands: Bands, cog: Draft | None, stack_slice: SliceDraft | None = None
) -> list[Product]:
    """Either or both, from one reading of the raster."""
    begun = stack_slice.begin(raster.grid.shape) if stack_slice else None
    await write_raster(workspace, raster, bands, cog.begin() if cog else None, stack_slice=begun)
    return [draft.finish() for draft in (cog, stack_slice and stack_slice.draft) if draft]


async def write_images(
    workspace: Workspace,
    drafts: Mapping[str, Draft],
    stack_slice: SliceDraft | None,
    scene: Scene,
    placed: PlacedScene,
    resampling: Resampling | None,
) -> list[Product]:
    """`drafts` are the COGs that are wanted, by file name."""
    written = []
    if IMAGE in drafts or stack_slice:
        raster, bands = resampled(placed.views, resampling), delivered_bands(scene.parts)
        written += await write_image(workspace, raster, bands, drafts.get(IMAGE), stack_slice)
    if MS_IMAGE in drafts:
        raster = resampled(placed.ms_views, resampling, _ms_factor(scene))
        written += await write_image(workspace, raster, delivered_bands(scene.ms), drafts[MS_IMAGE])
    return written


async def copy_into_stack(workspace: Workspace, image: str, stack_slice: SliceDraft) -> list[Product]:
    """From a COG that is finished."""
    raster = open_raster_file(image)
    return await write_image(workspace, raster, raster.bands, None, stack_slice)


async def write_stac_items(
    workspace: Workspace, drafts: Mapping[str, Draft], scene: Scene, grid: Grid
) -> list[Product]:
    items = {IMAGE: stac_item(scene, IMAGE, grid, delivered_bands(scene.parts))}
    if scene.ms:
        items[MS_IMAGE] = stac_item(scene, MS_IMAGE, grid.coarser(_ms_factor(scene)), delivered_bands(scene.ms))
    texts = {stac_item_of(image): json.dumps(item, indent=1) for image, item in items.items()}
    return [draft.write(texts[name]) for name, draft in drafts.items()]
