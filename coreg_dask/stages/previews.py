"""Small pictures for the report, cut from overviews and windows while a stage still has them at hand."""

from __future__ import annotations

from functools import partial

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.tiepoints import Fit
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.registration_noise import NoiseThresholds, edge_magnitude
from coreg_dask.stages.levels import level_for
from coreg_dask.stages.pair import OVERVIEW_FACTOR, Pair

CHIP = 320
_THUMBNAIL_AREA = 800**2


def to_bytes(pixels: Array) -> Array:
    """Stretched to 1..255, with 0 for nodata."""
    valid = np.isfinite(pixels)
    low, high = np.quantile(pixels[valid], [0.01, 0.99]) if valid.any() else (0, 1)
    scaled = np.clip((pixels - low) / max(high - low, 1e-12), 0, 1) * 254 + 1
    return np.nan_to_num(scaled).astype(np.uint8)


def chip_at(position: Positions, image: Window, side: int = CHIP) -> Window:
    """A square around a position, moved inside the image where it fits."""
    top, left = np.clip(np.rint(position) - side // 2, 0, np.maximum(np.array(image.shape) - side, 0))
    return Window(int(top), int(left), side, side)


def _places(fit: Fit) -> Positions:
    """Two well-supported places far apart, then the largest held-out miss."""
    kept = fit.points[fit.points.kept]
    good = kept.reference[:, kept.score >= np.median(kept.score)]
    targets = np.quantile(good, [0.3, 0.7], axis=1)
    typical = [good[:, np.hypot(*(good.T - target).T).argmin()] for target in targets]
    held_out = fit.held_out
    worst = [held_out.positions[:, np.hypot(*held_out.misses).argmax()]] if held_out.count else []
    return np.transpose(typical + worst)


def _chips(views: tuple[Raster, ...], windows: list[Window]) -> dict[str, Array]:
    return {"chips": np.array([[to_bytes(view.read(window)[0]) for view in views] for window in windows])}


def _overviews(views: tuple[Raster, ...]) -> dict[str, Array]:
    reference, before, after = (view.read(views[0].grid.window) for view in views)
    edges = [edge_magnitude(image) for image in (reference, before, after)]
    thresholds = NoiseThresholds.estimate(edges[0], edges[1])
    noise = np.stack([thresholds.noise(edges[0], other) for other in edges[1:]])
    return {"thumbnail": to_bytes(reference[0]), "registration_noise": noise}


def pair_previews(pair: Pair, fit: Fit) -> dict[str, Array]:
    """Chips are (place, reference / before / after, row, col). `pair` has no masks, so clouds show."""

    def views(factor: int) -> tuple[Raster, ...]:
        return *pair.views(factor), pair.sensed.view(factor, fit.field)

    factor, runner = level_for(pair.shape, _THUMBNAIL_AREA), pair.workspace.runner
    factor = OVERVIEW_FACTOR if factor == 2 else factor
    side = min(CHIP, max(min(pair.shape), 64))
    windows = [chip_at(place, pair.grid.window, side) for place in _places(fit).T]
    overviews, chips = runner.each("previews", partial(_overviews, views(factor)), partial(_chips, views(1), windows))
    return overviews | chips | {"chip_centres": np.transpose([window.centre for window in windows])}
