"""The motion that is left between two aligned images, as a raster. What cannot be told to be motion has no value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from coreg_dask.geometry import Array, Grid, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.patches import NEIGHBOURS, patch_labels
from coreg_dask.imaging.raster import blank
from coreg_dask.matching.flow import REACH_PX, Flow
from coreg_dask.tiepoints.flow_pass import TILE_NODES, FlowPass, Survey
from coreg_dask.tiepoints.pair import Pair

MOTION_BANDS = ("dx", "dy", "error", "metres a year")
_STILL_PX = 0.75  # more than this needs a patch of its own
_LEAST_MOVED_NODES = 40  # some 50 px across. Cars, crowns and their shadows are smaller.
_LEAST_NODES_IN_TOWN = 120  # rows of cars and of windows match falsely over fewer
_SURE_ERRORS = 4.5  # by which a patch must have moved; shadows and crowns feign less
_TALLEST_METRES = 150.0
_ROOF_SLIP = (0.5, 0.1)  # by which a roof may leave the epipolar line: pixels, and a share of its displacement


def _is_lean(offsets: Array, parallax: Array | None) -> Array:
    """Return which offsets a height above the ground would explain."""
    if parallax is None:
        return np.zeros(offsets.shape[1:], bool)
    turned = (offsets[0] + 1j * offsets[1]) * np.exp(-1j * np.arctan2(parallax[1], parallax[0]))
    is_up = (turned.real > _STILL_PX) & (turned.real < _TALLEST_METRES * np.hypot(*parallax))
    return is_up & (np.abs(turned.imag) < _ROOF_SLIP[0] + _ROOF_SLIP[1] * turned.real)


def is_motion(flow: Flow, parallax: Array | None) -> Array:
    """Return the nodes that lie still, or move with a wide patch. A window across an edge shows neither side."""
    is_clear = flow.is_clear & (np.hypot(*flow.offsets) < REACH_PX - 1)  # further lie only the search's corners
    is_moved = is_clear & (np.hypot(*flow.offsets) > _STILL_PX)
    down, across = flow.joints()
    patches = patch_labels(flow.is_broad(is_moved & ~_is_lean(flow.offsets, parallax)), down, across)
    cores = ndimage.binary_opening(patches > 0, np.ones((3, 3)))
    least = _LEAST_MOVED_NODES if parallax is None else _LEAST_NODES_IN_TOWN
    excess = np.where(is_moved, np.hypot(*flow.offsets) - _SURE_ERRORS * flow.errors, 0)
    sizes, excesses = (np.bincount(patches.ravel(), values.ravel()) for values in (cores, excess))
    is_kept = is_clear & (((sizes >= least) & (excesses > 0))[patches] | ~is_moved)
    is_edge = np.zeros(is_kept.shape, bool)
    for is_joined, (here, there) in zip((down, across), NEIGHBOURS, strict=True):
        is_edge[here] |= ~is_joined & is_clear[there]
        is_edge[there] |= ~is_joined & is_clear[here]
    return is_kept & ~is_edge


@dataclass(frozen=True, eq=False)
class Motion:
    """dx, dy and their error in pixels of the pair, and the speed if the pixel's size and the `years` are known."""

    work: FlowPass
    pair_grid: Grid
    parallax: Array | None
    years: float | None

    @classmethod
    def of(cls, pair: Pair, stated: Array | None, years: float | None, *, is_raw: bool = False) -> Motion:
        """Measure a pair. The `stated` parallax of raw scenes holds; orthoimages may have lost their relief."""
        if is_raw:
            return cls(FlowPass.of(pair, pair.finest), pair.grid, stated, years)
        survey = Survey.of(pair, stated)
        return cls(survey.work, pair.grid, survey.parallax, years)

    @property
    def grid(self) -> Grid:
        return self.pair_grid.coarser(self.work.level.side)

    @property
    def _speed_of_a_pixel(self) -> float | None:
        metres = self.pair_grid.pixel_metres()
        return metres / abs(self.years) if metres and self.years else None

    @property
    def bands(self) -> Bands:
        return Bands(MOTION_BANDS if self._speed_of_a_pixel else MOTION_BANDS[:-1], "float32", np.nan)

    def _measured(self, tile: Window) -> Array | None:
        if (flow := self.work.flow(tile)) is None:
            return None
        factor = self.work.level.factor
        dy, dx = flow.offsets * factor
        layers = np.stack([dx, dy, flow.errors * factor, np.hypot(dx, dy) * (self._speed_of_a_pixel or 0)])
        layers[:, ~is_motion(flow, None if self.parallax is None else self.parallax / factor)] = np.nan
        return layers[: len(self.bands), *tile.slices_in(self.work.with_halo(tile))]

    def read(self, window: Window) -> Array:
        values = blank(self.bands, window)
        for tile in (tile for tile in self.work.nodes.tiles(TILE_NODES) if tile.meets(window)):
            if (measured := self._measured(tile)) is not None:
                values[:, *(tile & window).slices_in(window)] = measured[:, *(tile & window).slices_in(tile)]
        return values
