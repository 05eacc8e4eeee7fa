"""The bytes of a Cloud Optimized GeoTIFF, so that workers can compress and place its blocks in parallel.

GDAL's COG driver would take every pixel through one process, twice.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numcodecs import zstd

from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.grid import Grid
from coreg_dask.imaging.bands import Bands
from coreg_dask.writers.cog.tags import BLOCK, LONG, LONG8, NODATA, SHORT, TYPE_BYTES, TiffTags

FRAMING = 8  # bytes around each block: its size before it, and its last four bytes again after it
_STRUCTURE = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_WITH_MASK = b"MASK_INTERLEAVED_WITH_IMAGERY=YES\n"
_SUBFILE, _WIDTH, _HEIGHT, _OFFSETS, _BYTE_COUNTS = 254, 256, 257, 324, 325
_IS_OVERVIEW, _IS_MASK = 1, 4
_FIRST_GEO_TAG = 32768
# Bits per sample, compression, interpretation, samples per pixel, planes, and a block's sides
_OF_A_MASK = {258: 1, 259: 50000, 262: 4, 277: 1, 284: 1, 322: BLOCK, 323: BLOCK}


def level_shapes(shape: Shape) -> list[Shape]:
    """The image, then overviews down to one that fits in a block."""
    shapes = [shape]
    while max(shapes[-1]) > BLOCK:
        shapes.append((-(-shapes[-1][0] // 2), -(-shapes[-1][1] // 2)))
    return shapes


def _framed(values: Array) -> bytes:
    packed = zstd.compress(values, 1)
    return b"".join((struct.pack("<I", len(packed)), packed, packed[-4:]))


def encode_block(stored: Array, bands: Bands) -> bytes:
    """One framed block from (band, row, col) stored values, which may fall short of a whole block."""
    missing = [(0, 0), (0, BLOCK - stored.shape[1]), (0, BLOCK - stored.shape[2])]
    if stored.shape[1:] != (BLOCK, BLOCK):
        stored = np.pad(stored, missing, constant_values=bands.fill)
    interleaved = np.empty((BLOCK, BLOCK, len(stored)), stored.dtype.newbyteorder("<"))
    for index, band in enumerate(stored):
        target = interleaved[..., index]
        if bands.is_integer:
            target[:, 0] = band[:, 0]
            np.subtract(band[:, 1:], band[:, :-1], out=target[:, 1:])
        else:
            target[:] = band
    return _framed(interleaved)


def encode_mask(is_valid: Array) -> bytes:
    missing = [(0, BLOCK - size) for size in is_valid.shape]
    return _framed(np.packbits(np.pad(is_valid, missing)))


@lru_cache(maxsize=64)
def full_mask(shape: Shape) -> bytes:
    return encode_mask(np.ones(shape, bool))


def _directory(tags: TiffTags, start: int, is_last: bool) -> bytes:
    """A BigTIFF directory at `start`, followed by its long values."""
    entries, values, first_value = [], b"", start + 16 + 20 * len(tags)
    for tag, (kind, value) in sorted(tags.items()):
        field = value.ljust(8, b"\0") if len(value) <= 8 else struct.pack("<Q", first_value + len(values))
        entries.append(struct.pack("<HHQ", tag, kind, len(value) // TYPE_BYTES[kind]) + field)
        values += value + b"\0" * (len(value) % 2) if len(value) > 8 else b""
    following = 0 if is_last else first_value + len(values)
    return struct.pack("<Q", len(tags)) + b"".join(entries) + struct.pack("<Q", following) + values


def _of_level(kind: int, shape: Shape, starts: Array, framed: Array) -> TiffTags:
    numbers = {_SUBFILE: kind, _HEIGHT: shape[0], _WIDTH: shape[1]}
    return {tag: (LONG, struct.pack("<I", number)) for tag, number in numbers.items()} | {
        _OFFSETS: (LONG8, (starts + FRAMING // 2).astype("<u8").tobytes()),
        _BYTE_COUNTS: (LONG8, (framed - FRAMING).astype("<u8").tobytes()),
    }


def header(grid: Grid, sizes: Sequence[Array], common: TiffTags, has_mask: bool) -> bytes:
    """All that precedes the blocks. `sizes` has, per level, (row, col, 2) framed sizes: of each block and of its mask.

    They must follow in that order, from the smallest overview to the image itself. Without `has_mask`, no reader sees
    the masks.
    """
    shapes = level_shapes(grid.shape)
    of_overviews = {tag: value for tag, value in common.items() if tag < _FIRST_GEO_TAG or tag == NODATA}
    of_masks = {tag: (SHORT, struct.pack("<H", number)) for tag, number in _OF_A_MASK.items()}
    structure = _STRUCTURE + _WITH_MASK if has_mask else _STRUCTURE
    ghost = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n" % len(structure) + structure
    ghost += b"\0" * (len(ghost) % 2)

    def build(first_block: int) -> bytes:
        images, masks = [], []
        for level, shape in enumerate(shapes):
            framed, kind = sizes[level].ravel(), _IS_OVERVIEW if level else 0
            starts = (
                first_block + sum(int(smaller.sum()) for smaller in sizes[level + 1 :]) + np.cumsum(framed) - framed
            )
            images.append((of_overviews if level else common) | _of_level(kind, shape, starts[::2], framed[::2]))
            if has_mask:
                masks.append(of_masks | _of_level(kind | _IS_MASK, shape, starts[1::2], framed[1::2]))
        directories = [images[0], *masks[:1], *images[1:], *masks[1:]]
        data = struct.pack("<2sHHHQ", b"II", 43, 8, 0, 16 + len(ghost)) + ghost
        for tags in directories:
            data += _directory(tags, len(data), tags is directories[-1])
        return data

    return build(len(build(0)))
