import numpy as np
import pytest
import zarr

from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.io.rasters.scratch import ScratchRaster


@pytest.mark.parametrize("names", [("a",), ("a", "b")])
def test_scratch_is_read_alike_by_us_and_by_zarr_with_nodata_where_nothing_was_written(tmp_path, names):
    raster = ScratchRaster(str(tmp_path / "a.zarr"), Grid((70, 100)), Bands(names), chunk=32)
    expected = np.full((len(names), 70, 100), np.nan, "float32")
    expected[:, 32:, 32:] = np.random.default_rng(0).normal(size=(len(names), 38, 68))
    raster.create()
    raster.write(Window(32, 32, 38, 68), expected[:, 32:, 32:])
    np.testing.assert_array_equal(zarr.open_array(raster.path)[:], expected)
    wider = np.pad(expected, ((0, 0), (5, 5), (5, 5)), constant_values=np.nan)
    np.testing.assert_array_equal(raster.read(raster.grid.window.grown(5)), wider)
    np.testing.assert_array_equal(raster.read(Window(35, 20, 31, 50)), expected[:, 35:66, 20:70])
