"""The heights under a scene: from DEM files, a constant, or the map's contours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.block.footprints import camera_of, surroundings
from coreg_dask.errors import CoverageError, InputError, NoHeightsError
from coreg_dask.geometry import WGS84, Array, Grid, Window
from coreg_dask.imaging.height_units import Expected
from coreg_dask.imaging.heights import Ground, Mosaic, expected_errors, fill_voids
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.dem import UNIT_REMEDY, Dem, Reading, open_dem, reopened
from coreg_dask.io.rasters.geoid import EGM96, ELLIPSOID, undulation
from coreg_dask.io.rasters.raster_file import Cached
from coreg_dask.io.rasters.scratch import ScratchRaster
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.io.tables.headings import metres_in
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings

_OUTLINE_SIDE = 384  # enough to fill voids from, and small enough to travel with every task
_PIECE = 2048  # DEM cells along a task's side, as many as a default tile has pixels
_FEW_VOIDS = 0.002  # four of the sampled places; fewer are specks that no user would mend
# A wall's height is this quantile of the steps along every eighth line; in a village, more of them than that are walls.
_WALL_STRIDE = 8
_WALL_QUANTILE = 0.999
_DOUBLED_METRES = 1.0  # over a pixel
_LARGEST_ROOF_CELL_METRES = 5.0  # a house is two of them wide
_ONE_HEIGHT_SIGMA_METRES = 20.0  # rolling country
_CONTOUR_SIGMA_METRES = 1.5  # a third of the usual interval of a large-scale sheet
# A metre for a laser survey, and four for the global models of 30 m, which have houses and woods averaged into them.
_DEM_SIGMA_METRES = 1.0
_DEM_SIGMA_CELLS = 0.1


@dataclass(frozen=True, eq=False)
class Outline:
    """A DEM reduced `factor` times with its voids filled, and the geoid over it."""

    heights: Array
    factor: int
    geoid: Array
    invention: Array | None = None  # the expected error of what was filled in, with `rim` more cells around it
    rim: int = 0


@dataclass(frozen=True, eq=False)
class Heights:
    """A terrain in a form that can be stored. Without an outline it is level."""

    low: float
    high: float
    notes: tuple[str, ...] = ()  # what was assumed or filled
    area: Array | None = None
    dem_files: tuple[str, ...] = ()
    from_contours: ScratchRaster | None = None
    outline: Outline | None = None
    cell_metres: float = 0.0  # of an input DEM
    wall_metres: float = 0.0  # the height step between its steepest cells
    void_share: float = 0.0  # of the scene, where they were filled in
    dem_readings: tuple[Reading, ...] = ()
    is_unit_assumed: bool = False

    @property
    def sigma_metres(self) -> float:
        """The prior standard deviation of the ground about these heights, by what kind they are."""
        if self.outline is None:
            return _ONE_HEIGHT_SIGMA_METRES
        own = _own_sigma(self.cell_metres, self.from_contours)
        return float(np.sqrt(own**2 + self.void_share * _ONE_HEIGHT_SIGMA_METRES**2))

    def terrain(self) -> Terrain:
        if self.outline is None or self.area is None:
            return Terrain.level(self.low, self.sigma_metres)
        if self.from_contours:
            dem = _mosaic(self.from_contours)
        else:
            dem = reopened(self.dem_files, self.dem_readings, self.area)
        ground = Ground(dem, self.outline.heights, self.outline.factor, self.outline.geoid)
        has_walls = not self.from_contours and self.cell_metres < min(self.wall_metres, _LARGEST_ROOF_CELL_METRES)
        surface = Cached(ground, fingerprint(ground))
        fill_errors = None
        if self.outline.invention is not None:
            cells = dem.grid.coarser(self.outline.factor)
            fill_errors = InMemory.of(self.outline.invention, cells.cropped(cells.window.grown(self.outline.rim)))
        return Terrain(surface, self.low, self.high, has_walls, self.sigma_metres, fill_errors, self.is_unit_assumed)


def _own_sigma(cell_metres: float, contours: ScratchRaster | None) -> float:
    return _CONTOUR_SIGMA_METRES if contours else _DEM_SIGMA_METRES + _DEM_SIGMA_CELLS * cell_metres


@dataclass(frozen=True, eq=False)
class _Summary:
    means: Array
    low: float
    high: float
    wall_metres: float


def _wall_metres(heights: Array) -> float:
    steps = np.abs(np.concatenate([np.diff(lines[::_WALL_STRIDE]).ravel() for lines in (heights, heights.T)]))
    return float(np.quantile(known, _WALL_QUANTILE)) if (known := steps[np.isfinite(steps)]).size else 0.0


def _summarise(shared: tuple[Raster, int], piece: Window) -> _Summary:
    dem, factor = shared
    heights = dem.read(piece.finer(factor))
    means = block_mean(heights, factor, least_share=0)[0]
    return _Summary(means, np.fmin.reduce(heights, None), np.fmax.reduce(heights, None), _wall_metres(heights[0]))


def _mosaic(heights: Raster) -> Mosaic:
    grid = heights.grid.cropped(heights.grid.window.grown(8))  # a rim of voids marks where the map ends
    return Mosaic(grid, (Warped.onto(heights, grid, "bilinear"),), (grid.window,))


def _with_fill_errors(filled: Outline, known: Array, grid: Grid, contours: ScratchRaster | None) -> Outline:
    """Return the outline with the expected errors of its filled voids; those within the DEM's own count as none."""
    if not np.isnan(known).any():
        return filled
    rim = _OUTLINE_SIDE // 4 if contours else 0  # a map ends before the scene's surroundings do
    cell_metres = grid.pixel_metres() or 1.0
    errors = expected_errors(np.pad(known, rim, constant_values=np.nan), cell_metres * filled.factor)
    return replace(filled, invention=np.where(errors > _own_sigma(cell_metres, contours), errors, 0), rim=rim)


