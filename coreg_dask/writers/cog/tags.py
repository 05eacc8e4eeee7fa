"""The TIFF tags that describe an image. GDAL writes them: they are copied from a one-pixel file that it makes."""

from __future__ import annotations

import struct
from collections.abc import Mapping
from typing import Any

from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.io import MemoryFile

from coreg_dask.geometry.crs import parse_crs, same_crs
from coreg_dask.geometry.grid import IDENTITY, Grid
from coreg_dask.imaging.bands import Bands
from coreg_dask.io.storage import gdal
from coreg_dask.sensors.anchors import Anchors
from coreg_dask.sensors.origins import ORIGIN_TAG, ORIGIN_TAGS
from coreg_dask.sensors.rpc_files import rpc_tags

BLOCK = 512  # as GDAL's COG driver has it
ASCII, SHORT, LONG, LONG8 = 2, 3, 4, 16
TYPE_BYTES = {1: 1, ASCII: 1, SHORT: 2, LONG: 4, 5: 8, 7: 1, 11: 4, 12: 8, LONG8: 8}
NODATA = 42113
_GEO_KEYS, _GEO_NUMBERS, _GEO_TEXT = 34735, 34736, 34737
_RGB = ("red", "green", "blue")
# GDAL's standard keys, which it looks for in a domain of their own.
_IMAGERY_KEYS = ("ACQUISITIONDATETIME", "SATELLITEID", "CLOUDCOVER", "CENTRAL_WAVELENGTH_UM", "FWHM_UM")

TiffTags = dict[int, tuple[int, bytes]]


def _colours(bands: Bands) -> list[str]:
    """As the source has them; or else by the bands' names."""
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
        points = [
            GroundControlPoint(*row, id=str(number)) for number, row in enumerate(anchors.gcps.points.tolist(), 1)
        ]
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
    (start,), tags = struct.unpack_from("<Q", data, 8), {}
    for entry in range(start + 8, start + 8 + 20 * struct.unpack_from("<Q", data, start)[0], 20):
        tag, kind, count, pointer = struct.unpack_from("<HHQQ", data, entry)
        size = count * TYPE_BYTES[kind]
        at = entry + 12 if size <= 8 else pointer
        tags[tag] = kind, data[at : at + size]
    return tags


def _crs_as_citation(crs: str) -> TiffTags:
    """GDAL reads any WKT from the citation in which ESRI keeps its own."""
    text = f"ESRI PE String = {parse_crs(crs).to_wkt()}|".encode()
    model_type, raster_type, citation = (1024, 0, 1, 32767), (1025, 0, 1, 1), (3073, _GEO_TEXT, len(text), 0)
    keys = (1, 1, 0, 3, *model_type, *raster_type, *citation)
    return {_GEO_KEYS: (SHORT, struct.pack(f"<{len(keys)}H", *keys)), _GEO_TEXT: (ASCII, text + b"\0")}


def image_tags(grid: Grid, bands: Bands, metadata: Mapping[str, str], anchors: Anchors | None = None) -> TiffTags:
    """A CRS that GeoTIFF's keys cannot hold is written as text, where GDAL would put it in a file beside."""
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
