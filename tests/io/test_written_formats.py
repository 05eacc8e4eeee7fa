import struct

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from rasterio.warp import Resampling, reproject
from support import GRID, read, write

from coreg_dask.geometry.grid import Grid
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import InMemory
from coreg_dask.io.storage import store
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.writers.cog.writing import Output, write_outputs
from coreg_dask.writers.stack import Slice, Stack, common_bands


def write_raster(workspace, raster, bands, path, stack_slice=None):
    write_outputs(workspace, raster, [Output(bands, path, stack_slice)])


def raster(shape, dtype, nodata, names=("pan",)):
    values = np.random.default_rng(0).integers(1, 120, (len(names), *shape)).astype(dtype)
    values[:, :37, :41] = nodata
    return InMemory(values, Grid(shape, GRID["transform"], GRID["crs"]), Bands(names, dtype, nodata))


@pytest.mark.parametrize(
    "image",
    [
        raster((2500, 4200), "uint16", 0),
        raster((1030, 600), "uint8", 0, ("red", "green", "blue", "근적외")),
        raster((513, 1025), "int32", -7, ("a", "b")),
        raster((600, 40), "float32", np.nan),
        raster((50, 50), "float64", -9999.0),
    ],
)
def test_gdal_reads_our_cog(tmp_path, workspace, image):
    write_raster(workspace, image, image.bands, str(tmp_path / "a.tif"))
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (file.crs, file.transform, file.descriptions) == (GRID["crs"], GRID["transform"], image.bands.names)
        np.testing.assert_equal((file.read(), file.nodata), (image.values, image.bands.nodata))
        levels = len(file.overviews(1))
    assert max(image.grid.shape) / 2**levels <= 512
    data, offsets = (tmp_path / "a.tif").read_bytes(), []
    for level in range(levels, -1, -1):
        with rasterio.open(tmp_path / "a.tif", **({"overview_level": level - 1} if level else {})) as file:
            assert file.read(masked=True).mean() == pytest.approx(60, abs=2)  # no overview is blank
            for (row, col), _ in file.block_windows(1):
                start, size = (
                    int(file.get_tag_item(f"BLOCK_{item}_{col}_{row}", "TIFF", 1)) for item in ("OFFSET", "SIZE")
                )
                assert struct.unpack_from("<I", data, start - 4) == (size,)
                assert data[start + size - 4 : start + size] == data[start + size : start + size + 4]
                offsets.append(start)
    assert offsets == sorted(offsets)


def test_the_file_does_not_depend_on_the_tile_size(tmp_path):
    image = raster((2500, 4200), "uint16", 0)
    for size in (256, 4096):
        workspace = Workspace(str(tmp_path / "scratch"), size)
        write_raster(workspace, image, image.bands, str(tmp_path / f"{size}.tif"))
    assert (tmp_path / "256.tif").read_bytes() == (tmp_path / "4096.tif").read_bytes()


@pytest.mark.parametrize(("dtype", "nodata"), [("float32", np.nan), ("uint16", 0), ("int16", -9999)])
def test_nodata_comes_back_from_the_stack_as_nan(tmp_path, workspace, dtype, nodata):
    image, path = raster((1100, 300), dtype, nodata), str(tmp_path / "stack.zarr")
    stack = Stack(image.grid, image.bands, ("a", "never written"), (None, None))
    write_raster(
        workspace, image, image.bands, None, stack_slice=Slice(f"{path}/image/0", image.grid.shape, image.bands, (0,))
    )
    description = stack.describe(str(tmp_path), "staging")
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(path)
    for name, source in (description.arrays | description.group).items():
        store.move(str(tmp_path / source), str(tmp_path / name))
    stored = xr.open_zarr(path)["image"]
    np.testing.assert_array_equal(stored[0], image.read(image.grid.window))
    assert stored[1].isnull().all()
    assert stored.rio.crs == GRID["crs"]
    assert rioxarray.open_rasterio(f'ZARR:"{path}":/image:0:0').rio.transform().almost_equals(GRID["transform"])


def test_scenes_with_different_bands_share_a_stack():
    bands, indexes = common_bands([Bands(("red", "nir"), "uint16", 0), Bands(("blue", "red"), "uint8", 0)])
    assert (bands, indexes) == (Bands(("red", "nir", "blue"), "uint16", 0), [(0, 1), (2, 0)])
    bands, indexes = common_bands([Bands(("",), "uint8", 255), Bands(("", ""), "uint8", 0)])
    assert (bands.dtype, np.isnan(bands.nodata), indexes) == ("float32", True, [(0,), (0, 1)])


@pytest.mark.parametrize(
    "dtype", ["uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64"]
)
def test_the_cog_is_as_gdals_own_on_odd_sizes(tmp_path, workspace, dtype):
    random = np.random.default_rng(sum(dtype.encode()))
    shape = tuple(random.permutation([2 * random.integers(1030, 1100) + 1, random.integers(30, 90)]).tolist())
    along = np.indices(shape)[np.argmax(shape)]
    least = 0 if dtype[0] == "f" else max(np.iinfo(dtype).min, -(2**31))
    values = least + np.rint(60 + 60 * np.sin(along / 40))[None]
    values[:, :9, :9] = np.nan
    image = InMemory.of(values, Grid(shape, GRID["transform"], GRID["crs"]))
    write_raster(workspace, image, Bands(("",), dtype, None), str(tmp_path / "ours.tif"))
    with rasterio.open(write(tmp_path / "plain.tif", np.nan_to_num(values).astype(dtype), **GRID), "r+") as file:
        file.write_mask(np.isfinite(values[0]))
    rasterio.shutil.copy(tmp_path / "plain.tif", tmp_path / "gdal.tif", driver="COG", resampling="average")
    with rasterio.open(tmp_path / "ours.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    np.testing.assert_array_equal(read(tmp_path / "ours.tif"), read(tmp_path / "gdal.tif"))
    for level in range(3):
        with rasterio.open(tmp_path / "ours.tif", overview_level=level) as ours:
            found = ours.read(1, masked=True)
        with rasterio.open(tmp_path / "plain.tif") as plain:
            expected = np.zeros(found.shape)
            reproject(
                values[0],
                expected,
                src_transform=plain.transform,
                dst_transform=ours.transform,
                src_crs=plain.crs,
                dst_crs=plain.crs,
                src_nodata=np.nan,
                dst_nodata=np.nan,
                resampling=Resampling.average,
            )
        # The values rise by up to 1.5 a pixel, and are rounded.
        assert found.mask[0, 0] and np.nanquantile(np.abs(found.astype(float).filled(np.nan) - expected), 0.99) < 0.9
