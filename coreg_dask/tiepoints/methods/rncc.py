"""Registration-noise cross-correlation (Han and Oh 2018, section 2.2)."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np

from coreg_dask.geometry import Array, TiePoints, Window
from coreg_dask.imaging.edges import EdgeMagnitude, NoiseThresholds
from coreg_dask.imaging.raster import Raster
from coreg_dask.matching import rncc
from coreg_dask.parallel.passes import assemble, map_tiles
from coreg_dask.settings import Settings
from coreg_dask.tiepoints.coarse_search import coarse_alignment
from coreg_dask.tiepoints.observations import Matches
from coreg_dask.tiepoints.pair import Pair
from coreg_dask.tiepoints.statistics import sample_scene


def _count_tile(shared: tuple[Raster, Raster, NoiseThresholds], cells: Window) -> tuple[Array, Array]:
    reference, sensed, thresholds = shared
    window = cells.finer(rncc.CELL)
    return rncc.noise_counts(reference.read(window)[0], sensed.read(window.grown(rncc.REACH))[0], thresholds)


def match(pair: Pair, settings: Settings) -> Matches:
    workspace = pair.workspace
    coarse = coarse_alignment(pair)
    # The filter is linear, so that of the bands' mean is the mean of the bands' filters.
    views = [EdgeMagnitude(view) for view in pair.views(rncc.FACTOR, coarse)]
    level = views[0].grid.window
    thresholds = NoiseThresholds.estimate(*sample_scene(workspace, views, level))
    tiles = workspace.tiles(level.coarser(rncc.CELL), factor=rncc.SMALLEST)
    parts = map_tiles("match", _count_tile, (views[0], views[1], thresholds), tiles)
    counts, pixels = (assemble(tiles, part) for part in zip(*parts, strict=True))
    points = []
    for segment in rncc.quadtree(counts[rncc.SEARCH, rncc.SEARCH, 0], pixels, partial(rncc.varies_within, counts)):
        shift, depth, status = rncc.least_noise(counts[..., *segment.slices].sum(axis=(3, 4)))
        centre = (segment.finer(rncc.SMALLEST) & pair.grid.window).centre
        point = TiePoints.of(centre, coarse(centre + shift), depth, max(segment.shape) * rncc.SMALLEST)
        points.append(replace(point, status=np.array([status], np.uint8)))
    return Matches(TiePoints.join(points), asdict(thresholds))
