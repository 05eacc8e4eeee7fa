"""Decoded blocks of compressed rasters, and computed ones of the terrain, shared by the threads of one process.

A tile's halo touches the blocks all around it, which would more than double the decoding. GDAL's own
cache does not help, because it belongs to one open dataset and threads cannot share that.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TypeVar

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster, with_blank_rim

Key = TypeVar("Key", bound=Hashable)


class BlockCache:
    """The least recently used go first. A block that another thread is decoding is waited for."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes, self._bytes = most_bytes, 0
        self._blocks: OrderedDict[Hashable, tuple[Future[Array], int]] = OrderedDict()
        self._lock = threading.Lock()

    def _claim(self, keys: Sequence[Key], size: int) -> tuple[list[Future[Array]], dict[Key, Future[Array]]]:
        futures, claimed = [], {}
        with self._lock:
            for key in keys:
                if key not in self._blocks:
                    claimed[key] = Future[Array]()
                    self._blocks[key], self._bytes = (claimed[key], size), self._bytes + size
                self._blocks.move_to_end(key)
                futures.append(self._blocks[key][0])
            while self._bytes > self._most_bytes:
                self._bytes -= self._blocks.popitem(last=False)[1][1]
        return futures, claimed

    def fetch(self, keys: Sequence[Key], size: int, decode: Callable[[list[Key]], Iterator[Array]]) -> list[Array]:
        """The blocks, of about `size` bytes each. `decode` is given the missing ones and yields them in turn."""
        futures, claimed = self._claim(keys, size)
        try:
            for future, block in zip(claimed.values(), decode(list(claimed)) if claimed else (), strict=True):
                future.set_result(block)
        except BaseException as error:
            with self._lock:
                for key, future in claimed.items():
                    if not future.done():
                        future.set_exception(error)
                        self._bytes -= self._blocks.pop(key, (None, 0))[1]
            raise
        return [future.result() for future in futures]


_COMPUTED = BlockCache(96 * 2**20)  # the heights under a full scene, at 5 m
_SIDE = 512


@dataclass(frozen=True)
class Remembered:
    """A raster of floats that is costly to compute and is read again and again. `mark` stands for its content."""

    source: Raster
    mark: str

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def bands(self) -> Bands:
        return self.source.bands

    def read(self, window: Window) -> Array:
        inside = window & self.grid.window
        pixels = with_blank_rim(len(self.bands), self.bands.working_dtype, inside, window)
        blocks = (inside.coarser(_SIDE).finer(_SIDE) & self.grid.window).tiles(_SIDE) if inside.area else []
        found = _COMPUTED.fetch(
            [(self.mark, block) for block in blocks],
            _SIDE**2 * len(pixels) * pixels.itemsize,
            lambda keys: (self.source.read(block) for _, block in keys),
        )
        for block, values in zip(blocks, found, strict=True):
            pixels[:, *(block & window).slices_in(window)] = values[:, *(block & window).slices_in(block)]
        return pixels
