"""The tiled passes of the dense surface: measure it once, and look for its objects on each further scene."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coreg_dask.geometry import Array, Window
from coreg_dask.matching.height_scores import CELL
from coreg_dask.parallel.passes import in_cache_order, map_tiles
from coreg_dask.surface.dense_blocks import DenseInputs, lacking_in_the_first, measure_dense_block
from coreg_dask.surface.dense_files import BLOCK, DenseEntry
from coreg_dask.surface.oriented_views import OrientedView
from coreg_dask.surface.roofs import SHOWCASE, DenseIndex
from coreg_dask.surface.surface import Surface

_SIGHT_CELLS = 16  # between the places at which a view's extent is sampled


@dataclass(frozen=True, eq=False)
class _Summary:
    entry: DenseEntry
    lacking: Array
    measured: int  # of the sampled cells that the first view covers
    showcase: tuple[int, Window]  # with the number of raised cells in it


@dataclass(frozen=True, eq=False)
class DenseFindings:
    index: DenseIndex
    showcase: Window
    metrics: dict[str, Any]


def _covered(view: OrientedView, block: Window) -> Array:
    step = CELL * _SIGHT_CELLS
    return view.view_geometry.sees(step * block.coarser(step).positions())


def _measure(shared: tuple[DenseInputs, str], block: Window) -> _Summary | None:
    inputs, folder = shared
    if (found := measure_dense_block(inputs, block)) is None:
        return None
    surface, lacking = found
    surface.write(folder, block)
    cells = block.coarser(CELL)
    is_raised = np.isfinite(surface.heights)
    own = surface.heights[is_raised]
    sample = np.s_[::_SIGHT_CELLS, ::_SIGHT_CELLS]
    squares = (
        (int(is_raised[square.coarser(CELL).slices_in(cells)].sum()), square) for square in block.tiles(SHOWCASE)
    )
    return _Summary(
        entry=DenseEntry(block, [float(own.min()), float(own.max())] if own.size else []),
        lacking=lacking,
        measured=int((_covered(inputs.oriented_views[0], block) & (surface.errors[sample] > 0)).sum()),
        showcase=max(squares, key=lambda square: square[0]),
    )


def measure_surface(folder: str, inputs: DenseInputs, fingerprints: Sequence[str]) -> DenseFindings | None:
    """Measure the dense surface, and write its blocks into `folder`; None if no two views have a base."""
    blocks = in_cache_order(inputs.ground.grid.window.tiles(BLOCK))
    summaries = list(filter(None, map_tiles("measure the surface", _measure, (inputs, folder), blocks)))
    if not summaries:
        return None
    lacking = [np.insert(own.lacking, 0, number, axis=0) for number, own in enumerate(summaries)]
    covered = sum(int(_covered(inputs.oriented_views[0], block).sum()) for block in blocks)
    return DenseFindings(
        DenseIndex([own.entry for own in summaries], list(fingerprints), np.hstack(lacking)),
        max((own.showcase for own in summaries), key=lambda square: square[0])[1],
        {"measured_share": sum(own.measured for own in summaries) / max(covered, 1), "views": len(fingerprints)},
    )


def _check(shared: tuple[Sequence[OrientedView], Surface], block: Window) -> Array:
    return lacking_in_the_first(*shared, block)


def look_for_objects(index: DenseIndex, oriented_views: Sequence[OrientedView], surface: Surface) -> Array:
    """Return the (2, n) entries and objects that the first of the views lacks."""
    blocks = [entry.block for entry in index.entries]
    found = map_tiles("look for buildings", _check, (oriented_views, surface), blocks)
    return np.hstack([np.stack([np.full_like(own, number), own]) for number, own in enumerate(found)])
