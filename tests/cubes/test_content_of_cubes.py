"""A cube's layers are judged by their pixels, as files are."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from support import blobs

import coreg_dask
from coreg_dask import CoregWarning

NAMES = ["red", "B04", "B1", "SCL", "cloud_mask", "pan", "nir", "qa", "AOT_10m", "cover"]
INNER = np.s_[..., 8:-8, 8:-8]


@pytest.mark.parametrize("seed", range(3))
def test_renaming_and_reordering_the_layers_changes_no_shift_and_no_class(dates, seed):
    rng, cube = np.random.default_rng(seed), dates.cube.isel(time=[0, 1])
    layers = {
        "sharp": cube.red,
        "blocks": cube.red.copy(data=cube.red.values[:, 2::4, 2::4].repeat(4, 1).repeat(4, 2)),
        "haze": cube.red.copy(data=ndimage.gaussian_filter(cube.red.values, (0, 9, 9))),
        "noise": cube.red.copy(data=rng.integers(1, 9000, cube.red.shape, "uint16")),
        "static": cube.red.copy(data=np.stack([dates.nir.round().astype("uint16")] * 2)),
        "classes": cube.kinds.astype("float32") * 7,
        "scl": xr.where(cube.kinds > 1, 4, 5).astype("uint8"),
    }
    names = dict(zip(rng.permutation(list(layers)).tolist(), rng.permutation(NAMES).tolist(), strict=False))
    aligned = coreg_dask.align(xr.Dataset({name: layers[role] for role, name in names.items()}), 0, mask=names["scl"])
    assert aligned.alignment_band.values.tolist() == [names["sharp"]] * 2
    np.testing.assert_allclose([aligned.shift_y[1], aligned.shift_x[1]], dates.shifts[1], atol=0.03)
    assert set(np.unique(aligned[names["classes"]][INNER])) == {7, 35, 63}


@pytest.mark.parametrize(("value", "dtype"), [(0, "uint16"), (65535, "uint16"), (-9999, "float32")])
def test_undeclared_fill_is_neither_matched_nor_smeared_also_on_a_date_that_was_not_sampled(dates, value, dtype):
    cube = dates.cube[["red", "nir"]].isel(time=[0, 1, 2]).drop_attrs(deep=True).astype(dtype).rio.write_crs(32652)
    cube = xr.concat([cube, cube.isel(time=[1]).assign_coords(time=[np.datetime64("2021-01-01", "ns")])], "time")
    is_fill = (
        xr.DataArray(
            np.multiply.outer([0, 1, 0, 0], blobs(np.random.default_rng(0), (256, 256), 0.3)), dims=cube.red.dims
        )
        > 0
    )
    aligned = coreg_dask.align(cube.where(~is_fill, value).astype(dtype).chunk(time=1, x=100), 0).compute()
    np.testing.assert_allclose([aligned.shift_y[1], aligned.shift_x[1]], dates.shifts[1], atol=0.05)
    for layer in (aligned.red, aligned.nir):
        holed, whole = (date.where(date != layer.rio.nodata).values[INNER] for date in layer[[1, 3]])
        assert np.isnan(holed).mean() == pytest.approx(0.3, abs=0.03) and np.nanmax(abs(holed / whole - 1)) < 0.3


def test_zero_is_a_value_where_the_matched_layer_has_no_fill_and_a_static_layer_with_gaps_is_not_matched(dates):
    cube = dates.cube.red[:2].drop_attrs(deep=False)
    is_bare = blobs(np.random.default_rng(0), (256, 256), 0.4)
    static = cube.copy(data=np.stack([dates.nir + 300 * np.random.default_rng(0).random((256, 256))] * 2))
    static[1, 100:140] = np.nan
    layers = {"relief": static, "cover": (cube // 100 + 10).where(~is_bare, 0).astype("uint8")}
    aligned = coreg_dask.align(xr.Dataset(layers | {"red": cube}), 0, match_band="red").compute()
    assert aligned.cover.rio.nodata == 255 and (aligned.cover[1] == 0).mean() == pytest.approx(0.4, abs=0.02)
    assert not ((aligned.cover > 0) & (aligned.cover < 10)).any()
    assert coreg_dask.align(xr.Dataset({"relief": static, "red": cube}), 0).alignment_band[0] == "red"


@pytest.mark.slow
def test_a_failed_date_is_nodata_and_keeps_its_clouds_while_true_zeros_stay_data(dates):
    lights = (dates.cube.red.drop_attrs(deep=False).astype(float) - np.median(dates.red)).clip(0).astype("uint16")
    lights[2] = 9000
    with pytest.warns(CoregWarning, match="1 of 4 dates could not be aligned"):
        aligned = coreg_dask.align(xr.Dataset({"lights": lights, "cloud": lights == 9000})).compute()
    assert (aligned.lights[2] == aligned.lights.rio.nodata).all() and aligned.cloud[2].all()
    np.testing.assert_array_equal(aligned.lights[0], lights[0])
    assert aligned.lights.rio.nodata == 65535 and (aligned.lights[1] == 0).mean() > 0.3
