"""The scenes as they are compared for roofs: each projected onto one level plane through its corrected camera."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from coreg_dask.adjustment.bundle.model import RawCorrection
from coreg_dask.block.placement import Placed
from coreg_dask.fitting.attitude import AttitudeCorrection
from coreg_dask.geometry import Array, Linear, ViewGeometry, Window
from coreg_dask.geometry.transforms import Field
from coreg_dask.imaging.orientation import GRADIENT_HALO, gradient, typical_power
from coreg_dask.imaging.raster import InMemory, Raster, padded
from coreg_dask.imaging.terrain import Drape
from coreg_dask.imaging.views import Masked
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching.directions import put_directions
from coreg_dask.matching.height_scores import CELL, PlaneViews, tones_of
from coreg_dask.surface.roof_heights import Views
from coreg_dask.tiepoints.observations import CloudCover
from coreg_dask.tiepoints.statistics import matched_band

_SPACING = 16  # half of what lies between the jitter's knots
_CAMERA_STEP = 128  # on a plane, it is linear to a hundredth of a pixel over that
_MARGIN = 6  # the reach of the gradient and of its contrast, and one for interpolating
_POWER_STRIDE = 64  # rows; a median needs few


def _without(cover: CloudCover, raw: Raster, drape: Drape) -> Raster:
    """Return a raw image with no data under its clouds, and for a cell around them."""
    cells = raw.grid.window.coarser(cover.side)
    places = np.rint(Linear.from_level(cover.side).inverse()(drape(cover.centres)))
    flags = np.zeros(cells.shape, np.uint8)
    flags[*places[:, cells.holds(places)].astype(int)] = 1
    return Masked(raw, InMemory.of(cv2.dilate(flags, np.ones((3, 3), np.uint8))), cover.side)


@dataclass(frozen=True)
class OrientedView:
    gray: Raster
    drape: Drape
    view_geometry: ViewGeometry
    raw_correction: RawCorrection

    @classmethod
    def of(cls, placed: Placed, attitude: AttitudeCorrection, clouds: Sequence[CloudCover] = ()) -> OrientedView:
        view_geometry = placed.view_geometry()
        raw_correction = RawCorrection.of(attitude, view_geometry, placed.image)
        gray: Raster = matched_band(placed.image.source)
        for cover in clouds:
            gray = _without(cover, gray, placed.drape)
        return cls(gray, placed.drape, view_geometry, raw_correction)

    def on_plane(self, height: float, window: Window, factor: int = 1) -> Array:
        """Return a window of the scene, reduced `factor` times and projected onto the plane at `height`."""
        whole = window.finer(factor)
        camera = Field.over(whole.grown(_SPACING), partial(self.drape.at_height, height=height), _CAMERA_STEP)
        view = Warped(self.gray, self.drape.grid, (camera, self.raw_correction), spacing=_SPACING)
        return view.cropped(whole).coarser(factor).read(Window(0, 0, *window.shape))


def relief_shifts_at(oriented_views: Sequence[OrientedView], block: Window) -> Array:
    return np.array([oriented.view_geometry.relief_displacement(block.centre) for oriented in oriented_views])


def usual_power(pixels: Array) -> float:
    """Return the typical squared gradient of the pixels, from a subsample of the rows."""
    around = np.arange(-GRADIENT_HALO, GRADIENT_HALO + 1)
    rows = np.add.outer(np.arange(GRADIENT_HALO, len(pixels) - GRADIENT_HALO, _POWER_STRIDE), around)
    down, across = (part[GRADIENT_HALO :: len(around)] for part in gradient(pixels[rows.ravel()]))
    return typical_power(down * down + across * across)


def _parts(relief_shifts: Array, area: Window, metres: float) -> list[Window]:
    """Return where each view shows an area, on a plane halfway up a range of so many metres."""
    return [
        Window.between(area.top - rows, area.left - cols, area.bottom + rows, area.right + cols)
        for rows, cols in np.ceil(np.abs(relief_shifts) * metres / 2).astype(int) + _MARGIN
    ]


def read_plane_views(
    oriented_views: Sequence[OrientedView], pairs: Array, area: Window, levels: tuple[float, float], factor: int = 1
) -> PlaneViews:
    """Read what each view shows of an `area` between two levels. It counts pixels that are `factor` times larger."""
    relief_shifts = relief_shifts_at(oriented_views, area.finer(factor)) / factor
    parts = _parts(relief_shifts, area, levels[1] - levels[0])
    window = Window.bounding(parts).anchored(CELL)
    found = np.zeros((len(parts), *window.shape, 2), np.int16)
    tones = np.zeros((len(parts), CELL, window.height, window.width // CELL), np.uint8)
    for number, (oriented, part) in enumerate(zip(oriented_views, parts, strict=True)):
        pixels = oriented.on_plane(float(np.mean(levels)), part, factor)[0]
        put_directions(pixels, usual_power(pixels), found[number], (part.top - window.top, part.left - window.left))
        own = np.zeros(window.shape, np.uint8)
        own[part.slices_in(window)] = tones_of(pixels)
        tones[number] = [own[:, start::CELL] for start in range(CELL)]
    return PlaneViews(found, tones, window, levels, relief_shifts, pairs)


def read_views(
    oriented_views: Sequence[OrientedView], relief_shifts: Array, area: Window, low: float, high: float
) -> Views:
    """Read the part of each view that shows the `area` at any height from `low` to `high`."""
    parts = _parts(relief_shifts, area, high - low)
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
