"""Tie points as pairs of rays, which do not depend on the DEM that the images were placed on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree

from coreg_dask.block.overlaps import polygon_of
from coreg_dask.errors import InputError
from coreg_dask.fitting.kriging import Prior
from coreg_dask.geometry import FOOT, Array, Field, Grid, Positions, Regrid, TiePoints, ViewGeometry, Window, tensors
from coreg_dask.imaging.terrain import Drape, Terrain
from coreg_dask.tiepoints.cells import Cells

# `first` is where the first image shows the point, and `height` the input DEM there. `offset` leads from there to the
# second image's ray at that same height. It is the difference of the two attitude corrections, plus the parallax of the
# point's true height above `height`.
TIE = np.dtype(
    [
        *((name, np.float32, 2) for name in ("first", "offset", "first_raw", "second_raw")),
        ("height", np.float32),
        ("weights", np.float32, 3),
        ("is_off_terrain", bool),
    ]
)
_RAY_STEPS = 12  # on a slope of 45°, each step halves the residual
_CONVERGED_METRES = 0.01  # the residual at which a ray has met the DEM
_LINEAR_METRES = 200.0  # over so much, one projection is linear in another to a millimetre
_WORTH_A_LATTICE = 4  # points for each of its nodes; projecting one takes as long as interpolating ten
_LEAST_TIES = 30
_LEAST_RELIEF = 15.0  # standard deviation; the false bumps of a surface model are lower
_LEAST_RELIEF_PX = 3.0  # of parallax
_LEAST_OFFSET_PX = 40.0  # two RPCs often differ by less
_TOLERANCE = 0.2  # of what feet would cause


@dataclass(frozen=True)
class InputDem:
    """The DEM that the images were placed on, looked up by positions on the job's grid."""

    terrain: Terrain
    grid: Grid

    @classmethod
    def under(cls, drape: Drape) -> InputDem:
        return cls(drape.terrain, drape.grid)

    @cached_property
    def pixel_metres(self) -> float:
        return self.grid.pixel_metres() or 1.0

    def __call__(self, positions: Positions) -> Array:
        if self.terrain.low == self.terrain.high or not positions.size:
            return np.full(positions.shape[1:], self.terrain.low)
        to_cells = Regrid(self.grid, self.terrain.surface.grid)
        area = Window.around(positions)
        if positions[0].size > _WORTH_A_LATTICE * area.coarser(self._lattice_step).grown(1).area > 0:
            return self.terrain.at_cells(Field.over(area, to_cells, self._lattice_step)(positions))
        return self.terrain.at_cells(to_cells(positions))

    @cached_property
    def _lattice_step(self) -> int:
        return max(int(_LINEAR_METRES / self.pixel_metres), 1)

    def at_hand(self, window: Window) -> InputDem:
        """Return the DEM with one window loaded, for many look-ups. Beyond that window, its heights are wrong."""
        if self.terrain.low == self.terrain.high:
            return self
        return replace(self, terrain=self.terrain.around(self.grid.to_world(window.lattice(5)), self.grid.crs or ""))

    def unevenness(self, positions: Positions, reach: Array) -> Array:
        """Return the metres by which the heights within `reach` pixels depart from a plane."""
        here = self(positions)
        moves = (np.multiply.outer(move, reach) for move in ((1, 1), (1, -1)))
        return np.maximum(*(np.abs(self(positions + move) + self(positions - move) - 2 * here) for move in moves)) / 2

    def along_rays(self, positions: Positions, heights: Array, relief_shift: Array) -> Positions:
        """Intersect the DEM with the rays that pass through these positions at these heights."""
        starts = positions.reshape(2, -1)
        relief_shifts = relief_shift.reshape(2, -1)
        levels = heights.reshape(-1)
        drop = np.zeros(levels.size)
        gain = np.ones(levels.size)
        before = np.zeros(levels.size)
        active = np.arange(levels.size)
        for _ in range(_RAY_STEPS):
            above = levels[active] - drop[active] - self(starts[:, active] + relief_shifts[:, active] * drop[active])
            gain[active[above * before < -0.3 * before**2]] /= 2  # damp the oscillation where the ground is steep
            drop[active] += gain[active] * above
            is_far = np.abs(above) >= _CONVERGED_METRES
            active = active[is_far]
            before = above[is_far]
            if not active.size:
                break
        return positions + relief_shift * drop.reshape(heights.shape)


