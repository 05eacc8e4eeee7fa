from dataclasses import replace

import numpy as np
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from support import gdal_project, gdal_rpc

from coreg_dask.geometry.crs import WGS84, utm_zone
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.transforms import Linear
from coreg_dask.geometry.window import Window
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.synthetic.town import Pushbroom

SCENE = Window(0, 0, 22_376, 24_060)


def curved_rpc(seed):
    """Every term in use, and denominators that differ."""
    rng, plain = np.random.default_rng(seed), Pushbroom(SCENE.shape, 25, 238).delivered_rpc()
    return replace(
        plain,
        numerators=plain.numerators + rng.normal(0, 1e-3, (2, 20)),
        denominators=plain.denominators + rng.normal(0, 5e-4, (2, 20)),
    )


def ground(rpc, seed):
    points = rpc.ground_offset[:, None] + rpc.ground_scale[:, None] * np.random.default_rng(seed).uniform(
        -0.8, 0.8, (3, 200)
    )
    return points[:2], points[2]


@given(st.integers(0, 999))
def test_projection_agrees_with_gdal(seed):
    rpc = curved_rpc(seed)
    lonlat, heights = ground(rpc, seed)
    assert rpc.project(lonlat, heights) == pytest.approx(
        gdal_project(gdal_rpc(format_rpc(rpc)), lonlat, heights), abs=1e-6
    )


@given(st.integers(0, 999))
def test_locate_inverts_project(seed):
    rpc = curved_rpc(seed)
    lonlat, heights = ground(rpc, seed)
    assert rpc.locate(rpc.project(lonlat, heights), heights) == pytest.approx(lonlat, abs=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_an_affine_bias_is_folded_in_to_a_hundredth_of_a_pixel(seed):
    rpc, bias = curved_rpc(seed), Linear(np.array([[1.0008, -6e-4], [7e-4, 1.0005]]), np.array([-71.5, 44.2]))
    refined = rpc.refitted(lambda lonlat, heights: bias(rpc.project(lonlat, heights)), SCENE)
    lonlat, heights = ground(rpc, seed)
    assert gdal_project(gdal_rpc(format_rpc(refined)), lonlat, heights) == pytest.approx(
        bias(rpc.project(lonlat, heights)), abs=0.01
    )


def test_a_rescaled_rpc_has_no_half_pixel_shift():
    rpc = curved_rpc(0)
    centre_of_first_block = rpc.locate(np.array([1.5, 1.5]), 100.0)
    assert rpc.coarser(4).project(centre_of_first_block, 100.0) == pytest.approx([0, 0], abs=1e-6)


def test_view_angles_and_pixel_size_are_those_of_the_camera():
    rpc = Pushbroom((3000, 3000), 25.6, 238.1).delivered_rpc()
    assert rpc.view_angles(np.array([1500.0, 1500])) == pytest.approx((25.6, 238.1), abs=0.3)
    assert rpc.pixel_metres(np.array([1500.0, 1500])) == pytest.approx(0.7, abs=1e-3)


def test_a_camera_across_the_date_line_has_no_jump():
    grid = Grid((20_000, 20_000), Affine(1, 0, 810_000, 0, -1, 8_160_000), "EPSG:32760")
    positions = grid.window.lattice()
    lonlat = grid.to_world(positions, WGS84)
    assert lonlat[0].min() < -179 and lonlat[0].max() > 179
    assert Rpc.of_grid(grid).project(lonlat, 0.0) == pytest.approx(positions, abs=1e-3)


def test_the_first_pixel_centre_is_half_a_pixel_inside_the_corner():
    grid = Grid((10, 10), Affine(2, 0, 100, 0, -2, 500), "EPSG:32652")
    assert grid.to_world(np.zeros(2)).tolist() == [101, 499]
    assert grid.coarser(4).to_world(np.zeros(2)).tolist() == [104, 496]


@pytest.mark.parametrize(
    ("lon", "lat", "code"), [(127.4, 36.3, 32652), (55.7, -21.2, 32740), (-179.9, -16, 32701), (180.2, 10, 32601)]
)
def test_utm_zone(lon, lat, code):
    assert utm_zone(lon, lat) == f"EPSG:{code}"
