"""Choosing links, and solving them together."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coreg_dask.adjustment.network import LatticeField, solve_network
from coreg_dask.adjustment.pair_selection import Acquisition, choose_pairs, first_pairs
from coreg_dask.block.overlaps import Overlaps
from coreg_dask.geometry import Field, Window

LOOKS = st.builds(
    Acquisition,
    st.none() | st.datetimes(datetime(2012, 1, 1), datetime(2026, 1, 1)),
    st.floats(0, 35),
    st.floats(0, 360),
)


def one_place(acquisitions):
    return Overlaps.of([Window(0, 0, 500, 500).rim(2)] * len(acquisitions))


@given(st.lists(LOOKS, min_size=1, max_size=40), st.integers(1, 5), st.integers(1, 5))
def test_links_reach_every_new_date_and_grow_in_proportion(acquisitions, neighbours, delivered):
    settled = range(min(delivered, len(acquisitions)))
    links, new = (
        choose_pairs(acquisitions, one_place(acquisitions), settled, neighbours),
        range(len(settled), len(acquisitions)),
    )
    assert sorted(first_pairs(links, settled)) == list(new) and {second for _, second in links} == set(new)
    assert len(set(map(frozenset, links))) == len(links) <= (neighbours + 2) * len(new) + len(settled)


def test_a_date_is_linked_to_its_own_season_and_its_own_view():
    july, week = datetime(2020, 7, 1), timedelta(7)
    acquisitions = [
        Acquisition(july),
        Acquisition(july + week),
        Acquisition(july + 26 * week),
        Acquisition(july + 79 * week),
    ]
    assert (2, 3) in (links := choose_pairs(acquisitions, one_place(acquisitions), [0], 1)) or (3, 2) in links
    acquisitions = [
        Acquisition(july, 5, 0),
        Acquisition(july, 25, 90),
        Acquisition(july, 25, 270),
        Acquisition(july, 26, 95),
    ]
    assert (1, 3) in choose_pairs(acquisitions, one_place(acquisitions), [0], 1)


NODES = Field.nodes((200, 200), 8)


def true_field(date):
    return Field.of(lambda p: p + date * np.stack([0.7 + 0.3 * np.sin(p[1] / 60), -0.4 + 0.002 * p[0]]), (200, 200), 8)


def link(first, second, error=0.0, unsure=0.1, clarity=25):
    """From where the first shows the ground to where the second does."""
    ground = NODES
    for _ in range(20):
        ground = NODES - true_field(first).displacement(ground)
    field = Field((true_field(second)(ground) - NODES + error).astype("float32"), 8)
    return LatticeField(field, np.full(NODES.shape[1:], unsure**2), clarity)


def largest_error(links, held):
    network = solve_network(links, {date: link(0, date) for date in held})
    return max(np.abs(own.field.offsets - true_field(date).offsets).max() for date, own in enumerate(network.scenes))


def test_a_date_that_does_not_match_the_reference_is_placed_through_its_neighbours():
    assert largest_error({pair: link(*pair) for pair in ((0, 1), (1, 2), (2, 3), (1, 3))}, [0]) < 0.01


def test_a_wrong_link_is_outvoted():
    links = {(first, second): link(first, second) for second in range(5) for first in range(second)}
    assert largest_error(links | {(0, 3): link(0, 3, error=3.0)}, [0]) < 0.02


def test_many_poor_links_that_err_alike_do_not_outvote_a_good_one():
    links = {(first, second): link(first, second) for second in range(2, 7) for first in range(1, second)}
    links |= {(0, 1): link(0, 1)} | {(0, date): link(0, date, error=1.0, unsure=0.5, clarity=5) for date in range(2, 7)}
    assert largest_error(links, [0]) < 0.03


def test_a_held_date_stays_and_places_the_new_one():
    network = solve_network({(1, 2): link(1, 2)}, {0: link(0, 0), 1: link(0, 1, error=0.5)})
    assert network.scenes[1].field.offsets == pytest.approx(true_field(1).offsets + 0.5, abs=1e-5)
    assert network.scenes[2].field.offsets == pytest.approx(true_field(2).offsets + 0.5, abs=0.01)
