import os
import tempfile

import dask.array
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from support import GRID, offset_between, placed, shifted, write

import coreg_dask
from coreg_dask import CoregWarning, Correction, InputError
from coreg_dask.cli.main import main
from coreg_dask.imaging.pyramid import block_mean

pytestmark = pytest.mark.filterwarnings("error::coreg_dask.CoregWarning")


@pytest.fixture(scope="module")
def correction(dates):
    return Correction.fit(dates.cube)


def counted(cube, reads):
    """The same cube, whose every chunk notes its variable and its place when it is read."""

    def noting(block, name, block_id):
        reads.append((name, *block_id))
        return block

    lazy = cube.chunk(time=1, y=64, x=64)
    for name in ("red", "nir", "kinds"):
        array = lazy[name].data
        lazy[name].data = dask.array.map_blocks(noting, array, name, meta=array._meta, name=f"{name}-{id(reads)}")
    return lazy


def test_a_dataset_comes_back_aligned_with_its_types_attributes_and_shifts(dates, correction):
    aligned = correction.apply(dates.cube)
    assert aligned.attrs == dates.cube.attrs and aligned.rio.crs == dates.cube.rio.crs and aligned.red.chunks
    for name, variable in dates.cube.variables.items():
        assert (aligned[name].dtype, aligned[name].dims, aligned[name].attrs) == (
            variable.dtype,
            variable.dims,
            variable.attrs,
        )
    xr.testing.assert_equal(aligned.height.variable, dates.cube.height.variable)
    np.testing.assert_array_equal(aligned.red[0], dates.cube.red[0])
    assert (
        max(
            offset_between(date, truth)
            for band, truth in (("red", dates.red), ("nir", dates.nir))
            for date in aligned[band]
        )
        < 0.03
    )
    assert (aligned.kinds.values == dates.classes)[:, 8:-8, 8:-8].all()
    np.testing.assert_allclose(np.c_[aligned.shift_y, aligned.shift_x], dates.shifts, atol=0.03)
    assert aligned.alignment_status.values.tolist() == ["reference", "aligned", "aligned", "aligned"]
    assert (aligned.alignment_error[1:] > 0).all() and (aligned.alignment_error < 0.2).all()
    assert (aligned.red[1, -2:] == 0).all()  # that ground lay beyond its edge


def test_building_reads_a_sample_and_the_matched_band_once_and_a_corner_reads_that_corner(dates, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    reads = []
    cube = counted(dates.cube, reads)
    aligned = coreg_dask.align(cube, cube.isel(time=0), match_band="red")
    sample = [(name, time, *place) for name in ("kinds", "nir", "red") for time in (0, 2) for place in np.ndindex(4, 4)]
    assert sorted(reads) == sorted([*sample, *(("red", *place) for place in np.ndindex(4, 4, 4))])
    assert not os.listdir(tmp_path)
    assert aligned.chunksizes == cube.chunksizes and aligned.alignment_status[0] == "reference"
    reads.clear()
    aligned.nir[1, :40, :40].compute()
    assert sorted(reads) == [("nir", 1, *place) for place in np.ndindex(2, 2)]


def test_the_answer_depends_on_neither_chunks_nor_the_order_of_axes(dates, correction):
    expected = correction.apply(dates.cube).red.values
    bands = dates.cube[["red", "nir", "kinds"]].to_dataarray("band").astype("uint16").assign_attrs(nodata=0)
    turned = bands.transpose("y", "band", "x", "time").chunk(time=3, band=2, y=50, x=7 * 13)
    aligned = correction.apply(turned, resampling={"kinds": "nearest"})
    assert (aligned.dims, aligned.chunks) == (turned.dims, turned.chunks)
    np.testing.assert_array_equal(aligned.sel(band="red").transpose("time", "y", "x"), expected)
    assert set(np.unique(aligned.sel(band="kinds"))) == {0, 1, 5, 9}


def test_a_saved_correction_moves_a_coarser_cube_of_some_dates(dates, correction, tmp_path):
    correction.save(tmp_path / "correction.npz")
    coarse = dates.cube.nir.astype("float32").coarsen(y=2, x=2).mean().isel(time=[3, 1]).drop_attrs(deep=False)
    aligned = Correction.open(tmp_path / "correction.npz").apply(coarse)
    assert max(offset_between(date, block_mean(dates.nir[None], 2)[0]) for date in aligned) < 0.03
    np.testing.assert_allclose(np.c_[aligned.shift_y, aligned.shift_x], dates.shifts[[3, 1]] / 2, atol=0.02)
    with pytest.raises(InputError, match="has no date at 2021"):
        correction.apply(coarse.assign_coords(time=coarse.time + np.timedelta64(366, "D")))
    with pytest.raises(InputError, match="does not overlap"):
        correction.apply(coarse.assign_coords(x=coarse.x + 5000))
    (tmp_path / "thesis.npz").write_text("mine")
    with pytest.raises(InputError, match="not overwritten"):
        correction.save(tmp_path / "thesis.npz")


@pytest.mark.slow
def test_a_date_that_matches_nothing_is_flagged_and_empty_even_if_it_is_the_first(dates):
    cube = dates.cube.red.copy()
    cube[0] = 3000 + 2000 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 2)
    with pytest.warns(CoregWarning, match="1 of 4 dates could not be aligned, and are empty: 2020-01-05"):
        aligned = coreg_dask.align(cube)
    assert aligned.alignment_status.values.tolist() == ["failed", "reference", "aligned", "aligned"]
    assert not aligned[0].any() and np.isnan(aligned.shift_x[0]) and aligned.alignment_note.values[0]


