"""The graph of stored results, on nodes that do no real work."""

import io
import threading
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from coreg_dask import InputError, RegistrationError
from coreg_dask.errors import DamagedError
from coreg_dask.execution import serialising
from coreg_dask.execution.graph import Graph, dates_at_once
from coreg_dask.execution.nodes import Derived, IfFound, Loaded, Node, evaluated
from coreg_dask.execution.on_threads import ThreadRunner, run_here
from coreg_dask.execution.plans import mapped, together
from coreg_dask.execution.results import Key, Results
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.grid import Grid
from coreg_dask.io.storage import store

pytestmark = pytest.mark.usefixtures("undrawn")


@dataclass(frozen=True)
class Sum:
    total: int


@pytest.fixture
def new_graph(tmp_path):
    graphs = []

    def make(workers=2):
        store.write_bytes(claim := str(tmp_path / "claim"), b"")
        results, workspace = Results(str(tmp_path / "results")), Workspace(str(tmp_path / "scratch"))
        graphs.append(Graph(ThreadRunner(workers, claim), workspace, results, claim))
        return graphs[-1]

    yield make
    for graph in graphs:
        graph.close()


def stored(name, function, *arguments, date=None):
    return Node(name, function, arguments, date, Key(name, name, name), Sum)


async def add(workspace, calls, *terms):
    calls.append(terms)
    return Sum(sum(term.total if isinstance(term, Sum) else term or 0 for term in terms))


async def fail(workspace, error):
    raise error


def test_only_what_is_missing_is_computed_and_only_if_it_is_needed(new_graph, tmp_path):
    calls = []
    first = stored("first", add, calls, 1, 2)
    second = stored("second", add, calls, first, Derived(abs, (-4,)))
    assert (new_graph().value(second), len(calls)) == (Sum(7), 2)
    store.remove(str(tmp_path / "results/first"))
    assert (new_graph().value(second), len(calls)) == (Sum(7), 2)
    (tmp_path / "results/second/value.npz").write_bytes(b"cut off")
    assert (new_graph().value(second), len(calls)) == (Sum(7), 4)


@pytest.mark.parametrize(
    ("error", "can_be_done_without"), [(RegistrationError("no"), True), (DamagedError("no"), False)]
)
def test_a_failure_costs_only_what_needs_it(new_graph, error, can_be_done_without):
    graph, bad = new_graph(), stored("bad", fail, error)
    goals = [stored("needy", add, [], bad), stored("content", add, [], IfFound(bad), 5), stored("other", add, [], 6)]
    graph.compute(goals)
    assert [graph.failure(goal) is None for goal in goals] == [False, can_be_done_without, True]
    assert (graph.results.receipt("bad") is not None) == can_be_done_without  # damage may be mended


def test_any_other_error_ends_the_job(new_graph):
    with pytest.raises(InputError, match="disk"):
        new_graph().compute([stored("bad", fail, InputError("disk"))])


def test_nothing_is_stored_once_the_claim_is_gone(new_graph):
    graph = new_graph()

    async def taken_over(workspace):
        store.remove(graph.claim)
        return Sum(1)

    with pytest.raises(InputError, match="claim"):
        graph.compute([stored("late", taken_over)])
    assert graph.results.receipt("late") is None


@pytest.mark.parametrize("workers", [1, 2, 16])
def test_dates_run_side_by_side_up_to_the_bound_and_scratch_stays_flat(new_graph, tmp_path, workers):
    width, held = dates_at_once(workers), []
    abreast = threading.Barrier(width, timeout=60)

    async def decode(workspace):
        store.write_bytes(path := workspace.new_path("copy"), b"x")
        return path

    async def use(workspace, path):
        abreast.wait()
        held.append(len(store.sizes(str(tmp_path / "scratch"))))
        return Sum(len(Path(path).read_bytes()))

    copies = {str(date): Node("decode", decode, (), str(date), leaves_scratch=True) for date in range(32)}
    goals = [stored(f"use {date}", use, copy, date=date) for date, copy in copies.items()]
    (graph := new_graph(workers)).compute(goals)
    assert [graph.value(goal) for goal in goals] == [Sum(1)] * 32
    assert max(held) == width and not store.sizes(str(tmp_path / "scratch"))


@given(st.lists(st.lists(st.lists(st.integers(), max_size=6), max_size=3), max_size=4))
def test_works_in_step_get_their_own_results_in_as_many_rounds_as_the_longest(works):
    async def work(passes):
        return [await mapped("scale", int.__mul__, 3, items) for items in passes]

    assert run_here(together(*map(work, works))) == [[[3 * n for n in items] for items in passes] for passes in works]
    joint, reply, rounds = together(*map(work, works)), None, 0
    with pytest.raises(StopIteration):
        while True:
            plans = joint.send(reply)
            reply, rounds = [plan.keys for plan in plans], rounds + bool(plans)
    assert rounds == max((sum(map(bool, passes)) for passes in works), default=0)


@dataclass(frozen=True)
class Older:
    grids: tuple[Grid, ...]
    values: np.ndarray
    figures: dict
    best: Sum | None


@dataclass(frozen=True)
class Newer(Older):
    added: list[str] = field(default_factory=list)


@given(st.integers(0, 3), st.floats(allow_nan=False), st.text(), st.sampled_from(["uint8", "float32", "bool"]))
def test_a_stored_value_comes_back_exactly_also_in_a_type_that_has_grown(count, number, text, dtype):
    grids = (Grid((3, count), Affine(number, 0, 0.1, 0, -0.7, 1e7), text or None),) * count
    value = Older(grids, np.ones((count, 2), dtype), {"key": [number, text, None]}, Sum(count) if count else None)
    back = serialising.from_file(Newer, io.BytesIO(serialising.to_bytes(value)))
    assert (back.grids, back.figures, back.best, back.added) == (value.grids, value.figures, value.best, [])
    np.testing.assert_array_equal(back.values, value.values, strict=True)


def test_a_result_that_a_task_names_twice_is_loaded_once():
    class Shelf:
        def __init__(self):
            self.loads = []

        def load(self, kind, fingerprint):
            self.loads.append(fingerprint)
            return fingerprint.upper()

    shelf = Shelf()
    a, again, b = (Loaded(shelf, str, name) for name in "aab")
    assert evaluated((a, Derived(max, (again, b)))) == ("A", "B") and shelf.loads == ["a", "b"]
