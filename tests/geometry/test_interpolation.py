import numpy as np
import pytest
from scipy import ndimage

from coreg_dask.fitting.relief import Samples
from coreg_dask.geometry.transforms import Field, interpolate
from coreg_dask.imaging.raster import InMemory
from coreg_dask.imaging.terrain import Terrain


def by_scipy(values, positions):
    return ndimage.map_coordinates(values, positions, order=1, mode="nearest")


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (2, 2), (13, 29)])
@pytest.mark.parametrize("count", [0, 1, 256, 700])
def test_interpolation_is_bilinear_and_holds_the_edge(shape, count):
    rng = np.random.default_rng(count)
    values, positions = rng.normal(size=(2, *shape)), rng.uniform(-3, 32, (2, count))
    expected = np.array([by_scipy(layer, positions) for layer in values])
    assert interpolate(values, positions) == pytest.approx(expected)
    inside = np.clip(positions.T, 0, np.subtract(shape, 1)).T
    assert Field(values, 6, (5, -2)).displacement(inside * 6 + [[5], [-2]]) == pytest.approx(expected)
    assert Samples.at(positions, np.zeros(count), shape).read(values[0]) == pytest.approx(expected[0])


def test_a_slope_is_extended_and_an_unknown_place_stays_unknown():
    plane = np.add.outer(2.0 * np.arange(4), -np.arange(5))
    positions = np.array([[-7.5, 9.0, np.nan, 1.0], [20.0, -1.25, 1.0, np.nan]])
    assert interpolate(plane, positions, extend=True) == pytest.approx(2 * positions[0] - positions[1], nan_ok=True)
    assert interpolate(plane, np.array([[np.inf, -np.inf], [-np.inf, np.inf]])).tolist() == [6, -4]


@pytest.mark.parametrize(("low", "high"), [(-40, 40), (900, 1300), (-100, 2500), (3000, 3100)])
def test_heights_are_the_same_for_near_and_far_flung_places(low, high):
    rng = np.random.default_rng(0)
    heights, cells = rng.normal(size=(1400, 2100)).astype(np.float32), rng.uniform(low, high, (2, 30, 10))
    terrain = Terrain(InMemory.of(heights), -5, 5)
    assert terrain.at_cells(cells) == pytest.approx(by_scipy(heights, cells), abs=1e-5)
    assert terrain.at_cells(cells[:, :0]).shape == (0, 10)
    cells[0, 0, 0] = np.nan
    assert np.flatnonzero(np.isnan(terrain.at_cells(cells))).tolist() == [0]
