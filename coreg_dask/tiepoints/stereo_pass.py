"""One pass over two views of a place: sweep, tell ground from roofs, and match each cell on one of the two."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from coreg_dask.block.buildings import Buildings, leaning
from coreg_dask.fitting.ground import Relief, part_ground
from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.transforms import Field, Linear, Transform
from coreg_dask.geometry.view_geometry import Sight
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.imaging.views import Masked
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching.dense import CellMatches
from coreg_dask.matching.disparity_search import Swept, sweep
from coreg_dask.matching.matching_scores import SPOT
from coreg_dask.tiepoints.cells import CellPass
from coreg_dask.tiepoints.levels import STEREO_HALO
from coreg_dask.tiepoints.rays import GivenHeights, ray_offsets

BLOCK = 1024  # pixels of a level. It is fixed, since what counts as ground depends on what is in sight.
_DEEPEST_METRES, _TALLEST_METRES = 20.0, 50.0  # around the ground as the level before has found it
_STEPS_DOWN, _STEPS_UP = (4, 28), (4, 44)  # at least enough to show a peak, and at most what a block can afford
_RELIEF_METRES, _MOST_RELIEF_STEPS = 2000.0, 60  # either way, on the first level
_LEAST_GROUND_SHARE = 0.18  # of a cell: three spots of sixteen, which is just enough to match
_SHADED_SPOTS = 3  # an unclear spot so near a roof is wall or hidden ground; further off, it is faint ground
_LARGEST_MAPPED_METRES = 8.0  # under larger spots, a city is one footprint
_LEAST_PARALLAX = 1e-3  # pixels a metre; it only keeps two views from one direction from dividing by zero


@dataclass(frozen=True)
class Stereo:
    """What the cameras and the map say of a link. Its pair's positions count from `origin` on the job's grid."""

    first: Sight
    second: Sight
    given: GivenHeights
    buildings: Buildings | None = None
    origin: tuple[int, int] = (0, 0)

    @property
    def sights(self) -> tuple[Sight, Sight]:
        return self.first, self.second

    def leans(self, position: Positions) -> tuple[Array, Array]:
        on_grid = Linear.shift(*self.origin)(position)
        return self.first.lean(on_grid), self.second.lean(on_grid)

    def parallax(self, position: Positions) -> Array:
        """Pixels by which a point moves between the two, for each metre that it rises."""
        first, second = self.leans(position)
        return second - first

    def direction(self, position: Positions) -> Array:
        """Of the parallax, as a unit vector. Any will do where there is none."""
        down, across = self.parallax(position)
        angle = np.arctan2(across, down)
        return np.stack([np.cos(angle), np.sin(angle)])


@dataclass(frozen=True, eq=False)
class StereoMatches:
    """The last two axes are the cells."""

    matches: CellMatches
    centres: Array  # (2, ...) of the pixels that were matched, from the cell's own centre
    is_raised: Array

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> StereoMatches:
        return cls(CellMatches.empty(shape), np.zeros((2, *shape), np.float32), np.zeros(shape, bool))

    def arrays(self) -> tuple[Array, ...]:
        return *self.matches.arrays(), self.centres, self.is_raised


def search_steps(pixels_per_metre: float, *, is_first: bool) -> range:
    if is_first:
        reach = int(np.clip(_RELIEF_METRES * pixels_per_metre, _STEPS_DOWN[0], _MOST_RELIEF_STEPS))
        return range(-reach, reach + 1)
    down = np.clip(_DEEPEST_METRES * pixels_per_metre, *_STEPS_DOWN)
    return range(-int(down), int(np.clip(_TALLEST_METRES * pixels_per_metre, *_STEPS_UP)) + 1)


def _cell_means(values: Array, spots: int) -> Array:
    return block_mean(values.astype(np.float32).reshape(-1, *values.shape[-2:]), spots)


@dataclass(frozen=True)
class StereoPass:
    cells: CellPass
    stereo: Stereo
    guide: Transform
    is_first: bool

    def _built(self, window: Window) -> Array:
        """The spots in which the first image shows one of the map's buildings."""
        buildings, side = self.stereo.buildings, SPOT * self.cells.level.factor
        spots = window.coarser(SPOT)
        if buildings is None or side * self.stereo.given.pixel_metres > _LARGEST_MAPPED_METRES:
            return np.zeros(spots.shape, bool)
        grid = buildings.grid.cropped(Window(*self.stereo.origin, 1, 1)).coarser(side)
        lean = self.stereo.leans(window.centre * self.cells.level.factor)[0]
        return leaning(replace(buildings, grid=grid).read(spots)[0], lean / side)

    def _guided(self, window: Window, direction: Array) -> tuple[Array, Array]:
        """At each spot: the given height, and the level's pixels of parallax that the guide has above it."""
        factor, (rows, cols) = self.cells.level.factor, window.coarser(SPOT).shape
        places = Linear.from_level(4 * SPOT * factor)(window.coarser(4 * SPOT).positions())
        starts, ends = (Linear.shift(*self.stereo.origin)(p) for p in (places, self.guide(places)))
        given, at_ends = self.stereo.given(np.stack([starts, ends], axis=1))
        offsets = ray_offsets(starts, ends, at_ends - given, self.stereo.second)
        along = np.tensordot(direction, offsets, 1) / factor
        given, along = (
            cv2.resize(layer.astype(np.float32), (cols, rows), interpolation=cv2.INTER_CUBIC)
            for layer in (given, along)
        )
        return given, along - np.median(along)

    def _surface(self, window: Window, swept: Swept, direction: Array, length: float) -> tuple[Array, Array, Array]:
        """The parallax at which each spot is matched, which spots are, and which cells are matched on roofs."""
        level, is_built, (given, guess) = self.cells.level, self._built(window), self._guided(window, direction)
        spots, metres = level.cell // SPOT, 1 / max(length, _LEAST_PARALLAX)
        relief = Relief(
            (guess + swept.parallax) * metres,
            given,
            swept.is_clear,
            swept.is_sure,
            is_built,
            SPOT * level.factor * self.stereo.given.pixel_metres,
            metres,
        )
        parted = part_ground(relief, guess * metres)
        around = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * _SHADED_SPOTS + 1,) * 2)
        beside_roofs = cv2.dilate(parted.is_raised.view(np.uint8), around) > 0
        on_ground = parted.is_ground | ~(beside_roofs | is_built)
        ground_share, raised_share = _cell_means(np.stack([on_ground, parted.is_raised]), spots)
        raised_cells = (ground_share < _LEAST_GROUND_SHARE) & (raised_share > ground_share)
        in_raised_cell = raised_cells.repeat(spots, axis=0).repeat(spots, axis=1)
        used = np.where(in_raised_cell, parted.is_raised, on_ground)
        return np.where(in_raised_cell, swept.parallax, parted.ground / metres - guess), used, raised_cells

    def match(self, cells: Window) -> StereoMatches | None:
        """None where either image is empty."""
        level, powers = self.cells.level, self.cells.powers
        window = cells.finer(level.cell).grown(STEREO_HALO)
        if (pixels := self.cells.read(window)) is None:
            return None
        first, second = pixels
        centre = Linear.from_level(level.factor)(window.centre)
        length, direction = float(np.hypot(*self.stereo.parallax(centre))) / level.factor, self.stereo.direction(centre)
        swept = sweep(first, second, powers, direction, search_steps(length, is_first=self.is_first))
        surface, used, is_raised = self._surface(window, swept, direction, length)

        one, two = InMemory.of(first), InMemory.of(second)
        moved = Warped(two, two.grid).through(Field(np.multiply.outer(direction, surface), SPOT, (SPOT // 2,) * 2))
        hidden: Raster = InMemory.of((~used).view(np.uint8))
        work = replace(self.cells, reference=Masked(one, hidden, SPOT), sensed=moved)
        own = Window(STEREO_HALO // level.cell, STEREO_HALO // level.cell, *cells.shape)
        if (found := work.match(own)) is None:
            return None

        spots = level.cell // SPOT
        places = (np.indices(used.shape) % spots - (spots - 1) / 2) * SPOT
        share, along, *centres = _cell_means(np.stack([used, surface, *places]) * used, spots)[:, *own.slices]
        along, *centres = np.stack([along, *centres]) / np.maximum(share, 1e-6)
        found = replace(found, offset=found.offset + np.multiply.outer(direction, along))
        return StereoMatches(found, np.stack(centres), is_raised[own.slices])
