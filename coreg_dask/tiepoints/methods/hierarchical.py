"""Corners carried down a four-level pyramid (Zu 2015)."""

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.fitting.polynomial import affine_consensus, fit_polynomial, fit_without_outliers
from coreg_dask.geometry import Array, Chained, Linear, TiePoints, Transform, Window, tensors
from coreg_dask.imaging.pyramid import Halved
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.thresholds import otsu
from coreg_dask.matching import corners
from coreg_dask.parallel.passes import map_tiles, run_task
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import Settings
from coreg_dask.tiepoints.coarse_search import coarse_alignment
from coreg_dask.tiepoints.observations import Matches
from coreg_dask.tiepoints.pair import Pair
from coreg_dask.tiepoints.statistics import sample_scene

_LEVELS = 4  # as in the paper
_XOR_REACH = 7  # the furthest that the XOR search goes
_MOST_CORNERS = 3000  # on a level; each is a search of its own, so they bound the time
_LEAST_CORNERS = 12  # four times what fixes an affine
# RANSAC's tolerance around a level's affine, in its pixels; a local model needs more room.
_TOLERANCE_PX = 1.5
_LOCAL_PX = 5.0


@dataclass(frozen=True)
class _Level:
    reference: Raster
    sensed: Raster
    bucket: int
    foreground: float | None


def band_weights(workspace: Workspace, image: Raster, extent: Window, signal: tuple[float, ...]) -> tuple[float, ...]:
    """Return the first principal component of the bands weighted by `signal`; unweighted, the noisiest would lead."""
    used = np.flatnonzero(signal)
    weights = np.array(signal)
    samples = sample_scene(workspace, [image], extent)[used]
    weights[used] *= corners.principal_weights(samples * weights[used, None, None])
    return tuple((weights / np.abs(weights).sum()).tolist())


def _views(pair: Pair, depth: int, transform: Transform) -> tuple[Raster, Raster]:
    reference, sensed = pair.views(1, transform)
    for _ in range(depth):
        reference = Halved(reference)
        sensed = Halved(sensed)
    return reference, sensed


def _xor_shift(reference: Raster, sensed: Raster) -> Array:
    window = reference.grid.window
    return corners.xor_shift(reference.read(window)[0], sensed.read(window.grown(_XOR_REACH))[0])


def _match_tile(level: _Level, tile: Window) -> TiePoints:
    area = tile.grown(corners.HALF_SEARCH)
    reference = level.reference.read(area)[0]
    sensed = level.sensed.read(area)[0]
    strength = corners.f_test(reference)
    if level.foreground is not None:
        strength *= corners.foreground(reference, level.foreground)
    found = corners.thinned_corners(strength[tile.slices_in(area)], level.bucket)
    matches = [corners.correlate_corner(reference, sensed, corner + corners.HALF_SEARCH) for corner in found.T]
    if not matches:
        return TiePoints.join([])
    offsets, scores, statuses = zip(*matches, strict=True)
    positions = found + tile.origin[:, None]
    points = TiePoints.of(positions, positions + np.transpose(offsets), np.array(scores), 2 * corners.HALF_WINDOW + 1)
    return replace(points, status=np.array(statuses, np.uint8))


def _match_level(pair: Pair, depth: int, transform: Transform, foreground: float | None) -> TiePoints:
    views = _views(pair, depth, transform)
    factor = 2**depth
    window = views[0].grid.window
    bucket = max(int(np.sqrt(window.area / _MOST_CORNERS)), 8 if depth else 12)
    tiles = pair.workspace.tiles(window.coarser(bucket).finer(bucket), bucket, factor)
    found = TiePoints.join(map_tiles("match", _match_tile, _Level(*views, bucket, foreground), tiles))
    sensed = transform(found.sensed * factor)
    return replace(found, reference=found.reference * factor, sensed=sensed, size=found.size * factor)


def _certainty(points: TiePoints) -> Array:
    """Return each correlation's signal-to-noise ratio, capped so that no one corner dominates."""
    return np.minimum(points.score, 0.97) ** 2 / (1 - np.minimum(points.score, 0.97) ** 2) + 1e-6


def match(pair: Pair, settings: Settings) -> Matches:
    transform: Transform = fit_polynomial(pair.landmarks, 1) if pair.landmarks else coarse_alignment(pair)
    shift = 2 ** (_LEVELS - 1) * run_task("coarse search", _xor_shift, *_views(pair, _LEVELS - 1, transform))
    transform = Chained((Linear.shift(*shift), transform))
    foreground = otsu(pair.reference.samples) if settings.foreground_only else None
    for depth in range(_LEVELS - 1, 0, -1):
        points = affine_consensus(_match_level(pair, depth, transform, foreground), _TOLERANCE_PX * 2**depth)
        if (count := points.kept.sum()) >= _LEAST_CORNERS:
            kept = points[points.kept]
            transform = fit_without_outliers(kept, 2 if count > 100 else 1, tensors.isotropic(_certainty(kept)))[0]
    points = affine_consensus(_match_level(pair, 0, transform, foreground), _LOCAL_PX)
    metrics = {"xor_shift_px": {"col": float(shift[1]), "row": float(shift[0])}}
    return Matches(points, metrics, weights=_certainty(points))
