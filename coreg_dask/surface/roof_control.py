"""Fit an adjusted block to footprints that have no heights, with the roofs' heights that its dates measure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from coreg_dask.adjustment.bundle.model import REFERENCE
from coreg_dask.adjustment.bundle.sharing import unfitness
from coreg_dask.adjustment.bundle.solver import LEAST_BASE, Solution
from coreg_dask.adjustment.pair_selection import Look
from coreg_dask.block.map_reading import MapSegments
from coreg_dask.block.placement import Placed
from coreg_dask.control.map_control import MapFit, fit_as_drawn
from coreg_dask.control.map_windows import MapView
from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.attitude import Pointing
from coreg_dask.fitting.polynomial import Polynomial
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.view_geometry import Sight
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import blank
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.matching.disparity_search import sweep
from coreg_dask.matching.matching_scores import SPOT
from coreg_dask.settings import Settings
from coreg_dask.surface.oriented_views import Witness, usual_power
from coreg_dask.surface.surface import Surface
from coreg_dask.tiepoints.rays import GivenHeights

_BLOCK = 640  # along a side at most: a map's window and its search
_DEEPEST_METRES, _TALLEST_METRES = 5.0, 50.0  # around the ground. Taller roofs are few, and are left without data.
_MOST_STEPS = 80  # either way; on a mountainside the highest and lowest parts are then left out
_LEAST_SPOTS = 6  # a small house; a false patch of that size only adds an edge that fits nowhere
_GROWTH = 5  # spots along a side: a roof takes its rim along, or its outline would lie on the edge of the data
_OPEN_METRES = 50.0  # the footprints have fixed the reference across its lean, and along it to a tall roof's height
# All roofs are measured amiss by about this, since small ones blend with the ground and eaves with ridges.
_HEIGHT_METRES = 1.0
_SMALLEST_SIDE = 400  # of a window; in a smaller one, the gaps leave the walls of one direction alone
_MOST_PARTNERS = 3  # a further one is tried only if those before it have failed
_MOST_WINDOWS = 50  # each takes a disparity search, and so many fix six parameters well within a map's own error


def _on_the_map(heights: Array, lean: Array) -> Array:
    """The heights of spots, moved back by their relief displacement. Where two meet, the higher one counts."""
    places = np.array(np.nonzero(np.isfinite(heights)))
    values = heights[*places]
    places = np.rint(places - np.outer(lean, values) / SPOT).astype(int)
    is_inside = Window(0, 0, *heights.shape).holds(places)
    moved = np.full(heights.shape, -np.inf, np.float32)
    np.maximum.at(moved, tuple(places[:, is_inside]), values[is_inside])
    return np.where(np.isfinite(moved), moved, cv2.morphologyEx(moved, cv2.MORPH_CLOSE, np.ones((2, 2), np.uint8)))


@dataclass(frozen=True)
class StereoOrtho:
    """A raster of the `first` date, with no data where the two do not agree on a height."""

    first: Witness
    second: Witness
    ground: Surface

    @property
    def grid(self) -> Grid:
        return self.ground.grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def _block(self, block: Window) -> Array:
        lean = self.first.sight.lean(block.centre)
        parallax = self.second.sight.lean(block.centre) - lean
        length, ground = float(np.hypot(*parallax)), self.ground.ground(block)
        low, high = float(ground.min()) - _DEEPEST_METRES, float(ground.max()) + _TALLEST_METRES
        steps = min(int((high - low) / 2 * length) + 2, _MOST_STEPS)
        window = block.grown(steps + int(steps / length * np.hypot(*lean)) + SPOT).coarser(SPOT).finer(SPOT)
        first, second = (witness.on_plane((low + high) / 2, window)[0] for witness in (self.first, self.second))
        swept = sweep(first, second, (usual_power(first), usual_power(second)), parallax / length, range(-steps, steps))
        heights = np.where(swept.patch_spots >= _LEAST_SPOTS, swept.parallax / length, -np.inf).astype(np.float32)
        heights = _on_the_map(cv2.dilate(heights, np.ones((_GROWTH, _GROWTH), np.uint8)), lean)
        heights = heights.repeat(SPOT, axis=0).repeat(SPOT, axis=1)
        is_known = np.isfinite(heights)
        moves = np.multiply.outer(lean, np.where(is_known, heights, 0))
        rows, cols = (np.indices(heights.shape) + moves).astype(np.float32)
        pixels = cv2.remap(first, cols, rows, cv2.INTER_CUBIC, borderValue=(np.nan,))
        return np.where(is_known, pixels, np.nan)[block.slices_in(window)]

    def read(self, window: Window) -> Array:
        pixels, inside = blank(self.bands, window), window & self.grid.window
        if inside.area:
            for block in inside.tiles(*(-(-side // -(-side // _BLOCK)) for side in inside.shape)):
                pixels[0, *block.slices_in(window)] = self._block(block)
        return pixels


def partners_among(looks: Sequence[Look]) -> list[int]:
    """The dates that measure heights best with the first, the best first."""
    bases = np.array([abs(look.lean - looks[REFERENCE].lean) for look in looks])
    return [int(date) for date in np.argsort(unfitness(bases)) if bases[date] >= LEAST_BASE][:_MOST_PARTNERS]


def fit_roofs_to_map(
    solution: Solution, placed: Mapping[int, Placed], given: GivenHeights, segments: MapSegments, settings: Settings
) -> MapFit | None:
    """From the map to where the `solution` has it, on the job's grid. `placed` has the reference, then its partners."""
    grid, (_, *partners) = given.grid, placed
    reference = Witness.of(placed[REFERENCE], solution.pointings[REFERENCE])
    lean = reference.sight.lean(grid.window.centre)
    open_line = _OPEN_METRES * lean
    for date in partners:
        partner = Witness.of(placed[date], solution.pointings[date])
        image = StereoOrtho(reference, partner, Surface(grid, given.terrain, solution.rise))
        view = MapView(image, Rpc.of_grid(grid), Terrain.level(0), segments, given.pixel_metres)
        try:
            fit = fit_as_drawn(
                replace(view, most_windows=_MOST_WINDOWS, smallest_side=_SMALLEST_SIDE, open_line=open_line), settings
            )
        except RegistrationError:
            continue
        return replace(fit, error_px=float(np.hypot(fit.error_px, _HEIGHT_METRES * np.hypot(*lean))))
    return None


def moved_by(pointing: Pointing, sight: Sight, bias: Polynomial, area: Window) -> Pointing:
    """With the affine part of a `bias` over an `area` of the job's grid added."""
    places = area.lattice(5).reshape(2, -1)
    terms = pointing.basis(sight.to_raw(places))[1][:, : pointing.affine.shape[1]]
    return replace(pointing, affine=pointing.affine + np.linalg.lstsq(terms, bias.displacement(places).T)[0].T)
