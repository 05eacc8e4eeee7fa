"""A raster that has both a map grid and an RPC: which of the two describes its pixels."""

from enum import Enum, auto

import numpy as np

from coreg_dask.geometry import WGS84, Array, Grid, Rpc
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.samples import corner_runs
from coreg_dask.sensors.crops import SAME_SIZE_PX, FoundRpc

_FITS_PX = 2.0  # a vendor's RPC fits its own grid to under a pixel
_BOX = 0.05  # of the size; another height moves a whole scene by less
_DRIFT = 0.002  # of the size; no bias correction distorts an RPC more


class RpcRole(Enum):
    RESTATED = auto()  # the RPC ignores height, as that of an orthoimage does
    ORTHO_READY = auto()  # it fits the grid at one height
    RAW = auto()  # the grid is only rough
    LEFT_OVER = auto()  # the RPC is of the raw scene that this orthoimage was made from
    UNCLEAR = auto()


def _residuals(rpc: Rpc, grid: Grid, heights: Array) -> Array:
    """Return the RPC's pixel positions less the grid's, on a 3 × 3 lattice, as (2, height, point)."""
    points = grid.window.lattice(3).reshape(2, 1, -1)
    return np.nan_to_num(rpc.project(grid.to_world(points, WGS84), heights[:, None]) - points, nan=1e9)


def _residuals_at_the_best_height(rpc: Rpc, grid: Grid) -> Array:
    reach = 2 * max(abs(rpc.ground_scale[2]), 100)
    low, high = _residuals(rpc, grid, rpc.middle_height + np.array([-reach, reach])).mean(axis=2).T
    share = np.clip(-low @ (high - low) / max((high - low) @ (high - low), 1e-12), 0, 1)
    return _residuals(rpc, grid, np.array([rpc.middle_height + (2 * share - 1) * reach]))[:, 0]


def _has_a_collar(image: Raster) -> bool:
    """Return whether two or more corners are empty, as in an orthoimage, whose scene lies askew in it."""
    corners = (image.read(corner) for corner in corner_runs(image.grid.shape))
    return sum(not np.nan_to_num(pixels[..., [0, -1]]).any(axis=0).all() for pixels in corners) >= 2


def _is_shifted(residuals: Array, grid: Grid) -> bool:
    return bool(np.ptp(residuals, axis=1).max() < _FITS_PX + _DRIFT * max(grid.shape))


def _is_footprint_box(rpc: Rpc, grid: Grid) -> bool:
    """Return whether the grid is only the bounding box of the RPC's footprint, with pixels that are not square."""
    corners = grid.to_pixels(rpc.locate(grid.window.lattice(2), rpc.middle_height), WGS84).reshape(2, -1)
    margins = np.column_stack([corners.min(axis=1), grid.shape - corners.max(axis=1)])
    has_square_pixels = np.isclose(grid.transform.a, -grid.transform.e, 1e-3, 0)
    return bool(np.abs(margins).max() < _BOX * max(grid.shape) and not has_square_pixels)


def rpc_role(image: Raster, found: FoundRpc) -> RpcRole:
    grid = image.grid
    rpc = found.rpc
    if np.abs(_residuals(rpc, grid, rpc.middle_height + np.array([0.0, 1000.0]))).max() < _FITS_PX:
        return RpcRole.RESTATED
    residuals = _residuals_at_the_best_height(rpc, grid)
    if np.abs(residuals).max() < _FITS_PX:
        return RpcRole.ORTHO_READY
    if grid.transform.b or grid.transform.d:  # orthoimages are made north up
        return RpcRole.RAW
    if (np.abs(2 * np.abs(rpc.image_scale) - grid.shape) <= SAME_SIZE_PX).all():
        return RpcRole.UNCLEAR if _has_a_collar(image) and not _is_shifted(residuals, grid) else RpcRole.RAW
    if _is_shifted(residuals, grid):
        is_a_correction = found.is_given or found.made_for is not None
        return RpcRole.RAW if is_a_correction else RpcRole.UNCLEAR
    if _has_a_collar(image):
        return RpcRole.UNCLEAR if found.is_given else RpcRole.LEFT_OVER
    return RpcRole.RAW if _is_footprint_box(rpc, grid) else RpcRole.UNCLEAR
