"""From a smooth map known on a lattice to a fixed-point source position for every pixel."""

import numpy as np

from coreg_dask.geometry import Array, Field, Lattice, Positions, Window, compiled, compiled_in_place
from coreg_dask.imaging.resample import NOWHERE, UNIT

_STRAIGHT_PX = 8  # along a flat roof; jitter bends so short a line by thousandths of a pixel


def lattice_nodes(window: Window, spacing: int) -> Positions:
    """Return the nodes around a window. They are anchored to the scene, not to the window."""
    cells = window.coarser(spacing)
    return Window(cells.top, cells.left, cells.height + 1, cells.width + 1).positions() * spacing


@compiled
def _fixed(position: float) -> int:
    scaled = np.rint(position * UNIT)
    return np.int32(scaled if abs(scaled) < -NOWHERE else NOWHERE)  # type: ignore[return-value]


@compiled_in_place
def _spread(nodes: Array, spacing: int, first: int, line: Array) -> None:
    """Interpolate one row of nodes to every column from the `first` on."""
    for cell in range(first // spacing, (first + line.size - 1) // spacing + 1):
        start = cell * spacing - first
        low = nodes[cell]
        step = (nodes[cell + 1] - nodes[cell]) / spacing
        for col in range(max(start, 0), min(start + spacing, line.size)):
            line[np.uintp(col)] = low + step * np.int32(col - start)


@compiled_in_place
def _spread_rows(nodes: Array, cell: int, spacing: int, first: int, upper: Array, slope: Array) -> None:
    """Set `upper` to each channel along the top of a row of cells, and `slope` to its change per row of pixels."""
    for channel in range(len(nodes)):
        _spread(nodes[channel, cell], spacing, first, upper[channel])
        _spread(nodes[channel, cell + 1], spacing, first, slope[channel])
        for col in range(upper.shape[1]):
            slope[channel, col] = (slope[channel, col] - upper[channel, col]) * (1 / spacing)


@compiled
def _smooth(nodes: Array, spacing: int, top: int, left: int, fixed: Array) -> None:
    width = fixed.shape[2]
    upper = np.empty((2, width))
    slope = np.empty((2, width))
    for row in range(fixed.shape[1]):
        down = (row + top) % spacing
        if row == 0 or down == 0:
            _spread_rows(nodes, (row + top) // spacing, spacing, left, upper, slope)
        for axis in range(2):
            line = fixed[axis, row]
            start = upper[axis]
            step = slope[axis]
            for col in range(width):
                line[col] = _fixed(start[col] + step[col] * down)


@compiled
def _relief_row(
    upper: Array, slope: Array, down: int, relief: Array, work: Array, cells: Array, heights: Array
) -> None:
    """Set `heights` to the relief at the positions of the first two channels: bilinear, and level beyond its edge."""
    width = heights.size
    stride = relief.shape[1]
    flat = relief.reshape(-1)
    last_row = relief.shape[0] - 1.000001
    last_col = stride - 1.000001
    below = work[0]
    beside = work[1]
    for col in range(width):
        y = upper[0, col] + slope[0, col] * down
        x = upper[1, col] + slope[1, col] * down
        y = y if y > 0 else 0.0  # NaN becomes 0 too
        x = x if x > 0 else 0.0
        y = y if y < last_row else last_row
        x = x if x < last_col else last_col
        cells[col] = np.int32(np.floor(y) * stride + np.floor(x))
        below[col] = y - np.floor(y)
        beside[col] = x - np.floor(x)
    one = np.uint32(1)
    line_down = np.uint32(stride)
    for col in range(width):
        at = cells[col]
        north = flat[at] + (flat[at + one] - flat[at]) * beside[col]
        south = flat[at + line_down] + (flat[at + line_down + one] - flat[at + line_down]) * beside[col]
        heights[col] = north + (south - north) * below[col]


@compiled
def _draped(nodes: Array, relief: Array, spacing: int, top: int, left: int, fixed: Array) -> None:
    width = fixed.shape[2]
    upper = np.empty((len(nodes), width))
    slope = np.empty((len(nodes), width))
    heights = np.empty(width)
    cells = np.empty(width, np.uint32)
    work = np.empty((2, width))
    for row in range(fixed.shape[1]):
        down = (row + top) % spacing
        if row == 0 or down == 0:
            _spread_rows(nodes, (row + top) // spacing, spacing, left, upper, slope)
        _relief_row(upper, slope, down, relief, work, cells, heights)
        for axis in range(2):
            line = fixed[axis, row]
            for col in range(width):
                constant = upper[2 + axis, col] + slope[2 + axis, col] * down
                linear = upper[4 + axis, col] + slope[4 + axis, col] * down
                square = upper[6 + axis, col] + slope[6 + axis, col] * down
                line[col] = _fixed(constant + (linear + square * heights[col]) * heights[col])


@compiled
def _add_smooth(nodes: Array, spacing: int, top: int, left: int, out: Array) -> None:
    upper = np.empty((1, out.shape[1]))
    slope = np.empty((1, out.shape[1]))
    for row in range(out.shape[0]):
        down = (row + top) % spacing
        line = out[row]
        if row == 0 or down == 0:
            _spread_rows(nodes, (row + top) // spacing, spacing, left, upper, slope)
        for col in range(line.size):
            line[col] += upper[0, col] + slope[0, col] * down


@compiled
def _relief(nodes: Array, relief: Array, spacing: int, top: int, left: int, out: Array) -> None:
    width = out.shape[1]
    upper = np.empty((2, width))
    slope = np.empty((2, width))
    cells = np.empty(width, np.uint32)
    work = np.empty((2, width))
    for row in range(out.shape[0]):
        down = (row + top) % spacing
        if row == 0 or down == 0:
            _spread_rows(nodes, (row + top) // spacing, spacing, left, upper, slope)
        _relief_row(upper, slope, down, relief, work, cells, out[row])


@compiled_in_place
def _bilinear(values: Array, y: float, x: float) -> float:
    last_row = values.shape[0] - 1.000001
    last_col = values.shape[1] - 1.000001
    y = y if y > 0 else 0.0  # NaN becomes 0 too
    x = x if x > 0 else 0.0
    y = y if y < last_row else last_row
    x = x if x < last_col else last_col
    row = int(y)
    col = int(x)
    north = values[row, col] + (values[row, col + 1] - values[row, col]) * (x - col)
    south = values[row + 1, col] + (values[row + 1, col + 1] - values[row + 1, col]) * (x - col)
    return float(north + (south - north) * (y - row))


@compiled_in_place
def _on_parabola(upper: Array, slope: Array, axis: int, col: int, down: int, height: float) -> float:
    constant = upper[axis, col] + slope[axis, col] * down
    linear = upper[2 + axis, col] + slope[2 + axis, col] * down
    square = upper[4 + axis, col] + slope[4 + axis, col] * down
    return float(constant + (linear + square * height) * height)


@compiled_in_place
def _lifted_at(
    upper: Array, slope: Array, col: int, down: int, height: float, shifts: Array, lattice: Lattice
) -> tuple[float, float]:
    y = _on_parabola(upper, slope, 0, col, down, height)
    x = _on_parabola(upper, slope, 1, col, down, height)
    top = (y - lattice[0]) / lattice[2]
    left = (x - lattice[1]) / lattice[2]
    return y + _bilinear(shifts[0], top, left), x + _bilinear(shifts[1], top, left)


@compiled_in_place
def _lifted(
    nodes: Array,
    heights: Array,
    span: tuple[float, float],
    wanted: Array,
    spacing: int,
    shifts: Array,
    lattice: Lattice,
    fixed: Array,
    work: Array,
) -> None:
    """Set `fixed` for `lift_positions`, interpolating within each short run of pixels that have one height.

    A run ends with its cell of the lattice, so that no position depends on where the window begins.
    """
    upper = work[0]
    slope = work[1]
    width = fixed.shape[2]
    for row in range(fixed.shape[1]):
        down = row % spacing
        own = heights[row]
        is_wanted = wanted[row]
        col = 0
        if down == 0:
            _spread_rows(nodes, row // spacing, spacing, 0, upper, slope)
        while col < width:
            if is_wanted[col]:
                first = col
                height = (own[col] - span[0]) / span[1]
                most = min(col + _STRAIGHT_PX, (col // spacing + 1) * spacing - 1, width - 1)
                while col < most and is_wanted[col + 1] and own[col + 1] == own[first]:
                    col += 1
                y, x = _lifted_at(upper, slope, first, down, height, shifts, lattice)
                fixed[0, row, first] = _fixed(y)
                fixed[1, row, first] = _fixed(x)
                if col > first:
                    last_y, last_x = _lifted_at(upper, slope, col, down, height, shifts, lattice)
                    step_y = (last_y - y) / (col - first)
                    step_x = (last_x - x) / (col - first)
                    for at in range(first + 1, col + 1):
                        y += step_y
                        x += step_x
                        fixed[0, row, at] = _fixed(y)
                        fixed[1, row, at] = _fixed(x)
            col += 1


def smooth_positions(nodes: Positions, spacing: int, part: Window) -> Array:
    """Interpolate source positions to every pixel of a `part` of the lattice, which counts from its first node."""
    fixed = np.empty((2, *part.shape), np.int32)
    _smooth(np.ascontiguousarray(nodes, float), spacing, int(part.top), int(part.left), fixed)
    return fixed


def draped_positions(nodes: Array, relief: Array, spacing: int, part: Window) -> Array:
    """Return source positions as `smooth_positions` does, but at each pixel's own height.

    The eight channels of `nodes` are the position in `relief`, then the constant, linear and square
    terms of the source position as a polynomial of the relief's value there.
    """
    fixed = np.empty((2, *part.shape), np.int32)
    nodes = np.ascontiguousarray(nodes, float)
    relief = np.ascontiguousarray(relief, float)
    _draped(nodes, relief, spacing, int(part.top), int(part.left), fixed)
    return fixed


def relief_under(cells: Positions, relief: Array, window: Window, spacing: int) -> Array:
    """Return the relief at every pixel. `cells` are the positions in it of the window's `lattice_nodes`."""
    heights = np.empty(window.shape, np.float32)
    cells = np.ascontiguousarray(cells, float)
    relief = np.ascontiguousarray(relief, float)
    _relief(cells, relief, spacing, window.top % spacing, window.left % spacing, heights)
    return heights


def add_smooth(nodes: Array, window: Window, spacing: int, values: Array) -> None:
    """Add to the `values` of every pixel what is interpolated from the window's `lattice_nodes`."""
    _add_smooth(np.ascontiguousarray(nodes[None], float), spacing, window.top % spacing, window.left % spacing, values)


def lift_positions(
    parabola: Array, heights: Array, span: tuple[float, float], wanted: Array, spacing: int, shifts: Field, fixed: Array
) -> None:
    """Where `wanted`, set `fixed` to the source position at each pixel's height, moved on by `shifts`.

    The `parabola` is as the last six channels of `draped_positions`. The pixels must begin at its first node.
    It counts heights from the first of `span`, in units of the second.
    """
    nodes = np.ascontiguousarray(parabola, float)
    heights = np.ascontiguousarray(heights, np.float32)
    span = float(span[0]), float(span[1])
    offsets = np.ascontiguousarray(shifts.offsets, float)
    work = np.empty((2, len(parabola), fixed.shape[2]))
    _lifted(nodes, heights, span, np.ascontiguousarray(wanted), spacing, offsets, shifts.lattice, fixed, work)


def parabola_extremes(parabola: Array, relief: Array) -> Positions:
    """Return positions whose bounding box holds all that the parabola gives over this relief."""
    heights = np.linspace(relief.min(), relief.max(), 3)[:, None, None]
    return parabola[:2, None] + (parabola[2:4, None] + parabola[4:, None] * heights) * heights
