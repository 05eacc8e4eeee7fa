import gc
import os
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from hypothesis import settings
from locket import lock_file
from support import drawing, placed, shifted, town, true_dem

import coreg_dask
from coreg_dask.commands.demo import cameras, write_inputs
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.report import page
from coreg_dask.synthetic.town import Town, Waves
from coreg_dask.tiepoints import coarse_search

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # as the command line does; with all libraries loaded, each collection takes long


@pytest.fixture(scope="session")
def data():
    """Real imagery and maps, which are not part of the project."""
    if not os.environ.get("COREG_DASK_TEST_DATA"):
        pytest.skip("COREG_DASK_TEST_DATA is not set")
    return Path(os.environ["COREG_DASK_TEST_DATA"]).resolve()


@pytest.fixture
def workspace(tmp_path):
    return Workspace(str(tmp_path / "scratch"))


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """A folder that all of pytest's workers see, for what is too slow to make in each."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if os.environ.get("PYTEST_XDIST_WORKER") else own


@pytest.fixture(scope="session")
def site(shared):
    """Three small raw scenes with biased RPCs, their map, and the true terrain."""
    folder, views = shared / "site", cameras((760, 840), 3)
    with lock_file(shared / "site.lock"):
        scenes, sheets = write_inputs(str(folder), Town(), views, {})  # it keeps what is there
        if not (dem := folder / "dem.tif").exists():
            true_dem(dem)
    heights = {"dem": dem, "dem_datum": "ellipsoid"}
    return SimpleNamespace(scenes=scenes, cameras=list(views.values()), names=list(views), map=sheets, heights=heights)


@pytest.fixture(scope="session")
def finished(site, shared):
    """The output folder of the main job on `site`. Tests must not change it."""
    with lock_file(shared / "finished.lock"), drawing():
        if not (shared / "finished/report.json").exists():
            coreg_dask.run(site.scenes, shared / "finished", map=site.map)
    return shared / "finished"


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    """Two dates of the town, the second under a known warp."""
    folder, shape, warp = tmp_path_factory.mktemp("pair"), (640, 720), Waves()
    reference = placed(folder / "reference.tif", town(shape))
    sensed = placed(folder / "sensed.tif", town(shape, 4, warp))
    return SimpleNamespace(reference=reference, sensed=sensed, shape=shape, warp=warp)


@pytest.fixture
def job(tmp_path):
    """Runs coregister on a.tif and the named files; returns the stages that had work."""
    placed(tmp_path / "a.tif", ground := town((256, 256)))
    for name, shift in (("b", 2.5), ("c", -4.0)):
        placed(tmp_path / f"{name}.tif", shifted(ground, shift, 0))

    def run(names="b", progress=None, **options):
        stages = set()
        sensed, watch = [tmp_path / f"{name}.tif" for name in names], progress or (lambda stage, *_: stages.add(stage))
        coreg_dask.coregister(
            tmp_path / "a.tif", sensed, tmp_path / "out", progress=watch, **{"format": "both"} | options
        )
        return stages

    return run


@pytest.fixture(scope="session", autouse=True)
def undrawn():
    """The report's figures take most of a small job's time, so a test that looks at them must ask for `drawn`."""
    with patch.object(page, "_panels", lambda subject: []):
        yield


@pytest.fixture
def drawn():
    with drawing():
        yield


@pytest.fixture(scope="session", autouse=True)
def searching_once():
    """The coarse search can take seconds. It is a pure function, and many tests give it the same pixels."""
    search, found = coarse_search.find_similarities, {}

    def remembered(*arguments, **options):
        if (key := fingerprint(arguments, options)) not in found:
            found[key] = search(*arguments, **options)
        return list(found[key])

    with patch.object(coarse_search, "find_similarities", remembered):
        yield
