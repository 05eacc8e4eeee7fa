"""The delivered images of a date: COGs with their STAC items, and its slice of the stack."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from coreg_dask.adjustment.physical.aim import Aim
from coreg_dask.execution.workspace import Workspace
from coreg_dask.fitting.pointing import Pointing
from coreg_dask.geometry.arrays import Shape
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.sight import Sight
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.surface import Surface
from coreg_dask.imaging.true_ortho import VISIBILITY_BANDS, TrueOrtho, View
from coreg_dask.imaging.views import Stacked
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import store
from coreg_dask.io.storage.own_files import IMAGE, MS_IMAGE, VISIBILITY, stac_item_of
from coreg_dask.io.tables.strict_json import to_json
from coreg_dask.products.cog.writing import Output, write_outputs
from coreg_dask.products.drafts import Draft, Product
from coreg_dask.products.stac import stac_item
from coreg_dask.products.stack import Slice
from coreg_dask.sensors.anchors import Anchors
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.settings import Resampling
from coreg_dask.site.placement import PlacedScene

REVISION = 2


@dataclass(frozen=True)
class SliceDraft:
    """`band_indexes` are the places of a date's bands among the stack's `bands`."""

    draft: Draft
    bands: Bands
    band_indexes: tuple[int, ...]

    def begin(self, shape: Shape) -> Slice:
        store.remove(path := self.draft.begin())  # chunks that will now be empty must not show through
        return Slice(path, shape, self.bands, self.band_indexes)


def delivered_bands(scene: Scene, parts: Sequence[Part]) -> Bands:
    """With the date and the sensor among the tags, wherever they came from."""
    bands = Bands.joined([part.image.bands for part in parts])
    known = {"ACQUISITIONDATETIME": scene.acquired and scene.acquired.isoformat(" "), "SATELLITEID": scene.sensor}
    tags = {key: value for key, value in known.items() if value} | dict(bands.tags)
    return replace(bands, tags=tuple(tags.items()))


def resampled(views: Sequence[Warped], resampling: Resampling | None, factor: int = 1) -> Raster:
    return Stacked(tuple(view.as_delivered(resampling).coarser(factor) for view in views))


@dataclass(frozen=True)
class TrueView:
    """What a date's true orthoimage needs besides its plain one."""

    surface: Surface
    pointing: Pointing
    matched: Sight

    def resampled(self, views: Sequence[Warped], resampling: Resampling | None, factor: int = 1) -> Raster:
        """With the visibility as a last band."""
        aimed = tuple(View(view, Aim.of(self.pointing, self.matched, view)) for view in views)
        return TrueOrtho.of(aimed, self.surface, resampling, factor)


@dataclass(frozen=True)
class _Wanted:
    """Bands of a raster from the `first` on, and the drafts that they are for."""

    bands: Bands
    cog: Draft | None
    stack_slice: SliceDraft | None = None
    first: int = 0
    anchors: Anchors | None = None

    @property
    def drafts(self) -> list[Draft]:
        return [draft for draft in (self.cog, self.stack_slice and self.stack_slice.draft) if draft]

    def begin(self, shape: Shape) -> Output:
        path, begun = (
            self.cog.begin() if self.cog else None,
            self.stack_slice.begin(shape) if self.stack_slice else None,
        )
        return Output(self.bands, path, begun, self.first, anchors=self.anchors)


async def _write_wanted(workspace: Workspace, raster: Raster, *parts: _Wanted) -> list[Product]:
    """From one reading of the raster, if any is wanted."""
    if wanted := [part for part in parts if part.drafts]:
        await write_outputs(workspace, raster, [part.begin(raster.grid.shape) for part in wanted])
    return [draft.finish() for part in wanted for draft in part.drafts]


async def write_image(workspace: Workspace, raster: Raster, bands: Bands, cog: Draft) -> list[Product]:
    return await _write_wanted(workspace, raster, _Wanted(bands, cog))


async def write_images(
    workspace: Workspace,
    drafts: Mapping[str, Draft],
    slices: Mapping[str, SliceDraft],
    scene: Scene,
    placed: PlacedScene,
    resampling: Resampling | None,
    true: TrueView | None = None,
    anchors: Anchors | None = None,
) -> list[Product]:
    """`drafts` are the COGs that are wanted and `slices` the stack's, both by file name."""
    view, bands = true.resampled if true else resampled, delivered_bands(scene, scene.parts)
    written = await _write_wanted(
        workspace,
        view(placed.views, resampling),
        _Wanted(bands, drafts.get(IMAGE), slices.get(IMAGE), anchors=anchors),
        _Wanted(VISIBILITY_BANDS, drafts.get(VISIBILITY), slices.get(VISIBILITY), len(bands)),
    )
    if MS_IMAGE in drafts:
        raster = view(placed.ms_views, resampling, scene.ms_factor)
        written += await _write_wanted(
            workspace, raster, _Wanted(delivered_bands(scene, scene.ms), drafts[MS_IMAGE], anchors=anchors)
        )
    return written


async def copy_into_stack(workspace: Workspace, image: str, stack_slice: SliceDraft) -> list[Product]:
    """From a COG that is finished."""
    raster = open_raster_file(image)
    return await _write_wanted(workspace, raster, _Wanted(raster.bands, None, stack_slice))


async def write_stac_items(
    workspace: Workspace, drafts: Mapping[str, Draft], scene: Scene, grid: Grid
) -> list[Product]:
    items = {IMAGE: stac_item(scene, IMAGE, grid, delivered_bands(scene, scene.parts))}
    if scene.ms:
        items[MS_IMAGE] = stac_item(scene, MS_IMAGE, grid.coarser(scene.ms_factor), delivered_bands(scene, scene.ms))
    texts = {stac_item_of(image): to_json(item) for image, item in items.items()}
    return [draft.write(texts[name]) for name, draft in drafts.items()]
