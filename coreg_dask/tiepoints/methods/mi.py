"""Mutual information for farmland (Han et al. 2013)."""

from dataclasses import dataclass

import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.polynomial import affine_consensus, fit_polynomial
from coreg_dask.geometry import Array, Linear, Status, TiePoints, Transform, Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.matching.mutual_information import LEVELS, REACH, WANDER, Template, equalise
from coreg_dask.parallel.passes import map_tiles, neighbourhoods, run_task
from coreg_dask.settings import Settings
from coreg_dask.tiepoints.coarse_search import coarse_alignment
from coreg_dask.tiepoints.levels import level_for, search_reach
from coreg_dask.tiepoints.observations import Matches
from coreg_dask.tiepoints.pair import Layer, Pair

TEMPLATE = 128  # side in pixels, as in the paper
GRID_STEP = 25  # pixels between templates, likewise
# Each template is a search of its own, so these bound the time.
_MOST_TEMPLATES = 4000
_MOST_GUIDES = 120
_TOP_AREA = 150**2  # annealing evaluates the whole level hundreds of times
_LEAST_VALID = 0.3  # of a template; fewer pixels leave the joint histogram mostly empty
_LEAST_GAIN = 0.015  # nats over the MI some way off; MI itself is high wherever both images are bimodal
# RANSAC's tolerance; a local model needs the points that are not affine
_AFFINE_PX = 2.0
_LOCAL_PX = 8.0


@dataclass(frozen=True, eq=False)
class _Equalised:
    views: tuple[Raster, Raster]
    quantiles: tuple[Array, Array]

    def read(self, window: Window) -> list[Array]:
        return [equalise(view.read(window)[0], q) for view, q in zip(self.views, self.quantiles, strict=True)]


def _quantiles(layer: Layer) -> Array:
    return np.nanquantile(layer.samples, np.linspace(0, 1, LEVELS))


def _global_shift(images: _Equalised, reach: int, start: Array) -> Array:
    level = images.views[0].grid.window
    reference, sensed = images.read(level.grown(reach))
    template = Template(reference, sensed, level.positions() + reach)
    return template.simplex(template.anneal(reach, template.simplex(start)[0]))[0]


def _match_templates(images: _Equalised, templates: list[Window]) -> TiePoints:
    """Match each template, in the level's pixels. A score is the gain in mutual information."""
    area = Window.bounding(templates).grown(REACH)
    reference, sensed = images.read(area)
    points = []
    for window in templates:
        near = window.grown(REACH).slices_in(area)
        template = Template(reference[near], sensed[near], Window(REACH, REACH, *window.shape).positions())
        if template.values.size > _LEAST_VALID * window.area:
            shift, gain = template.simplex(np.zeros(2))
            points.append(TiePoints.of(window.centre, window.centre + shift, gain, window.height))
    return TiePoints.join(points)


def _plan_templates(level: Window, most: int) -> list[Window]:
    side = min(TEMPLATE, max(min(level.shape) // 2, 16))
    step = max(GRID_STEP * side // TEMPLATE, int(np.sqrt(level.area / most)))
    tops, lefts = (range((size - side) % step // 2, max(size - side, 0) + 1, step) for size in level.shape)
    return [Window(top, left, side, side) for top in tops for left in lefts]


def _local_matches(
    pair: Pair, quantiles: tuple[Array, Array], factor: int, transform: Transform, most: int
) -> TiePoints:
    images = _Equalised(pair.views(factor, transform), quantiles)
    up = Linear.from_level(factor)
    tasks = neighbourhoods(_plan_templates(images.views[0].grid.window, most), pair.workspace.tile_size // 8)
    found = TiePoints.join(map_tiles("match", _match_templates, images, tasks))
    points = TiePoints.of(up(found.reference), transform(up(found.sensed)), found.score, found.size * factor)
    points = points.rejecting(points.score < _LEAST_GAIN, Status.WEAK_PEAK)
    return points.rejecting(np.abs(found.displacement).max(axis=0, initial=0) > WANDER / 2, Status.BORDER_PEAK)


def match(pair: Pair, settings: Settings) -> Matches:
    quantiles = (_quantiles(pair.reference), _quantiles(pair.sensed))
    top = level_for(pair.shape, _TOP_AREA)
    reach = max(min(search_reach(pair.shape), min(pair.shape) // 2) // top, 4)
    centre = pair.grid.window.centre
    by_edges = coarse_alignment(pair)(centre)
    images = _Equalised(pair.views(top), quantiles)
    shift = top * run_task("coarse search", _global_shift, images, reach, (by_edges - centre) / top)
    transform: Transform = Linear.shift(*shift)
    # A few templates on each level carry an affine down, since the simplex only finds a peak that is near.
    for factor in (2**n for n in range(max(top.bit_length() - 2, 0), -1, -1)):
        guides = _local_matches(pair, quantiles, factor, transform, _MOST_GUIDES)
        guides = affine_consensus(guides, _AFFINE_PX * max(factor, 2))
        if guides.kept.sum() >= 6:
            transform = fit_polynomial(guides[guides.kept], 1)
    # Annealing settles on some peak even where many are as good, so a search that sees them all must concur.
    if np.hypot(*(transform(centre) - by_edges)) > max(WANDER, 2 * top):
        raise RegistrationError("mutual information and edge directions put it in different places; try --method auto")
    points = _local_matches(pair, quantiles, 1, transform, _MOST_TEMPLATES)
    points = affine_consensus(points, _AFFINE_PX if settings.model in (None, "affine") else _LOCAL_PX)
    return Matches(points, {"global_shift_px": {"col": float(shift[1]), "row": float(shift[0])}})