def _check_range(height: float, scene: Scene, settings: Settings, name: str) -> None:
    """Refuse a height outside the RPC's range, unless the user states its unit, since that range may be wrong."""
    expected = Expected.by_rpc(camera_of(scene), scene.name)
    if not settings.dem_unit and expected.unit_of(height, 1.0) is None:
        raise InputError(f"{name}: {expected.doubt(height, 1.0)}; {UNIT_REMEDY}.")


def _surveyed(
    dem: Dem, scene: Scene, area: Array, settings: Settings, contours: ScratchRaster | None = None
) -> Heights:
    name = ", ".join(settings.map if contours else settings.dem)
    grid = dem.heights.grid
    factor = -(-max(grid.shape) // _OUTLINE_SIDE)
    outline = np.full(grid.coarser(factor).shape, np.nan, np.float32)
    pieces = grid.coarser(factor).window.tiles(max(_PIECE // factor, 1))
    pieces = [p for p in pieces if any((p.finer(factor) & extent).area for extent in dem.heights.extents)]
    summaries = map_tiles("read heights", _summarise, (dem.heights, factor), pieces)
    for piece, summary in zip(pieces, summaries, strict=True):
        outline[piece.slices] = summary.means
    if np.isnan(outline).all():
        raise CoverageError(f"{name}: has only voids under the scene; give a DEM of this place, or --height.")
    geoid = undulation(dem.datum, grid.to_world(grid.window.lattice(49), WGS84))
    low = float(np.nanmin([summary.low for summary in summaries]) + geoid.min())
    high = float(np.nanmax([summary.high for summary in summaries]) + geoid.max())
    lonlat = camera_of(scene).locate(scene.image.grid.window.lattice(48), float(np.nanmean(outline) + geoid.mean()))
    cells = np.nan_to_num(grid.coarser(factor).to_pixels(lonlat, WGS84)).round().astype(int)
    under = outline.take(np.ravel_multi_index(tuple(cells), outline.shape, mode="clip"))
    missing = np.isnan(under).mean()
    if missing == 1:
        raise CoverageError(f"{name}: has no heights under {scene.name}; give a DEM of this place, or --height.")
    _check_range(float(np.nanmedian(under) + geoid.mean()), scene, settings, name)
    notes = dem.notes
    if missing > _FEW_VOIDS:
        notes += (
            f"{name} has no heights under {missing:.1%} of {scene.name}. They were filled in from around; "
            "far from known ones, the image is left empty unless other views measure them.",
        )
    return Heights(
        low=low,
        high=high,
        notes=notes,
        area=area,
        dem_files=dem.files,
        from_contours=contours,
        outline=_with_fill_errors(Outline(fill_voids(outline), factor, geoid), outline, grid, contours),
        cell_metres=grid.pixel_metres() or 0.0,
        wall_metres=max(summary.wall_metres for summary in summaries),
        void_share=float(missing),
        dem_readings=dem.readings,
        is_unit_assumed=dem.is_unit_assumed,
    )


def given_height(scene: Scene, settings: Settings) -> Heights:
    """Return the level terrain of --height."""
    assert settings.height is not None
    _check_range(settings.height, scene, settings, "--height")
    geoid = undulation(settings.dem_datum or ELLIPSOID, surroundings(scene, settings.bias_reach))
    height = settings.height * (metres_in(settings.dem_unit or "") or 1.0) + float(geoid.mean())
    if settings.dem_datum:
        return Heights(height, height)
    assumed = "--height is taken as above the ellipsoid; add --dem-datum egm96 if it is above sea level."
    return Heights(height, height, (assumed,))


def _no_heights(scene: Scene, cause: str) -> NoHeightsError:
    return NoHeightsError(
        f"{scene.path}: a raw scene needs heights, and {cause}; add --dem or --height. "
        f"Its RPC suggests --height {camera_of(scene).middle_height:.0f}."
    )


def check_heights(scene: Scene, settings: Settings, *, may_find: bool = False) -> None:
    """Refuse options that conflict, or that give no heights to a job that cannot find any. Nothing is read."""
    if settings.dem and settings.height is not None:
        raise InputError("--dem and --height both give the terrain; use one of them.")
    if settings.true_ortho and not scene.rpc:
        raise InputError(
            f"{scene.path}: is map-projected, so its roofs cannot be moved; give --true-ortho raw scenes with RPCs."
        )
    if scene.rpc and not (may_find or settings.dem or settings.map or settings.height is not None):
        raise _no_heights(scene, "none were given")


def unused_dem_notes(scene: Scene, settings: Settings) -> tuple[str, ...]:
    if settings.dem and not scene.rpc:
        return (f"{scene.name} is map-projected, so the DEM is not used for it.",)
    return ()


def steep_dem_notes(heights: Heights, scene: Scene) -> tuple[str, ...]:
    """Return a warning if the input DEM has occlusions, which a plain orthoimage shows twice."""
    displacement = heights.wall_metres * np.tan(np.radians(scene.view_angles[0] or 0))
    if displacement - heights.cell_metres < _DOUBLED_METRES:
        return ()
    return (
        f"The DEM has walls or cliffs that hide ground from {scene.name}, so roofs and ridges show twice there; "
        "--true-ortho leaves that ground without data.",
    )


def coarse_dem_notes(heights: Heights) -> tuple[str, ...]:
    """Return a warning if the DEM is too coarse for a true orthoimage without footprints."""
    if 0 < heights.cell_metres <= _LARGEST_ROOF_CELL_METRES:
        return ()
    return (
        "The heights are too coarse to hold buildings, so roofs still lean, and only what hills hide is masked; "
        f"--true-ortho needs footprints, or a --dem with cells of at most {_LARGEST_ROOF_CELL_METRES:g} m.",
    )


def find_heights(
    workspace: Workspace | None, scene: Scene, settings: Settings, listed: Sequence[tuple[str, ...]] = ()
) -> Heights:
    """Return the heights under a scene: from --height, --dem, or else the contours of the map's (`listed`) sheets.

    A DEM from contours is made in the workspace, which is then needed for as long as the heights are.
    """
    check_heights(scene, settings)
    if not scene.rpc:
        return Heights(0, 0, unused_dem_notes(scene, settings))
    area = surroundings(scene, settings.bias_reach)
    unit = metres_in(settings.dem_unit or "")
    if settings.height is not None:
        return given_height(scene, settings)
    if settings.dem:
        dem = open_dem(settings.dem, settings.dem_datum, unit, area, Expected.by_rpc(scene.rpc, scene.name))
        return _surveyed(dem, scene, area, settings)
    from coreg_dask.block.contour_dem import contour_dem  # slow to import, and most jobs have a DEM

    contours = contour_dem(workspace, settings, area, listed) if workspace else None
    return heights_of_contours(contours, scene, settings)


def heights_of_contours(contours: ScratchRaster | None, scene: Scene, settings: Settings) -> Heights:
    if contours is None:
        raise _no_heights(scene, f"{', '.join(settings.map)} has no contours under it")
    dem = Dem(_mosaic(contours), settings.dem_datum or EGM96, is_unit_assumed=not settings.dem_unit)
    return _surveyed(dem, scene, surroundings(scene, settings.bias_reach), settings, contours)
