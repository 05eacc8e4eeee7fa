"""A true orthoimage of several blocks, against its camera and against a tower's shadow that is drawn by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from affine import Affine

from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.polygons import Polygons
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import InMemory
from coreg_dask.imaging.terrain import Drape, Terrain
from coreg_dask.imaging.warp import Warped
from coreg_dask.surface.surface import Surface
from coreg_dask.surface.true_ortho import BLOCK, RawPart, TrueOrtho, Visibility
from coreg_dask.synthetic.town import CENTRE, CRS, MEAN_HEIGHT, Pushbroom

SIDE, RAW, METRES = 1500, (2600, 2600), 300
GRID = Grid((SIDE, SIDE), Affine(0.7, 0, CENTRE[0] - 0.35 * SIDE, 0, -0.7, CENTRE[1] + 0.35 * SIDE), CRS)
TOWER = Window(BLOCK - 30, BLOCK - 45, 80, 70)  # where four blocks meet
CORNERS = np.array([(0, 0), (0, 1), (1, 1), (1, 0)]) * TOWER.shape + TOWER.origin - 0.5


def raw_correction(raw):
    """Further than a kernel reaches, so that it takes other pixels of the scene."""
    return raw + np.stack([25 + 0.5 * np.sin(raw[0] / 60), np.full(raw.shape[1:], -40.0)])


def true_ortho(azimuth):
    """Of a scene whose two bands are each pixel's own row and column."""
    outline = Polygons(np.stack([CORNERS, np.roll(CORNERS, -1, axis=0)], axis=1), np.zeros(4, int), np.arange(4) == 0)
    top = MEAN_HEIGHT + METRES
    roofs = SimpleNamespace(
        levels_near=lambda window=None: [top], touching=lambda window: (outline, np.array([top]), np.ones(1))
    )
    drape = Drape(GRID, Pushbroom(RAW, 40, azimuth).delivered_rpc(), Terrain.level(MEAN_HEIGHT))
    plain = Warped(InMemory.of(np.indices(RAW, np.float32), Grid(RAW)), GRID, drape=drape)
    return TrueOrtho.of((RawPart(plain, raw_correction),), Surface(GRID, drape.terrain, roofs=roofs), "lanczos"), drape


@pytest.mark.parametrize("azimuth", [20, 250])
def test_a_tower_across_blocks_has_its_roof_and_hides_its_ground_in_any_window(azimuth):
    true, drape = true_ortho(azimuth)
    whole, positions = true.read(GRID.window), GRID.window.positions()
    roof = raw_correction(drape.at_height(TOWER.positions(), MEAN_HEIGHT + METRES))
    np.testing.assert_allclose(whole[:2, *TOWER.slices], roof, atol=0.01)
    np.testing.assert_allclose(whole[:2, :500:7, ::7], drape(positions[:, :500:7, ::7]), atol=0.01)

    leaning = CORNERS + METRES * true.view_geometry.relief_displacement(TOWER.centre)
    shadow = shapely.MultiPoint([*CORNERS, *leaning]).convex_hull - shapely.Polygon(CORNERS)
    is_hidden = whole[2] == Visibility.HIDDEN
    assert is_hidden[shapely.contains_xy(shadow.buffer(-1), *positions)].all()
    assert shapely.contains_xy(shadow.buffer(1), *positions[:, is_hidden]).all()

    for window in GRID.window.tiles(BLOCK + 10):
        np.testing.assert_array_equal(true.read(window), whole[:, *window.slices])
