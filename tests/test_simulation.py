"""The benchmark's replay of a job, against timelines that can be worked out by hand."""

import pytest

from benchmarks.simulation import serial_stretches, simulated_seconds
from benchmarks.timeline import Phase, Round, TimedNode


def node(date, needs=()):
    """Two seconds alone, sixty-four tasks of a second, and three seconds alone."""
    return TimedNode("link", date, list(needs), [Round(2, "match", [1.0] * 64), Round(3)])


@pytest.mark.parametrize(("workers", "seconds"), [(16, 1 + 2 * (5 + 4)), (64, 1 + 2 * (5 + 1))])
def test_nodes_in_a_row_add_up(workers, seconds):
    phases = [Phase(1, [node("a"), node("b", needs=[0])])]
    assert simulated_seconds(phases, workers) == pytest.approx(seconds, abs=0.2)
    assert serial_stretches(phases) == {"link, alone": 10, "match, its longest tasks": 2, "the client": 1}


def test_dates_share_the_workers_and_only_so_many_are_in_hand():
    assert simulated_seconds([Phase(0, [node("a"), node("b")])], 16) == pytest.approx(2 + 8 + 3, abs=0.2)
    assert simulated_seconds([Phase(0, [node("a"), node("b")])], 1) == pytest.approx(2 * 69, abs=0.2)
