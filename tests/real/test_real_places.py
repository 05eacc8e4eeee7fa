"""Real maps, false maps, cloudless scenes and coasts, from real imagery."""

from itertools import product

import cv2
import geopandas
import numpy as np
import pytest
import rasterio
from rasterio.features import rasterize
from scipy import ndimage
from support import aligned_arrays, coast, read, shifted, stage, write

import coreg_dask
from coreg_dask.errors import RegistrationError

PLACES = ["banepa", "montenegro-rs", "nairobi", "swellendam", "zanzibar"]


def test_a_raw_scene_is_delivered_on_its_openstreetmap_roads(data, tmp_path):
    """In the delivered image, the ground along the centrelines is calmer than a road's width beside them."""
    folder = data / "pleiades-toulouse"
    with rasterio.open(folder / "texture_image.tif") as file:
        rpc = file.rpcs
        rpc.samp_off, rpc.line_off = rpc.samp_off + 31, rpc.line_off - 44
        scene = write(tmp_path / "scene.tif", file.read(1), rpcs=rpc)
    coreg_dask.run(scene, tmp_path / "out", map=folder / "roads.geojson", height=189, dem_datum="ellipsoid")
    assert list(stage(tmp_path / "out", "georegistration")["bias_px"].values()) == pytest.approx([-31, 44], abs=4)
    with rasterio.open(tmp_path / "out/scene/coregistered.tif") as file:
        roads = geopandas.read_file(folder / "roads.geojson").to_crs(file.crs).geometry
        on_road = rasterize(roads, file.shape, transform=file.transform) > 0
    busy = ndimage.gaussian_gradient_magnitude(np.log1p(read(tmp_path / "out/scene/coregistered.tif")[0]), 1)
    shifts = list(product((-10, 0, 10), repeat=2))
    assert min(shifts, key=lambda shift: np.nanmean(busy[np.roll(on_road, shift, (0, 1))])) == (0, 0)


@pytest.mark.parametrize("place", PLACES)
def test_a_map_refuses_the_images_of_other_places_and_its_own_transposed(data, tmp_path, place):
    with rasterio.open(data / "mapped" / place / "image.tif") as file:
        own, placement = file.read(1), {"crs": file.crs, "transform": file.transform}
    images = {
        other: read(data / "mapped" / other / "image.tif")[0] for other in np.roll(PLACES, -PLACES.index(place))[1:3]
    }
    images["transposed"] = own.T
    scenes = [
        write(tmp_path / f"{name}.tif", cv2.resize(np.nan_to_num(pixels).astype("uint8"), own.shape[::-1]), **placement)
        for name, pixels in images.items()
    ]
    with pytest.raises(RegistrationError) as refusal:
        coreg_dask.georegister(scenes, tmp_path / "out", map=data / "mapped" / place / "map.gpkg")
    assert str(refusal.value).count("clearly better than chance") == len(scenes)


@pytest.mark.parametrize("order", [1, -1])
def test_the_desert_at_giza_is_not_cloud(data, tmp_path, workspace, order):
    folder, options = data / "pleiades-giza", {"dem": data / "pleiades-giza/N29E031_KHEOPS.tif", "dem_datum": "egm96"}
    first = coreg_dask.ortho(folder / "img1.tif", tmp_path / "1.tif", **options)
    second = coreg_dask.ortho(folder / "img2.tif", tmp_path / "2.tif", like=first, **options)
    metrics, _, stated = aligned_arrays(workspace, *[read(first)[0], read(second)[0]][::order])
    assert not metrics["clouds"]["found"]
    assert stated[47, 42] > 4 * stated[92, 70]  # the pyramid, which the DEM lacks, against the flat ground


@pytest.mark.parametrize(
    ("first", "second", "box"),
    [
        ("farmland/*2009*", "farmland/*2012*", np.s_[:600, :600]),
        ("florence/*pre*", "florence/*post*", np.s_[250:, :]),
        ("harbour/img1.jpg", "harbour/img2.jpg", np.s_[1900:2700, 2300:3100]),
        ("landmarks/OO3a.png", "landmarks/OO3b.png", np.s_[:, :]),
        ("landmarks/OO4a.png", "landmarks/OO4b.png", np.s_[:, :]),
        ("dayton/Dayton.ntf", "dayton/Dayton.ntf", np.s_[::6, ::6]),
    ],
)
def test_bright_fields_roofs_ships_salt_and_snow_are_not_cloud(data, workspace, first, second, box):
    images = [read(min(data.glob(pattern)))[:3, *box] for pattern in (first, second)]
    assert not aligned_arrays(workspace, *images)[0]["clouds"]["found"]


def test_real_cloud_is_masked(data, workspace):
    reference, cloudy = (rasterio.open(min(data.glob(f"sentinel2-clouds/{name}*"))) for name in ("ref", "tgt"))
    with reference, cloudy:
        bounds = reference.window_bounds(((1900, 2600), (900, 1800)))
        images = [file.read(1, window=file.window(*bounds)) for file in (reference, cloudy)]
    assert 0.04 < aligned_arrays(workspace, *images)[0]["clouds"]["masked_share"] < 0.2


@pytest.mark.parametrize(
    ("pattern", "wavelength"), [("joplin/pre*", 11), ("florence/*pre*", 24), ("farmland/*2015*", 17)]
)
def test_real_land_places_a_coast_after_a_storm(data, workspace, pattern, wavelength):
    before, after = np.nan_to_num(read(min(data.glob(pattern))))[:2, 60:660, 60:760]
    debris = read(min(data.glob("joplin/post*")))[0, :600, :700]
    after = np.where(ndimage.gaussian_filter(np.random.default_rng(1).normal(size=after.shape), 25) > 0, debris, after)
    images = coast(before, 1, 170, wavelength), shifted(coast(after, 2, 170, wavelength, tide=-6), 3.1, -4.4)
    _, errors, stated = aligned_arrays(workspace, *images, (3.1, -4.4))
    assert np.sqrt(np.mean(errors**2)) < 0.5 and (errors < 2 * stated).mean() > 0.9
