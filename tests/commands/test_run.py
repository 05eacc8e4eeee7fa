import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401 (it adds .rio)
import xarray as xr
from distributed import Client, LocalCluster
from support import raw_scene, read, report, rpc_error, stage, write

import coreg_dask
from coreg_dask import InputError, RegistrationError
from coreg_dask.commands.demo import true_errors, write_inputs
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.synthetic.town import Pushbroom, Town


def errors(site, folder, count=3):
    return true_errors(
        str(folder), Town(), dict(list(zip(site.names, site.cameras, strict=True))[:count]), site.scenes[:count]
    )


def test_the_stack_lies_on_the_map_and_is_aligned(site, finished):
    first, *others = errors(site, finished)
    assert first["as_delivered"] > 10 and first["on_the_map"] < 0.2
    # Roofs lean by up to 7 px between these views, and must not pull on the targets on the ground.
    assert all(other["on_the_map"] < 0.3 and other["against_the_reference"] < 0.2 for other in others)
    assert rpc_error(finished / site.names[0] / "refined_RPC.TXT", site.cameras[0]) < 0.2


def test_the_output_folder_is_that_of_the_design(site, finished):
    shared = ["coregistered.json", "coregistered.tif", "map_matches.gpkg", "refined_RPC.TXT"]
    for name in site.names:
        assert sorted(p.name for p in (finished / name).iterdir()) == sorted(
            [
                *shared,
                "adjusted_gcps.points",
                "adjusted_gcps.vrt",
                "displacement.tif",
                "tiepoints.gpkg",
                "uncertainty.tif",
            ]
        )
    assert (finished / "terrain.tif").exists()
    assert (report(finished)["format_version"], report(finished)["reference"]) == (2, site.names[0])
    assert not (finished / ".coreg-dask/scratch").exists()


def test_the_stack_opens_with_plain_xarray_and_holds_the_cogs(site, finished):
    stack = xr.open_zarr(finished / "stack.zarr")
    assert stack.image.dims == ("time", "band", "y", "x") and stack.attrs["format_version"] == 2
    assert stack.time.dt.strftime("scene_%Y%m%d").values.tolist() == site.names
    for layer, name in zip(stack.image, site.names, strict=True):
        np.testing.assert_array_equal(layer, read(finished / name / "coregistered.tif"))
    with (
        rasterio.open(finished / name / "coregistered.tif") as cog,
        rasterio.open(f'ZARR:"{finished}/stack.zarr":/image:2:0') as gdal,
    ):
        assert stack.rio.crs == cog.crs == gdal.crs and stack.rio.transform().almost_equals(cog.transform)
        np.testing.assert_array_equal(gdal.read(), cog.read())


def test_the_stac_item_describes_its_image(site, finished):
    item = json.loads((finished / site.names[1] / "coregistered.json").read_text())
    with rasterio.open(finished / site.names[1] / item["assets"]["image"]["href"]) as file:
        assert item["bbox"] == pytest.approx(rasterio.warp.transform_bounds(file.crs, 4326, *file.bounds), abs=1e-6)
        assert (item["properties"]["proj:shape"], item["properties"]["datetime"]) == (
            list(file.shape),
            "2014-10-23T00:00:00Z",
        )


def assert_same_answer(one, two, names):
    for name in names:
        difference = np.abs(read(one / name / "coregistered.tif") - read(two / name / "coregistered.tif"))
        assert (
            np.nanmax(difference) <= 8 and np.nanmean(difference) < 0.1
        )  # of about 4,000, with edges of 3,000 a pixel
        assert read(one / name / "displacement.tif") == pytest.approx(read(two / name / "displacement.tif"), abs=2e-3)


