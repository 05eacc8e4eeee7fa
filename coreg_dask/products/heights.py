"""The heights of the block: terrain.tif is its DTM, and surface.tif and buildings.gpkg are those of --true-ortho."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
import shapely

from coreg_dask.block.overlaps import polygon_of
from coreg_dask.geometry import Array, Grid, Linear, Window
from coreg_dask.imaging.bands import Bands, Label
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.io.rasters.geoid import ELLIPSOID, bands_of_heights
from coreg_dask.io.storage.own_files import BUILDINGS, DATUM_TAG, SURFACE, SURFACE_ERROR, TERRAIN
from coreg_dask.job.block import BlockScene, dtm_correction_under
from coreg_dask.job.record import Delivered, Draft
from coreg_dask.job.results import Basis, Stored
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.products.delivery import Delivery, Product, write_image
from coreg_dask.surface.roofs import BuildingVisibility, RoofBlock, SceneBuildings, Source, block_path, with_roofs
from coreg_dask.surface.surface import Surface
from coreg_dask.tiepoints.rays import InputDem
from coreg_dask.writers.geopackage import Layer, write_geopackage

_CELLS_A_NODE = 4  # finer than the correction, since the input DEM has detail of its own
_STEPS_A_METRE = 64  # finer heights are noise, which would be most of the file
_SOURCES = np.array([source.label for source in Source], object)


def ground_under(reference: BlockScene) -> Surface:
    assert reference.correction
    drape = reference.geometry().drape
    return Surface(drape.grid, drape.terrain, reference.correction.load().dtm_correction)


def surface_under(reference: BlockScene, scene: BlockScene | None = None) -> Surface:
    """Return the ground with the buildings that one `scene` shows, or else that any does."""
    assert reference.roofs
    standing = scene.standing.load() if scene and scene.standing else None
    return with_roofs(ground_under(reference), reference.roofs.folder, reference.roofs.load(), standing)


@dataclass(frozen=True)
class _Ground:
    """The corrected heights under one scene, which count within its `footprint`, or everywhere without one."""

    dem: InputDem
    dtm_correction: DtmCorrection
    footprint: shapely.Geometry | None = None


@dataclass(frozen=True)
class _DtmRaster:
    """The heights over a `window` of the job's grid, from the first of the `grounds` that has each place."""

    grounds: Sequence[_Ground]
    window: Window

    @property
    def _factor(self) -> int:
        return self.grounds[0].dtm_correction.step // _CELLS_A_NODE

    @property
    def grid(self) -> Grid:
        return self.grounds[0].dem.grid.cropped(self.window).coarser(self._factor)

    @property
    def bands(self) -> Bands:
        return bands_of_heights(ELLIPSOID)

    def read(self, window: Window) -> Array:
        positions = (Linear.shift(*self.window.origin) @ Linear.from_level(self._factor))(window.positions())
        box = polygon_of(Window.around(positions).rim(2))
        heights = np.full(window.shape, np.nan, np.float32)
        for ground in self.grounds:
            if ground.footprint is None or ground.footprint.intersects(box):
                is_own = np.isnan(heights)
                if ground.footprint:
                    is_own &= shapely.contains_xy(ground.footprint, *positions)
                places = positions[:, is_own]
                heights[is_own] = ground.dem(places) + ground.dtm_correction.at(places)[1]
        return heights[None]


def _whole_raw_scenes(delivery: Delivery) -> list[BlockScene]:
    """Return the raw scenes of a block that reaches beyond its reference, that first; or else none."""
    scenes = sorted(delivery.scenes, key=lambda scene: scene is not delivery.scene)
    raw = [scene for scene in scenes if scene.scene.rpc and scene.correction]
    return raw if any(scene.is_whole for scene in raw) else []


def _plan_dtm(delivery: Delivery) -> dict[str, Basis]:
    corrections = [scene.correction for scene in (delivery.scene, *_whole_raw_scenes(delivery)) if scene.correction]
    return {TERRAIN: Basis(results=corrections)} if delivery.scene.correction else {}


def _ground_of(scene: BlockScene, reference: BlockScene, *, is_alone: bool) -> _Ground:
    dtm_correction = dtm_correction_under(scene, reference)
    assert dtm_correction and scene.delivered
    footprint = None if is_alone else polygon_of(scene.delivered.load().outline).buffer(dtm_correction.step)
    return _Ground(InputDem.under(scene.geometry().drape), dtm_correction, footprint)


