"""Pixels and metadata mean in the output what they meant in the input."""

import json

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from affine import Affine
from rasterio.enums import ColorInterp
from scipy import ndimage
from support import GRID, displacement, pixels_of, placed, read, shifted, town, write

import coreg_dask
from coreg_dask import InputError, layers
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.sensors.opening import open_scene
from coreg_dask.tiepoints.masks import open_mask

pytestmark = pytest.mark.filterwarnings("ignore::coreg_dask.CoregWarning")
DTYPES = ["uint8", "int8", "uint16", "int16", "uint32", "int32", "int64", "uint64", "float32", "float64"]
SHAPE = (256, 256)


def strict(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("seed", range(20))
def test_any_raster_comes_back_from_an_identity_job_with_its_values_and_metadata(tmp_path, seed):
    random, dtype = np.random.default_rng(seed), np.dtype(DTYPES[seed % 10])
    count, shape = int(random.integers(1, 6)), tuple(random.integers(40, 120, 2))
    least = max(np.iinfo(dtype).min, -(2**31)) if dtype.kind != "f" else -50
    values = (least + random.integers(0, 100, (count, *shape))).astype(dtype)
    nodata = [None, least + 7, None, -np.inf if dtype.kind == "f" else least][seed // 5]
    with rasterio.open(
        write(tmp_path / "a.tif", values, nodata=nodata, photometric="minisblack", **GRID), "r+"
    ) as file:
        file.descriptions = [f"띠 {band}" for band in range(count)]
        file.units, file.scales, file.offsets = ["W/m²/sr"] * count, random.random(count), random.random(count)
        file.colorinterp = [ColorInterp.blue, ColorInterp.green, ColorInterp.red, *[ColorInterp.undefined] * 2][:count]
        file.update_tags(ACQUISITION_DATE="2014-10-23", TIFFTAG_COPYRIGHT="© <vendor> & co")
        file.update_tags(count, wavelength="665", STATISTICS_MEAN="1")
        if seed // 5 == 2:
            file.write_mask(random.random(shape) > 0.1)
    coreg_dask.ortho(tmp_path / "a.tif", tmp_path / "b.tif")
    with rasterio.open(tmp_path / "a.tif") as given, rasterio.open(tmp_path / "b.tif") as got:
        for name in ("crs", "transform", "dtypes", "descriptions", "units", "colorinterp"):
            assert getattr(got, name) == getattr(given, name), name
        assert (*got.scales, *got.offsets) == pytest.approx((*given.scales, *given.offsets))
        assert nodata is None or got.nodata == nodata
        assert given.tags().items() <= got.tags().items() and got.tags(count) == {"wavelength": "665"}
        np.testing.assert_array_equal(got.read_masks(), given.read_masks())
        np.testing.assert_allclose(
            got.read(masked=True).compressed(), given.read(masked=True).compressed(), atol=1e-4, rtol=0
        )


@pytest.mark.parametrize("crs", ["+proj=eqearth +lon_0=127 +datum=WGS84", "+proj=healpix +datum=WGS84"])
def test_a_crs_that_geotiff_has_no_keys_for_is_in_the_file(tmp_path, crs):
    coreg_dask.ortho(write(tmp_path / "a.tif", town((64, 64)), **GRID | {"crs": crs}), tmp_path / "out/b.tif")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["b.tif"]
    with rasterio.open(tmp_path / "a.tif") as given, rasterio.open(tmp_path / "out/b.tif") as got:
        assert given.crs and (got.crs, got.transform) == (given.crs, given.transform)


def test_images_of_another_planet_are_aligned_but_not_to_one_of_ours(tmp_path):
    ground, mars = town(SHAPE), GRID | {"crs": "IAU_2015:49910"}
    first, second = write(tmp_path / "a.tif", ground, **mars), write(tmp_path / "b.tif", shifted(ground, 2, 1), **mars)
    coreg_dask.coregister(first, second, tmp_path / "out")
    assert displacement(tmp_path / "out", "b", SHAPE)[1].mean(axis=1) == pytest.approx([2, 1], abs=0.05)
    with pytest.raises(InputError, match="No way leads from the CRS"):
        coreg_dask.coregister(first, placed(tmp_path / "c.tif", ground), tmp_path / "other")


def test_a_palette_stays_with_its_classes(tmp_path):
    classes = (np.indices((90, 90)).sum(axis=0) // 40 * 50).astype("uint8")
    with rasterio.open(write(tmp_path / "a.tif", classes, **GRID), "r+") as file:
        file.write_colormap(1, {50: (200, 10, 0)})
    for name, options, is_mixed in (("b", {}, False), ("c", {"resampling": "bilinear"}, True)):
        with rasterio.open(
            coreg_dask.ortho(tmp_path / "a.tif", tmp_path / f"{name}.tif", resolution=0.5, **options)
        ) as file:
            assert file.colormap(1)[50][:3] == (200, 10, 0)
            assert (file.read(masked=True) % 50).any() == is_mixed


@pytest.fixture(scope="module")
def delivered(tmp_path_factory):
    """An image with a black border, and a band of flags that is mostly zero and of another type."""
    folder, ground = tmp_path_factory.mktemp("flags"), town(SHAPE)
    is_outside, flags = np.indices(SHAPE).sum(axis=0) < 60, np.zeros(SHAPE, "uint8")
    flags[100:150, 80:200] = 8
    placed(folder / "a_20200101.tif", ground)
    write(folder / "red.tif", np.where(is_outside, 0, shifted(ground, 2.4, -1.7)).astype("uint16"), **GRID)
    write(folder / "flags.tif", flags, **GRID)
    described = (
        '<UnitType>reflectance</UnitType><Scale>0.0001</Scale><Metadata><MDI key="wavelength">665</MDI></Metadata>'
    )
    bands = "".join(
        f'<VRTRasterBand dataType="{kind}" band="{band}">{more}<SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{name}.tif</SourceFilename></SimpleSource></VRTRasterBand>'
        for band, (kind, name, more) in enumerate([("UInt16", "red", described), ("Byte", "flags", "")], 1)
    )
    place = f"<SRS>{GRID['crs']}</SRS><GeoTransform>{str(GRID['transform'].to_gdal())[1:-1]}</GeoTransform>"
    (folder / "b_20210304.vrt").write_text(
        f'<VRTDataset rasterXSize="256" rasterYSize="256">{place}{bands}</VRTDataset>'
    )
    coreg_dask.coregister(folder / "a_20200101.tif", folder / "b_20210304.vrt", folder / "out", format="both")
    return folder / "out"


def test_flags_beside_an_image_stay_flags_and_only_the_border_is_nodata(delivered):
    assert displacement(delivered, "b_20210304", SHAPE)[1].mean(axis=1) == pytest.approx([2.4, -1.7], abs=0.05)
    in_stack = coreg_dask.Result(delivered).stack()[1].values
    for image, flags in (read(delivered / "b_20210304/coregistered.tif"), in_stack):
        assert np.isnan(image[:20, :20]).all() and np.array_equal(np.isnan(image), np.isnan(flags))
        assert (flags[98:148, 82:202] == 8).all() and np.nansum(flags) == 8 * 50 * 120


def test_the_stac_item_and_the_stack_have_the_metadata(delivered, tmp_path):
    band = strict(delivered / "b_20210304/coregistered.json")["assets"]["image"]["bands"][0]
    assert (band["unit"], band["raster:scale"], band["eo:center_wavelength"]) == ("reflectance", 1e-4, 0.665)
    assert coreg_dask.info(delivered / "b_20210304/coregistered.tif")["acquired"].startswith("2021-03-04")
    strict(delivered / "stack.zarr/.zmetadata")
    stack = xr.open_zarr(delivered / "stack.zarr")
    stack.drop_encoding().to_netcdf(tmp_path / "stack.nc", engine="scipy")
    saved = xr.load_dataset(tmp_path / "stack.nc", engine="scipy")
    np.testing.assert_array_equal(saved.image, stack.image)
    assert [saved[name][1, 0].item() for name in ("unit", "scale_factor", "wavelength")] == ["reflectance", 1e-4, 0.665]
    assert json.loads(saved.tags[1].item())["bands"] == [{"wavelength": "665"}, {}]
    assert saved.x.attrs == {"axis": "X", "standard_name": "projection_x_coordinate", "units": "metre"}


@pytest.mark.parametrize("seed", range(6))
def test_zero_is_nodata_only_as_a_border(tmp_path, seed):
    random, (rows, cols) = np.random.default_rng(seed), np.indices((400, 400))
    ground, turn = town((400, 400), seed=seed % 2), random.uniform(0.1, 0.7)
    along, across = (np.cos(turn + way) * (rows - 200) + np.sin(turn + way) * (cols - 200) for way in (0, np.pi / 2))
    is_outside = np.maximum(abs(along), abs(across)) > 150
    lights = np.clip(ndimage.gaussian_filter(ground, 0.8) - np.quantile(ground, random.uniform(0.7, 0.95)), 0, None)
    clouds = ndimage.gaussian_filter(random.normal(size=ground.shape), 20) > 0.01
    for number, (values, gaps) in enumerate([(ground, is_outside), (lights, False), (clouds, False)]):
        image = open_scene(write(tmp_path / f"{number}.tif", (values * ~is_outside).astype("uint16"), **GRID)).image
        assert (np.isnan(pixels_of(image)) == gaps).all()


def test_a_band_that_both_dates_share_is_not_matched_and_true_zeros_of_a_layer_stay(tmp_path):
    ground, relief = town(SHAPE), 3 * town(SHAPE, seed=1)
    first, second = (placed(tmp_path / f"{n}.tif", [shifted(ground, 2.4 * i, i), relief]) for i, n in enumerate("ab"))
    coreg_dask.coregister(first, second, tmp_path / "out")
    assert displacement(tmp_path / "out", "b", SHAPE)[1].mean(axis=1) == pytest.approx([2.4, 1], abs=0.05)
    heights = np.where((np.indices(SHAPE) % 50 < 30).all(axis=0), 5 + ground / 500, 0).astype("float32")
    moved = read(
        coreg_dask.apply(tmp_path / "out", "b", write(tmp_path / "h.tif", heights, **GRID), tmp_path / "layers")[0]
    )
    inner = moved[0, :250, :250]
    assert (inner == 0).mean() == pytest.approx(0.64, abs=0.02) and (inner[inner != 0] >= 5).all()


def test_a_customary_fill_is_nodata_without_being_declared(tmp_path):
    ground, is_outside = town(SHAPE).astype("int16"), np.indices(SHAPE)[0] < 40
    scene = open_scene(write(tmp_path / "a.tif", np.where(is_outside, np.int16(-9999), ground), **GRID))
    assert (np.isnan(pixels_of(scene.image)) == is_outside).all() and "-9999" in scene.notes[0]


def test_a_lazy_layer_keeps_flags_unless_a_kernel_is_named(tmp_path):
    path = write(tmp_path / "a.tif", (np.indices((90, 90)).sum(axis=0) // 40 * 50 + 50).astype("uint8"), **GRID)
    for options, is_mixed in (({}, False), ({"resampling": "bilinear"}, True)):
        assert (layers.ortho(path, resolution=0.5, **options).fillna(0).values % 50).any() == is_mixed


def test_a_fourth_band_that_varies_is_not_alpha(tmp_path):
    bands = np.random.default_rng(0).integers(0, 256, (4, 64, 64), "uint8")
    with rasterio.open(write(tmp_path / "a.tif", bands, **GRID)) as file:
        assert file.colorinterp[3] == ColorInterp.alpha
    with rasterio.open(coreg_dask.ortho(tmp_path / "a.tif", tmp_path / "b.tif")) as file:
        assert [colour.name for colour in file.colorinterp] == ["red", "green", "blue", "undefined"]
        np.testing.assert_array_equal(file.read(masked=True).filled(1), bands)


def test_a_mask_of_several_layers_is_understood_or_refused(tmp_path):
    cloud, shadow = np.zeros((2, 64, 64), bool)
    cloud[10:30], shadow[40:50] = True, True
    layers = np.zeros((8, 64, 64), "uint8")
    layers[0], layers[2], layers[5], layers[6] = ~(cloud | shadow), shadow, cloud, 90
    grid = open_scene(write(tmp_path / "udm2.tif", layers, nodata=0, **GRID)).image.grid
    with rasterio.open(write(tmp_path / "own.tif", layers[[0, 2, 5]], **GRID), "r+") as file:
        file.descriptions = ("clear", "shadow", "cloud")
    write(tmp_path / "painted.tif", np.stack([cloud * 255] * 3).astype("uint8"), **GRID)
    for name, expected in {
        "udm2.tif": cloud | shadow,
        "own.tif#2": shadow,
        "own.tif#Cloud": cloud,
        "painted.tif": cloud,
    }.items():
        assert ((pixels_of(open_mask(f"{tmp_path}/{name}", grid)) > 0) == expected).all()
    with pytest.raises(InputError, match=r"own\.tif#3"):
        coreg_dask.coregister(tmp_path / "udm2.tif", tmp_path / "udm2.tif", tmp_path / "out", mask=tmp_path / "own.tif")


def test_a_scene_that_is_moved_is_delivered_whole(tmp_path):
    ground = town((400, 400))
    astray = GRID["transform"] @ Affine.translation(60 + 41, 50 - 33)
    scene = placed(tmp_path / "b.tif", ground[50:350, 60:360], transform=astray)
    coreg_dask.georegister(scene, tmp_path / "out", reference=placed(tmp_path / "a.tif", ground))
    with rasterio.open(tmp_path / "out/b/coregistered.tif") as file:
        assert file.transform.almost_equals(GRID["transform"] @ Affine.translation(60, 50))
        assert file.read(1) == pytest.approx(ground[50:350, 60:360], rel=0.02)


@pytest.mark.parametrize("has_tag", [True, False])
def test_a_correction_applies_at_another_resolution(job, tmp_path, has_tag):
    job("c")
    if not has_tag:  # as in format 1
        with rasterio.open(tmp_path / "out/c/displacement.tif") as file:
            field, place = file.read(), {"crs": file.crs, "transform": file.transform}
        write(tmp_path / "out/c/displacement.tif", field, **place)
    else:
        (tmp_path / "out/report.json").unlink()
    coarse = {"transform": GRID["transform"] @ Affine.scale(2)}
    a, c = (placed(tmp_path / f"{name}2.tif", block_mean(read(tmp_path / f"{name}.tif"), 2), **coarse) for name in "ac")
    moved = layers.warp(c, tmp_path / "out/c/displacement.tif", like=a).values
    assert moved[:, 8:-8, 8:-8] == pytest.approx(read(a)[:, 8:-8, 8:-8], rel=0.02)
