"""The bytes of a Cloud Optimized GeoTIFF, so that workers can compress and place its blocks in parallel.

GDAL's COG driver would take every pixel through one process, twice.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numcodecs import zstd
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.io import MemoryFile

from coreg_dask.geometry import IDENTITY, Array, Grid, Shape, parse_crs, same_crs
from coreg_dask.imaging.bands import Bands
from coreg_dask.io.storage import gdal
from coreg_dask.sensors.origins import ORIGIN_TAG, ORIGIN_TAGS
from coreg_dask.sensors.rpc_files import rpc_tags
from coreg_dask.sensors.scene import Anchors

BLOCK = 512  # as GDAL's COG driver has it
ASCII = 2
SHORT = 3
LONG = 4
LONG8 = 16
TYPE_BYTES = {1: 1, ASCII: 1, SHORT: 2, LONG: 4, 5: 8, 7: 1, 11: 4, 12: 8, LONG8: 8}
NODATA = 42113
_GEO_KEYS = 34735
_GEO_NUMBERS = 34736
_GEO_TEXT = 34737
_RGB = ("red", "green", "blue")
# GDAL's standard keys, which it looks for in a domain of their own.
_IMAGERY_KEYS = ("ACQUISITIONDATETIME", "SATELLITEID", "CLOUDCOVER", "CENTRAL_WAVELENGTH_UM", "FWHM_UM")

TiffTags = dict[int, tuple[int, bytes]]
FRAMING = 8  # bytes around each block: its size before it, and its last four bytes again after it
_STRUCTURE = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_WITH_MASK = b"MASK_INTERLEAVED_WITH_IMAGERY=YES\n"
_SUBFILE = 254
_WIDTH = 256
_HEIGHT = 257
_OFFSETS = 324
_BYTE_COUNTS = 325
_IS_OVERVIEW = 1
_IS_MASK = 4
_FIRST_GEO_TAG = 32768
# Bits per sample, compression, interpretation, samples per pixel, planes, and a block's sides
_OF_A_MASK = {258: 1, 259: 50000, 262: 4, 277: 1, 284: 1, 322: BLOCK, 323: BLOCK}


def _colours(bands: Bands) -> list[str]:
    """Return each band's colour interpretation, as the source has it or else by the bands' names."""
    stated = [label.colour if label.colour in ColorInterp.__members__ else "" for label in bands.labels]
    if bands.names[:3] == _RGB and bands.dtype in ("uint8", "uint16"):
        stated[:3] = _RGB
    return [colour if colour and colour != "palette" else "undefined" for colour in stated]


def _write_tags(dataset: Any, band: int, tags: Mapping[str, str]) -> None:
    legible = {key: value.encode(errors="backslashreplace").decode() for key, value in tags.items()}
    dataset.update_tags(band, **{key: value for key, value in legible.items() if not ORIGIN_TAGS.fullmatch(key)})
    dataset.update_tags(band, "IMAGERY", **{key: legible[key] for key in _IMAGERY_KEYS if key in legible})


def _describe(dataset: Any, bands: Bands, metadata: Mapping[str, str]) -> None:
    dataset.descriptions = bands.titles
    dataset.scales, dataset.offsets = zip(*bands.scalings, strict=True)
    dataset.units = [label.unit for label in bands.labels]
    _write_tags(dataset, 0, dict(bands.tags) | dict(metadata))
    for band, label in enumerate(bands.labels, 1):
        _write_tags(dataset, band, dict(label.tags))
    if (palette := bands.labels[0].palette) and len(bands) == 1 and bands.dtype in ("uint8", "uint16"):
        dataset.write_colormap(1, dict(enumerate(palette)))
    elif set(colours := _colours(bands)) != {"undefined"}:
        dataset.colorinterp = [ColorInterp[colour] for colour in colours]


def _anchor(dataset: Any, anchors: Anchors) -> None:
    if anchors.rpc:
        dataset.update_tags(ns="RPC", **rpc_tags(anchors.rpc))
        dataset.update_tags(**{ORIGIN_TAG: "0,0"})  # whatever its offsets and the geotransform suggest
    if anchors.gcps:
        rows = anchors.gcps.points.tolist()
        points = [GroundControlPoint(*row, id=str(number)) for number, row in enumerate(rows, 1)]
        dataset.gcps = points, CRS.from_wkt(anchors.gcps.crs) if anchors.gcps.crs else CRS()


def _one_pixel_file(
    grid: Grid, bands: Bands, metadata: Mapping[str, str], anchors: Anchors | None, flavour: str
) -> bytes:
    profile = {
        "driver": "GTiff", "width": 1, "height": 1, "count": len(bands), "dtype": bands.dtype,
        "crs": grid.crs, "transform": None if grid.transform == IDENTITY else grid.transform,
        "tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "pixel", "sparse_ok": True,
        "compress": "zstd", "predictor": 1 + bands.is_integer, "bigtiff": "yes", "endianness": "little",
        "photometric": "rgb" if tuple(_colours(bands)[:3]) == _RGB else "minisblack", "alpha": "unspecified",
        "geotiff_keys_flavor": flavour,
    }  # fmt: skip
    with MemoryFile() as file:
        with file.open(**profile) as dataset:
            _describe(dataset, bands, metadata)
            if anchors:
                _anchor(dataset, anchors)
        return bytes(file.getbuffer())


def _keeps_crs(data: bytes, crs: str | None) -> bool:
    if crs is None:
        return True
    with MemoryFile(data) as file, file.open() as dataset:
        return bool(dataset.crs) and same_crs(dataset.crs.to_wkt(), crs)


def _parsed(data: bytes) -> TiffTags:
    (start,) = struct.unpack_from("<Q", data, 8)
    tags = {}
    for entry in range(start + 8, start + 8 + 20 * struct.unpack_from("<Q", data, start)[0], 20):
        tag, kind, count, pointer = struct.unpack_from("<HHQQ", data, entry)
        size = count * TYPE_BYTES[kind]
        at = entry + 12 if size <= 8 else pointer
        tags[tag] = kind, data[at : at + size]
    return tags


def _crs_as_citation(crs: str) -> TiffTags:
    """Return GeoTIFF keys with the CRS as WKT in ESRI's citation, from which GDAL reads any WKT."""
    text = f"ESRI PE String = {parse_crs(crs).to_wkt()}|".encode()
    model_type = (1024, 0, 1, 32767)
    raster_type = (1025, 0, 1, 1)
    citation = (3073, _GEO_TEXT, len(text), 0)
    keys = (1, 1, 0, 3, *model_type, *raster_type, *citation)
    return {_GEO_KEYS: (SHORT, struct.pack(f"<{len(keys)}H", *keys)), _GEO_TEXT: (ASCII, text + b"\0")}


