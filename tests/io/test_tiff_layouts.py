"""Windows of packed GeoTIFFs, which are put together from cached blocks, against one reading of the whole."""

import numpy as np
import pytest
import rasterio
from support import GRID, pixels_of, read, write

from coreg_dask import InputError
from coreg_dask.geometry.window import Window
from coreg_dask.io.rasters.raster_file import open_raster_file

PACKED = GRID | {"tiled": True, "blockxsize": 128, "blockysize": 128, "compress": "zstd"}


def noise(dtype, bands=1):
    """Over the type's whole range, so that the differences wrap around."""
    rng, shape = np.random.default_rng(0), (bands, 600, 530)
    if np.dtype(dtype).kind == "f":
        return rng.normal(0, 1000, shape).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


@pytest.mark.parametrize("predictor", [1, 2])
@pytest.mark.parametrize(
    ("dtype", "bands", "interleave"),
    [("uint16", 1, "band"), ("int16", 3, "pixel"), ("uint8", 3, "band"), ("int32", 2, "band"), ("float32", 2, "pixel")],
)
def test_any_window_and_band_is_what_gdal_reads(tmp_path, dtype, bands, interleave, predictor):
    path = write(tmp_path / "a.tif", noise(dtype, bands), predictor=predictor, interleave=interleave, **PACKED)
    raster, window = open_raster_file(str(path)), Window(-3, 120, 530, 420)
    expected = np.pad(read(path), ((0, 0), (3, 0), (0, 10)), constant_values=np.nan)[:, :530, 120:]
    np.testing.assert_array_equal(raster.read(window), expected)
    np.testing.assert_array_equal(pixels_of(open_raster_file(f"{path}#{bands}")), read(path)[-1])


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint16", {"endianness": "big", "predictor": 2}),
        ("uint16", {"nbits": 14}),
        ("float32", {"predictor": 3}),
        ("float32", {"nbits": 16}),
        ("uint16", {"sparse_ok": True, "nodata": 0}),
        ("uint16", {"blockxsize": 48, "blockysize": 48}),
        ("uint16", {"tiled": False, "blockysize": 530}),
        ("uint16", {"compress": "lerc_zstd"}),
    ],
    ids=str,
)
def test_any_other_layout(tmp_path, dtype, options):
    pixels = (noise("uint16") // 64).astype(dtype)
    pixels[:, :256, :256] = 0
    raster = open_raster_file(str(path := write(tmp_path / "a.tif", pixels, **PACKED | options)))
    np.testing.assert_array_equal(pixels_of(raster), read(path)[0])


def test_a_damaged_tile_names_the_file(tmp_path):
    path = write(tmp_path / "a.tif", noise("uint16"), **PACKED)
    with rasterio.open(path) as file:
        start = int(file.get_tag_item("BLOCK_OFFSET_1_1", "TIFF", 1))
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(100))
    with pytest.raises(InputError, match=r"a\.tif: cannot be read as a raster .*copy the file again"):
        pixels_of(open_raster_file(str(path)))
