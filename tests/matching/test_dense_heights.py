"""The dense surface of one tile, from views that are drawn here of known relief."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from coreg_dask.adjustment.bundle.solver import LEAST_BASE
from coreg_dask.geometry import Window
from coreg_dask.matching.height_scores import CELL
from coreg_dask.surface.agreement import Agreement
from coreg_dask.surface.dense_blocks import dense_pairs
from coreg_dask.surface.dense_cleaning import cleaned
from coreg_dask.surface.dense_files import BLOCK, DenseCells, DenseEntry, DenseFiles
from coreg_dask.surface.dense_matching import Tile, match_tile
from coreg_dask.surface.oriented_views import read_plane_views

CELLS = Window(20, 30, 60, 60)
CENTRES = CELL * CELLS.positions() + 0.5
SHIFTS = np.array([[0.1, -0.1], [-0.5, 0.3], [0.3, 0.55]])
PAIRS = np.array([[0, 1], [0, 2], [1, 2]])


def view_of(relief, shift, rng, grain):
    """The relief must be too gentle to hide anything."""

    def on_plane(height, window, factor):
        places = shown = window.positions().astype(float)
        for _ in range(30):
            places = shown - shift[:, None, None] * (relief(places) - height)
        pixels = ndimage.map_coordinates(grain, places, mode="grid-wrap") + rng.normal(0, 0.01, window.shape)
        return (100 + 50 * pixels).astype("float32")[None]

    return SimpleNamespace(on_plane=on_plane, view_geometry=SimpleNamespace(relief_displacement=lambda _: shift))


def surface_of(relief, seed, *, on_the_map=False):
    rng = np.random.default_rng(seed)
    grain = ndimage.gaussian_filter(rng.normal(size=(256, 256)), 1.2, mode="wrap")
    views = read_plane_views([view_of(relief, s, rng, grain) for s in SHIFTS], PAIRS, CELLS.finer(CELL), (-6, 25))
    ground = np.zeros(CELLS.shape, "float32")
    tile = Tile(views, CELLS, ground, ground - 6, ground + 25, np.full(CELLS.shape, int(on_the_map)))
    matched = match_tile(tile)
    return cleaned(tile, matched, Agreement.on(tile, matched.heights))


@pytest.mark.parametrize("seed", range(3))
def test_any_gentle_relief_comes_back_within_its_stated_error(seed):
    down, across, phase = np.random.default_rng(seed).uniform(0.02, 0.06, 3)

    def relief(places):
        return 12 + 5 * np.sin(down * places[0] + 100 * phase) * np.cos(across * places[1])

    found = surface_of(relief, seed)
    misses = np.abs(found.heights - relief(CENTRES))
    assert np.median(misses) < 0.25 and (misses < 2 * found.errors / 16).mean() > 0.95


def test_a_footprint_makes_a_sloping_roof_a_plane_and_leaves_a_gable_its_ridge():
    def slope(places):
        return 5 + 0.06 * places[1]

    def gable(places):
        return 12 - 0.25 * np.abs(places[0] % 16 - 8)

    assert np.abs(surface_of(slope, 0, on_the_map=True).heights - slope(CENTRES)).max() < 0.1
    found = surface_of(gable, 0, on_the_map=True).heights
    assert np.corrcoef(found.ravel(), gable(CENTRES).ravel())[0, 1] > 0.8


@pytest.mark.parametrize("seed", range(5))
def test_every_view_gets_partners_with_a_base_and_the_pairs_grow_with_the_views(seed):
    rng = np.random.default_rng(seed)
    shifts = rng.uniform(-0.4, 0.4, (count := rng.integers(4, 20), 2))
    shifts[1] = shifts[0]
    pairs = dense_pairs(shifts, np.where(rng.random(count) < 0.3, np.nan, rng.uniform(0, 2000, count)))
    assert set(pairs.ravel()) == set(range(count)) and len(pairs) <= 3 * count
    assert np.hypot(*(shifts[pairs[:, 0]] - shifts[pairs[:, 1]]).T).min() >= LEAST_BASE


def test_views_of_one_season_are_paired_whatever_their_years():
    shifts = np.repeat([[0, 0], [0.35, 0]], 6, axis=0)
    is_summer = np.arange(12) % 2
    pairs = dense_pairs(shifts, 182 * is_summer + 365.25 * np.arange(12))
    assert len(pairs) == 18 and np.array_equal(*is_summer[pairs.T])


def test_the_stored_surface_is_the_same_through_any_window(tmp_path):
    rng = np.random.default_rng(0)
    blocks = Window(0, 0, BLOCK, 2 * BLOCK).tiles(BLOCK)
    for block in blocks:
        cells = DenseCells.empty(block.coarser(CELL))
        cells.heights[:] = rng.normal(10, 0.4, cells.heights.shape)
        cells.write(str(tmp_path), block)
    files = DenseFiles(str(tmp_path), [DenseEntry(block, [0, 20]) for block in blocks], ())
    whole = Window(100, BLOCK - 60, 120, 120)
    for top, left in rng.integers(0, 70, (8, 2)).tolist():
        part = Window(whole.top + top, whole.left + left, 41, 50)
        np.testing.assert_allclose(files.read(part).heights, files.read(whole).heights[part.slices_in(whole)], 1e-6)
