import os
from pathlib import Path

import pytest
from hypothesis import settings

from coreg_dask.graph.runner import Runner
from coreg_dask.stages.workspace import Workspace

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """Real imagery and maps, which are not part of the project."""
    if not os.environ.get("COREG_DASK_TEST_DATA"):
        pytest.skip("COREG_DASK_TEST_DATA is not set")
    return Path(os.environ["COREG_DASK_TEST_DATA"]).resolve()


@pytest.fixture
def workspace(tmp_path):
    return Workspace(Runner(), str(tmp_path / "scratch"))
