"""The delivered images of a scene: COGs with their STAC items, and its slices of the stack."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from coreg_dask.block.grid import OwnGrid
from coreg_dask.block.placement import PlacedScene, delivered_bands, resampled
from coreg_dask.geometry import Field, Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Cropped
from coreg_dask.imaging.warp import steps_between
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import store
from coreg_dask.io.storage.own_files import IMAGE, MS_IMAGE, VISIBILITY, stac_item_of
from coreg_dask.io.tables.strict_json import to_json
from coreg_dask.job.block import SLICE, BlockScene, dtm_correction_under
from coreg_dask.job.record import Delivered, Draft
from coreg_dask.job.results import Basis, Stored
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.products.delivery import VISIBILITY_SLICE, Delivery, Product
from coreg_dask.products.heights import surface_under
from coreg_dask.sensors.scene import Anchors
from coreg_dask.surface.true_ortho import VISIBILITY_BANDS, TrueView
from coreg_dask.writers.cog.writing import Output, write_outputs
from coreg_dask.writers.stac import stac_item
from coreg_dask.writers.stack import STACK_CHUNK, Slice

_COMMANDS = ("run", "coregister", "bands", "georegister")


def true_view_of(scene: BlockScene, reference: BlockScene) -> TrueView:
    attitude = scene.correction.load().attitude if scene.correction else None
    assert attitude
    return TrueView(surface_under(reference, scene), attitude, scene.geometry().view_geometry())


def basis_of_image(scene: BlockScene) -> Basis:
    results: list[Stored] = [*scene.corrections.values(), *filter(None, [scene.standing])]
    return scene.basis + Basis(options=["resampling", "keep_grid"], results=results)


def _cogs(delivery: Delivery) -> list[str]:
    if delivery.is_only_in_stack or delivery.scene.placement is None:
        return []
    files = [] if delivery.settings.format == "zarr" else [IMAGE]
    if delivery.scene.scene.ms:
        files.append(MS_IMAGE)
    return files


def _plan_images(delivery: Delivery) -> dict[str, Basis]:
    scene = delivery.scene
    files = {file: basis_of_image(scene) for file in _cogs(delivery)}
    if scene.standing and IMAGE in files:
        files[VISIBILITY] = basis_of_image(scene)
    if place := delivery.stack_place:
        storage: list[object] = [place.bands.dtype, repr(float(place.bands.fill)), place.band_indexes]
        storage += [] if place.window == delivery.grid.window else [place.window]
        files[SLICE] = basis_of_image(scene) + Basis(values=storage)
        if scene.standing:
            files[VISIBILITY_SLICE] = basis_of_image(scene)
    return files


def _own_grid(delivery: Delivery, fields: Sequence[Field]) -> OwnGrid | None:
    keeps_grid = delivery.settings.keep_grid and not delivery.is_only_in_stack
    return OwnGrid.of(delivery.scene.scene, delivery.grid, *fields) if keeps_grid else None


def _fields(scene: BlockScene) -> list[Field]:
    return [correction.load().field for correction in scene.corrections.values()]


def _corrected(delivery: Delivery) -> tuple[PlacedScene, Anchors | None]:
    """Return the views that are delivered, and what places them if no map grid does."""
    fields = _fields(delivery.scene)
    placed = delivery.scene.placed().corrected(*fields)
    anchors = delivery.anchors
    dtm_correction = dtm_correction_under(delivery.scene, delivery.reference)
    placed = placed.on_heights_corrected_by(dtm_correction, bool(delivery.settings.reference))
    if own := _own_grid(delivery, fields):
        grid = delivery.scene.scene.image.grid
        is_pixel_on_pixel = not steps_between(grid, delivery.grid)
        return own.placed(placed), replace(anchors, grid=grid) if anchors and is_pixel_on_pixel else None
    return placed.cropped(delivery.scene.extent) if delivery.scene.is_whole else placed, anchors


def _begin_slice(delivery: Delivery, draft: Draft | None, is_visibility: bool) -> Slice | None:
    if not (draft and (place := delivery.stack_place)):
        return None
    path = draft.begin()
    store.remove(path)  # chunks that will now be empty must not show through
    if is_visibility:
        return Slice(path, place.window.shape, VISIBILITY_BANDS, ())
    return Slice(path, place.window.shape, place.bands, place.band_indexes)


def _write_slice(workspace: Workspace, delivery: Delivery, image: Raster, stack_slice: Slice) -> None:
    """Write only those of the stack's chunks that the delivered image touches."""
    assert delivery.stack_place
    own = delivery.scene.extent.moved(*-delivery.stack_place.window.origin)
    chunks = own.anchored(STACK_CHUNK) & Window(0, 0, *stack_slice.shape)
    on_chunks = Cropped(Cropped(image, image.grid.window), chunks.moved(*-own.origin))
    write_outputs(workspace, on_chunks, [Output(image.bands, None, replace(stack_slice, origin=chunks.corner))])


