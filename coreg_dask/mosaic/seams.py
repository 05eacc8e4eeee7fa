"""Lay the seams of a mosaic: along the cells where the scenes agree, around buildings, and clear of clouds.

Each piece is laid over those before it. Its seam is the watershed of their difference (Soille 2006), which passes every
obstacle by its lowest gap.
"""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np
import shapely
from rasterio.features import shapes

from coreg_dask.geometry import Array, Window, compiled
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.smoothing import gaussian
from coreg_dask.io.rasters.scratch import ScratchRaster
from coreg_dask.mosaic.pieces import Piece
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.workspace import Workspace

FEATHER_PX = 6  # the sigma of the blend across a seam; a wider one would show leaning roofs twice
_FREE = 0
_OWN = 1
_UNDER = 2
_NEITHER = 3
_LEVELS = 256
_LEVELS_PER_DOUBLING = 32  # of the difference
_BUILDING_LEVELS = 96
_MIDDLE_LEVELS = 16  # so that where the scenes agree throughout, the seam keeps to the middle of their overlap
_CLEARANCE_FEATHERS = 4  # from the edge of a scene or of a cloud, so that no blend reaches it
_LOWER_QUARTER_SIGMAS = 0.32  # that quantile of a normal error's size
_CLOUD_SIGMAS = 4.0  # of the difference
_CLOUD_QUANTILE = 0.75  # of the ground's brightness; a cloud is brighter
_LEAST_CLOUD_PX = 24  # across; a narrower bright change is a roof or a lorry
_STRIDE = 3  # of the cells that give a quantile


@compiled
def _flood(levels: Array, labels: Array) -> None:
    """Spread the labels into the free cells, always into the highest level that they touch. The rim is neither's."""
    width = labels.shape[1]
    flat = labels.ravel()
    level_of = levels.ravel()
    following = np.full(flat.size, -1, np.int32)
    heads = np.full(_LEVELS, -1, np.int32)
    tails = np.full(_LEVELS, -1, np.int32)
    seeds = np.flatnonzero((flat == _OWN) | (flat == _UNDER)).astype(np.int32)
    seeded = 0
    top = -1
    while seeded < len(seeds) or top >= 0:
        if seeded < len(seeds):
            cell = seeds[seeded]
            seeded += 1
        elif heads[top] < 0:
            top -= 1
            continue
        else:
            cell = heads[top]
            heads[top] = following[cell]
        for neighbour in (cell - width, cell - 1, cell + 1, cell + width):
            if flat[neighbour] == _FREE:
                flat[neighbour] = flat[cell]
                level = level_of[neighbour]
                if heads[level] < 0:
                    heads[level] = neighbour
                else:
                    following[tails[level]] = neighbour
                tails[level] = neighbour
                top = max(top, level)


def _distance_to(flags: Array) -> Array:
    return cv2.distanceTransform((~flags).view(np.uint8), cv2.DIST_L2, 3)


def _clouds(excess: Array, brightness: Array, least_excess: float, least_brightness: float, factor: int) -> Array:
    """Return the wide areas in which one image is bright, and far brighter than the other."""
    side = max(_LEAST_CLOUD_PX // factor, 3) | 1
    disk = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))
    is_bright = (excess > least_excess) & (brightness > least_brightness)
    return cv2.morphologyEx(is_bright.view(np.uint8), cv2.MORPH_OPEN, disk) > 0


