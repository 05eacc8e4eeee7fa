"""Rectangles of whole pixels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions, Shape


@dataclass(frozen=True)
class Window:
    """A rectangle of pixels, which may reach beyond its image. `bottom` and `right` are exclusive."""

    top: int
    left: int
    height: int
    width: int

    @classmethod
    def between(cls, top: int, left: int, bottom: int, right: int) -> Window:
        return cls(int(top), int(left), max(int(bottom - top), 0), max(int(right - left), 0))

    @classmethod
    def square(cls, centre: Positions, reach: int) -> Window:
        """Return the pixel nearest `centre`, and `reach` pixels on every side of it."""
        return cls(round(float(centre[0])), round(float(centre[1])), 1, 1).grown(reach)

    @classmethod
    def bounding(cls, windows: Sequence[Window]) -> Window:
        edges = np.array([(w.top, w.left, w.bottom, w.right) for w in windows])
        return cls.between(*edges[:, :2].min(axis=0), *edges[:, 2:].max(axis=0))

    @classmethod
    def around(cls, positions: Positions) -> Window:
        """Return the smallest window with both neighbours of every finite position; empty if there is none."""
        finite = np.ascontiguousarray(positions.reshape(2, -1))  # NumPy is slow to reduce across strides
        if not np.isfinite(finite).all():
            finite = finite[:, np.isfinite(finite).all(axis=0)]
        if not finite.size:
            return cls(0, 0, 0, 0)
        return cls.between(*np.floor(finite.min(axis=1)), *(np.floor(finite.max(axis=1)) + 2))

    @property
    def bottom(self) -> int:
        return self.top + self.height

    @property
    def right(self) -> int:
        return self.left + self.width

    @property
    def shape(self) -> Shape:
        return self.height, self.width

    @property
    def area(self) -> int:
        return self.height * self.width

    @property
    def origin(self) -> Positions:
        return np.array([self.top, self.left])

    @property
    def corner(self) -> tuple[int, int]:
        """The `origin` as plain numbers, as a field or a stored result takes it."""
        return self.top, self.left

    @property
    def centre(self) -> Positions:
        return self.origin + (np.array(self.shape) - 1) / 2

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def slices_in(self, outer: Window) -> tuple[slice, slice]:
        """Return where this window lies in an array that holds `outer`."""
        top = self.top - outer.top
        left = self.left - outer.left
        return slice(top, top + self.height), slice(left, left + self.width)

    def moved(self, rows: int, cols: int) -> Window:
        return Window(self.top + int(rows), self.left + int(cols), self.height, self.width)

    def grown(self, margin: int) -> Window:
        return Window.between(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def finer(self, factor: int) -> Window:
        """Return the same ground, in pixels `factor` times smaller."""
        return Window(self.top * factor, self.left * factor, self.height * factor, self.width * factor)

    def coarser(self, factor: int) -> Window:
        """Return the blocks of `factor` pixels that cover this window."""
        bottom = -(-self.bottom // factor)
        right = -(-self.right // factor)
        return Window.between(self.top // factor, self.left // factor, bottom, right)

    def anchored(self, side: int) -> Window:
        """Return the smallest window around this one whose edges are multiples of `side`."""
        return self.coarser(side).finer(side)

    def nodes(self, step: int) -> Window:
        """Return the nodes that cover this window, of a lattice that has one at every `step`-th pixel."""
        top = self.top // step
        left = self.left // step
        bottom = max(-(-(self.bottom - 1) // step), top + 1)
        right = max(-(-(self.right - 1) // step), left + 1)
        return Window.between(top, left, bottom + 1, right + 1)

    def __and__(self, other: Window) -> Window:
        top = int(max(self.top, other.top))
        left = int(max(self.left, other.left))
        height = min(self.top + self.height, other.top + other.height) - top
        width = min(self.left + self.width, other.left + other.width) - left
        return Window(top, left, int(height) if height > 0 else 0, int(width) if width > 0 else 0)

    def meets(self, other: Window) -> bool:
        shares_rows = self.top < other.bottom and other.top < self.bottom
        return shares_rows and self.left < other.right and other.left < self.right

    def holds(self, positions: Positions) -> Array:
        """Return which of the positions lie on its pixels."""
        rows, cols = positions + 0.5
        return (rows >= self.top) & (rows < self.bottom) & (cols >= self.left) & (cols < self.right)

    def positions(self) -> Positions:
        """Return every pixel's centre, as (2, height, width)."""
        positions = np.empty((2, *self.shape))
        positions[0] = np.arange(self.top, self.bottom)[:, None]
        positions[1] = np.arange(self.left, self.right)
        return positions

    def lattice(self, count: int = 9) -> Positions:
        """Return `count` × `count` positions from corner to corner, on the pixels' outer edges."""
        rows = np.linspace(self.top, self.bottom, count)
        cols = np.linspace(self.left, self.right, count)
        return np.stack(np.meshgrid(rows, cols, indexing="ij")) - 0.5

    def rim(self, count: int) -> Positions:
        """Return positions once round its outer edge, `count` along each side."""
        lattice = self.lattice(count)
        return np.hstack([lattice[:, 0], lattice[:, :, -1], lattice[:, -1, ::-1], lattice[:, ::-1, 0]])

    def tiles(self, height: int, width: int | None = None) -> list[Window]:
        """Return row-major tiles that cover this window exactly, starting at its corner."""
        width = int(width or height)
        height = int(height)
        bottom = int(self.bottom)
        right = int(self.right)
        return [
            Window(top, left, min(height, bottom - top), min(width, right - left))
            for top in range(self.top, bottom, height)
            for left in range(self.left, right, width)
        ]