def _write_images(workspace: Workspace, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    """Write the image, its visibility and their slices from one resampling, and the MS bands from another.

    A slice is copied from its image instead if that is finished, or if the stack's chunks do not fall on its tiles.
    """
    scene = delivery.scene.scene
    placed, anchors = _corrected(delivery)
    view: Callable[..., Raster] = resampled
    if delivery.scene.standing and delivery.reference:
        view = true_view_of(delivery.scene, delivery.reference).resampled
    bands = delivered_bands(scene, scene.parts)
    layers = {
        (IMAGE, SLICE): Output(bands, anchors=anchors),
        (VISIBILITY, VISIBILITY_SLICE): Output(VISIBILITY_BANDS, first=len(bands)),
    }
    fills_the_stack = delivery.stack_place and delivery.stack_place.window == delivery.scene.extent
    outputs = []
    copies = {}
    for (cog, of_stack), output in layers.items():
        stack_slice = _begin_slice(delivery, drafts.get(of_stack), cog == VISIBILITY)
        path = drafts[cog].begin() if cog in drafts else None
        if stack_slice and (cog in delivery.finished or not fills_the_stack):
            copies[stack_slice] = path or delivery.finished.get(cog)
            stack_slice = None
        if stack_slice or path:
            outputs.append(replace(output, path=path, stack_slice=stack_slice))
    image = view(placed.views, delivery.settings.resampling)
    if outputs:
        write_outputs(workspace, image, outputs)
    for stack_slice, path in copies.items():
        _write_slice(workspace, delivery, open_raster_file(path) if path else image, stack_slice)
    if MS_IMAGE in drafts:
        output = Output(delivered_bands(scene, scene.ms), drafts[MS_IMAGE].begin(), anchors=anchors)
        write_outputs(workspace, view(placed.ms_views, delivery.settings.resampling, scene.ms_factor), [output])
    return [draft.finish() for draft in drafts.values()]


def _plan_items(delivery: Delivery) -> dict[str, Basis]:
    return {stac_item_of(image): basis_of_image(delivery.scene) for image in _cogs(delivery)}


def _write_items(workspace: Workspace, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    scene = delivery.scene.scene
    own = _own_grid(delivery, _fields(delivery.scene)) if delivery.settings.keep_grid else None
    grid = own.grid if own else delivery.delivered_grid
    items = {IMAGE: stac_item(scene, IMAGE, grid, delivered_bands(scene, scene.parts))}
    if scene.ms:
        items[MS_IMAGE] = stac_item(scene, MS_IMAGE, grid.coarser(scene.ms_factor), delivered_bands(scene, scene.ms))
    texts = {stac_item_of(image): to_json(item) for image, item in items.items()}
    return [draft.write(texts[name]) for name, draft in drafts.items()]


IMAGES = Product("images", 2, _COMMANDS, (IMAGE, MS_IMAGE, VISIBILITY), _plan_images, _write_images, reads_pixels=True)
_ITEM_FILES = (stac_item_of(IMAGE), stac_item_of(MS_IMAGE))
STAC_ITEMS = Product("STAC items", 2, _COMMANDS, _ITEM_FILES, _plan_items, _write_items)
