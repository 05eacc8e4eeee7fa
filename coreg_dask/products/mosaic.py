"""mosaic.tif, which joins the delivered images of a block, and seams.gpkg, which says where each of them shows."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from coreg_dask.adjustment.pair_selection import Acquisition, choose_pairs
from coreg_dask.block.buildings import Buildings
from coreg_dask.block.placement import delivered_bands, resampled
from coreg_dask.errors import InputError
from coreg_dask.geometry import Grid, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Cropped, Reduced, Selected
from coreg_dask.io.rasters.raster_file import RasterFile, open_raster_file
from coreg_dask.io.storage.own_files import MOSAIC, SEAMS
from coreg_dask.job.block import BlockScene, overlaps_of
from coreg_dask.job.record import Delivered, Draft
from coreg_dask.job.results import Basis
from coreg_dask.mosaic.blending import Blended
from coreg_dask.mosaic.pieces import Piece, level_factor
from coreg_dask.mosaic.seams import lay_seams, shown_areas
from coreg_dask.mosaic.tones import tones_of
from coreg_dask.parallel.passes import together
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.products.delivery import Delivery, Product, write_image
from coreg_dask.products.images import basis_of_image
from coreg_dask.sensors.scene import Scene
from coreg_dask.tiepoints.masks import Roofs
from coreg_dask.writers.cog.layout import level_shapes
from coreg_dask.writers.geopackage import Layer, write_geopackage
from coreg_dask.writers.stack import common_bands

_NEIGHBOURS = 3  # whose tone each scene is compared with, besides those that cover further parts of it
_AT_ONCE = 8  # scenes whose overviews are made together, so that small ones fill the workers


def mosaic_bands(scenes: Sequence[Scene]) -> tuple[Bands, list[tuple[int, ...]]]:
    """Return the mosaic's bands, and which band of each scene goes into each. All scenes must have the same."""
    own = [delivered_bands(scene, scene.parts) for scene in scenes]
    common, places = common_bands(own)
    for scene, bands in zip(scenes, own, strict=True):
        if len(bands) != len(common):
            raise InputError(
                f"{scene.path}: has the bands {', '.join(bands.titles)}, and the block has {', '.join(common.names)}; "
                "--mosaic needs the same in every scene."
            )
    orders = [tuple(np.argsort(place).tolist()) for place in places]
    first = own[0].selected(orders[0])
    # Balanced values are no measurements, and the mosaic has no one date.
    return replace(first, dtype=common.dtype, nodata=common.nodata, tags=()), orders


def _plan(delivery: Delivery) -> dict[str, Basis]:
    if not delivery.settings.mosaic:
        return {}
    names = Basis(values=[scene.name for scene in delivery.scenes])
    return dict.fromkeys((MOSAIC, SEAMS), sum(map(basis_of_image, delivery.scenes), names))


def _image(delivery: Delivery, scene: BlockScene) -> Raster:
    if path := delivery.images.get(scene.name):
        image = open_raster_file(path)
        return replace(image, bands=replace(image.bands, flags=delivered_bands(scene.scene, scene.scene.parts).flags))
    view = resampled(scene.placed().views, None)  # the reference of coregister is not copied
    return Cropped(view, view.grid.window)


def _reduced(image: Raster, factor: int) -> Raster:
    """Return an image's level, from the overview of its COG if that has one."""
    if isinstance(image, RasterFile) and tuple(np.divide(image.grid.shape, factor)) in level_shapes(image.grid.shape):
        return image.overview(factor)
    return Reduced(image, factor)


def _buildings(scene: BlockScene, grid: Grid) -> Raster | None:
    segments = scene.site.load().map if scene.site else None
    return Roofs(Buildings(segments.footprints, grid)) if segments and segments.footprints else None


def _pieces(workspace: Workspace, delivery: Delivery, whole: Window, orders: Sequence[tuple[int, ...]]) -> list[Piece]:
    """Return the scenes as pieces, with their tones."""
    scenes = delivery.scenes
    windows = [scene.extent.moved(*-whole.origin) for scene in scenes]
    factor = level_factor(windows)

    def piece(scene: BlockScene, window: Window, order: tuple[int, ...]) -> Piece:
        image = _image(delivery, scene)
        level = _reduced(image, factor)
        if list(order) != sorted(order):
            image = Selected(image, order)
            level = Selected(level, order)
        overview = workspace.materialise("mosaic overviews", level)
        return Piece(image, window, factor, overview, _buildings(scene, overview.grid))

    calls = [partial(piece, *own) for own in zip(scenes, windows, orders, strict=True)]
    pieces = [made for start in range(0, len(calls), _AT_ONCE) for made in together(*calls[start : start + _AT_ONCE])]
    pairs = choose_pairs([Acquisition()] * len(scenes), overlaps_of(scenes), [0], _NEIGHBOURS)
    pairs = [(first, second) for first, second in pairs if windows[first].meets(windows[second])]
    return [replace(own, tone=tone) for own, tone in zip(pieces, tones_of(pieces, pairs), strict=True)]


def _write_seams(draft: Draft, pieces: Sequence[Piece], names: Sequence[str], crs: str | None) -> Delivered:
    columns = {"scene": np.array(names, object)}
    for place, name in enumerate(("gains", "offsets")):
        values = (piece.tone[place].round(6).tolist() for piece in pieces if piece.tone is not None)
        columns[name] = np.array([json.dumps(own) for own in values], object)
    areas = np.array(shown_areas(pieces), object)
    write_geopackage(draft.begin(), [Layer("seams", "MultiPolygon", [(areas, columns)])], crs)
    return draft.finish()


def _write(workspace: Workspace, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    scenes = delivery.scenes
    whole = Window.bounding([scene.extent for scene in scenes])
    grid = delivery.grid.cropped(whole)
    bands, orders = mosaic_bands([scene.scene for scene in scenes])
    laid = lay_seams(workspace, _pieces(workspace, delivery, whole, orders))
    pieces = list(laid.values())
    writes = {
        MOSAIC: partial(write_image, workspace, Blended(pieces, grid, bands)),
        SEAMS: partial(_write_seams, pieces=pieces, names=[scenes[number].name for number in laid], crs=grid.crs),
    }
    return together(*(partial(writes[name], draft) for name, draft in drafts.items()))


BLOCK_MOSAIC = Product(
    "mosaic",
    1,
    ("run", "coregister"),
    (MOSAIC, SEAMS),
    _plan,
    _write,
    reads_pixels=True,
    is_of_block=True,
    needs_option="mosaic",
)
