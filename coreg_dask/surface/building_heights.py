"""The buildings of one block: how high they are, and which scenes show them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy import ndimage

from coreg_dask.adjustment.bundle.solver import LEAST_BASE
from coreg_dask.block.buildings import USUAL_METRES, Buildings
from coreg_dask.geometry import Array, Linear, Polygons, Window
from coreg_dask.imaging.scanlines import raise_polygons
from coreg_dask.matching.height_scores import CELL
from coreg_dask.surface.dense_cleaning import LEAST_COVERED
from coreg_dask.surface.dense_files import BUILT
from coreg_dask.surface.oriented_views import OrientedView, read_views, relief_shifts_at
from coreg_dask.surface.probes import Probes
from coreg_dask.surface.roof_heights import (
    LOWEST_METRES,
    Peaks,
    Profiles,
    Search,
    Views,
    has_clear_outline,
    lacking,
    map_sd,
    roof_scores,
)
from coreg_dask.surface.roofs import BuildingVisibility, RoofBlock, Source
from coreg_dask.surface.surface import Surface, are_seen

REACH_PX = 128  # around a block: enough of a large roof to measure it, and most of what hides its buildings
VISIBILITY_FACTOR = 2  # what hides a roof is worked out on this level, since a map is seldom good to less
_BESIDE_PX = 2  # from a wall to the street, should the input DEM have the building in them
_BELOW_METRES = 4.0  # a little more than the search goes below the ground
_TALLEST_METRES = 450.0  # few towers are higher
_SLENDEREST = 12.0  # or higher than so many times their width
_FIRST_METRES = (20.0, 60.0)  # how high to look at first without a hint: three widths, within these
_GOOD_AGREEMENT = 0.25  # half of what a roof has in a clear image; a tower's walls and shadow give less
_LEAST_TOWER_SQUARE_METRES = 100.0
_CLEARANCE_METRES = 1.0  # about the error of a neighbour's height
_SOME_HIDDEN = 0.05  # a roof with more than this share occluded is measured again
_LEAST_SEEN = 0.25  # of a roof; less is too little to judge by
_GROUND_SD_METRES = 0.5  # under a building, which no scene sees
_ASSUMED_SD_METRES = 6.0


@dataclass(frozen=True, eq=False)
class _Scenery:
    """A block's own footprints, the ground under them, and the `neighbours` with their `tops`."""

    window: Window
    footprints: Polygons
    probes: Probes
    ground: Array  # over the window
    neighbours: Polygons
    tops: Array

    def seen(self, views: Views, tops: Array, is_standing: Array) -> Array:
        """Return which (view, probe) are not occluded. Of the block's own footprints, only standing ones occlude."""
        standing = Polygons.join([self.neighbours, self.footprints[is_standing]])
        window = self.window.coarser(VISIBILITY_FACTOR)
        heights = self.ground[::VISIBILITY_FACTOR, ::VISIBILITY_FACTOR].copy()
        to_level = Linear.from_level(VISIBILITY_FACTOR).inverse()
        raise_polygons(standing.mapped(to_level), np.append(self.tops, tops[is_standing]), heights, window)
        pixels = self.probes.pixels
        levels = tops[self.probes.owners]
        clear = (levels + _CLEARANCE_METRES).astype(np.float32)
        is_open = are_seen(heights, window, views.relief_shifts / VISIBILITY_FACTOR, pixels // VISIBILITY_FACTOR, clear)
        return is_open & views.covers(pixels, levels)

    def share(self, chosen: Array) -> Array:
        """Return the (view, footprint) share of the probes that are `chosen`."""
        return np.array([self.probes.counts(own) for own in chosen]) / self.probes.sizes


def _ground_under(probes: Probes, ground: Array, window: Window) -> Array:
    """Return each footprint's ground height: the median along its outline, on the lower side."""
    counted = np.flatnonzero(probes.on_rim | (probes.counts(probes.on_rim) == 0)[probes.owners])
    pixels, normals = (np.take(values, counted, axis=1) for values in (probes.pixels, probes.normals))
    sides = (np.rint(pixels - window.origin[:, None] + side * normals) for side in (-_BESIDE_PX, _BESIDE_PX))
    places = (np.ravel_multi_index(tuple(side.astype(int)), window.shape, mode="clip") for side in sides)
    lower = np.minimum(*map(ground.take, places))
    return np.asarray(ndimage.median(lower, probes.owners[counted], np.arange(len(probes.sizes))), float)


def _showing(scenery: _Scenery, views: Views, tops: Array, is_bare: Array, outline_weight: float) -> Array:
    """Return the (view, footprint) `BuildingVisibility` of roofs at the heights `tops`."""
    everyone = np.arange(len(tops))
    probes = scenery.probes
    seen = scenery.seen(views, tops, ~is_bare)
    found = roof_scores(views, probes, seen, everyone, tops)
    is_absent = np.where(is_bare, ~has_clear_outline(found).T, lacking(found, outline_weight).T)
    is_outside = scenery.share(views.covers(probes.pixels, tops[probes.owners])) < _LEAST_SEEN
    is_hidden = scenery.share(seen) < _LEAST_SEEN
    kinds = [
        BuildingVisibility.ABSENT,
        BuildingVisibility.OUTSIDE,
        BuildingVisibility.HIDDEN,
        BuildingVisibility.ABSENT,
    ]
    return np.select([is_bare & is_absent, is_outside, is_hidden, is_absent], kinds, BuildingVisibility.SHOWN).astype(
        np.uint8
    )


def _peaks(scenery: _Scenery, views: Views, search: Search, utmost: Array, fallback: Array) -> tuple[Peaks, float]:
    """Return each roof's best height, and the weight of the map's outlines.

    The search is first near the map's height; then higher, for understated towers; then without occluded probes.
    """
    probes = scenery.probes
    in_sight = np.ones((len(views.relief_shifts), len(probes.owners)), bool)
    first = Profiles.of(views, probes, in_sight, search, np.arange(len(utmost)))
    peaks = first.peaks(outline_weight := first.outline_weight())
    is_good = peaks.is_clear & (peaks.agreement >= _GOOD_AGREEMENT)
    if len(doubtful := np.flatnonzero(~is_good & (utmost > search.tallest))):
        high = Profiles.of(views, probes, in_sight, replace(search, tallest=utmost), doubtful).peaks(outline_weight)
        is_tower = high.is_clear & (high.agreement >= _GOOD_AGREEMENT) & (high.height > search.tallest[doubtful])
        peaks = peaks.updated(doubtful[is_tower], high[is_tower])
        search = replace(search, tallest=np.where(peaks.height > search.tallest, utmost, search.tallest))
    seen = scenery.seen(views, search.ground + np.where(peaks.is_clear, peaks.height, fallback), ~peaks.is_bare)
    if len(again := np.flatnonzero(scenery.share(~seen).max(axis=0) > _SOME_HIDDEN)):
        peaks = peaks.updated(again, Profiles.of(views, probes, seen, search, again).peaks(outline_weight))
    return peaks, outline_weight


def _with_dense_heights(peaks: Peaks, probes: Probes, ground: Surface, base: Array) -> Peaks:
    """Return the peaks, with the median of the dense surface for each roof that this covers and that it contradicts."""
    if not ground.dense:
        return peaks
    cells = Window.around(probes.pixels).coarser(CELL)
    dense = ground.dense.cells(cells)
    places = tuple(probes.pixels // CELL - cells.origin[:, None])
    heights = dense.heights[places] - base[probes.owners]
    is_roof = ~probes.on_rim & (dense.objects[places] == BUILT) & (heights >= LOWEST_METRES)
    counts = probes.counts(is_roof)
    covered = np.flatnonzero(counts > LEAST_COVERED * probes.counts(~probes.on_rim))
    order = np.lexsort((heights[is_roof], probes.owners[is_roof]))
    starts = (np.cumsum(counts) - counts)[covered]
    low, median, high = (heights[is_roof][order][starts + counts[covered] * n // 6] for n in (1, 3, 5))
    is_new = ~(peaks.is_clear[covered] & (np.abs(peaks.height[covered] - median) < LOWEST_METRES))
    newer = replace(peaks[covered], height=median, sd=(high - low) / 2)
    newer = replace(newer, is_clear=np.ones_like(is_new), is_bare=np.zeros_like(is_new))
    return peaks.updated(covered[is_new], newer[is_new])


def has_base(relief_shifts: Array, pixel_metres: float) -> Array:
    """Return which (view, view) pairs have enough base to measure heights."""
    return np.asarray(np.hypot(*(relief_shifts[:, None] - relief_shifts).T) * pixel_metres >= LEAST_BASE)


def _scenery_on_the_map(
    buildings: Buildings, ground: Surface, block: Window, views: int
) -> tuple[_Scenery, Array] | None:
    """Return a block's scenery, and the map's heights of its own buildings; None if it has none."""
    window = block.grown(REACH_PX)
    last = np.array(buildings.grid.shape)[:, None] - 1
    footprints, metres = buildings.footprints(window)
    if not len(footprints):
        return None
    centres = footprints.boxes.mean(axis=0)
    is_own = block.holds(np.clip(centres, 0, last)) & footprints.touching(buildings.grid.window)
    probes = Probes.of(footprints[is_own], window, views)
    if not probes.sizes.all():  # a dot, or a ring so vast that none of it is near its centre
        is_own[is_own] = probes.sizes > 0
        probes = Probes.of(footprints[is_own], window, views)
    if not is_own.any():
        return None
    heights = ground.ground(window)
    under = heights[*np.clip(np.rint(centres).T - window.origin, 0, np.array(window.shape) - 1).astype(int).T]
    tops = under + np.nan_to_num(metres, nan=USUAL_METRES)
    own = footprints[is_own]
    return _Scenery(window, own, probes, heights, footprints[~is_own], tops[~is_own]), metres[is_own]


def measure_block(
    oriented_views: Sequence[OrientedView], buildings: Buildings, ground: Surface, block: Window
) -> tuple[RoofBlock, Array] | None:
    """Return a block's measured buildings and their (view, building) `BuildingVisibility`, if it has any."""
    if (found := _scenery_on_the_map(buildings, ground, block, len(oriented_views))) is None:
        return None
    scenery, on_map = found
    gsd = buildings.grid.pixel_metres() or 1.0
    relief_shifts = relief_shifts_at(oriented_views, block)
    base = _ground_under(scenery.probes, scenery.ground, scenery.window)
    fallback = np.nan_to_num(on_map, nan=USUAL_METRES)
    widths = np.sqrt(shapely.area(scenery.footprints.as_shapely())) * gsd
    first = np.where(np.isnan(on_map), np.clip(3 * widths, *_FIRST_METRES), np.maximum(2 * on_map, on_map + 15))
    search = Search(base, on_map, np.minimum(first, 2 * _TALLEST_METRES), has_base(relief_shifts, gsd))
    fallback = np.minimum(fallback, search.tallest)
    may_tower = (widths**2 >= _LEAST_TOWER_SQUARE_METRES) & search.has_base.any()
    utmost = np.maximum(search.tallest, may_tower * np.minimum(_SLENDEREST * widths, _TALLEST_METRES))
    area = Window.around(scenery.probes.pixels)
    measured = ground.dense.levels_near(area) if ground.dense else []
    low = float(base.min() - _BELOW_METRES)
    high = float(max([(base + utmost).max(), *measured]) + _BELOW_METRES)
    views = read_views(oriented_views, relief_shifts, area, low, high)

    peaks, outline_weight = _peaks(scenery, views, search, utmost, fallback)
    peaks = _with_dense_heights(peaks, scenery.probes, ground, base)
    is_measured = peaks.is_clear & search.has_base.any()
    is_assumed = ~is_measured & np.isnan(on_map)
    roofs = RoofBlock(
        footprints=scenery.footprints,
        ground=base,
        height=np.where(is_measured, peaks.height, fallback),
        height_sd=np.select(
            [is_measured, is_assumed], [np.hypot(peaks.sd, _GROUND_SD_METRES), _ASSUMED_SD_METRES], map_sd(fallback)
        ),
        map_height=on_map,
        source=np.select([is_measured, is_assumed], [Source.MEASURED, Source.ASSUMED], Source.MAP).astype(np.uint8),
        is_bare=peaks.is_bare,
        outline_weight=outline_weight,
    )
    tops = base + np.where(peaks.is_clear, peaks.height, fallback)
    return roofs, _showing(scenery, views, tops, peaks.is_bare, outline_weight)


def check_block(oriented_views: Sequence[OrientedView], surface: Surface, block: Window, roofs: RoofBlock) -> Array:
    """Return the first view's `BuildingVisibility` of buildings of known height. The `surface` has all their roofs."""
    assert surface.roofs
    window = block.grown(REACH_PX)
    probes = Probes.of(roofs.footprints, window)
    scenery = _Scenery(window, roofs.footprints, probes, surface.ground(window), *surface.roofs.touching(window)[:2])
    area = Window.around(probes.pixels)
    low = float(roofs.top.min())
    high = float(roofs.top.max())
    views = read_views(oriented_views, relief_shifts_at(oriented_views, block), area, low, high)
    return _showing(scenery, views, roofs.top, roofs.is_bare, roofs.outline_weight)[0]
