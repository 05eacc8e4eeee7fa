"""Known warps and shifts added to real imagery."""

import cv2
import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from scipy import ndimage
from support import displacement, gdal_project, pixels_of, placed, read, rms, stage, warp_error, write

import coreg_dask
from coreg_dask.geometry.transforms import Linear
from coreg_dask.imaging.raster import InMemory
from coreg_dask.synthetic.town import Cloudy, Waves

AFFINE = Linear(np.array([[1.006, 0.012], [-0.009, 0.995]]), np.array([-11.6, 7.3]))


def moved(image, warp):
    return ndimage.map_coordinates(image, warp(np.indices(image.shape, float)), order=5, cval=np.nan).clip(1)


def bands_of(data, pattern):
    return 30 * np.nan_to_num(read(min(data.glob(pattern)))) + 100


def align(tmp_path, first, second, warp, margin=40, **options):
    coreg_dask.coregister(
        placed(tmp_path / "a.tif", first), placed(tmp_path / "b.tif", moved(second, warp)), tmp_path / "out", **options
    )
    return warp_error(tmp_path / "out", "b", first.shape, warp, margin)


@pytest.mark.parametrize(
    ("pattern", "second"),
    [
        ("farmland/*2009*", 3),
        ("farmland/*2015*", 3),
        ("massachusetts/*.tif", 2),
        ("joplin/post*", 2),
        ("florence/*post*", 2),
    ],
)
def test_the_reported_error_is_within_a_factor_of_two(data, tmp_path, pattern, second):
    bands = bands_of(data, pattern)
    error, reported = align(tmp_path, bands[0], bands[second], Waves()), stage(tmp_path / "out")["held_out"]["rmse_px"]
    assert error < 0.25
    assert max(error, reported) < 0.1 or 0.5 < reported / error < 2


@pytest.mark.parametrize(
    ("method", "pattern", "second"), [("mi", "farmland/*2018*", 3), ("hierarchical", "joplin/pre*", 2)]
)
def test_the_papers_methods_recover_an_affine(data, tmp_path, method, pattern, second):
    bands = bands_of(data, pattern)
    assert align(tmp_path, bands[0], bands[second], AFFINE, method=method) < 0.3


@pytest.mark.parametrize(
    ("pattern", "degrees", "scale"),
    [
        ("massachusetts/*.tif", 15, 1.25),
        ("florence/*pre*", -15, 0.75),
        ("landmarks/CS3a.png", -15, 1.25),
        ("farmland/*2012*", 15, 0.8),
    ],
)
def test_pictures_turned_15_degrees_and_scaled_by_a_quarter(data, tmp_path, pattern, degrees, scale):
    first, _, second = bands_of(data, pattern)[:3]
    cos, sin, centre = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), np.divide(first.shape, 2)
    matrix = scale * np.array([[cos, -sin], [sin, cos]])
    warp = Linear(matrix, centre - matrix @ centre + (9, -14))
    for name, image in (("a", first), ("b", np.nan_to_num(moved(second, warp)))):
        cv2.imwrite(str(tmp_path / f"{name}.png"), (image / 32).clip(0, 255).astype("uint8"))
    coreg_dask.coregister(tmp_path / "a.png", tmp_path / "b.png", tmp_path / "out")
    assert warp_error(tmp_path / "out", "b", first.shape, warp, margin=int(0.27 * min(first.shape))) < 0.3


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("joplin/pre*", "massachusetts/*.tif"),
        ("farmland/*2012*", "florence/*pre*"),
        ("joplin/pre_tile_337-9*", "joplin/pre_tile_1361-1*"),
    ],
)
def test_unrelated_places_are_refused(data, tmp_path, first, second):
    with pytest.raises(coreg_dask.RegistrationError):
        align(tmp_path, bands_of(data, first)[0], bands_of(data, second)[0], Linear.shift(0, 0))


@pytest.mark.parametrize("cloudy", [False, True])
def test_per_band_shifts_come_back(data, tmp_path, cloudy):
    """The bands have offsets of their own, so the answer is the difference between two runs."""
    shifts, found = np.array([(0.8, -1.4), (-2.3, 0.6), (1.5, 2.2), (-0.4, -0.7)]), []

    def copy(name, out, change):
        with rasterio.open(data / "pan-ms" / name) as file:
            return write(
                out,
                np.array([change(i, band) for i, band in enumerate(file.read().astype("float32"))]),
                crs=file.crs,
                transform=file.transform,
            )

    def clouded(band, shift, size):
        gain = 4000 / band.mean()
        return pixels_of(Cloudy(InMemory.of(band * gain), shift, 0.35, size)) / gain

    def shifted_band(index, band):
        band = ndimage.shift(band, shifts[index], order=5, mode="nearest")
        return clouded(band, tuple(shifts[index] + (3, 2)), 40.0) if cloudy else band

    pan = copy("pan.tif", tmp_path / "pan.tif", lambda _, band: clouded(band, (0, 0), 160.0) if cloudy else band)
    for out, images in (
        ("plain", (data / "pan-ms/pan.tif", data / "pan-ms/ms.tif")),
        ("moved", (pan, copy("ms.tif", tmp_path / "ms.tif", shifted_band))),
    ):
        coreg_dask.bands(*images, tmp_path / out)
        found.append(
            np.array([displacement(tmp_path / out, "ms", (199, 199), 10, (2 * b + 2, 2 * b + 1))[1] for b in range(4)])
        )
    assert max(map(rms, found[1] - found[0] - shifts[..., None])) < 0.1


def test_a_real_quarry_is_sampled_where_gdal_projects_it(data, tmp_path):
    folder = data / "pleiades-reunion"
    with rasterio.open(folder / "img_01.tif") as raw:
        rpc, ramps = raw.rpcs, write(tmp_path / "ramps.tif", np.indices(raw.shape, "float32") + 1, rpcs=raw.rpcs)
    with pytest.warns(coreg_dask.CoregWarning, match="filled in"):
        out = coreg_dask.ortho(ramps, tmp_path / "ortho.tif", dem=folder / "dsm.tif", dem_datum="ellipsoid")
    with rasterio.open(out) as ortho, rasterio.open(folder / "dsm.tif") as dsm:
        xy, found = (
            ortho.xy(*np.mgrid[: ortho.height : 2, : ortho.width : 2].reshape(2, -1)),
            ortho.read()[:, ::2, ::2].reshape(2, -1) - 1,
        )
        cols, rows = ~dsm.transform @ xy
        heights = ndimage.map_coordinates(dsm.read(1), [rows - 0.5, cols - 0.5], order=1, cval=np.nan)
        known = np.isfinite(heights)
        lonlat = np.array(Transformer.from_crs(ortho.crs, 4326, always_xy=True).transform(*xy))
    assert known.sum() > 50_000
    assert np.abs(found[:, known] - gdal_project(rpc, lonlat[:, known], heights[known])).max() < 0.005


def test_two_raw_pleiades_views_are_delivered_aligned(data, tmp_path):
    folder = data / "pleiades-reunion"
    result = coreg_dask.run(sorted(folder.glob("img_*")), tmp_path, dem=folder / "dsm.tif", dem_datum="ellipsoid")
    first, second = result.stack().values[:, 0]
    middle = np.array(first.shape) // 2
    for top, left in middle + np.array([(-300, -300), (-300, 170), (170, -300), (170, 170), (-64, -64)]):
        chips = (np.float64(image[top : top + 128, left : left + 128]) for image in (first, second))
        assert np.hypot(*cv2.phaseCorrelate(*chips, cv2.createHanningWindow((128, 128), cv2.CV_64F))[0]) < 0.3
