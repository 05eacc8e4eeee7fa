"""The default method on raw scenes: the cells of `auto`, each matched on the ground or on off-terrain objects."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.attitude import (
    AttitudeCorrection,
    PairPatches,
    Patches,
    PriorSigmas,
    patch_numbers,
    reestimated,
)
from coreg_dask.fitting.attitude_fit import fit_attitudes
from coreg_dask.fitting.kriging import plan_cores
from coreg_dask.geometry import Array, Field, Linear, Shape, Transform, Window, tensors
from coreg_dask.imaging.smoothing import smooth_through
from coreg_dask.imaging.views import Gray
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching.disparity_search import search_disparities
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.tiepoints.cells import CellPass, Cells, match_tiles, plan_pass, to_tie_points
from coreg_dask.tiepoints.coarse_search import coarse_alignment, no_agreement
from coreg_dask.tiepoints.levels import COARSEST_ANSWER, Level, plan_stereo_levels, search_reach
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.pair import Pair
from coreg_dask.tiepoints.rays import ties_of, weights_of
from coreg_dask.tiepoints.stereo_pass import STEREO_TILE, Stereo, StereoMatches, StereoPass, search_steps
from coreg_dask.tiepoints.subsampling import (
    StereoTiles,
    Subsampling,
    blocks_for_attitude,
    plan_subsampling,
    surprising_blocks,
)

# Of the relative attitude correction: as wide as a coarse search can lead.
_WIDE_PRIOR = PriorSigmas(bias_px=1000.0, drift_px_per_px=0.1, jitter_px=1.0)
_MOST_NODES = 250_000  # 2 MB, which travel with every block
_SMOOTH_CELLS = 0.8  # the next disparity search reaches far, so the guide need not follow single cells
# Cells so large have averaged the jitter away, and a guide as fine as the last would take most of their level's time.
_COARSE_CELL_PX = 256
_KNOTTED_CELL_PX = 64  # they are shrunk to this, which leaves each two knots of the jitter
_MOST_CROSS_EPIPOLAR_PX = 200  # two RPCs that are each as far off as a map is searched for by default
_SHIFTS_IN_A_TASK = 8  # each takes some ten milliseconds


def _cross_epipolar_attitude(ties: Array, direction: Array, stereo: Stereo, shrink: int) -> AttitudeCorrection:
    """Fit the second image's attitude correction against the first, on raw positions divided by `shrink`."""
    first = ties["first_raw"].T / shrink
    second = ties["second_raw"].T / shrink
    raw_shape = Window(0, 0, *stereo.second.raw_shape).coarser(shrink).shape
    precision = tensors.across(ties["weights"].T.astype(float), direction)
    numbers = patch_numbers(second, raw_shape)
    patches = Patches(numbers, first, second, 0 * direction, np.zeros(len(ties)), ties["offset"].T, precision).merged()
    pairs = [PairPatches(None, 0, patches)]
    prior_sigmas = {0: _WIDE_PRIOR}
    start = [AttitudeCorrection.exact(raw_shape)]
    for _ in range(2):
        found = fit_attitudes(pairs, start, prior_sigmas, 1.0)
        prior_sigmas = reestimated(prior_sigmas, found)
    return found[0]