def _write_dtm(workspace: Workspace, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    whole = _whole_raw_scenes(delivery)
    scenes = whole or [delivery.scene]
    grounds = [_ground_of(scene, delivery.scene, is_alone=not whole) for scene in scenes]
    heights = _DtmRaster(grounds, Window.bounding([scene.extent for scene in scenes]))
    return [write_image(workspace, heights, drafts[TERRAIN])]


@dataclass(frozen=True)
class _DsmRaster:
    surface: Surface

    @property
    def grid(self) -> Grid:
        return self.surface.grid

    @property
    def bands(self) -> Bands:
        return bands_of_heights(ELLIPSOID)

    def read(self, window: Window) -> Array:
        heights = self.surface.top(window).heights[None]
        heights *= _STEPS_A_METRE
        np.rint(heights, out=heights)
        heights /= _STEPS_A_METRE
        return heights


@dataclass(frozen=True)
class _DsmErrors:
    surface: Surface

    @property
    def grid(self) -> Grid:
        return self.surface.grid

    @property
    def bands(self) -> Bands:
        return Bands(("standard deviation",), "float32", np.nan, labelling=(Label(unit="m"),))

    def read(self, window: Window) -> Array:
        return self.surface.errors(window)[None]


def _plan_dsm(delivery: Delivery) -> dict[str, Basis]:
    if not (roofs := delivery.scene.roofs):
        return {}
    return dict.fromkeys([SURFACE, SURFACE_ERROR] if roofs.load().dense else [SURFACE], Basis(results=[roofs]))


def _write_dsm(workspace: Workspace, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    surface = surface_under(delivery.scene)
    rasters: dict[str, Raster] = {SURFACE: _DsmRaster(surface), SURFACE_ERROR: _DsmErrors(surface)}
    return [write_image(workspace, rasters[name], draft) for name, draft in drafts.items()]


def _listed(names: Sequence[str], chosen: Array) -> Array:
    """Return, for each building, the names of the scenes in which it is `chosen`, a (scene, building) mask."""
    return np.array([", ".join(compress(names, own)) for own in chosen.T.tolist()], object)


def _status(showing: Array) -> Array:
    is_shown, is_absent = (
        (showing == kind).any(axis=0) for kind in (BuildingVisibility.SHOWN, BuildingVisibility.ABSENT)
    )
    return np.array(["not seen", "standing", "in no image", "changed"], object)[is_shown + 2 * is_absent]


def _buildings(block: RoofBlock, grid: Grid, scenes: Sequence[str], showing: Array) -> tuple[Array, dict[str, Array]]:
    """Return a block's outlines and their columns. `showing` is (scene, building)."""
    columns = {
        "height_m": block.height.round(2),
        "height_sd_m": block.height_sd.round(2),
        "height_source": _SOURCES[block.source],
        "map_height_m": block.map_height.astype(float).round(2),
        "ground_m": block.ground.round(2),
        "status": _status(showing),
        "dates": _listed(scenes, showing == BuildingVisibility.SHOWN),
        "absent_on": _listed(scenes, showing == BuildingVisibility.ABSENT),
    }
    return block.footprints.mapped(grid.to_world).as_shapely(), columns


def _standings(delivery: Delivery) -> dict[str, Stored[SceneBuildings]]:
    return {scene.name: scene.standing for scene in delivery.scenes if scene.standing}


def _plan_buildings(delivery: Delivery) -> dict[str, Basis]:
    if not (delivery.scene.roofs and delivery.scene.roofs.load().entries):
        return {}
    standings = _standings(delivery)
    return {BUILDINGS: Basis(results=list(standings.values()), values=list(standings))}


def _write_buildings(workspace: Workspace, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    roofs = delivery.scene.roofs
    assert roofs
    standings = _standings(delivery)
    showing = np.array([standing.load().showing for standing in standings.values()])
    blocks = ((RoofBlock.read(block_path(roofs.folder, entry.block)), entry.own) for entry in roofs.load().entries)
    batches = (_buildings(block, delivery.grid, [*standings], showing[:, own]) for block, own in blocks)
    layer = Layer("buildings", "Polygon", batches)
    write_geopackage(drafts[BUILDINGS].begin(), [layer], delivery.grid.crs, {DATUM_TAG: ELLIPSOID})
    return [drafts[BUILDINGS].finish()]


_of_block = partial(Product, revision=2, commands=("run",), is_of_block=True)
DTM = _of_block("terrain", files=(TERRAIN,), plan=_plan_dtm, write=_write_dtm)
DSM = _of_block("surface", files=(SURFACE, SURFACE_ERROR), plan=_plan_dsm, write=_write_dsm, needs_option="true_ortho")
BUILDING_HEIGHTS = _of_block(
    "buildings", files=(BUILDINGS,), plan=_plan_buildings, write=_write_buildings, needs_option="true_ortho"
)