@pytest.mark.parametrize("how", ["scl", "array"])
def test_a_layer_keeps_the_matching_off_what_moves_otherwise(dates, how):
    cube = dates.cube[["red"]].isel(time=[0, 1]).copy(deep=True)
    cube.red[1, :, 100:] = shifted(dates.red, -3, 3)[:, 100:].round()
    cube["SCL"] = xr.full_like(cube.red, 4, "uint8").where((cube.time == cube.time[0]) | (cube.x < cube.x[96]), 9)
    aligned = coreg_dask.align(cube, 0, mask="scl" if how == "scl" else cube.SCL == 9)
    np.testing.assert_allclose([aligned.shift_y[1], aligned.shift_x[1]], dates.shifts[1], atol=0.05)
    assert set(np.unique(aligned.SCL[1, 8:-8, 8:-8])) == {4, 9}


def test_the_reference_may_be_a_coarser_image_in_a_file(dates, tmp_path):
    coarse = block_mean(shifted(dates.red, 2, 2)[None], 2)
    reference = placed(tmp_path / "map.tif", coarse, transform=GRID["transform"] @ GRID["transform"].scale(2))
    aligned = coreg_dask.align(dates.cube.red[:2], reference)
    np.testing.assert_allclose(np.c_[aligned.shift_y, aligned.shift_x], dates.shifts[:2] - 2, atol=0.1)


@pytest.mark.parametrize(("given", "written"), [("cube.zarr", "aligned.nc"), ("cube.nc", "aligned.zarr")])
def test_the_command_line_takes_zarr_and_netcdf(dates, tmp_path, capsys, given, written):
    cube, source, out = dates.cube.isel(time=[1, 0]), tmp_path / given, tmp_path / written
    cube.to_zarr(source, zarr_format=2) if given.endswith("zarr") else cube.to_netcdf(source, engine="h5netcdf")
    words = ["align", str(source), "--reference", "2020-01-05", "--match-band", "nir", "--out", str(out), "--quiet"]
    assert main(words) == 0 and "reference" in capsys.readouterr().out
    with xr.open_dataset(out, decode_coords="all", engine="zarr" if written.endswith("zarr") else None) as aligned:
        assert offset_between(aligned.red[0], dates.red) < 0.03 and aligned.red.dtype == "uint16"
        assert aligned.rio.crs == cube.rio.crs and aligned.alignment_status.values.tolist() == ["aligned", "reference"]
    assert main(words) == 2 and "is not overwritten" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda cube: cube.isel(time=0), {}, "has no dates"),
        (lambda cube: cube.red.values, {}, "cannot be of the type ndarray"),
        (None, {"match_band": "swir"}, "has no band 'swir'; give --match-band one of nir, red, kinds"),
        (None, {"mask": "clouds"}, "no layer of the cube"),
        (None, {"mask": xr.DataArray(np.ones((3, 3)), dims=("y", "x"))}, "does not lie on"),
        (None, {"reference": 4}, "has 4 dates"),
        (None, {"reference": "2019"}, "no date of the cube"),
        (None, {"resampling": {"swir": "cubic"}}, "resampling names 'swir'"),
        (None, {"nodata": -1}, "cannot occur"),
    ],
)
def test_bad_input_is_refused_with_its_cause(dates, change, options, cause):
    with pytest.raises(InputError, match=cause):
        coreg_dask.align(change(dates.cube) if change else dates.cube, **options)


