"""Large links share the terrain out among themselves."""

from functools import partial

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from support import stage, write

import coreg_dask
from coreg_dask.adjustment.bundle.sharing import BlockCoverage, open_blocks, share_out
from coreg_dask.block.buildings import Buildings
from coreg_dask.block.map_reading import read_map
from coreg_dask.commands.demo import true_errors
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.tiepoints import Status
from coreg_dask.geometry.transforms import Field, Linear
from coreg_dask.geometry.view_geometry import ViewGeometry
from coreg_dask.job.folder import OutputFolder
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import Settings
from coreg_dask.synthetic.town import Town
from coreg_dask.tiepoints import subsampling
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.stereo_pass import STEREO_TILE, Stereo

LINKS, BLOCKS = [(0, 1), (0, 2), (1, 2)], (12, 16)


def shares(seen, bases=(0.35, 0.35, 0.35), depth=1):
    coverages = [BlockCoverage(base, own, np.zeros(BLOCKS, bool)) for base, own in zip(bases, seen, strict=True)]
    return np.array(share_out(LINKS, coverages, depth))


@pytest.mark.parametrize("depth", [1, 2, 5])
def test_links_that_see_alike_get_even_shares_and_each_block_is_matched_as_often_as_asked(depth):
    found = shares(np.ones((3, *BLOCKS)), depth=depth)
    assert (found.sum(axis=0) == min(depth, 3)).all() and np.ptp(found.mean(axis=(1, 2))) < 0.1


def test_each_block_has_a_depth_of_its_own():
    depths = np.where(np.arange(BLOCKS[1]) < 5, 2, 1) * np.ones(BLOCKS, int)
    assert (shares(np.ones((3, *BLOCKS)), depth=depths).sum(axis=0) == depths).all()


def test_ground_is_open_between_houses_but_not_between_terraces_or_towers(workspace, tmp_path):
    grid, boxes, metres = Grid((100, 400), Affine(1, 0, 350_000, 0, -1, 4_025_000), "EPSG:32652"), [], []
    for block, (side, height) in enumerate([(9, 6), (18, 6), (9, 60)]):  # sixteen in each, and none in the last
        for row, col in np.ndindex(4, 4):
            west, south = grid.transform @ (100 * block + 25 * col + 2, 25 * row + 22)
            boxes.append(shapely.box(west, south, west + side, south + side))
            metres.append(height)
    path = tmp_path / "buildings.gpkg"
    geopandas.GeoDataFrame({"height": metres}, geometry=boxes, crs=grid.crs).to_file(path)
    stored = read_map(workspace, Settings(map=path), grid.to_world(grid.window.lattice(), WGS84))
    assert open_blocks(Buildings(stored.footprints, grid), grid.window.coarser(100), 100).tolist() == [
        [True, False, False, True]
    ]


@given(st.integers(0, 999))
def test_a_block_goes_to_a_link_that_sees_it_and_to_none_if_none_does(seed):
    seen = np.random.default_rng(seed).random((3, *BLOCKS)) < 0.5
    found = shares(seen.astype(float))
    assert not (found & ~seen).any() and (found.any(axis=0) == seen.any(axis=0)).all()


def test_a_poor_base_serves_only_under_the_others_cloud_and_for_its_own_date():
    seen = np.ones((3, *BLOCKS))
    seen[0, :4] = 0
    best, *poor = shares(seen, bases=(0.35, 0.04, 0.05))
    by_the_poor = np.logical_or(*poor)
    assert best[4:].all() and by_the_poor[:4].all()
    assert (by_the_poor[4:].reshape(2, 4, 4, 4).sum(axis=(1, 3)) == 1).all()


@pytest.mark.parametrize("degrees", [0, 12, 90])
def test_the_blocks_for_the_pointing_are_few_and_lie_along_every_raw_row_that_has_land(degrees):
    cos, sin, shape = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), (24 * STEREO_TILE, 24 * STEREO_TILE)
    to_raw = Field.of(Linear(np.array([[cos, sin], [-sin, cos]]), np.zeros(2)), shape, 4 * STEREO_TILE)
    view_geometry, seen = ViewGeometry(to_raw, to_raw, 0, shape), np.ones((24, 24))
    seen[5:15, :12] = 0  # a lake, where the blocks would otherwise lie
    chosen = subsampling.blocks_for_attitude(seen, Stereo(view_geometry, view_geometry, None))
    rows = np.sort(to_raw((np.array(np.nonzero(chosen)) + 0.5) * STEREO_TILE)[0]) / STEREO_TILE
    assert chosen.mean() < 0.15 and seen[chosen].all() and np.diff(rows).max() <= 1 + 1e-3 and np.ptp(rows) >= 22


def test_links_that_share_the_terrain_align_the_dates_and_heed_a_mask(site, finished, tmp_path, monkeypatch):
    monkeypatch.setattr("coreg_dask.job.session.Workspace", partial(Workspace, large_pixels=1e5))
    monkeypatch.setattr(subsampling, "STEREO_TILE", 128)
    monkeypatch.setattr("coreg_dask.steps.ties._WITH_FOOTPRINTS", 1)  # or three links would spare next to nothing
    with rasterio.open(finished / site.names[0] / "coregistered.tif") as file:
        flags = np.zeros(file.shape, "uint8")
        flags[320:448, 320:704] = 1
        mask = write(tmp_path / "mask.tif", flags, crs=file.crs, transform=file.transform)
    out, stages = tmp_path / "out", set()
    coreg_dask.run(site.scenes, out, map=site.map, mask=mask)

    views = dict(zip(site.names, site.cameras, strict=True))
    for error in true_errors(str(out), Town(), views, site.scenes)[1:]:
        assert error["on_the_map"] < 0.4 and error["against_the_reference"] < 0.3
    observed = OutputFolder(str(out)).load(Observations, f"observations of terrain/{site.names[1]}")
    points, subsampled = observed.cells.points.moved(observed.region.origin), observed.subsampling.is_skipped
    under_the_mask = flags[*np.minimum(points.reference.T.astype(int), np.array(flags.shape) - 1).T] > 0
    assert (points.status[under_the_mask | subsampled.ravel()] == Status.MASKED).all() and subsampled.mean() > 0.2
    metrics = stage(out, scene=1)
    assert metrics["support"] > 0.9 and metrics["tie_points"]["masked"] < 0.5 * subsampled.sum()

    coreg_dask.run(site.scenes, out, map=site.map, mask=mask, progress=lambda name, *_: stages.add(name))
    assert "match" not in stages