def guide(cells: Cells, stereo: Stereo, shape: Shape) -> Field:
    """Return where to look for the ground on the next level, from the first image of a pair of this `shape`.

    Cross-epipolar, the two differ only by their attitude, which every roof helps to fix. Along the epipolar direction
    they also differ by the relief, which only the ground can tell.
    """
    assert cells.is_off_terrain is not None
    kept = cells.points.kept
    side = cells.level.side
    to_grid = Linear.shift(*stereo.origin)
    points = cells.points[kept].moved(np.array(stereo.origin))
    is_off_terrain = cells.is_off_terrain.ravel()[kept]
    ties = ties_of(points, weights_of(cells)[:, kept], is_off_terrain, stereo.view_geometries, stereo.dem)
    direction = stereo.direction(cells.points.reference[:, kept])
    shrink = side // _KNOTTED_CELL_PX if side >= _COARSE_CELL_PX else 1
    attitude = _cross_epipolar_attitude(ties, direction, stereo, shrink)

    along, known = np.zeros((2, kept.size))
    along[kept] = ((ties["offset"].T - attitude(ties["second_raw"].T / shrink)) * direction).sum(axis=0)
    strength = tensors.quadratic(ties["weights"].T, direction)
    known[kept] = np.minimum(strength / np.median(strength), 1) * np.where(ties["is_off_terrain"], 0, 1)
    usual = float(np.median(along[known > 0].tolist() or 0))
    along = usual + smooth_through(along.reshape(cells.shape) - usual, known.reshape(cells.shape), _SMOOTH_CELLS)

    step = next(step for step in (16, 32, 64, 128, 256, 512) if shape[0] * shape[1] < _MOST_NODES * step**2)
    step = max(step, side // 2) if side >= _COARSE_CELL_PX else step
    nodes = Field.nodes(shape, step)
    along = ndimage.map_coordinates(along, (nodes + 0.5) / side - 0.5, order=3, mode="nearest")
    placed = to_grid(nodes)
    heights = stereo.dem(placed)
    rays = placed + stereo.direction(nodes) * along
    offset = np.zeros_like(rays)
    for _ in range(2):  # the raw row depends on the attitude correction too
        offset = attitude(stereo.second.raw_positions(rays + offset, heights) / shrink)
    ends = stereo.dem.along_rays(rays + offset, heights, stereo.second.relief_displacement(placed))
    return Field((ends - placed).astype(np.float32), step)


def _score_shifts(shared: tuple[CellPass, Array, range], shifts: range) -> list[tuple[float, float]]:
    """Return, for each cross-epipolar shift, the total matching score of the clear blocks and their median parallax."""
    work, direction, steps = shared
    whole = work.reference.grid.window
    found = []
    first = work.reference.read(whole)[0]
    second = work.sensed.read(wide := whole.grown(max(map(abs, shifts))))[0]
    for shift in shifts:
        moved = whole.moved(*np.rint(shift * direction[::-1] * [-1, 1]))
        searched = search_disparities(first, second[moved.slices_in(wide)], work.powers, direction, steps)
        clear = searched.is_clear
        found.append((float(searched.scores[clear].sum()), float(np.median(searched.parallax[clear].tolist() or 0))))
    return found


def _cross_epipolar_search(pair: Pair, stereo: Stereo, level: Level) -> Linear | None:
    """Search for the cross-epipolar shift, on which the offsets agree even where relief lets no one 2D shift fit."""
    centre = pair.grid.window.centre
    reach = _MOST_CROSS_EPIPOLAR_PX // level.factor + 1
    length = float(np.hypot(*stereo.parallax(centre))) / level.factor
    direction = stereo.direction(centre)
    shifts = range(-reach, reach + 1)
    shared = plan_pass(pair, level, Linear.shift(0, 0))[0], direction, search_steps(length, is_first=True)
    batches = [shifts[start : start + _SHIFTS_IN_A_TASK] for start in range(0, len(shifts), _SHIFTS_IN_A_TASK)]
    evidence, along = np.concatenate(map_tiles("coarse search", _score_shifts, shared, batches)).T
    best = int(evidence.argmax())
    if evidence[best] <= 2 * evidence[np.abs(np.arange(len(shifts)) - best) > 3].max(initial=0):
        return None
    return Linear.shift(*level.factor * (shifts[best] * direction[::-1] * [-1, 1] + along[best] * direction))


def _start(pair: Pair, stereo: Stereo, level: Level) -> Linear:
    try:
        return coarse_alignment(pair)
    except RegistrationError:
        if found := _cross_epipolar_search(pair, stereo, level):
            return found
        raise


def _measure(work: StereoPass, shape: Shape, blocks: list[Window], stage: str = "match") -> Cells:
    level = work.cells.level
    found = match_tiles(stage, StereoPass.match, work, blocks, StereoMatches.empty(level.cells(shape).shape))
    centres = level.centres(shape) + found.centres * level.factor
    return replace(to_tie_points(found.matches, level, centres, work.guide), is_off_terrain=found.is_off_terrain)


def _measure_all(pair: Pair, stereo: Stereo, level: Level, transform: Transform, *, is_first: bool) -> Cells:
    work = StereoPass(plan_pass(pair, level, transform)[0], stereo, transform, is_first)
    blocks = plan_cores(level.cells(pair.shape).shape, max(STEREO_TILE // level.cell, 1))
    return _measure(work, pair.shape, blocks, "match" if level.factor == pair.finest else "match overviews")


def _measure_subsampled(
    pair: Pair, stereo: Stereo, level: Level, overview: Cells, field: Field
) -> tuple[Cells, Subsampling]:
    blocks = StereoTiles(stereo.origin, level, pair.shape)
    subsampling = plan_subsampling(pair, blocks, overview, field)
    chosen = blocks_for_attitude(subsampling.seen, stereo) | surprising_blocks(blocks, overview, field, stereo)
    work = StereoPass(plan_pass(pair, level, field)[0], stereo, field, is_first=False)
    return _measure(work, pair.shape, blocks.windows(chosen)), subsampling.with_matched(blocks, chosen)


def match(
    pair: Pair, stereo: Stereo, guide: Callable[[Cells, Stereo, Shape], Field] = guide, *, may_subsample: bool = True
) -> tuple[Cells, Subsampling | None]:
    """Match coarse to fine, and return the finest level with enough clear matches, and its subsampling if any."""
    *coarse, last = plan_stereo_levels(pair.shape, pair.finest, is_large=pair.is_large)
    start = _start(pair, stereo, coarse[0])
    field = None
    overview = None
    for level in coarse:
        cells = _measure_all(pair, stereo, level, field or start, is_first=field is None)
        if cells.has_enough_matches():
            field = guide(cells, stereo, pair.shape)
            overview = cells if level.factor <= COARSEST_ANSWER * pair.finest else None
    subsampling = None
    if may_subsample and pair.is_large and pair.finest == 1 and overview and field:
        cells, subsampling = _measure_subsampled(pair, stereo, last, overview, field)
    else:
        cells = _measure_all(pair, stereo, last, field or start, is_first=field is None)
    if cells.has_enough_matches():
        return cells, subsampling
    if overview is None:
        raise no_agreement(search_reach(pair.shape))
    return overview, None


def match_further(observed: Observations, images: tuple[Warped, Warped], stereo: Stereo, chosen: Array) -> Observations:
    """Match the `chosen` blocks too. The `images` are the pair's two, on the job's grid."""
    region = observed.region
    level = observed.cells.level
    subsampling = observed.subsampling
    assert subsampling
    stereo = replace(stereo, origin=(region.top, region.left))
    first, second = (
        replace(image, source=Gray(image.source, weights), resampling="lanczos").cropped(region)
        for image, weights in zip(images, observed.overviews.weights, strict=True)
    )
    work = StereoPass(subsampling.cell_pass(first, second, level), stereo, subsampling.guide, is_first=False)
    blocks = StereoTiles(stereo.origin, level, region.shape)
    fresh = _measure(work, region.shape, blocks.windows(chosen))
    cells = observed.cells.updated(fresh, blocks.cells(chosen))
    return replace(observed, cells=cells, subsampling=subsampling.with_matched(blocks, chosen))


def match_the_rest(observed: Observations, images: tuple[Warped, Warped], stereo: Stereo) -> Observations:
    """Match every remaining block, for a pair that has no others to share the terrain with."""
    if observed.subsampling is None:
        return observed
    return match_further(observed, images, stereo, (observed.subsampling.seen > 0) & ~observed.subsampling.is_matched)
