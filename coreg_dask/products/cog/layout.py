"""The bytes of a Cloud Optimized GeoTIFF, so that workers can compress and place its blocks in parallel.

GDAL's COG driver would take every pixel through one process, twice. GDAL still writes the georeferencing
and metadata tags here: they are copied from a one-pixel file that it makes.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping, Sequence

import numpy as np
from numcodecs import zstd
from rasterio.io import MemoryFile

from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.grid import IDENTITY, Grid
from coreg_dask.imaging.raster import Bands
from coreg_dask.io.storage import gdal

BLOCK = 512  # as GDAL's COG driver has it
FRAMING = 8  # bytes around each block: its size before it, and its last four bytes again after it
_STRUCTURE = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_SUBFILE, _WIDTH, _HEIGHT, _OFFSETS, _BYTE_COUNTS, _NODATA = 254, 256, 257, 324, 325, 42113
_FIRST_GEO_TAG = 32768
_LONG, _LONG8 = 4, 16
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, _LONG: 4, 5: 8, 11: 4, 12: 8, _LONG8: 8}

Tags = dict[int, tuple[int, bytes]]


def level_shapes(shape: Shape) -> list[Shape]:
    """The image, then overviews down to one that fits in a block."""
    shapes = [shape]
    while max(shapes[-1]) > BLOCK:
        shapes.append((-(-shapes[-1][0] // 2), -(-shapes[-1][1] // 2)))
    return shapes


def _has_predictor(bands: Bands) -> bool:
    return np.dtype(bands.dtype).kind in "iu"


def encode_block(stored: Array, bands: Bands) -> bytes:
    """One framed block from (band, row, col) stored values, which may fall short of a whole block."""
    missing = [(0, 0), (0, BLOCK - stored.shape[1]), (0, BLOCK - stored.shape[2])]
    if stored.shape[1:] != (BLOCK, BLOCK):
        stored = np.pad(stored, missing, constant_values=bands.fill)
    interleaved = np.empty((BLOCK, BLOCK, len(stored)), stored.dtype.newbyteorder("<"))
    for index, band in enumerate(stored):
        target = interleaved[..., index]
        if _has_predictor(bands):
            target[:, 0] = band[:, 0]
            np.subtract(band[:, 1:], band[:, :-1], out=target[:, 1:])
        else:
            target[:] = band
    packed = zstd.compress(interleaved, 1)
    return b"".join((struct.pack("<I", len(packed)), packed, packed[-4:]))


def _gdal_tags(grid: Grid, bands: Bands, metadata: Mapping[str, str]) -> Tags:
    is_rgb = bands.names[:3] == ("red", "green", "blue") and bands.dtype in ("uint8", "uint16")
    profile = {
        "driver": "GTiff", "width": 1, "height": 1, "count": len(bands), "dtype": bands.dtype, "nodata": bands.nodata,
        "crs": grid.crs, "transform": None if grid.transform == IDENTITY else grid.transform,
        "tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "pixel", "sparse_ok": True,
        "compress": "zstd", "predictor": 1 + _has_predictor(bands), "bigtiff": "yes", "endianness": "little",
        "photometric": "rgb" if is_rgb else "minisblack", "alpha": "unspecified",
    }  # fmt: skip
    with gdal.environment(), MemoryFile() as file:
        with file.open(**profile) as dataset:
            dataset.descriptions = [name or f"band {i}" for i, name in enumerate(bands.names, 1)]
            dataset.scales, dataset.offsets = zip(*bands.scalings, strict=True)
            dataset.update_tags(**metadata)
        data = bytes(file.getbuffer())
    (start,), tags = struct.unpack_from("<Q", data, 8), {}
    for entry in range(start + 8, start + 8 + 20 * struct.unpack_from("<Q", data, start)[0], 20):
        tag, kind, count, pointer = struct.unpack_from("<HHQQ", data, entry)
        size = count * _TYPE_BYTES[kind]
        at = entry + 12 if size <= 8 else pointer
        tags[tag] = kind, data[at : at + size]
    return tags


def _directory(tags: Tags, start: int, is_last: bool) -> bytes:
    """A BigTIFF directory at `start`, followed by its long values."""
    entries, values, first_value = [], b"", start + 16 + 20 * len(tags)
    for tag, (kind, value) in sorted(tags.items()):
        field = value.ljust(8, b"\0") if len(value) <= 8 else struct.pack("<Q", first_value + len(values))
        entries.append(struct.pack("<HHQ", tag, kind, len(value) // _TYPE_BYTES[kind]) + field)
        values += value + b"\0" * (len(value) % 2) if len(value) > 8 else b""
    following = 0 if is_last else first_value + len(values)
    return struct.pack("<Q", len(tags)) + b"".join(entries) + struct.pack("<Q", following) + values


def header(grid: Grid, bands: Bands, sizes: Sequence[Array], metadata: Mapping[str, str]) -> bytes:
    """All that precedes the blocks. `sizes` has, per level, the framed size of each block, row by row.

    The blocks must follow in that order, from the smallest overview to the image itself.
    """
    common, shapes = _gdal_tags(grid, bands, metadata), level_shapes(grid.shape)
    ghost = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n" % len(_STRUCTURE) + _STRUCTURE
    ghost += b"\0" * (len(ghost) % 2)

    def build(first_block: int) -> bytes:
        data = struct.pack("<2sHHHQ", b"II", 43, 8, 0, 16 + len(ghost)) + ghost
        for level, (height, width) in enumerate(shapes):
            framed = sizes[level].ravel().astype("<u8")
            start = first_block + sum(int(smaller.sum()) for smaller in sizes[level + 1 :])
            tags = {tag: v for tag, v in common.items() if level == 0 or tag < _FIRST_GEO_TAG or tag == _NODATA}
            tags |= {
                tag: (_LONG, struct.pack("<I", v))
                for tag, v in ((_SUBFILE, level > 0), (_WIDTH, width), (_HEIGHT, height))
            }
            tags[_OFFSETS] = (_LONG8, (np.cumsum(framed) - framed + start + FRAMING // 2).astype("<u8").tobytes())
            tags[_BYTE_COUNTS] = _LONG8, (framed - FRAMING).tobytes()
            data += _directory(tags, len(data), level == len(shapes) - 1)
        return data

    return build(len(build(0)))
