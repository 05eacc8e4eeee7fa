"""Semi-global matching: each block's matching score at each disparity step, aggregated along four paths."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coreg_dask.geometry import Array, Single, compiled
from coreg_dask.geometry.vectors import Vectors

LANES = 8  # the number of steps must be a multiple
NEVER = -1e9  # the matching score of a step that only fills a vector
# The penalties P1 and P2: for a change of one pixel between neighbouring blocks, and a larger. A perfect match gains 1.
SLOPE_COST = 0.3
STEP_COST = 1.3


@intrinsic
def _extend_path(_: Any, scores: Any, total: Any, gains: Any, places: Any, steps: Any, best: Any, costs: Any) -> Any:
    """Extend a path by one block, and return its best gain there. `best` was that at the block before.

    `places` are flat indexes: of the block, and in `gains` of those at the block before and of where to put the new
    ones. `costs` are P1 and P2. Numba would not vectorise the maximum, since NaN must keep its meaning.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Vectors(context, builder)
        own, sums, kept = (code.data(kind, array) for kind, array in zip(signature.args, values[:3], strict=False))
        block, old, new = cgutils.unpack_tuple(builder, values[3])
        own = code.at(own, block)
        sums = code.at(sums, block)
        before = code.at(kept, old)
        after = code.at(kept, new)
        newest = code.variable(code.constant(NEVER, LANES))
        count = values[4]
        slope, jump = (code.of([builder.fneg(cost)] * LANES) for cost in cgutils.unpack_tuple(builder, values[6]))
        with cgutils.for_range_slice(builder, count.type(0), count, count.type(LANES)) as (step, _):
            below, level, above = (code.load(code.at(code.at(before, step), side), LANES) for side in (-1, 0, 1))
            sloping = code.plus(code.larger(below, above), slope)
            behind = builder.fsub(code.larger(level, sloping), code.of([values[5]] * LANES))
            score = code.load(code.at(own, step), LANES)
            gain = code.plus(score, code.larger(behind, jump))
            code.store(gain, code.at(after, step))
            code.store(code.plus(code.load(code.at(sums, step), LANES), gain), code.at(sums, step))
            builder.store(code.larger(builder.load(newest), gain), newest)
        return code.largest(builder.load(newest))

    return types.float32(scores, total, gains, places, steps, best, costs), generate


@compiled
def _add_paths(scores: Array, slope_cost: Single, step_costs: Array, is_backward: bool, total: Array) -> None:
    """Add to `total` the paths from above and from the left, or else those from below and from the right."""
    rows, cols, steps = scores.shape
    pitch = steps + LANES
    # Two sets for the path of each column, which take turns, and two for that of the row. None has a step beyond.
    gains = np.full((cols + 1, 2, pitch), np.float32(NEVER))
    bests = np.zeros(cols, np.float32)
    gains[:, :, 1 : steps + 1] = 0
    for down in range(rows):
        row = rows - 1 - down if is_backward else down
        best = np.float32(0)
        gains[cols, :, 1 : steps + 1] = 0
        for across in range(cols):
            col = cols - 1 - across if is_backward else across
            block = (row * cols + col) * steps
            if not is_backward:
                total[row, col] = 0
            places = block, (2 * col + down % 2) * pitch + 1, (2 * col + 1 - down % 2) * pitch + 1
            costs = slope_cost, step_costs[row, col]
            bests[col] = _extend_path(scores, total, gains, places, steps, bests[col], costs)  # type: ignore[call-arg]
            places = block, (2 * cols + across % 2) * pitch + 1, (2 * cols + 1 - across % 2) * pitch + 1
            best = _extend_path(scores, total, gains, places, steps, best, costs)


def aggregated(scores: Array, slope_cost: float = SLOPE_COST, step_costs: Array | float = STEP_COST) -> Array:
    """Return (row, col, step) float32 matching scores, aggregated along the four paths. P2 may vary by block."""
    if scores.shape[2] % LANES:
        raise ValueError(f"{scores.shape[2]} steps are no multiple of {LANES}")
    total = np.empty(scores.shape, np.float32)
    scores = np.ascontiguousarray(scores)
    of_each = np.full(scores.shape[:2], step_costs, np.float32)
    for is_backward in (False, True):
        _add_paths(scores, np.float32(slope_cost), of_each, is_backward, total)
    return total


@intrinsic
def _best_step(_: Any, total: Any, start: Any, steps: Any) -> Any:
    """Return, as a float, the index of the first maximum among `steps` values from the flat index `start` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Vectors(context, builder)
        count = values[2]
        own = code.at(code.data(total, values[0]), values[1])
        lanes = code.of(list(map(ir.FloatType(), range(LANES))))
        highest = code.variable(code.load(own, LANES))
        where = code.variable(lanes)
        here = code.variable(lanes)
        with cgutils.for_range_slice(builder, count.type(LANES), count, count.type(LANES)) as (step, _):
            builder.store(code.plus(builder.load(here), code.constant(LANES, LANES)), here)
            gains = code.load(code.at(own, step), LANES)
            is_higher = builder.fcmp_ordered(">", gains, builder.load(highest))
            builder.store(builder.select(is_higher, builder.load(here), builder.load(where)), where)
            builder.store(code.larger(gains, builder.load(highest)), highest)
        is_best = builder.fcmp_ordered("==", tops := builder.load(highest), code.of([code.largest(tops)] * LANES))
        negated = builder.select(is_best, builder.fneg(builder.load(where)), code.constant(NEVER, LANES))
        return builder.fneg(code.largest(negated))

    return types.float32(total, start, steps), generate


@compiled
def best_disparities(total: Array, scores: Array, steps: int) -> Array:
    """Return (4, row, col): the best of the first `steps`, its sub-pixel offset, its total and its matching score."""
    rows, cols, filled = total.shape
    found = np.empty((4, rows, cols), np.float32)
    for row in range(rows):
        for col in range(cols):
            best = int(_best_step(total, (row * cols + col) * filled, filled))  # type: ignore[call-arg]
            low = total[row, col, max(best - 1, 0)]
            high = total[row, col, min(best + 1, steps - 1)]
            gain = total[row, col, best]
            found[0, row, col] = best
            found[1, row, col] = (high - low) / (2 * ((gain - low) + (gain - high)) + 1e-6)
            found[2, row, col] = gain
            found[3, row, col] = scores[row, col, best]
    return found
