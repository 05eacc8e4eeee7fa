"""Footprints as pixels against GDAL, and lines of sight against rays that are followed one by one."""

import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio.features import rasterize
from scipy import ndimage

from coreg_dask.block.buildings import Buildings
from coreg_dask.block.map_reading import read_map
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.scanlines import raise_polygons
from coreg_dask.settings import Settings
from coreg_dask.surface.surface import are_seen, hidden_pixels, lowest_seen

GRID = Grid((90, 120), Affine(1, 0, 350_000, 0, -1, 4_025_000), "EPSG:32652")


@pytest.mark.parametrize("seed", range(4))
def test_a_maps_footprints_cover_the_pixels_that_gdal_gives_them(seed, workspace, tmp_path):
    rng = np.random.default_rng(seed)
    corners = GRID.to_world(rng.uniform(-10, 120, (2, 12, 1)) + rng.normal(0, 12, (2, 12, 7))).transpose(1, 2, 0)
    blobs = shapely.convex_hull(shapely.multipoints(corners))
    courtyards = shapely.difference(blobs[:4], shapely.buffer(shapely.centroid(blobs[:4]), 4))
    west, north = GRID.transform.c, GRID.transform.f
    # Two that begin at one corner, as neighbours in a terrace do.
    terrace = [shapely.Polygon(np.add([(30.2, -30.2), (30.2, -50.2), (x, -50.2)], (west, north))) for x in (10.1, 50.1)]
    shapes = [*courtyards, *blobs[4:8], shapely.union_all(blobs[8:]), *terrace]
    metres = np.arange(len(shapes)) + 5.0
    geopandas.GeoDataFrame({"height": metres}, geometry=shapes, crs=GRID.crs).to_file(
        path := tmp_path / "buildings.gpkg"
    )
    stored = read_map(workspace, Settings(map=path), GRID.to_world(GRID.window.grown(99).lattice(), WGS84))

    window = Window(7, 11, 70, 100)
    footprints, levels = Buildings(stored.footprints, GRID).footprints(window)
    raise_polygons(footprints, levels, heights := np.zeros(window.shape, "float32"), window)
    expected = rasterize(zip(shapes, metres, strict=True), GRID.shape, transform=GRID.transform)
    np.testing.assert_array_equal(heights, expected[window.slices])

    filled = shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(shapes)))
    least, most = (
        rasterize(shapely.buffer(filled, px), GRID.shape, transform=GRID.transform)[window.slices] for px in (0, 1.3)
    )
    is_built = Buildings(stored.footprints, GRID).read(window)[0] > 0
    assert (least <= is_built).all() and (is_built <= most).all() and is_built.sum() > 1.03 * least.sum()


@pytest.mark.parametrize("degrees", [0, 17, 45, 80, 90, 133, 180, 200, 271, 330])
def test_what_is_hidden_is_what_a_ray_finds_hidden_in_any_window(degrees):
    rng, whole = np.random.default_rng(degrees), Window(-40, -30, 140, 150)
    heights = (
        (rng.uniform(0, 25, (14, 15)) * (rng.random((14, 15)) < 0.25)).repeat(10, 0).repeat(10, 1).astype("float32")
    )
    relief_shift = 0.9 * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]).round(12)
    by_rays = np.zeros(whole.shape, bool)
    for dtm_correction in np.arange(0.1, 25, 0.2):
        by_rays |= ndimage.shift(heights, relief_shift * dtm_correction, order=0) > heights + dtm_correction
    found = lowest_seen(heights, whole, relief_shift)
    rim = ndimage.maximum_filter(by_rays, 3) != ndimage.minimum_filter(by_rays, 3)
    differs = (found > heights) != by_rays
    # Away from the rim, only the slivers beside a corner that a ray grazes.
    assert by_rays.mean() > 0.1 and differs.mean() < 0.03 and differs[~rim].mean() < 0.002
    np.testing.assert_array_equal(hidden_pixels(heights, whole, relief_shift, 2.0), found - heights > 2)

    part = Window(-17, -3, 100, 110)
    own = lowest_seen(np.ascontiguousarray(heights[part.slices_in(whole)]), part, relief_shift)
    np.testing.assert_array_equal(own[part.grown(-25).slices_in(part)], found[part.grown(-25).slices_in(whole)])


@pytest.mark.parametrize("slope", [0.95, 1.2])
def test_a_hillside_is_hidden_only_if_it_falls_faster_than_the_line_of_sight(slope):
    heights = -slope * np.indices((20, 20), "float32")[0]
    hidden = lowest_seen(heights, Window(0, 0, 20, 20), np.array([1.0, 0.3])) > heights
    assert hidden[1:, 8:].all() if slope > 1 else not hidden.any()


@pytest.mark.parametrize("relief_shift", [(0.8, 0.3), (-0.2, 0.7), (0.3, -0.9), (-0.6, -0.5)])
def test_points_are_seen_unless_a_tower_stands_between_them_and_the_camera(relief_shift):
    window, heights = Window(100, 50, 60, 80), np.zeros((60, 80), "float32")
    heights[27:34, 37:44] = 30
    pixels = np.rint(np.array([[130], [90]]) + np.outer(relief_shift, [15, 15, -15])).astype(int)
    assert are_seen(heights, window, np.array([relief_shift]), pixels, np.array([0, 25, 0])).tolist() == [
        [False, True, True]
    ]
