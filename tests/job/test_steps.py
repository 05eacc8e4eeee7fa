"""Stored steps and their scheduling, on steps that do no real work."""

import io
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from coreg_dask import InputError, RegistrationError
from coreg_dask.errors import DamagedError
from coreg_dask.geometry.grid import Grid
from coreg_dask.io.storage import serialising, store
from coreg_dask.job.block import Block
from coreg_dask.job.results import Basis, Ledger, Results
from coreg_dask.job.step import stored, storing_for
from coreg_dask.parallel.monitor import Monitor
from coreg_dask.parallel.passes import map_tiles, together
from coreg_dask.parallel.scheduling import computing, each, steps_at_once, submit
from coreg_dask.parallel.temporaries import Temporary, TemporaryCache
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import Settings


@dataclass(frozen=True)
class Sum:
    total: int


@pytest.fixture
def new_job(tmp_path):
    @contextmanager
    def running(workers=2):
        store.write_bytes(str(tmp_path / "claim"), b"")
        block = Block(Settings(), Ledger(Results(str(tmp_path / "results"))))
        root = Workspace(str(tmp_path / "scratch"))
        with computing(root, Monitor(), workers=workers, claim=str(tmp_path / "claim")), storing_for(block):
            yield block

    return running


@stored("sum", lambda name, *_: Basis(values=[name]), reads=lambda name, compute, *copies: copies, label="{scene}")
def total(name, compute, *copies) -> Sum:
    return Sum(compute())


def raising(error):
    raise error


def test_only_what_is_missing_is_computed_and_only_then_are_its_scratch_files_made(new_job, tmp_path):
    calls = []

    def seven():
        with new_job():
            copy = Temporary(TemporaryCache(0), lambda workspace: calls.append("copy"))
            return total("seven", lambda: calls.append("sum") or 7, copy)

    assert (seven().load(), calls) == (Sum(7), ["copy", "sum"])
    assert (seven().load(), len(calls)) == (Sum(7), 2)
    Path(seven().folder, "value.npz").write_bytes(b"cut off")
    assert (seven().load(), len(calls)) == (Sum(7), 4)


@pytest.mark.parametrize(("error", "is_remembered"), [(RegistrationError("no"), True), (DamagedError("no"), False)])
def test_a_failure_costs_only_its_own_item_and_damage_may_be_mended(new_job, error, is_remembered):
    computations = {"bad": partial(raising, error), "good": lambda: 6}
    with new_job():
        bad, good = each(lambda name: total(name, computations[name]), computations)
    assert (type(bad), good.load()) == (type(error), Sum(6))
    with new_job():
        assert isinstance(each(total, ["bad"], lambda: 1)[0], RegistrationError) == is_remembered


def test_any_other_error_ends_the_job(new_job):
    with pytest.raises(InputError, match="disk"), new_job():
        each(total, ["bad"], partial(raising, InputError("disk")))


def test_nothing_is_stored_once_the_claim_is_gone(new_job, tmp_path):
    with pytest.raises(InputError, match="claim"), new_job():
        total("late", lambda: store.remove(str(tmp_path / "claim")))
    assert not store.sizes(str(tmp_path / "results"))


@pytest.mark.parametrize("workers", [1, 2, 16])
def test_steps_run_side_by_side_up_to_the_bound_and_scratch_stays_flat(new_job, tmp_path, workers):
    width = steps_at_once(workers)
    abreast = threading.Barrier(width, timeout=60)
    shelf = TemporaryCache(2)
    held = []

    def decode(workspace):
        store.write_bytes(path := workspace.new_path("copy"), b"x")
        return path

    def use(copy):
        abreast.wait()
        held.append(len(store.sizes(str(tmp_path / "scratch"))))
        abreast.wait()
        return len(Path(copy.value).read_bytes())

    copies = {str(date): Temporary(shelf, decode) for date in range(32)}
    with new_job(workers):
        found = each(lambda date: total(date, partial(use, copies[date]), copies[date]), copies)
    assert [result.load() for result in found] == [Sum(1)] * 32
    assert max(held) == width + 2


def test_a_temporary_is_made_once_for_all_who_wait_and_keeps_what_it_needs(new_job, tmp_path):
    made = []

    def make(name, workspace):
        made.append(name)
        store.write_bytes(workspace.new_path(name), b"x")

    copies, pyramids = TemporaryCache(0), TemporaryCache(1)
    pyramid = Temporary(pyramids, partial(make, "pyramid"), needs=Temporary(copies, partial(make, "copy")))
    with new_job(16):
        each(total, "abcdefgh", lambda: 1, pyramid)
        assert (made, len(store.sizes(str(tmp_path / "scratch")))) == (["copy", "pyramid"], 2)
        pyramids.trim()
        assert not store.sizes(str(tmp_path / "scratch"))


def test_no_task_outlasts_the_error_of_its_pass(new_job):
    both_run, ended = threading.Barrier(2, timeout=60), []

    def kernel(_, item):
        both_run.wait()
        if item:
            raise InputError("disk")
        time.sleep(0.05)
        ended.append(item)

    with new_job():
        with pytest.raises(InputError, match="disk"):
            submit("step", None, lambda: map_tiles("write", kernel, None, [0, 1]))
        assert ended == [0]


@given(st.lists(st.lists(st.integers(), max_size=6), max_size=4))
def test_calls_together_get_their_own_results(passes):
    calls = [partial(map_tiles, "scale", int.__mul__, 3, items) for items in passes]
    with computing(Workspace(""), Monitor()):
        assert submit("step", None, partial(together, *calls)) == [[3 * n for n in items] for items in passes]


@dataclass(frozen=True)
class Older:
    grids: tuple[Grid, ...]
    values: np.ndarray
    metrics: dict
    best: Sum | None


@dataclass(frozen=True)
class Newer(Older):
    added: list[str] = field(default_factory=list)


@given(st.integers(0, 3), st.floats(allow_nan=False), st.text(), st.sampled_from(["uint8", "float32", "bool"]))
def test_a_stored_value_comes_back_exactly_also_in_a_type_that_has_grown(count, number, text, dtype):
    grids = (Grid((3, count), Affine(number, 0, 0.1, 0, -0.7, 1e7), text or None),) * count
    value = Older(grids, np.ones((count, 2), dtype), {"key": [number, text, None]}, Sum(count) if count else None)
    back = serialising.from_file(Newer, io.BytesIO(serialising.to_bytes(value)))
    assert (back.grids, back.metrics, back.best, back.added) == (value.grids, value.metrics, value.best, [])
    np.testing.assert_array_equal(back.values, value.values, strict=True)


def test_a_job_that_has_lost_its_claim_stores_no_refusal(new_job, tmp_path):
    def refuse():
        (tmp_path / "claim").unlink()
        raise RegistrationError("its scratch files are gone")

    with new_job(), pytest.raises(InputError, match="claim"):
        total("a", refuse)
    with new_job():
        assert total("a", lambda: 3).load() == Sum(3)
