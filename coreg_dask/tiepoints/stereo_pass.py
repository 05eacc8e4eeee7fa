"""One pass over a stereo pair: search disparities, tell ground from roofs, and match each cell on one of the two."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from coreg_dask.block.buildings import Buildings, displaced_cover
from coreg_dask.fitting.ground import Relief, filter_ground
from coreg_dask.geometry import Array, Field, Linear, Positions, Transform, ViewGeometry, Window
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.imaging.views import Masked
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching.dense import CellMatches
from coreg_dask.matching.disparity_search import Disparities, search_disparities
from coreg_dask.matching.matching_scores import MATCH_BLOCK
from coreg_dask.tiepoints.cells import CellPass
from coreg_dask.tiepoints.levels import STEREO_HALO
from coreg_dask.tiepoints.rays import InputDem, ray_offsets

STEREO_TILE = 1024  # pixels of a level. It is fixed, since what counts as ground depends on what is in sight.
# The heights that are searched, around the ground that the level before has found.
_DEEPEST_METRES = 20.0
_TALLEST_METRES = 50.0
# The same in steps: at least enough to show a peak, and at most what a block can afford
_STEPS_DOWN = (4, 28)
_STEPS_UP = (4, 44)
_RELIEF_METRES = 2000.0  # searched either way on the first level
_MOST_RELIEF_STEPS = 60
_LEAST_GROUND_SHARE = 0.18  # of a cell: three match blocks of sixteen, which is just enough to match
_OCCLUDED_BLOCKS = 3  # an unclear match block so near a roof is wall or occlusion; further off, it is faint ground
_LARGEST_MAPPED_METRES = 8.0  # under larger match blocks, a city is one footprint
_LEAST_PARALLAX = 1e-3  # pixels a metre; it only keeps two views from one direction from dividing by zero


@dataclass(frozen=True)
class Stereo:
    """The view geometries, DEM and buildings of a pair, whose positions count from `origin` on the job's grid."""

    first: ViewGeometry
    second: ViewGeometry
    dem: InputDem
    buildings: Buildings | None = None
    origin: tuple[int, int] = (0, 0)

    @property
    def view_geometries(self) -> tuple[ViewGeometry, ViewGeometry]:
        return self.first, self.second

    def relief_shifts(self, position: Positions) -> tuple[Array, Array]:
        on_grid = Linear.shift(*self.origin)(position)
        return self.first.relief_displacement(on_grid), self.second.relief_displacement(on_grid)

    def parallax(self, position: Positions) -> Array:
        """Return the pixels by which a point moves between the two views, for each metre of height."""
        first, second = self.relief_shifts(position)
        return second - first

    def direction(self, position: Positions) -> Array:
        """Return the epipolar direction as a unit vector; an arbitrary one where there is no parallax."""
        down, across = self.parallax(position)
        angle = np.arctan2(across, down)
        return np.stack([np.cos(angle), np.sin(angle)])


@dataclass(frozen=True, eq=False)
class StereoMatches:
    """The cell matches of a stereo pass, on the ground or off-terrain. The last two axes are the cells."""

    matches: CellMatches
    centres: Array  # (2, ...) of the pixels that were matched, from the cell's own centre
    is_off_terrain: Array

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> StereoMatches:
        return cls(CellMatches.empty(shape), np.zeros((2, *shape), np.float32), np.zeros(shape, bool))

    def arrays(self) -> tuple[Array, ...]:
        return *self.matches.arrays(), self.centres, self.is_off_terrain


def search_steps(pixels_per_metre: float, *, is_first: bool) -> range:
    if is_first:
        reach = int(np.clip(_RELIEF_METRES * pixels_per_metre, _STEPS_DOWN[0], _MOST_RELIEF_STEPS))
        return range(-reach, reach + 1)
    down = np.clip(_DEEPEST_METRES * pixels_per_metre, *_STEPS_DOWN)
    return range(-int(down), int(np.clip(_TALLEST_METRES * pixels_per_metre, *_STEPS_UP)) + 1)


def _cell_means(values: Array, blocks: int) -> Array:
    return block_mean(values.astype(np.float32).reshape(-1, *values.shape[-2:]), blocks)


