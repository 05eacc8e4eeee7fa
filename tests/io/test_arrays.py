"""An array means what its file means."""

import pydoc

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from support import GRID, town, write

import coreg_dask
from coreg_dask import InputError
from coreg_dask.options import OPTIONS
from coreg_dask.sensors.opening import open_scene


def as_stackstac(array):
    transform = array.rio.transform()
    corners = {"y": array.y.values - transform.e / 2, "x": array.x.values - transform.a / 2, "epsg": 32652}
    attributes = {"transform": transform, "spec": "RasterSpec", "_FillValue": 7}
    return xr.DataArray(array.values[None], corners, ("time", "band", "y", "x"), attrs=attributes)


LAYOUTS = {
    "as opened": lambda array: array,
    "lazy": lambda array: array.chunk(30),
    "bands last": lambda array: array.transpose("y", "x", "band"),
    "columns first": lambda array: array.transpose("x", "band", "y").drop_encoding(),
    "other names": lambda array: array.rename(y="northing", x="easting", band="variable").drop_encoding(),
    "corners": as_stackstac,
    "big-endian": lambda array: array.astype(">u2"),
}


def whole(scene):
    return scene.image.read(scene.image.grid.window)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_slice_in_any_layout_has_the_pixels_and_the_place_of_its_file(tmp_path, layout):
    random = np.random.default_rng(len(layout))
    values = random.integers(0, 200, (3, 70, 90), "uint16")
    array = LAYOUTS[layout](rioxarray.open_rasterio(write(tmp_path / "a.tif", values, nodata=7, **GRID)))
    y, x = ("y", "x") if "y" in array.dims else ("northing", "easting")
    for _ in range(4):
        (top, left), step = random.integers(0, 30, 2), random.integers(1, 4)
        scene = open_scene(array.isel({y: slice(top, None, step), x: slice(left, None, step)}))
        np.testing.assert_array_equal(whole(scene), np.where(values == 7, np.nan, values)[:, top::step, left::step])
        expected = GRID["transform"] @ (left + 2 * step + 0.5, top + step + 0.5)
        assert scene.image.grid.to_world(np.array([1, 2]), GRID["crs"]) == pytest.approx(expected, abs=1e-6)


def test_an_array_has_the_alpha_the_date_and_the_labels_of_its_file(tmp_path):
    bands = np.random.default_rng(0).integers(0, 256, (4, 64, 64), "uint8")
    bands[3] = 255 * (np.indices((64, 64)).sum(axis=0) > 20)
    with rasterio.open(write(tmp_path / "a_20200506.tif", bands, **GRID), "r+") as file:
        file.scales, file.units = [0.5, 0.25, 2, 1], ["a", "b", "c", ""]
        file.update_tags(1, wavelength="665")
        file.update_tags(vendor="v")
    file, array = (open_scene(image) for image in (file.name, rioxarray.open_rasterio(file.name)))
    assert (array.image.bands, array.acquired) == (file.image.bands, file.acquired)
    np.testing.assert_array_equal(whole(array), whole(file))


def test_unnamed_axes_are_told_by_their_lengths():
    picture = np.random.default_rng(0).random((50, 60, 3))
    for values in (picture, np.moveaxis(picture, 2, 0)):
        np.testing.assert_array_equal(whole(open_scene(xr.DataArray(values))), np.moveaxis(picture, 2, 0))
    with pytest.raises(InputError, match="name its rows y"):
        open_scene(xr.DataArray(np.ones((200, 60, 40))))


def test_dates_are_never_taken_for_bands(tmp_path):
    dates = np.array(["2020-01", "2020-02"], "M8[ns]")
    cube = xr.DataArray(np.ones((2, 9, 9)), {"when": dates, "y": np.arange(9.0), "x": np.arange(9.0)}, name="red")
    cube.to_dataset().to_zarr(tmp_path / "cube.zarr", consolidated=False)
    cube.rename(when="time").to_netcdf(tmp_path / "cube.nc", engine="scipy")
    for image in (cube, tmp_path / "cube.zarr", tmp_path / "cube.nc"):
        with pytest.raises(InputError, match="holds 2 dates"):
            coreg_dask.info(image)
    assert [coreg_dask.info(date)["acquired"][:7] for date in cube.rename(when="time")] == ["2020-01", "2020-02"]


