"""The vote of the links on what is ground."""

import numpy as np

from coreg_dask.adjustment.bundle.ground_points import ground_points
from coreg_dask.adjustment.bundle.ties import BlockTies
from coreg_dask.fitting.relief import Samples


def test_roofs_that_one_link_takes_for_ground_are_outvoted_and_the_streets_between_them_are_not():
    nodes = np.tile(np.indices((40, 40)).reshape(2, -1), 3).astype(float)
    link, is_street = np.arange(3).repeat(1600), nodes[1] % 4 == 0
    heights = np.where(is_street, 0, 9.0) + 0.8 * nodes[0]  # on a hillside
    is_mistaken = (link == 2) & (np.abs(nodes - 20).max(axis=0) < 8)
    ones = np.ones(len(link))
    ties = BlockTies(16 * nodes, 0.5 * ones, heights, ones, 0 * ones, ones, is_street | is_mistaken, ones < 0)
    is_ground = ground_points(ties, Samples.at(nodes, heights, (40, 40)), 0.7)
    assert not is_ground[~is_street].any() and is_ground[is_street & is_mistaken].all()
