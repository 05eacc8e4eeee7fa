import zipfile
from datetime import datetime

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
from affine import Affine
from support import GRID, pixels_of, write

from coreg_dask import InputError, info
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.storage import archives
from coreg_dask.sensors.acquisition import find_date
from coreg_dask.sensors.opening import open_scene, with_unique_names

VALUES = np.random.default_rng(0).integers(1, 250, (64, 80))
HOLE = np.add.outer(np.arange(64), np.arange(80)) < 30
EXPECTED = np.where(HOLE, np.nan, VALUES)


def with_mask(path):
    with rasterio.open(write(path, VALUES.astype("uint8"), **GRID), "r+") as file:
        file.write_mask(~HOLE)


def converted(driver, **options):
    def make(path):
        source = write(path.with_name("source.tif"), np.where(HOLE, 0, VALUES).astype("uint16"), nodata=0, **GRID)
        rasterio.shutil.copy(source, path, driver=driver, **options)

    return make


def as_zarr(path):
    source = write(path.with_name("source.tif"), EXPECTED.astype("float32"), nodata=np.nan, **GRID)
    rioxarray.open_rasterio(source).to_dataset(name="pixels").to_zarr(path, consolidated=False)


VARIANTS = {
    "uint8.tif": lambda p: write(p, np.where(HOLE, 255, VALUES).astype("uint8"), nodata=255, **GRID),
    "int16 tiled.tif": lambda p: write(
        p, np.where(HOLE, -9999, VALUES).astype("int16"), nodata=-9999, tiled=True, blockxsize=16, blockysize=16, **GRID
    ),
    "uint32.tif": lambda p: write(p, np.where(HOLE, 2**32 - 1, VALUES).astype("uint32"), nodata=2**32 - 1, **GRID),
    "undeclared NaN.tif": lambda p: write(p, EXPECTED.astype("float32"), **GRID),
    "lowest float.tif": lambda p: write(
        p, np.where(HOLE, -3.4028234663852886e38, VALUES).astype("float32"), nodata=-3.4028234663852886e38, **GRID
    ),
    "alpha.tif": lambda p: write(p, np.stack([VALUES, 255 * ~HOLE]).astype("uint8"), alpha="yes", **GRID),
    "검은 테두리.tif": lambda p: write(p, np.where(HOLE, 0, VALUES).astype("uint16"), **GRID),
    "mask.tif": with_mask,
    "odd [1] & {2}; #3!.tif": converted("GTiff"),
    "lossless.jp2": converted("JP2OpenJPEG", reversible=True, quality=100),
    "virtual.vrt": converted("VRT"),
    "store.zarr": as_zarr,
    "south-up.tif": lambda p: write(
        p, EXPECTED[::-1], crs=GRID["crs"], transform=GRID["transform"] @ Affine(1, 0, 0, 0, -1, 64)
    ),
    "turned.tif": lambda p: write(
        p, np.rot90(EXPECTED), crs=GRID["crs"], transform=GRID["transform"] @ Affine(0, -1, 80, 1, 0, 0)
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_ordinary_raster_reads_like_a_clean_one(tmp_path, name):
    clean = open_scene(write(tmp_path / "clean.tif", EXPECTED, **GRID)).image
    VARIANTS[name](tmp_path / name)
    image = open_scene(tmp_path / name).image
    assert len(image.bands) == 1
    assert pixels_of(Warped.onto(image, clean.grid)) == pytest.approx(EXPECTED, abs=1e-3, nan_ok=True)


def test_a_sliced_data_array_keeps_its_place(tmp_path):
    array = rioxarray.open_rasterio(write(tmp_path / "a.tif", EXPECTED, **GRID))[0, 10:50:2, 20:].T
    image = open_scene(array).image
    assert image.grid.to_world(np.zeros(2)) == pytest.approx([350_000 + 0.7 * 20.5, 4_025_000 - 0.7 * 10.5])
    assert pixels_of(image) == pytest.approx(EXPECTED[10:50:2, 20:], nan_ok=True)


def test_dark_pixels_inside_an_image_stay_valid(tmp_path):
    shadow = np.clip(np.hypot(*(np.indices(VALUES.shape) - 30)) / 3 - 4, 0, 1)
    values = (VALUES.astype("uint8") * shadow).astype("uint8")
    assert np.isfinite(pixels_of(open_scene(write(tmp_path / "a.tif", values)).image)).all()


def test_scenes_with_one_file_name_get_their_own_folders(tmp_path):
    paths = [
        write(tmp_path / str(i) / name, EXPECTED)
        for i, name in enumerate(["a.tif", "a.tif", "A.tif", "a-2.tif", "report.json.tif"])
    ]
    assert [s.name for s in with_unique_names([open_scene(p) for p in paths])] == [
        "a",
        "a-2",
        "A-3",
        "a-2-2",
        "report.json-2",
    ]


@pytest.mark.parametrize("driver", ["GTiff", "PNG", "JPEG"])
def test_a_file_that_was_cut_off_is_named(tmp_path, driver):
    path = write(tmp_path / "cut.img", np.tile(VALUES, (8, 8)).astype("uint8"), driver=driver)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"cut\.img"):
        pixels_of(open_scene(path).image)


def test_a_raster_past_the_limits_is_refused_from_its_header(tmp_path):
    (tmp_path / "huge.vrt").write_text(
        '<VRTDataset rasterXSize="2000000" rasterYSize="9"><VRTRasterBand band="1"/></VRTDataset>'
    )
    with pytest.raises(InputError, match="past the limit"):
        info(tmp_path / "huge.vrt")


def test_archives_that_point_outside_or_hold_too_much_are_refused(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("../roads.shp", b"x")
    with pytest.raises(InputError, match="points outside"):
        info(tmp_path / "a.zip")
    monkeypatch.setattr(archives, "MAX_MEMBERS", 0)
    with pytest.raises(InputError, match="past the limit"):
        info(tmp_path / "a.zip")
    assert [path.name for path in tmp_path.parent.glob("*.shp")] == []


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("K3_20160924182455_23243", datetime(2016, 9, 24, 18, 24, 55)),
        ("S2A_20160608T153121_T33UUU", datetime(2016, 6, 8, 15, 31, 21)),
        ("IMG_PHR1B_P_201308051042194_SEN", datetime(2013, 8, 5, 10, 42, 19)),
        ("seoul 2021-03-04", datetime(2021, 3, 4)),
        ("37608080", None),
        ("tile_20161340", None),
    ],
)
def test_dates_in_names(text, expected):
    assert find_date(text) == expected
