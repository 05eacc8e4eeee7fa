"""A member of the cluster with another Python or another coreg-dask is named, and nobody dies of it."""

import sys
from contextlib import ExitStack, contextmanager

import pytest
from deployment.processes import ROOT, Server, error_of, free_port, output_of, run, wait_for

import coreg_dask
from coreg_dask.parallel.preflight import OURS

OTHER_DASK = [f"{sys.prefix}/deployment/conda/bin/python", "-m", "dask"]
QUIET = ["--no-dashboard", "--dashboard-address=127.0.0.1:0", "--host=127.0.0.1"]


@pytest.fixture(scope="module")
def other_python():
    version = output_of(OTHER_DASK[0], "-c", "import sys; print(*sys.version_info[:2], sep='.')").strip()
    assert version != OURS.python
    return version


@contextmanager
def joined(cluster, dask, log, env=None):
    others = set(cluster.client.nthreads())
    with Server([*dask, "worker", cluster.address, "--no-nanny", *QUIET], log, env) as server:
        (address,) = server.wait_for(lambda: set(cluster.client.nthreads()) - others, "a third worker")
        yield address
    wait_for(lambda: set(cluster.client.nthreads()) == others, "the third worker to leave")


@pytest.fixture
def older_package(tmp_path):
    """The environment of a process that says it has version 0.0.1, in its metadata and in its module."""
    (metadata := tmp_path / "site/coreg_dask-0.0.1.dist-info").mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: coreg-dask\nVersion: 0.0.1\n")
    (tmp_path / "site/sitecustomize.py").write_text("import coreg_dask.version as v; v.__version__ = '0.0.1'")
    return {"PYTHONPATH": f"{tmp_path / 'site'}:{ROOT}"}


def test_a_scheduler_on_another_python_is_named_and_lives(other_python, pair, prefix, tmp_path):
    port = free_port()
    with Server([*OTHER_DASK, "scheduler", f"--port={port}", *QUIET], tmp_path / "log") as server:
        server.wait_for(lambda: "Scheduler at" in server.log.read_text(), "the scheduler")
        done = run("coreg-dask", "coregister", *pair, "--out", prefix, "--scheduler", f"tcp://127.0.0.1:{port}")
        assert server.process.poll() is None
    assert f"This is {OURS}, but the scheduler has no coreg-dask on Python {other_python};" in error_of(done)


def test_a_worker_with_another_version_is_named(cluster, older_package, pair, prefix, tmp_path):
    with (
        joined(cluster, ["dask"], tmp_path / "log", older_package) as odd,
        pytest.raises(coreg_dask.InputError, match=f"but worker {odd} has coreg-dask 0.0.1 on Python {OURS.python};"),
    ):
        coreg_dask.coregister(*pair, prefix, client=cluster.client)


@pytest.mark.parametrize("differs_in", ["python", "package"])
def test_a_worker_that_joins_later_is_named(cluster, other_python, older_package, pair, prefix, tmp_path, differs_in):
    dask, env = (OTHER_DASK, None) if differs_in == "python" else (["dask"], older_package)
    expected = f"joined with Python {other_python};" if differs_in == "python" else "has coreg-dask 0.0.1 on"
    late = []
    with ExitStack() as stack:

        def join_once(*_):
            if not late:
                late.append(stack.enter_context(joined(cluster, dask, tmp_path / "log", env)))

        with pytest.raises(coreg_dask.InputError) as caught:
            coreg_dask.coregister(*pair, prefix, client=cluster.client, progress=join_once)
    assert str(caught.value).startswith(f"This is {OURS}, but ")
    assert expected in str(caught.value)
