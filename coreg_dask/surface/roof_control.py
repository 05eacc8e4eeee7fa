"""Fit an adjusted block to footprints that have no heights, with the roofs' heights that its scenes measure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from coreg_dask.adjustment.bundle.model import REFERENCE
from coreg_dask.adjustment.bundle.sharing import base_penalty
from coreg_dask.adjustment.bundle.solver import LEAST_BASE, Solution
from coreg_dask.adjustment.pair_selection import Acquisition
from coreg_dask.block.map_reading import MapSegments
from coreg_dask.block.placement import Placed
from coreg_dask.control.map_control import MapFit, fit_as_drawn
from coreg_dask.control.map_windows import MapView
from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.attitude import AttitudeCorrection
from coreg_dask.fitting.polynomial import Polynomial
from coreg_dask.geometry import Array, Grid, Rpc, ViewGeometry, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import blank
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.matching.disparity_search import search_disparities
from coreg_dask.matching.matching_scores import MATCH_BLOCK
from coreg_dask.settings import Settings
from coreg_dask.surface.oriented_views import OrientedView, usual_power
from coreg_dask.surface.surface import Surface
from coreg_dask.tiepoints.rays import InputDem

_BLOCK = 640  # along a side at most: a map's window and its search
_DEEPEST_METRES = 5.0  # of the disparity search, below the ground
_TALLEST_METRES = 50.0  # above it; taller roofs are few, and are left without data
_MOST_STEPS = 80  # either way; on a mountainside the highest and lowest parts are then left out
_LEAST_PATCH = 6  # a small house; a false patch of that size only adds an edge that fits nowhere
_GROWTH = 5  # matching blocks along a side: a roof takes its rim along, or its outline would lie on the data's edge
_OPEN_METRES = 50.0  # footprints fix the reference across its relief displacement, and along it to a tall roof's height
# The systematic error of all roofs' heights, since small ones blend with the ground and eaves with ridges.
_HEIGHT_METRES = 1.0
_SMALLEST_SIDE = 400  # of a window; in a smaller one, the gaps leave the walls of one direction alone
_MOST_PARTNERS = 3  # a further one is tried only if those before it have failed
_MOST_WINDOWS = 50  # each takes a disparity search, and so many fix six parameters well within a map's own error


def _on_the_map(heights: Array, relief_shift: Array) -> Array:
    """Return the matching blocks' heights, moved back by their relief displacement. Where two meet, the higher wins."""
    places = np.array(np.nonzero(np.isfinite(heights)))
    values = heights[*places]
    places = np.rint(places - np.outer(relief_shift, values) / MATCH_BLOCK).clip(-1, max(heights.shape)).astype(int)
    is_inside = Window(0, 0, *heights.shape).holds(places)
    moved = np.full(heights.shape, -np.inf, np.float32)
    np.maximum.at(moved, tuple(places[:, is_inside]), values[is_inside])
    return np.where(np.isfinite(moved), moved, cv2.morphologyEx(moved, cv2.MORPH_CLOSE, np.ones((2, 2), np.uint8)))


@dataclass(frozen=True)
class StereoOrtho:
    """A true orthoimage of the `first` view from stereo heights, with no data where the two do not agree on one."""

    first: OrientedView
    second: OrientedView
    ground: Surface

    @property
    def grid(self) -> Grid:
        return self.ground.grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def _block(self, block: Window) -> Array:
        relief_shift = self.first.view_geometry.relief_displacement(block.centre)
        parallax = self.second.view_geometry.relief_displacement(block.centre) - relief_shift
        length = float(np.hypot(*parallax))
        ground = self.ground.ground(block)
        low = float(ground.min()) - _DEEPEST_METRES
        high = float(ground.max()) + _TALLEST_METRES
        steps = min(int((high - low) / 2 * length) + 2, _MOST_STEPS)
        margin = steps + int(steps / length * np.hypot(*relief_shift)) + MATCH_BLOCK
        window = block.grown(margin).coarser(MATCH_BLOCK).finer(MATCH_BLOCK)
        first, second = (oriented.on_plane((low + high) / 2, window)[0] for oriented in (self.first, self.second))
        powers = usual_power(first), usual_power(second)
        found = search_disparities(first, second, powers, parallax / length, range(-steps, steps))
        heights = np.where(found.patch_size >= _LEAST_PATCH, found.parallax / length, -np.inf).astype(np.float32)
        heights = _on_the_map(cv2.dilate(heights, np.ones((_GROWTH, _GROWTH), np.uint8)), relief_shift)
        heights = heights.repeat(MATCH_BLOCK, axis=0).repeat(MATCH_BLOCK, axis=1)
        is_known = np.isfinite(heights)
        moves = np.multiply.outer(relief_shift, np.where(is_known, heights, 0))
        rows, cols = (np.indices(heights.shape) + moves).astype(np.float32)
        pixels = cv2.remap(first, cols, rows, cv2.INTER_CUBIC, borderValue=(np.nan,))
        return np.where(is_known, pixels, np.nan)[block.slices_in(window)]

    def read(self, window: Window) -> Array:
        pixels = blank(self.bands, window)
        inside = window & self.grid.window
        if inside.area:
            for block in inside.tiles(*(-(-side // -(-side // _BLOCK)) for side in inside.shape)):
                pixels[0, *block.slices_in(window)] = self._block(block)
        return pixels


def partners_among(acquisitions: Sequence[Acquisition]) -> list[int]:
    """Return the scenes that measure heights best in stereo with the reference, the best first."""
    bases = np.array([abs(own.relief_shift - acquisitions[REFERENCE].relief_shift) for own in acquisitions])
    return [int(scene) for scene in np.argsort(base_penalty(bases)) if bases[scene] >= LEAST_BASE][:_MOST_PARTNERS]


def fit_roofs_to_map(
    solution: Solution, placed: Mapping[int, Placed], dem: InputDem, segments: MapSegments, settings: Settings
) -> MapFit | None:
    """Fit the map to the `solution`'s roofs on the job's grid, or return None. `placed` has the reference first."""
    grid = dem.grid
    _, *partners = placed
    reference = OrientedView.of(placed[REFERENCE], solution.attitudes[REFERENCE])
    relief_shift = reference.view_geometry.relief_displacement(grid.window.centre)
    open_line = _OPEN_METRES * relief_shift
    for scene in partners:
        partner = OrientedView.of(placed[scene], solution.attitudes[scene])
        image = StereoOrtho(reference, partner, Surface(grid, dem.terrain, solution.dtm_correction))
        view = MapView(image, Rpc.of_grid(grid), Terrain.level(0), segments, dem.pixel_metres)
        view = replace(view, most_windows=_MOST_WINDOWS, smallest_side=_SMALLEST_SIDE, open_line=open_line)
        try:
            fit = fit_as_drawn(view, settings)
        except RegistrationError:
            continue
        return replace(fit, error_px=float(np.hypot(fit.error_px, _HEIGHT_METRES * np.hypot(*relief_shift))))
    return None


def moved_by(
    attitude: AttitudeCorrection, view_geometry: ViewGeometry, bias: Polynomial, area: Window
) -> AttitudeCorrection:
    """Return the attitude correction plus the affine part of a `bias` over an `area` of the job's grid."""
    places = area.lattice(5).reshape(2, -1)
    terms = attitude.basis(view_geometry.to_raw(places))[1][:, : attitude.affine.shape[1]]
    return replace(attitude, affine=attitude.affine + np.linalg.lstsq(terms, bias.displacement(places).T)[0].T)
