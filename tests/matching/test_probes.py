import numpy as np
import pytest
import shapely
from scipy import ndimage

from coreg_dask.geometry.polygons import Polygons
from coreg_dask.geometry.window import Window
from coreg_dask.matching.directions import UNIT_LENGTH
from coreg_dask.surface.probes import Probes
from coreg_dask.surface.roof_heights import Views, roof_scores

WINDOW = Window(10, 20, 120, 140)


def box(top, left, height, width):
    corners = np.add([[0, 0], [0, width], [height, width], [height, 0]], [top, left]).astype(float)
    return Polygons(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1), np.zeros(4, int), np.arange(4) == 0)


FOOTPRINTS = Polygons.join([box(20.3, 30.3, 8, 10), box(40.3, 60.3, 70, 80), box(300, 300, 5, 5)])


def test_a_small_footprint_is_probed_whole_a_large_one_evenly_and_one_outside_not_at_all():
    probes = Probes.of(FOOTPRINTS, WINDOW)
    assert probes.counts(probes.on_rim) == pytest.approx([36, 150, 0], rel=0.02)
    assert probes.counts(~probes.on_rim) == pytest.approx([80, 300, 0], rel=0.02)
    shapes, points = FOOTPRINTS.as_shapely()[probes.owners], shapely.points(probes.pixels.T)
    assert shapely.contains(shapes, points)[~probes.on_rim].all()
    assert shapely.distance(shapely.boundary(shapes), points)[probes.on_rim].max() < 0.71
    assert np.hypot(*probes.normals) == pytest.approx(probes.on_rim.astype(float))
    assert probes.pixels[:, (probes.owners == 1) & ~probes.on_rim].mean(axis=1) == pytest.approx([75.3, 100.3], abs=2)


def test_the_matching_score_of_two_views_is_a_plain_mean_at_every_height():
    rng, probes = np.random.default_rng(0), Probes.of(FOOTPRINTS, WINDOW)
    directions = rng.integers(-UNIT_LENGTH, UNIT_LENGTH, (2, *WINDOW.shape, 2), "int16")
    seen, relief_shifts = rng.random((2, len(probes.owners))) < 0.8, np.array([[0.3, -0.2], [-0.4, 0.1]])
    owners, heights = np.repeat([1, 0], 12), np.tile([*np.arange(3.4, 14), 12.3], 2)
    found = roof_scores(
        Views(directions, WINDOW.origin, relief_shifts, 5.0, [None, None]), probes, seen, owners, heights
    )

    def gradients(view, chosen, height):
        places = probes.pixels[:, chosen] - WINDOW.origin[:, None] + (height - 5) * relief_shifts[view][:, None]
        planes = np.moveaxis(directions[view], 2, 0) / UNIT_LENGTH
        return np.array([ndimage.map_coordinates(plane, places, order=1) for plane in planes])

    for row, (owner, height) in enumerate(zip(owners, heights, strict=True)):
        shared, rim = (probes.owners == owner) & seen.all(axis=0), (probes.owners == owner) & seen[0] & probes.on_rim
        products = (gradients(0, shared, height) * gradients(1, shared, height)).sum(axis=0)
        assert found.agreement[row, 0, 1] == pytest.approx(products.mean(), abs=1e-5)
        own = gradients(0, rim, height)
        across = np.square((own * probes.normals[:, rim]).sum(axis=0))
        assert found.outline[row, 0] == pytest.approx((2 * across - np.square(own).sum(axis=0)).mean(), abs=1e-5)
