"""The manual's examples are run, and its links and its list of options are checked."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rioxarray
import shapely
import xarray as xr
from support import GRID, read, write

from coreg_dask.cli.main import main
from coreg_dask.options import OPTIONS, flag, option_fields

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def desk(site, pair, tmp_path, monkeypatch):
    """The files that the examples name."""
    for scene, name in zip(site.scenes, ("march", "october"), strict=False):
        shutil.copy(scene, tmp_path / f"{name}.tif")
        shutil.copy(scene.replace(".tif", "_rpc.txt"), tmp_path / f"{name}_rpc.txt")
    shutil.copytree(site.map, tmp_path / "sheets")
    shutil.copy(pair.reference, tmp_path / "before.tif")
    shutil.copy(pair.sensed, tmp_path / "after.tif")
    before, after = (
        rioxarray.open_rasterio(path, masked=True)[0, :256, :256] for path in (pair.reference, pair.sensed)
    )
    cube = xr.concat([before, after], "time").assign_coords(time=np.array(["2020-06-01", "2020-07-01"], "M8[ns]"))
    xr.Dataset({"red": cube, "scl": xr.full_like(cube, 4, "uint8")}).drop_encoding().to_zarr(
        tmp_path / "cube.zarr", zarr_format=2
    )
    write(tmp_path / "classes.tif", (read(pair.sensed) > 4000).astype("uint8"), **GRID)
    geopandas.GeoDataFrame(geometry=[shapely.Point(350_100, 4_024_900)], crs=GRID["crs"]).to_file(
        tmp_path / "labels.gpkg"
    )
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", ["README.md", "docs/command-line.md", "docs/how-to/other-layers.md", "docs/arosics.md"]
)
@pytest.mark.slow
def test_the_commands(page, desk):
    page = ROOT / page
    (desk / "job.toml").write_text("".join(blocks(page, "toml")))
    lines = [line for block in blocks(page, "sh") for line in block.splitlines() if re.match(r"\S*coreg-dask ", line)]
    assert lines
    for line in lines:
        assert main(shlex.split(line, comments=True)[1:]) == 0, line


def test_the_python_examples(desk):
    namespace = {}
    for block in blocks(ROOT / "docs/python-api.md", "python"):
        exec(block, namespace)
    assert namespace["corner"].shape == (1, 100, 100)


def test_the_examples_on_cubes(desk):
    namespace = {}
    for block in blocks(ROOT / "docs/how-to/cube.md", "python"):
        exec(block, namespace)
    assert namespace["moved"].alignment_status.values.tolist() == ["reference", "aligned"]


def test_the_example_on_a_landslide(desk):
    page = ROOT / "docs/how-to/landslide.md"
    assert main(shlex.split(blocks(page, "sh")[0])[1:]) == 0
    namespace = {}
    exec(blocks(page, "python")[0], namespace)
    assert np.isfinite(namespace["length"]).mean() > 0.5 and not namespace["has_moved"].any()


def test_every_option_that_a_page_names_exists():
    known = {flag(name) for command in OPTIONS for name in option_fields(command)} | {"--out", "--quiet", "--a-b"}
    for page in (ROOT / "docs/tutorial.md", ROOT / "docs/arosics.md", *(ROOT / "docs/how-to").iterdir()):
        assert set(re.findall(r"[` ](--[a-z][a-z-]+)", page.read_text())) <= known, page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_option_is_in_the_manual():
    documented = set(re.findall(r"`(--[a-z-]+)", (ROOT / "docs/command-line.md").read_text()))
    assert {flag(name) for command in OPTIONS for name in option_fields(command)} - documented == set()


def test_the_architecture_names_the_folders_in_the_order_that_is_enforced_and_things_where_they_are():
    page = (ROOT / "docs/architecture.md").read_text()
    enforced = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]["layers"]
    rows = re.findall(r"^\| (`.*?) \|", page.partition("## Folders")[2].partition("\n## ")[0], re.MULTILINE)
    named = [name for row in rows for name in re.findall(r"`(\w+)", row)]
    assert named == [name for layer in enforced[:-1] for name in layer.split(" | ")]
    places = re.findall(r"^\| [^`|]*\| (`.*`) \| `(.*\.py)` \|$", page, re.MULTILINE)
    assert len(places) > 5
    for names, file in places:
        for name in re.findall(r"`(\w+)`", names):
            assert re.search(rf"^(def|class) {name}\b", (ROOT / "coreg_dask" / file).read_text(), re.MULTILINE), name
    files = re.findall(r"`(\w+/[\w/]+\.py)`", page)
    assert [file for file in files if not any((top / file).exists() for top in (ROOT, ROOT / "coreg_dask"))] == []