@pytest.mark.slow
def test_an_added_date_is_all_that_is_computed_and_redo_gives_what_any_tiles_and_workers_do(site, finished, tmp_path):
    coreg_dask.run(site.scenes[:2], tmp_path, map=site.map)
    folders, stages = [*site.names[:2], "stack.zarr/image/1"], []
    files = [tmp_path / "terrain.tif", *(path for name in folders for path in (tmp_path / name).rglob("*"))]
    before = [path.stat().st_mtime_ns for path in files]
    coreg_dask.run(site.scenes, tmp_path, map=site.map, progress=lambda stage, done, _: done or stages.append(stage))
    assert "read the map" not in stages and stages.count("match the map") == 1
    assert len(files) > 10 and [path.stat().st_mtime_ns for path in files] == before
    assert len(report(tmp_path)["reused_stages"]) == 4
    assert [link["with"] for link in stage(tmp_path)["links"]] == site.names[:2]
    assert errors(site, tmp_path)[2]["against_the_reference"] < 0.2
    for layer, name in zip(xr.open_zarr(tmp_path / "stack.zarr").image, site.names, strict=True):
        np.testing.assert_array_equal(layer, read(tmp_path / name / "coregistered.tif"))
    coreg_dask.run(site.scenes, tmp_path, map=site.map, redo=True, tile_size=200, workers=1)
    assert_same_answer(tmp_path, finished, site.names)


@pytest.mark.slow
def test_a_two_process_cluster_does_not_change_the_answer(site, finished, tmp_path):
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        coreg_dask.run(site.scenes, tmp_path, map=site.map, scheduler=cluster.scheduler_address, tile_size=512)
        with Client(cluster) as client:
            assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert_same_answer(tmp_path, finished, site.names)


def test_without_control_the_scenes_follow_the_chosen_reference_and_the_report_says_so(site, tmp_path):
    result = coreg_dask.run(site.scenes[:2], tmp_path, reference_scene=site.names[1], format="zarr", **site.heights)
    assert result.report["reference"] == site.names[1]
    assert "absolute position is unchecked" in result.report["warnings"][0]
    assert not list(tmp_path.glob("*/coregistered.tif"))
    first, second = result.stack().values[:, 0, 250:-250, 250:-250]
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] > 0.65


@pytest.mark.slow
def test_a_scene_of_another_town_fails_alone(site, tmp_path):
    stranger = raw_scene(tmp_path / "stranger.tif", site.cameras[0], seed=41)
    with pytest.raises(RegistrationError, match=r"stranger\.tif was not registered"):
        coreg_dask.run([stranger, site.scenes[1]], tmp_path / "out", map=site.map)
    assert [scene["status"] for scene in report(tmp_path / "out")["scenes"]] == ["failed", "reference"]
    assert [path.parent.name for path in tmp_path.glob("out/*/coregistered.tif")] == [site.names[1]]


def test_a_scene_without_an_rpc_is_refused_before_anything_is_written(site, tmp_path):
    bare = shutil.copy(site.scenes[0], tmp_path / "bare.tif")
    with pytest.raises(InputError, match=r"bare\.tif: has neither an RPC nor a CRS"):
        coreg_dask.run([Path(bare)], tmp_path / "out", map=site.map)
    assert not (tmp_path / "out").exists()


def test_dates_of_one_place_share_a_site_and_one_that_lies_apart_gets_its_own(tmp_path):
    wide = Pushbroom((600, 1700), bias=(9, -14))
    (scene,), sheets = write_inputs(str(tmp_path / "inputs"), Town(), {"wide": wide}, {})
    crops, stages = [], []
    for left in (0, 200, 1100):
        crops.append(write(tmp_path / f"{left}.tif", read(scene)[..., left : left + 600].astype("uint16")))
        (tmp_path / f"{left}_rpc.txt").write_text(format_rpc(wide.delivered_rpc().cropped(0, left)))
    result = coreg_dask.georegister(crops, tmp_path / "out", map=sheets, progress=lambda s, n, _: n or stages.append(s))
    assert stages.count("read the map") == stages.count("interpolate contours") == 2
    biases = [list(scene["stages"]["georegistration"]["bias_px"].values()) for scene in result.report["scenes"]]
    assert np.ptp(biases, axis=0).max() < 0.6 and np.abs(biases[1]) == pytest.approx([14, 9], abs=0.5)
