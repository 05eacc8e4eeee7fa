"""Where to look for the ground on the next level of a link.

Across the direction of parallax the two images differ only by their pointing, which every roof helps to fix. Along
it they also differ by the relief, which only the ground can tell.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.pointing import Freedom, Linked, Patches, Pointing, patch_numbers, relearnt
from coreg_dask.fitting.pointing_fit import fit_pointings
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.transforms import Field, Linear
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.smoothing import smooth_through
from coreg_dask.tiepoints.cells import Cells
from coreg_dask.tiepoints.rays import ties_of, weights_of
from coreg_dask.tiepoints.stereo_pass import Stereo

_UNKNOWN = Freedom(shift=1000.0, drift=0.1, jitter=1.0)  # of the two together, and as far as a coarse search can lead
_MOST_NODES = 250_000  # 2 MB, which travel with every block
_SMOOTH_CELLS = 0.8  # the next sweep reaches far, so the guide need not follow single cells
# Cells so large have averaged the jitter away, and a guide as fine as the last would take most of their level's time.
_COARSE_CELL_PX = 256
_KNOTTED_CELL_PX = 64  # they are shrunk to this, which leaves each two knots of the jitter


def _pointing_across(ties: Array, direction: Array, stereo: Stereo, shrink: int) -> Pointing:
    """Of the second image against the first, by raw positions that are divided by `shrink`."""
    first, second = ties["first_raw"].T / shrink, ties["second_raw"].T / shrink
    raw_shape = Window(0, 0, *stereo.second.raw_shape).coarser(shrink).shape
    precision = tensors.across(ties["weights"].T.astype(float), direction)
    numbers = patch_numbers(second, raw_shape)
    patches = Patches(numbers, first, second, 0 * direction, np.zeros(len(ties)), ties["offset"].T, precision).merged()
    links, freedoms, start = [Linked(None, 0, patches)], {0: _UNKNOWN}, [Pointing.exact(raw_shape)]
    for _ in range(2):
        found = fit_pointings(links, start, freedoms, 1.0)
        freedoms = relearnt(freedoms, found)
    return found[0]


def guide(cells: Cells, stereo: Stereo, shape: Shape) -> Field:
    """From the first image of a pair of this `shape` to the second."""
    assert cells.is_raised is not None
    kept, side, to_grid = cells.points.kept, cells.level.side, Linear.shift(*stereo.origin)
    points = cells.points[kept].moved(np.array(stereo.origin))
    ties = ties_of(points, weights_of(cells)[:, kept], cells.is_raised.ravel()[kept], stereo.sights, stereo.given)
    direction = stereo.direction(cells.points.reference[:, kept])
    shrink = side // _KNOTTED_CELL_PX if side >= _COARSE_CELL_PX else 1
    pointing = _pointing_across(ties, direction, stereo, shrink)

    along, known = np.zeros((2, kept.size))
    along[kept] = ((ties["offset"].T - pointing(ties["second_raw"].T / shrink)) * direction).sum(axis=0)
    strength = tensors.quadratic(ties["weights"].T, direction)
    known[kept] = np.minimum(strength / np.median(strength), 1) * np.where(ties["is_raised"], 0, 1)
    usual = float(np.median(along[known > 0].tolist() or 0))
    along = usual + smooth_through(along.reshape(cells.shape) - usual, known.reshape(cells.shape), _SMOOTH_CELLS)

    step = next(step for step in (16, 32, 64, 128, 256, 512) if shape[0] * shape[1] < _MOST_NODES * step**2)
    step = max(step, side // 2) if side >= _COARSE_CELL_PX else step
    nodes = Field.nodes(shape, step)
    along = ndimage.map_coordinates(along, (nodes + 0.5) / side - 0.5, order=3, mode="nearest")
    placed = to_grid(nodes)
    heights, rays = stereo.given(placed), placed + stereo.direction(nodes) * along
    offset = np.zeros_like(rays)
    for _ in range(2):  # the raw row depends on the pointing too
        offset = pointing(stereo.second.raw_positions(rays + offset, heights) / shrink)
    ends = stereo.given.along_rays(rays + offset, heights, stereo.second.lean(placed))
    return Field((ends - placed).astype(np.float32), step)