@dataclass(frozen=True)
class StereoPass:
    cells: CellPass
    stereo: Stereo
    guide: Transform
    is_first: bool

    def _built(self, window: Window) -> Array:
        """Return the match blocks in which the first image shows one of the map's buildings."""
        buildings = self.stereo.buildings
        side = MATCH_BLOCK * self.cells.level.factor
        blocks = window.coarser(MATCH_BLOCK)
        if buildings is None or side * self.stereo.dem.pixel_metres > _LARGEST_MAPPED_METRES:
            return np.zeros(blocks.shape, bool)
        grid = buildings.grid.cropped(Window(*self.stereo.origin, 1, 1)).coarser(side)
        relief_shift = self.stereo.relief_shifts(window.centre * self.cells.level.factor)[0]
        return displaced_cover(replace(buildings, grid=grid).read(blocks)[0], relief_shift / side)

    def _guided(self, window: Window, direction: Array) -> tuple[Array, Array]:
        """Return each match block's input DEM height, and the guide's parallax above it in the level's pixels."""
        factor = self.cells.level.factor
        rows, cols = window.coarser(MATCH_BLOCK).shape
        places = Linear.from_level(4 * MATCH_BLOCK * factor)(window.coarser(4 * MATCH_BLOCK).positions())
        starts, ends = (Linear.shift(*self.stereo.origin)(p) for p in (places, self.guide(places)))
        dem, at_ends = self.stereo.dem(np.stack([starts, ends], axis=1))
        offsets = ray_offsets(starts, ends, at_ends - dem, self.stereo.second)
        parallax = np.tensordot(direction, offsets, 1) / factor
        dem = cv2.resize(dem.astype(np.float32), (cols, rows), interpolation=cv2.INTER_CUBIC)
        parallax = cv2.resize(parallax.astype(np.float32), (cols, rows), interpolation=cv2.INTER_CUBIC)
        return dem, parallax - np.median(parallax)

    def _surface(
        self, window: Window, searched: Disparities, direction: Array, length: float
    ) -> tuple[Array, Array, Array]:
        """Return the parallax at which each match block is matched, which are used, and the off-terrain cells."""
        level = self.cells.level
        is_built = self._built(window)
        dem, guess = self._guided(window, direction)
        blocks = level.cell // MATCH_BLOCK
        metres = 1 / max(length, _LEAST_PARALLAX)
        heights = (guess + searched.parallax) * metres
        block_metres = MATCH_BLOCK * level.factor * self.stereo.dem.pixel_metres
        relief = Relief(heights, dem, searched.is_clear, searched.is_sure, is_built, block_metres, metres)
        parted = filter_ground(relief, guess * metres)
        around = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * _OCCLUDED_BLOCKS + 1,) * 2)
        beside_roofs = cv2.dilate(parted.is_off_terrain.view(np.uint8), around) > 0
        on_ground = parted.is_ground | ~(beside_roofs | is_built)
        ground_share, off_terrain_share = _cell_means(np.stack([on_ground, parted.is_off_terrain]), blocks)
        off_terrain_cells = (ground_share < _LEAST_GROUND_SHARE) & (off_terrain_share > ground_share)
        in_off_terrain_cell = off_terrain_cells.repeat(blocks, axis=0).repeat(blocks, axis=1)
        used = np.where(in_off_terrain_cell, parted.is_off_terrain, on_ground)
        return np.where(in_off_terrain_cell, searched.parallax, parted.ground / metres - guess), used, off_terrain_cells

    def match(self, cells: Window) -> StereoMatches | None:
        """Match a window of cells; None where either image is empty."""
        level = self.cells.level
        powers = self.cells.powers
        window = cells.finer(level.cell).grown(STEREO_HALO)
        if (pixels := self.cells.read(window)) is None:
            return None
        first, second = pixels
        centre = Linear.from_level(level.factor)(window.centre)
        length = float(np.hypot(*self.stereo.parallax(centre))) / level.factor
        direction = self.stereo.direction(centre)
        searched = search_disparities(first, second, powers, direction, search_steps(length, is_first=self.is_first))
        surface, used, is_off_terrain = self._surface(window, searched, direction, length)

        one = InMemory.of(first)
        two = InMemory.of(second)
        disparities = Field(np.multiply.outer(direction, surface), MATCH_BLOCK, (MATCH_BLOCK // 2,) * 2)
        moved = Warped(two, two.grid).through(disparities)
        hidden: Raster = InMemory.of((~used).view(np.uint8))
        work = replace(self.cells, reference=Masked(one, hidden, MATCH_BLOCK), sensed=moved)
        own = Window(STEREO_HALO // level.cell, STEREO_HALO // level.cell, *cells.shape)
        if (found := work.match(own)) is None:
            return None

        blocks = level.cell // MATCH_BLOCK
        places = (np.indices(used.shape) % blocks - (blocks - 1) / 2) * MATCH_BLOCK
        share, parallax, *centres = _cell_means(np.stack([used, surface, *places]) * used, blocks)[:, *own.slices]
        parallax, *centres = np.stack([parallax, *centres]) / np.maximum(share, 1e-6)
        found = replace(found, offset=found.offset + np.multiply.outer(direction, parallax))
        return StereoMatches(found, np.stack(centres), is_off_terrain[own.slices])
