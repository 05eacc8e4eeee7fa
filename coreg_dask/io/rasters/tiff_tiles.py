"""The tiles of a GeoTIFF that is packed with Zstandard, as our own COGs are, read without GDAL.

GDAL takes twice as long to unpack them, and opens the file for every reading, which from a bucket is several requests.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numcodecs import zstd

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.jit import compiled_in_place
from coreg_dask.geometry.vectors import Vectors
from coreg_dask.geometry.window import Window
from coreg_dask.io.storage import gdal, store
from coreg_dask.io.storage.gdal_access import Access, UnreadableError
from coreg_dask.io.storage.store import Piece

_MOST_TILES = 40_000  # each process asks GDAL for the place of every one, which for so many takes half a second
_PLAIN_STRUCTURE = {"COMPRESSION", "INTERLEAVE", "LAYOUT", "PREDICTOR", "ZSTD_LEVEL", "OVERVIEW_RESAMPLING"}
_LITTLE_ENDIAN = b"II"
_MOST_GAP_BYTES = 2**16  # between two tiles; fetching so much for nothing is quicker than another request
_LANES = 8  # a tile's side is a multiple

Span = tuple[int, int]


@intrinsic
def _add_up_row(_: Any, differences: Any, out: Any, count: Any) -> Any:
    """Running sums, a vector at a time. One by one, they would take a fifth as long as the unpacking."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code, index = Vectors(context, builder), values[2].type
        source, target = (code.data(signature.args[n], values[n]) for n in range(2))
        before = code.variable(code.of([source.type.pointee(0)] * _LANES))
        with cgutils.for_range_slice(builder, index(0), values[2], index(_LANES)) as (col, _):
            sums, reach = code.load(code.at(source, col), _LANES), 1
            while reach < _LANES:
                sums = builder.add(
                    sums, code.pick([*range(2 * _LANES - reach, 2 * _LANES), *range(_LANES - reach)], sums)
                )
                reach *= 2
            code.store(builder.add(sums, builder.load(before)), code.at(target, col))
            builder.store(builder.add(builder.load(before), code.pick([_LANES - 1] * _LANES, sums)), before)
        return context.get_dummy_value()

    return types.none(differences, out, count), generate


@compiled_in_place
def _place(tile: Array, samples: Array, is_differenced: bool, block: Array, plane: int, top: int, left: int) -> None:
    """Put these `samples` of a (row, col, sample) tile into the block's bands from that `plane` on.

    TIFF's second predictor stores each pixel as its step from the one before.
    """
    side = len(tile)
    for band in range(samples.size):
        for row in range(side):
            own, line = tile[row], block[plane + band, top + row, left:]
            if is_differenced and tile.shape[2] == 1:
                _add_up_row(own, line, side)  # type: ignore[call-arg]
                continue
            for col in range(side):
                line[col] = own[col, samples[band]]
            if is_differenced:
                _add_up_row(line, line, side)  # type: ignore[call-arg]


@dataclass(frozen=True, eq=False)
class TiffTiles:
    path: str
    spans: Array  # (plane, row, col, 2): where each tile's bytes start and stop
    side: int
    dtype: np.dtype
    samples: int  # of a pixel, in one plane
    is_differenced: bool

    def _packed(self, spans: Sequence[Span]) -> dict[Span, memoryview]:
        """Neighbours in the file come in one request."""
        runs: list[list[Span]] = []
        for span in sorted(spans):
            if not runs or span[0] - runs[-1][-1][1] > _MOST_GAP_BYTES:
                runs.append([])
            runs[-1].append(span)
        pieces, found = [Piece(self.path, run[0][0], run[-1][1]) for run in runs], dict[Span, memoryview]()
        for run, piece, data in zip(runs, pieces, store.read_each(pieces), strict=True):
            if data is None:
                raise UnreadableError("it is gone")
            found |= {span: memoryview(data)[span[0] - piece.start : span[1] - piece.start] for span in run}
        return found

    def _parts(self, block: Window, planes: Sequence[int]) -> list[tuple[Span, int, int, int]]:
        """Of each tile and plane: its bytes, and its first band, row and column in the block."""
        spans = self.spans[:, *block.coarser(self.side).slices].tolist()
        return [
            ((start, stop), band, row * self.side, col * self.side)
            for band, plane in enumerate(planes)
            for row, line in enumerate(spans[plane])
            for col, (start, stop) in enumerate(line)
        ]

    def read(self, indexes: Sequence[int], blocks: Sequence[Window]) -> Iterator[Array]:
        """These bands, counted from one, of each block. Blocks must begin at a tile's corner.

        All is prepared first, since between two tiles Python finds the caches cold and other threads waiting.
        """
        bands, unsigned = [index - 1 for index in indexes], np.dtype(f"u{self.dtype.itemsize}")
        planes, samples = (bands, np.array([0])) if self.samples == 1 else ([0], np.array(bands))
        parts = [self._parts(block, planes) for block in blocks]
        shapes = [(len(bands), *block.coarser(self.side).finer(self.side).shape) for block in blocks]
        packed = self._packed([span for own in parts for span, *_ in own])
        tile_shape = self.side, self.side, self.samples
        for block, shape, own in zip(blocks, shapes, parts, strict=True):
            values = np.empty(shape, unsigned)
            for span, band, top, left in own:
                try:
                    tile = np.frombuffer(zstd.decompress(packed[span]), unsigned).reshape(tile_shape)
                except (RuntimeError, ValueError) as error:
                    raise UnreadableError(str(error)) from error
                _place(tile, samples, self.is_differenced, values, band, top, left)
            yield np.ascontiguousarray(values[:, : block.height, : block.width]).view(self.dtype)


def _indexed(path: str, dataset: Any) -> TiffTiles | None:
    structure, (side, width) = dataset.tags(ns="IMAGE_STRUCTURE"), dataset.block_shapes[0]
    is_plain = structure.keys() <= _PLAIN_STRUCTURE and not dataset.tags(1, "IMAGE_STRUCTURE")  # which has any NBITS
    predictor = structure.get("PREDICTOR", "1")
    if (
        dataset.driver != "GTiff"
        or structure.get("COMPRESSION") != "ZSTD"
        or predictor not in ("1", "2")
        or not is_plain
    ):
        return None
    planes = dataset.count if structure.get("INTERLEAVE") == "BAND" else 1
    shape = planes, *Window(0, 0, *dataset.shape).coarser(side).shape
    if side != width or side % _LANES or side >= dataset.width or np.prod(shape) > _MOST_TILES:
        return None
    spans = np.empty((*shape, 2), np.int64)
    for plane, row, col in np.ndindex(shape):
        start, size = (
            dataset.get_tag_item(f"BLOCK_{item}_{col}_{row}", "TIFF", plane + 1) for item in ("OFFSET", "SIZE")
        )
        if not (start and size):  # a sparse file
            return None
        spans[plane, row, col] = int(start), int(start) + int(size)
    return TiffTiles(path, spans, side, np.dtype(dataset.dtypes[0]), dataset.count // planes, predictor == "2")


@lru_cache(maxsize=64)
def tiles_of(path: str, access: Access, signature: str) -> TiffTiles | None:
    """None for a file of any other kind. The `signature` changes with the file."""
    tiles = gdal.read_header(path, partial(_indexed, path), access)
    return tiles if tiles and store.read_bytes(path, 0, len(_LITTLE_ENDIAN)) == _LITTLE_ENDIAN else None