def test_a_nodata_value_is_for_the_images_and_colours_are_never_classes(dates, correction):
    red, kinds = dates.cube.red.drop_attrs(deep=False), dates.cube.kinds - 1
    layers = {
        "red": (red // 64).astype("uint8"),
        "ndvi": red.astype("float32"),
        "fmask": kinds.assign_attrs(nodata=255),
    }
    aligned = correction.apply(xr.Dataset(layers), nodata=0).compute()
    assert (aligned.red.attrs, aligned.ndvi.attrs, aligned.fmask.attrs) == ({"nodata": 0}, {}, {"nodata": 255})
    np.testing.assert_array_equal([aligned[name][1, -1, 9] for name in layers], [0, np.nan, 255])
    assert offset_between(aligned.red[1], dates.red / 64 - 0.5) < 0.05


def test_dates_without_a_time_coordinate_are_not_guessed(dates):
    cube = dates.cube.red[:2].drop_vars("time")
    with pytest.raises(InputError, match="no time coordinate"):
        Correction.fit(cube).apply(cube[1:])


@pytest.fixture(scope="module")
def items(dates, tmp_path_factory):
    import pystac

    folder, made = tmp_path_factory.mktemp("items"), []
    bounds = dates.cube.rio.transform_bounds("EPSG:4326")
    ring = [(bounds[x], bounds[y]) for x, y in ((0, 1), (2, 1), (2, 3), (0, 3), (0, 1))]
    placement = {"proj:epsg": 32652, "proj:shape": [256, 256], "proj:transform": list(GRID["transform"][:6])}
    for index, time in enumerate(dates.times):
        item = pystac.Item(
            f"town-{index}", {"type": "Polygon", "coordinates": [ring]}, list(bounds), time, dict(placement)
        )
        item.stac_extensions = [
            f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json" for name in ("projection", "raster")
        ]
        for band in ("nir", "red"):
            path = write(folder / f"{index}-{band}.tif", dates.cube[band][index].values, **GRID, nodata=0)
            described = {"raster:bands": [{"nodata": 0, "data_type": "uint16"}], "eo:bands": [{"name": band}]}
            item.add_asset(band, pystac.Asset(str(path), None, None, pystac.MediaType.GEOTIFF, ["data"], described))
        made.append(item)
    return made


def test_a_cube_of_odc_stac(dates, items):
    import odc.stac

    cube = odc.stac.load(items, chunks={"x": 128, "y": 128})
    aligned = coreg_dask.align(cube)
    assert (
        aligned.odc.geobox == cube.odc.geobox and aligned.nir.attrs == cube.nir.attrs and aligned.nir.dtype == "uint16"
    )
    assert max(offset_between(date, cube.nir[0]) for date in aligned.nir) < 0.1
    np.testing.assert_allclose(np.c_[aligned.shift_y, aligned.shift_x], dates.shifts, atol=0.1)


def test_a_cube_of_stackstac(dates, items, monkeypatch, tmp_path):
    import pandas
    import stackstac

    # The one release of stackstac that installs beside pandas 3 gives this a keyword that is gone.
    parse = pandas.to_datetime
    monkeypatch.setattr(pandas, "to_datetime", lambda *texts, infer_datetime_format=None, **how: parse(*texts, **how))
    listed = [item.to_dict() | {"properties": item.to_dict()["properties"] | {"proj:epsg": 32652}} for item in items]
    cube = stackstac.stack(listed, chunksize=128, rescale=False, snap_bounds=False, fill_value=np.float64("nan"))
    aligned = coreg_dask.align(cube)
    assert aligned.attrs == cube.attrs and aligned.dims == cube.dims and set(aligned.coords) >= set(cube.coords)
    assert max(offset_between(date, cube.sel(band="nir")[0]) for date in aligned.sel(band="nir")) < 0.1
    np.testing.assert_allclose(np.c_[aligned.shift_y, aligned.shift_x], dates.shifts, atol=0.1)
    for out in ("aligned.zarr", "aligned.nc"):
        bare = cube[:1].median("time", keep_attrs=False)  # its coordinates are still the pixels' corners
        (written,) = coreg_dask.align(cube[1:2], bare, tmp_path / out).data_vars.values()
        np.testing.assert_allclose([written.shift_y[0], written.shift_x[0]], dates.shifts[1], atol=0.1)