def test_uneven_coordinates_are_refused():
    with pytest.raises(InputError, match="x is not evenly spaced"):
        open_scene(xr.DataArray(np.ones((3, 4)), {"y": [0, 1, 2], "x": [0, 1, 2, 9]}))


def test_one_variable_of_several_is_named_as_gdal_or_we_do(tmp_path):
    values = np.random.default_rng(0).random((3, 40, 50)).astype("float32")
    rasterio.shutil.copy(write(tmp_path / "a.tif", values, **GRID), tmp_path / "a.nc", driver="netCDF")
    stored = rioxarray.open_rasterio(tmp_path / "a.tif").assign_coords(band=["Band1", "Band2", "Band3"])
    stored.to_dataset("band").to_zarr(tmp_path / "a.zarr", consolidated=False)
    for name in (f'NETCDF:"{tmp_path}/a.nc":Band2', f"{tmp_path}/a.nc#Band2", f"{tmp_path}/a.zarr#Band2"):
        scene = open_scene(name)
        assert scene.name == "a_Band2" and scene.image.grid.transform.almost_equals(GRID["transform"])
        np.testing.assert_array_equal(whole(scene), values[1:2])
    for name in ("a.nc", "a.zarr"):
        with pytest.raises(InputError, match=f"Band1, Band2, Band3; name one, as in .*{name}#Band1"):
            open_scene(tmp_path / name)


def test_a_zarr_store_needs_no_ending_and_a_picked_variable_keeps_its_crs(tmp_path):
    stored = rioxarray.open_rasterio(write(tmp_path / "a.tif", town((40, 50)), **GRID)).rename("red")
    stored.to_zarr(tmp_path / "store", consolidated=False)
    stored.to_netcdf(tmp_path / "a.nc", engine="scipy")
    picked = xr.load_dataset(tmp_path / "a.nc").red
    picked.encoding["source"] = str(tmp_path / "a.nc")  # as the netCDF4 engines set it
    assert picked.rio.crs is None
    for image in (tmp_path / "store", picked):
        assert pyproj.CRS(open_scene(image).image.grid.crs) == pyproj.CRS(GRID["crs"])


def test_what_a_notebook_has_at_hand_is_taken(tmp_path, capsys):
    array = rioxarray.open_rasterio(write(tmp_path / "a.tif", town((64, 64)), **GRID))
    for number, crs in enumerate((np.int64(5186), pyproj.CRS(5186), rasterio.CRS.from_epsg(5186))):
        with rasterio.open(coreg_dask.ortho(array, tmp_path / f"{number}.tif", crs=crs, progress=True)) as file:
            assert file.crs.to_epsg() == 5186
    assert "write" in capsys.readouterr().err
    lent = rioxarray.open_rasterio(coreg_dask.ortho(array, tmp_path / "like.tif", like=array[:, 10:40, 5:]))
    xr.testing.assert_allclose(lent.drop_vars("spatial_ref"), array[:, 10:40, 5:].drop_vars("spatial_ref"))
    for options in ({"dem": array}, {"progress": "yes"}):
        with pytest.raises(InputError, match=r"^.{0,150}$"):
            coreg_dask.ortho(array, tmp_path / "no.tif", **options)


def test_assess_after_arrays_works_or_says_how_it_will(job, tmp_path):
    arrays = [rioxarray.open_rasterio(tmp_path / f"{name}.tif") for name in "ab"]
    coreg_dask.coregister(*arrays, tmp_path / "out")
    with pytest.raises(InputError, match=r"has no copy.*format='both'"):
        coreg_dask.assess(tmp_path / "out")
    coreg_dask.coregister(*arrays, tmp_path / "out", format="both")
    assert coreg_dask.assess(tmp_path / "out")["pairs"][0]["misalignment_left_px"] < 0.05


@pytest.mark.parametrize("command", OPTIONS)
def test_help_describes_every_keyword(command):
    text = pydoc.render_doc(getattr(coreg_dask, command), renderer=pydoc.plaintext)
    assert [name for name in OPTIONS[command].__annotations__ if f"\n    {name}" not in text] == []
