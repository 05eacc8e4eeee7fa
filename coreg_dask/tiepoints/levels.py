"""Which pyramid levels a pair is matched on, and in cells of what size."""

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry import Positions, Shape, Window

OVERVIEW_FACTOR = 4  # the level that is kept in Zarr; coarser ones are made from it
COARSEST_ANSWER = 4  # times the finest level; agreement only above that is not a registration
STEREO_HALO = 64  # the largest disparity that is searched, and most of a large roof. It must be whole cells.
_TOP_AREA = 300**2  # below that of the coarse search, so that its error is within the first search
_LEAST_SIDE = 24  # a cell and its search
# The most cells on a level: a full scene then has cells of 64 px, and the fits stay small.
_COARSE_CELLS = 40_000
_FINE_CELLS = 150_000


@dataclass(frozen=True)
class Level:
    """A pyramid level, reduced `factor` times. The side of a `cell` and the search `radius` are in its own pixels."""

    factor: int
    cell: int
    radius: int

    @property
    def side(self) -> int:
        """The side of a cell at full resolution."""
        return self.cell * self.factor

    def cells(self, shape: Shape) -> Window:
        return Window(0, 0, *shape).coarser(self.side)

    def centres(self, shape: Shape) -> Positions:
        return self.cells(shape).positions() * self.side + (self.side - 1) / 2


def search_reach(shape: Shape) -> int:
    """Return the largest offset that is searched for, in pixels."""
    return int(np.clip(0.35 * max(shape), 200, 2000))


def level_for(shape: Shape, area: int) -> int:
    """Return the factor of the first level with at most `area` pixels, or of the last that a thin strip survives."""
    factor = 1
    while shape[0] * shape[1] > area * factor**2 and min(shape) >= 2 * factor * _LEAST_SIDE:
        factor *= 2
    return factor


def _cell_side(shape: Shape, factor: int, least: int, most_cells: int) -> int:
    cell = least
    while shape[0] * shape[1] > most_cells * (cell * factor) ** 2:
        cell *= 2
    return cell


def plan_levels(shape: Shape, finest: int = 1, *, is_large: bool = False) -> list[Level]:
    """Return the levels, coarse to fine. Cells grow with the scene, so that fits and tie-point files stay small."""
    top = level_for(shape, _TOP_AREA)
    factors = [2**n for n in range(top.bit_length() - 1, -1, -1) if 2**n > finest]
    if is_large:  # level 2 is not stored, so it would read every pixel once more
        factors = [factor for factor in factors if factor >= OVERVIEW_FACTOR]
    levels = [Level(factor, _cell_side(shape, factor, 16, _COARSE_CELLS), 3) for factor in factors or [finest]]
    small = min(shape) < 400 * finest
    return [*levels, Level(finest, _cell_side(shape, finest, 16 if small else 32, _FINE_CELLS), 2)]


def plan_stereo_levels(shape: Shape, finest: int = 1, *, is_large: bool = False) -> list[Level]:
    """Return the levels of a raw pair. The last has the smallest affordable cells, since each samples the terrain."""
    *coarse, last = plan_levels(shape, finest, is_large=is_large)
    last = replace(last, radius=2 if is_large else 3, cell=_cell_side(shape, finest, 16, _FINE_CELLS))
    return [replace(level, cell=min(level.cell, STEREO_HALO)) for level in (*coarse, last)]


def terrain_step(shape: Shape) -> int:
    """Return the pixels between the nodes of a DTM correction: one node for each cell of the last stereo level."""
    return _cell_side(shape, 1, 16, _FINE_CELLS)