@dataclass(frozen=True)
class BlockDem(InputDem):
    """The DEMs of several sites, each within one scene's footprint. The first that covers a place counts there."""

    parts: tuple[tuple[shapely.Geometry, InputDem], ...] = ()

    def __call__(self, positions: Positions) -> Array:
        flat = positions.reshape(2, -1)
        footprints = [footprint for footprint, _ in self.parts]
        owners = KDTree(shapely.get_coordinates(shapely.centroid(footprints))).query(np.nan_to_num(flat.T))[1]
        for owner, footprint in reversed(list(enumerate(footprints))):
            top, left, bottom, right = footprint.bounds
            near = np.flatnonzero(Window.between(top, left, bottom + 1, right + 1).holds(flat))
            owners[near[shapely.contains_xy(footprint, *flat[:, near])]] = owner
        heights = np.empty(len(owners))
        for owner in np.unique(owners):
            heights[owners == owner] = self.parts[owner][1](flat[:, owners == owner])
        return heights.reshape(positions.shape[1:])

    def at_hand(self, window: Window) -> InputDem:
        box = polygon_of(window.rim(2))
        parts = [(footprint, dem.at_hand(window)) for footprint, dem in self.parts if footprint.intersects(box)]
        return replace(self, parts=tuple(parts) or self.parts)


def weights_of(cells: Cells) -> Array:
    """Return the (3, n) inverse covariances of the cells' points, in pixels of the grid."""
    return Prior().weights(cells.precision).reshape(3, -1) / cells.level.factor**2


def ray_offsets(starts: Positions, ends: Positions, climb: Array, second: ViewGeometry) -> Array:
    """Return the offsets from `starts` to the `second` image's rays through `ends`, `climb` metres below the ends."""
    return ends - starts + second.relief_displacement(ends) * climb


def ties_of(
    points: TiePoints,
    weights: Array,
    is_off_terrain: Array,
    view_geometries: tuple[ViewGeometry, ViewGeometry],
    dem: InputDem,
    second_dem: InputDem | None = None,
) -> Array:
    """Return points on the job's grid as an array of `TIE`. The second image may lie on a DEM of its own."""
    ties = np.empty(len(points), TIE)
    first_heights = dem(points.reference)
    second_heights = (second_dem or dem)(points.sensed)
    if dem.terrain.has_walls:  # a window across one was placed on two heights, and its match fits neither
        for ends, view_geometry in zip((points.reference, points.sensed), view_geometries, strict=True):
            blur = dem.unevenness(ends, points.size / 2) * np.hypot(*view_geometry.relief_displacement(ends))
            weights = tensors.with_scatter(weights, blur**2)
    ties["first"] = points.reference.T
    ties["height"] = first_heights
    ties["weights"] = weights.T
    ties["is_off_terrain"] = is_off_terrain
    ties["offset"] = ray_offsets(points.reference, points.sensed, second_heights - first_heights, view_geometries[1]).T
    ties["first_raw"] = view_geometries[0].raw_positions(points.reference, first_heights).T
    ties["second_raw"] = view_geometries[1].raw_positions(points.sensed, second_heights).T
    return ties


def _spread(values: Array) -> float:
    """Return a robust standard deviation of heights, or of (2, n) vectors."""
    return float(np.linalg.norm(np.ptp(np.quantile(values, [0.16, 0.84], axis=-1), axis=0)) / 2)


def check_height_unit(ties: Array, view_geometries: tuple[ViewGeometry, ViewGeometry]) -> None:
    """Refuse heights whose relief, or on level ground whose level, the views see 3.28 times lower."""
    ties = ties[~ties["is_off_terrain"]]
    if len(ties) < _LEAST_TIES:
        return
    places = ties["first"].T.astype(float)
    parallax = view_geometries[1].relief_displacement(places) - view_geometries[0].relief_displacement(places)
    offsets = ties["offset"].T
    if_feet = (FOOT - 1) * ties["height"] * parallax
    if _spread(ties["height"]) >= _LEAST_RELIEF and _spread(if_feet) >= _LEAST_RELIEF_PX:
        # The attitude errors only add a constant.
        expected, residual = (_spread(values) for values in (if_feet, offsets - if_feet))
    else:
        expected, residual = (float(np.hypot(*np.median(values, axis=1))) for values in (if_feet, offsets - if_feet))
        if expected < _LEAST_OFFSET_PX:
            return
    if residual <= _TOLERANCE * expected:
        raise InputError(
            "The scenes see ground 3.3 times lower than the heights that were given, so those are feet; "
            "add --dem-unit ft, or --dem-unit m if they are not."
        )
