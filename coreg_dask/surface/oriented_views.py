"""The scenes as they are compared for roofs: each projected onto one level plane through its corrected camera."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from coreg_dask.adjustment.bundle.model import RawCorrection
from coreg_dask.block.placement import Placed
from coreg_dask.fitting.attitude import AttitudeCorrection
from coreg_dask.geometry import Array, ViewGeometry, Window
from coreg_dask.geometry.transforms import Field
from coreg_dask.imaging.orientation import GRADIENT_HALO, gradient, typical_power
from coreg_dask.imaging.raster import Raster, padded
from coreg_dask.imaging.terrain import Drape
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching.directions import put_directions
from coreg_dask.surface.roof_heights import Views
from coreg_dask.tiepoints.statistics import matched_band

_SPACING = 16  # half of what lies between the jitter's knots
_CAMERA_STEP = 128  # on a plane, it is linear to a hundredth of a pixel over that
_MARGIN = 6  # the reach of the gradient and of its contrast, and one for interpolating
_POWER_STRIDE = 64  # rows; a median needs few


@dataclass(frozen=True)
class OrientedView:
    gray: Raster
    drape: Drape
    view_geometry: ViewGeometry
    raw_correction: RawCorrection

    @classmethod
    def of(cls, placed: Placed, attitude: AttitudeCorrection) -> OrientedView:
        view_geometry = placed.view_geometry()
        raw_correction = RawCorrection.of(attitude, view_geometry, placed.image)
        return cls(matched_band(placed.image.source), placed.drape, view_geometry, raw_correction)

    def on_plane(self, height: float, window: Window) -> Array:
        """Return a window of the scene, projected onto the plane at `height`. The camera is interpolated over it."""
        camera = Field.over(window.grown(_SPACING), partial(self.drape.at_height, height=height), _CAMERA_STEP)
        view = Warped(self.gray, self.drape.grid, (camera, self.raw_correction), spacing=_SPACING)
        return view.cropped(window).read(Window(0, 0, *window.shape))


def relief_shifts_at(oriented_views: Sequence[OrientedView], block: Window) -> Array:
    return np.array([oriented.view_geometry.relief_displacement(block.centre) for oriented in oriented_views])


def usual_power(pixels: Array) -> float:
    """Return the typical squared gradient of the pixels, from a subsample of the rows."""
    around = np.arange(-GRADIENT_HALO, GRADIENT_HALO + 1)
    rows = np.add.outer(np.arange(GRADIENT_HALO, len(pixels) - GRADIENT_HALO, _POWER_STRIDE), around)
    down, across = (part[GRADIENT_HALO :: len(around)] for part in gradient(pixels[rows.ravel()]))
    return typical_power(down * down + across * across)


def read_views(
    oriented_views: Sequence[OrientedView], relief_shifts: Array, area: Window, low: float, high: float
) -> Views:
    """Read the part of each view that shows the `area` at any height from `low` to `high`."""
    parts = [
        Window.between(area.top - rows, area.left - cols, area.bottom + rows, area.right + cols)
        for rows, cols in np.ceil(np.abs(relief_shifts) * (high - low) / 2).astype(int) + _MARGIN
    ]
    window = Window.bounding(parts)
    plane = (low + high) / 2
    has_pixels = list[Array | None]()
    # No view is asked beyond its own part. As one array, they would be too large for the allocator to keep.
    found = [np.empty((*window.shape, 2), np.int16) for _ in relief_shifts]
    for oriented, part, own in zip(oriented_views, parts, found, strict=True):
        pixels = oriented.on_plane(plane, part)
        put_directions(pixels[0], usual_power(pixels[0]), own, (part.top - window.top, part.left - window.left))
        has_pixels.append(~np.isnan(padded(pixels, part, window)[0]) if np.isnan(pixels.min()) else None)
    return Views(found, window.origin, relief_shifts, plane, has_pixels)