def cut(own: Array, under: Array, is_built: Array | None, factor: int) -> Array:
    """Return the cells in which one image gives way to that `under` it. Both are brightness, with NaN for nodata."""
    has_own = np.isfinite(own)
    has_under = np.isfinite(under)
    is_shared = has_own & has_under
    if not is_shared.any():
        return has_under
    labels = np.select([is_shared, has_own, has_under], np.array([_FREE, _OWN, _UNDER], np.uint8), np.uint8(_NEITHER))
    excess = np.nan_to_num(own - under, copy=False)
    ground = np.minimum(own[is_shared][::_STRIDE], under[is_shared][::_STRIDE])
    sigma = float(np.quantile(np.abs(excess[is_shared][::_STRIDE]), 0.25)) / _LOWER_QUARTER_SIGMAS
    sigma = max(sigma, 0.01 * float(ground.std()), 1e-30)  # two cuts of one image do not differ at all

    feather = max(FEATHER_PX / factor, 1)
    clearance = _CLEARANCE_FEATHERS * feather
    limits = max(_CLOUD_SIGMAS * sigma, float(ground.std())), float(np.quantile(ground, _CLOUD_QUANTILE))
    clouds = {_UNDER: _clouds(excess, own, *limits, factor), _OWN: _clouds(-excess, under, *limits, factor)}
    for reach in (clearance, 0):  # the fringe of one cloud must not cover another
        for label, cloud in clouds.items():
            if cloud.any():
                labels[is_shared & (_distance_to(cloud) <= reach)] = label

    levels = _LEVELS_PER_DOUBLING * np.log2(1 + gaussian(np.abs(excess), feather) / sigma)
    from_a_seed = _distance_to((labels == _OWN) | (labels == _UNDER))
    levels += _LEVELS * np.clip(1 - from_a_seed / clearance, 0, 1)
    levels += _MIDDLE_LEVELS * (1 - from_a_seed / max(from_a_seed[is_shared].max(), 1))
    if is_built is not None:
        levels[is_built] += _BUILDING_LEVELS
    labels = np.pad(labels, 1, constant_values=_NEITHER)
    _flood(np.pad(levels.clip(0, _LEVELS - 1).astype(np.uint8), 1), labels)
    return has_under & (labels[1:-1, 1:-1] != _OWN)


def _composed(pieces: Sequence[Piece], cells: Window) -> tuple[Array, Array]:
    """Return the brightness of the pieces, each over those before it, and which of them each cell shows."""
    brightness = np.full(cells.shape, np.nan, np.float32)
    owners = np.full(cells.shape, -1, np.int32)
    for number, piece in enumerate(pieces):
        if (common := piece.cells & cells).area:
            part = common.slices_in(cells)
            own = piece.brightness(common)
            is_shown = np.isfinite(own) & ~(piece.yields(common) & (owners[part] >= 0))
            brightness[part][is_shown] = own[is_shown]
            owners[part][is_shown] = number
    return brightness, owners


def _lay_over(under: Sequence[Piece], task: tuple[Piece, ScratchRaster]) -> None:
    piece, target = task
    cells = piece.cells.grown(1)  # an image may fill its window, and its seam starts from what lies beyond
    is_built = piece.on_cells(piece.buildings, cells)[0] > 0 if piece.buildings else None
    yielded = cut(piece.brightness(cells), _composed(under, cells)[0], is_built, piece.factor)
    target.write(target.grid.window, yielded[None, 1:-1, 1:-1])


def lay_seams(workspace: Workspace, pieces: Sequence[Piece]) -> dict[int, Piece]:
    """Return the pieces with what each yields, by their numbers, from the lowest to the highest.

    Pieces that do not meet are laid at once, so a block of any size takes a few passes.
    """
    layers: list[list[int]] = []
    for number, piece in enumerate(pieces):
        free = (
            layer for layer in layers if not any(piece.cells.grown(1).meets(pieces[other].cells) for other in layer)
        )
        if (layer := next(free, None)) is None:
            layers.append(layer := [])
        layer.append(number)
    laid = {number: pieces[number] for number in layers[0]}
    for layer in layers[1:]:
        targets = [ScratchRaster(workspace.new_path("seams"), pieces[n].overview.grid, Bands()) for n in layer]
        tasks = [(pieces[number], target) for number, target in zip(layer, targets, strict=True)]
        map_tiles("lay seams", _lay_over, list(laid.values()), tasks)
        laid |= {number: replace(piece, yielded=target) for number, (piece, target) in zip(layer, tasks, strict=True)}
    return laid


def _area_of(pieces: Sequence[Piece], number: int) -> shapely.Geometry:
    piece = pieces[number]
    is_shown = _composed(pieces, piece.cells)[1] == number
    parts = shapes(is_shown.view(np.uint8), is_shown, transform=piece.overview.grid.transform)
    return shapely.MultiPolygon([shapely.geometry.shape(part) for part, _ in parts])


def shown_areas(pieces: Sequence[Piece]) -> list[shapely.Geometry]:
    """Return, in map coordinates, the area that the mosaic takes from each of the pieces that were laid."""
    return map_tiles("trace seams", _area_of, pieces, range(len(pieces)))
