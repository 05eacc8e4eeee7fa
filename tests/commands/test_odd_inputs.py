"""Inputs that are a little off: each is either handled, or named in a warning or an error."""

import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.control import GroundControlPoint
from support import GRID, placed, read, report, town, true_dem, warp_error, write

import coreg_dask
from coreg_dask import CoregWarning, InputError, RegistrationError


def test_scale_and_offset_are_carried_over(pair, tmp_path):
    with rasterio.open(shutil.copy(pair.sensed, tmp_path / "b.tif"), "r+") as file:
        file.scales, file.offsets = [1e-4], [-0.1]
    coreg_dask.coregister(pair.reference, tmp_path / "b.tif", tmp_path / "out")
    with rasterio.open(tmp_path / "out/b/coregistered.tif") as file:
        assert (file.scales, file.offsets) == ((1e-4,), (-0.1,))
        assert file.read().mean() == pytest.approx(np.nanmean(read(pair.sensed)), rel=0.03)


def test_an_undeclared_huge_fill_is_nodata(pair, tmp_path):
    pixels = read(pair.sensed).astype("float32")
    pixels[:, :200, :150] = np.finfo("float32").min
    coreg_dask.coregister(pair.reference, write(tmp_path / "b.tif", pixels, **GRID), tmp_path / "out")
    assert warp_error(tmp_path / "out", "b", pair.shape, pair.warp) < 0.3
    assert np.nanmin(read(tmp_path / "out/b/coregistered.tif")) > -1e4


@pytest.mark.parametrize("image", [np.ones((80, 80)), xr.Dataset({"a": (("y", "x"), np.ones((80, 80)))})])
def test_other_python_objects_are_refused(pair, tmp_path, image):
    with pytest.raises(InputError, match="give a path, a URL, a DataArray or a STAC item"):
        coreg_dask.coregister(pair.reference, image, tmp_path)


def test_metres_given_for_degrees_are_refused(site, tmp_path):
    grid = {"crs": "EPSG:4326", "resolution": 0.7}
    with pytest.raises(InputError, match="units of the CRS"):
        coreg_dask.ortho(site.scenes[0], tmp_path / "a.tif", **grid, **site.heights)
    with pytest.raises(InputError, match="units of the CRS"):
        coreg_dask.dem(site.map, tmp_path / "b.tif", **grid)


def test_masks_of_nothing_and_of_everything_are_named(pair, tmp_path):
    mask = write(tmp_path / "none.tif", np.full(pair.shape, 255, "uint8"), nodata=255, **GRID)
    coreg_dask.coregister(pair.reference, pair.sensed, tmp_path / "out", mask=mask)
    assert "none.tif masks next to nothing" in report(tmp_path / "out")["scenes"][1]["warnings"][0]
    mask = write(tmp_path / "all.tif", np.ones(pair.shape, "uint8"), **GRID)
    with pytest.raises(RegistrationError, match=r"all\.tif masks all"):
        coreg_dask.coregister(pair.reference, pair.sensed, tmp_path / "out", mask=mask)


def test_a_palette_and_gcps_are_said_to_be_ignored(tmp_path):
    points = [GroundControlPoint(row, col, col, -row) for row, col in ((0, 0), (0, 9), (9, 0))]
    with rasterio.open(write(tmp_path / "a.tif", np.ones((9, 9), "uint8"), gcps=points, crs=GRID["crs"]), "r+") as file:
        file.write_colormap(1, {1: (200, 0, 0)})
    palette, classes, gcps = coreg_dask.info(tmp_path / "a.tif")["notes"]
    assert "palette is ignored" in palette and "nearest neighbour" in classes and "GCPs are not used" in gcps


def test_a_declared_datum_that_is_overruled_is_reported(site, tmp_path):
    with rasterio.open(true_dem(tmp_path / "dem.tif"), "r+") as file:
        file.crs = "EPSG:5186+5773"
    with pytest.warns(CoregWarning, match="above egm96 by its own account"):
        coreg_dask.ortho(site.scenes[0], tmp_path / "a.tif", dem=tmp_path / "dem.tif", dem_datum="ellipsoid")


def test_a_stack_keeps_no_date_of_an_earlier_run(tmp_path):
    names = ("a_20200101", "b_20210101", "c_20200101")
    first, later, same_day = (placed(tmp_path / f"{name}.tif", town((300, 300), i)) for i, name in enumerate(names))
    for sensed, years in (([later, same_day], [2020, 2021, 2020]), ([same_day], [2020, 2020])):
        stack = coreg_dask.coregister(first, sensed, tmp_path / "out", format="zarr").stack()
        assert stack.time.dt.year.values.tolist() == years


def test_a_new_reference_keeps_no_displacement(site, tmp_path):
    for name in site.names[:2]:
        coreg_dask.run(site.scenes[:2], tmp_path, map=site.map, reference_scene=name, format="tif", model="mesh")
    assert [path.parent.name for path in tmp_path.glob("*/displacement.tif")] == site.names[:1]
