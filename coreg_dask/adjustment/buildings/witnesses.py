"""The dates as they are compared for roofs: each on one level plane, through its corrected camera."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from coreg_dask.adjustment.physical.aim import Aim
from coreg_dask.coregistration.statistics import signal_weights_of
from coreg_dask.fitting.pointing import Pointing
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.sight import Sight
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.orientation import gradient, typical_power
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import Drape
from coreg_dask.imaging.views import Gray
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching.roof_profiles import Views
from coreg_dask.matching.sweep import directions
from coreg_dask.site.placement import Placed

_SPACING = 16  # half of what lies between the jitter's knots
_MARGIN = 6  # the reach of the gradient and of its contrast, and one for interpolating
_POWER_STRIDE = 16  # rows; a median needs few


@dataclass(frozen=True)
class Witness:
    gray: Raster
    drape: Drape
    sight: Sight
    aim: Aim

    @classmethod
    async def of(cls, placed: Placed, pointing: Pointing) -> Witness:
        source, sight = placed.image.source, placed.sight()
        return cls(
            Gray(source, await signal_weights_of(source)), placed.drape, sight, Aim.of(pointing, sight, placed.image)
        )

    def on_plane(self, height: float) -> Warped:
        steps = partial(self.drape.at_height, height=height), self.aim
        return Warped(self.gray, self.drape.grid, steps, spacing=_SPACING)


def leans_at(witnesses: Sequence[Witness], block: Window) -> Array:
    return np.array([witness.sight.lean(block.centre) for witness in witnesses])


def read_views(witnesses: Sequence[Witness], leans: Array, area: Window, low: float, high: float) -> Views:
    """All that shows the `area` between two heights."""
    moves = np.abs(leans) * (high - low) / 2
    rows, cols = np.ceil(moves.max(axis=0)).astype(int) + _MARGIN
    window, plane = (
        Window.between(area.top - rows, area.left - cols, area.bottom + rows, area.right + cols),
        (low + high) / 2,
    )
    found, has_pixels = (
        np.zeros((len(leans), *window.shape, 2), np.float32),
        np.zeros((len(leans), *window.shape), bool),
    )
    for view, witness in enumerate(witnesses):
        pixels = witness.on_plane(plane).read(window)[0]
        down, across = (part[::_POWER_STRIDE] for part in gradient(pixels))
        found[view, ..., 0], found[view, ..., 1] = directions(pixels, typical_power(down * down + across * across))
        has_pixels[view] = ~np.isnan(pixels)
    return Views(found, window.origin, leans, plane, has_pixels)