def image_tags(grid: Grid, bands: Bands, metadata: Mapping[str, str], anchors: Anchors | None = None) -> TiffTags:
    """Return the image's TIFF tags. A CRS that GeoTIFF's keys cannot hold goes in as text, not in a sidecar file."""
    with gdal.environment():
        data = _one_pixel_file(grid, bands, metadata, anchors, "standard")
        if not (is_kept := _keeps_crs(data, grid.crs)):
            data = _one_pixel_file(grid, bands, metadata, anchors, "esri_pe")
            is_kept = _keeps_crs(data, grid.crs)
    tags = _parsed(data)
    if grid.crs and not is_kept:
        tags.pop(_GEO_NUMBERS, None)
        tags |= _crs_as_citation(grid.crs)
    if bands.nodata is not None:  # rasterio would pass a 64-bit integer as a float
        tags[NODATA] = ASCII, f"{bands.fill if bands.is_integer else float(bands.fill)}\0".encode()
    return tags


def level_shapes(shape: Shape) -> list[Shape]:
    """Return the shapes of the image and of its overviews, down to one that fits in a block."""
    shapes = [shape]
    while max(shapes[-1]) > BLOCK:
        shapes.append((-(-shapes[-1][0] // 2), -(-shapes[-1][1] // 2)))
    return shapes


def _framed(values: Array) -> bytes:
    packed = zstd.compress(values, 1)
    return b"".join((struct.pack("<I", len(packed)), packed, packed[-4:]))


def encode_block(stored: Array, bands: Bands) -> bytes:
    """Return one framed block from (band, row, col) stored values, which may fall short of a whole block."""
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
    """Return a BigTIFF directory at `start`, followed by its long values."""
    entries = []
    values = b""
    first_value = start + 16 + 20 * len(tags)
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
    """Return all that precedes the blocks. `sizes` has, per level, the (row, col, 2) framed sizes of block and mask.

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
        images = []
        masks = []
        for level, shape in enumerate(shapes):
            framed = sizes[level].ravel()
            kind = _IS_OVERVIEW if level else 0
            level_start = first_block + sum(int(smaller.sum()) for smaller in sizes[level + 1 :])
            starts = level_start + np.cumsum(framed) - framed
            images.append((of_overviews if level else common) | _of_level(kind, shape, starts[::2], framed[::2]))
            if has_mask:
                masks.append(of_masks | _of_level(kind | _IS_MASK, shape, starts[1::2], framed[1::2]))
        directories = [images[0], *masks[:1], *images[1:], *masks[1:]]
        data = struct.pack("<2sHHHQ", b"II", 43, 8, 0, 16 + len(ghost)) + ghost
        for tags in directories:
            data += _directory(tags, len(data), tags is directories[-1])
        return data

    return build(len(build(0)))
