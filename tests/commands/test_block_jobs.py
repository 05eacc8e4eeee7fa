"""Whole jobs on blocks of scenes that only partly overlap, against the generator's truth."""

import shutil
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import geopandas
import numpy as np
import pytest
import rasterio
from affine import Affine
from support import (
    GRID,
    check_points,
    drawing,
    placed,
    raw_scene,
    read,
    report,
    rms,
    rpc_error,
    shifted,
    town,
    true_dem,
    write,
)

import coreg_dask
from coreg_dask import InputError, RegistrationError
from coreg_dask.commands.demo import block_cameras, true_errors
from coreg_dask.geometry import WGS84, convert
from coreg_dask.io.tables.control_points import read_control_points
from coreg_dask.job.folder import OutputFolder
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.synthetic.town import CRS, Picture, Town, height
from coreg_dask.tiepoints import subsampling
from coreg_dask.tiepoints.observations import Observations

pytestmark = pytest.mark.slow
SHAPE = (448, 448)


def written(folder, views):
    scenes = [raw_scene(folder / f"{name}.tif", camera) for name, camera in views.items()]
    return scenes, {"dem": true_dem(folder / "dem.tif"), "dem_datum": "ellipsoid"}


def points_file(path, views):
    """One point in the middle of each of the scenes."""
    lines = ["scene,col,row,lon,lat,height (ellipsoid)"]
    for name, camera in views.items():
        lonlat, heights, positions = (values[..., 27] for values in check_points(camera))
        lines.append(",".join([name, *(f"{value:.9f}" for value in (*positions[::-1], *lonlat, heights))]))
    path.write_text("\n".join(lines))
    return path


def steady(views):
    return {name: replace(camera, jitter=0.0) for name, camera in views.items()}


def errors_of(out, views):
    """Of each scene's refined RPC, which describes its delivered image, as GDAL evaluates it."""
    return [rpc_error(out / name / "refined_RPC.TXT", camera) for name, camera in views.items()]


@pytest.fixture(scope="module")
def row(tmp_path_factory):
    """Four scenes in a row. The first three are delivered, with a point in the first and the third."""
    folder, views = tmp_path_factory.mktemp("row"), steady(block_cameras(SHAPE, 1, 4))
    scenes, heights = written(folder, views)
    names = list(views)
    options = heights | {"gcps": points_file(folder / "points.csv", {name: views[name] for name in names[:3:2]})}
    with drawing():
        result = coreg_dask.run(scenes[:3], folder / "out", mosaic=True, **options)
    delivered = {name: views[name] for name in names[:3]}
    return SimpleNamespace(
        folder=folder,
        out=folder / "out",
        views=views,
        delivered=delivered,
        scenes=scenes,
        options=options,
        result=result,
    )


@pytest.mark.filterwarnings("ignore:Mean of empty slice")  # one scene has no target
def test_each_scene_is_delivered_whole_and_on_the_ground_with_a_camera_that_holds_its_adjustment(row):
    assert max(errors_of(row.out, row.delivered)) < 0.4
    on_targets = [own["on_the_map"] for own in true_errors(str(row.out), Town(), row.delivered, list(row.delivered))]
    assert sum(error < 0.4 for error in on_targets) >= 2 and np.nanmax(on_targets) < 0.4
    for entry, name in zip(row.result.report["scenes"], row.delivered, strict=True):
        assert np.isfinite(read(row.out / name / "coregistered.tif")).sum() == pytest.approx(np.prod(SHAPE), rel=0.08)
        assert entry["cut_off"] == 0 and entry["beyond_rpc_px"] < 0.1
        assert not any("could not be matched" in warning for warning in entry["warnings"])
    assert "Map of the block" in (row.out / "report.html").read_text()


def test_the_gcps_are_true_as_gdal_and_as_qgis_count(row):
    for name, camera in row.delivered.items():
        with rasterio.open(row.out / name / "adjusted_gcps.vrt") as file:
            gcps, crs = file.gcps
            np.testing.assert_array_equal(file.read(), read(row.folder / f"{name}.tif"))
        lon, lat, heights, rows, cols = np.transpose([(own.x, own.y, own.z, own.row, own.col) for own in gcps])
        xy = convert(np.array([lon, lat]), crs.to_wkt(), CRS)
        assert len(gcps) > 10 and rms(camera.project(xy, heights) + 0.5 - [rows, cols]) < 0.5
        assert np.abs(heights - height(xy)).mean() < 0.7
        points = read_control_points(str(row.out / name / "adjusted_gcps.points"), None)
        np.testing.assert_allclose(points.positions + 0.5, [rows, cols], atol=1e-3)


def test_the_stack_the_terrain_and_the_mosaic_cover_the_block(row):
    stack = row.result.stack()
    seams = geopandas.read_file(row.out / "seams.gpkg").set_index("scene")
    with rasterio.open(row.out / "mosaic.tif") as mosaic, rasterio.open(row.out / "terrain.tif") as terrain:
        assert mosaic.transform.almost_equals(stack.rio.transform(), 1e-3) and mosaic.shape == stack.shape[2:]
        np.testing.assert_array_equal(mosaic.read_masks(1) > 0, stack.notnull().any(["time", "band"]))
        assert seams.area.sum() == pytest.approx((mosaic.read_masks(1) > 0).sum() * 0.7**2, rel=0.01)
        for time, (name, camera) in enumerate(row.delivered.items()):
            with rasterio.open(row.out / name / "coregistered.tif") as file:
                window = mosaic.window(*file.bounds).round_offsets().round_lengths()
            np.testing.assert_array_equal(stack[time, :, *window.toslices()], read(file.name))
            assert stack[time].count() == np.isfinite(read(file.name)).sum()
            lonlat, heights, _ = check_points(camera)
            xy = convert(lonlat, WGS84, terrain.crs.to_wkt())
            assert np.abs(np.ravel(list(terrain.sample(xy.T))) - heights).max() < 2


def test_a_scene_far_from_the_reference_takes_apply_and_assess(row, tmp_path):
    for name in row.delivered:
        (moved,) = coreg_dask.apply(row.out, name, row.folder / f"{name}.tif", tmp_path / name)
        np.testing.assert_allclose(read(moved), read(row.out / name / "coregistered.tif"), atol=2)
    shutil.copytree(row.out, tmp_path / "copy")
    pairs = coreg_dask.assess(tmp_path / "copy")["pairs"]
    assert len(pairs) == 2 and all(pair["cc_after"] > pair["cc_before"] + 0.2 for pair in pairs)


def test_a_scene_that_is_added_beyond_the_block_changes_no_delivered_pixel(row, tmp_path):
    out = shutil.copytree(row.out, tmp_path / "out")
    result = coreg_dask.run(row.scenes, out, **row.options)
    for name in row.delivered:
        assert (out / name / "coregistered.tif").read_bytes() == (row.out / name / "coregistered.tif").read_bytes()
    assert errors_of(out, row.views)[-1] < 0.8 and result.report["scenes"][-1]["cut_off"] == 0
    before = row.result.stack()
    assert result.stack()[:3].sum() == before.sum() and result.stack().sizes["x"] > before.sizes["x"] + 250


def test_large_scenes_share_the_tiles_of_their_overlaps_also_beyond_the_grid(row, tmp_path, monkeypatch):
    monkeypatch.setattr("coreg_dask.job.session.Workspace", partial(Workspace, large_pixels=2e4))
    monkeypatch.setattr(subsampling, "STEREO_TILE", 128)
    names = list(row.delivered)
    result = coreg_dask.run(row.scenes[:3], tmp_path, reference_scene=names[2], **row.options)
    assert result.report["scenes"][0]["window"]["col"] < -500 and max(errors_of(tmp_path, row.delivered)) < 0.5
    assert OutputFolder(str(tmp_path)).load(Observations, f"observations of heights/{names[1]}").subsampling


def test_the_verdict_says_how_much_the_reference_cuts_off(row, tmp_path):
    scenes = coreg_dask.run(row.scenes[:2], tmp_path, **row.options).report["scenes"]
    assert scenes[1]["cut_off"] == pytest.approx(0.7, abs=0.1) and scenes[0]["cut_off"] < 0.01
    assert all(
        f"{scenes[1]['cut_off']:.0%} of it" in text for text in (scenes[1]["verdict"], " ".join(scenes[1]["warnings"]))
    )


def test_parts_that_nothing_connects_are_adjusted_apart_and_stay_when_a_scene_joins_them(row, tmp_path):
    first, second, third, _ = row.scenes
    apart = coreg_dask.run([first, third], tmp_path, **row.options).report["scenes"]
    assert [scene["status"] for scene in apart] == ["reference"] * 2 and "adjusted apart" in " ".join(
        apart[1]["warnings"]
    )
    before = (tmp_path / third.stem / "coregistered.tif").read_bytes()
    joined = coreg_dask.run([first, third, second], tmp_path, **row.options).report["scenes"][2]
    assert [pair["holds"] for pair in joined["stages"]["coregistration"]["links"]] == [True, True]
    assert (tmp_path / third.stem / "coregistered.tif").read_bytes() == before
    assert max(errors_of(tmp_path, row.delivered)) < 0.8


def test_a_folder_of_tiles_under_one_end_and_a_point_under_the_other_both_count(row, tmp_path):
    picture = Picture.ortho(Town(), 0, (500, 1500))
    for number, tile in enumerate(replace(picture.grid.window, width=440).tiles(250)):
        write(
            tmp_path / f"tiles/{number}.tif",
            picture.read(tile),
            crs=CRS,
            transform=picture.grid.cropped(tile).transform,
        )
    last = dict(list(row.views.items())[-1:])
    options = row.options | {"gcps": points_file(tmp_path / "points.csv", last), "reference": tmp_path / "tiles"}
    scenes = coreg_dask.run(row.scenes, tmp_path / "out", **options).report["scenes"]
    assert [scene["stages"].get("georegistration", {}).get("control") for scene in scenes] == [
        "image",
        "image",
        None,
        "points",
    ]
    assert max(errors_of(tmp_path / "out", row.views)) < 0.4


def test_without_control_a_stray_rpc_is_outvoted_unless_it_is_named(tmp_path):
    biases = [(40.0, -50.0), (1.0, 2.0), (-2.0, 1.0), (1.0, -2.0)]
    cameras = steady(block_cameras(SHAPE, 1, 4)).items()
    views = {
        name: replace(camera, offset=(0.0, 0.0), bias=bias)
        for (name, camera), bias in zip(cameras, biases, strict=True)
    }
    scenes, heights = written(tmp_path, views)
    for named, least, most in ((None, 0, 2), (scenes[0], 58, 70)):
        coreg_dask.run(scenes, tmp_path / "out", reference_scene=named, **heights)
        errors = errors_of(tmp_path / "out", views)
        assert least <= min(errors) <= max(errors) < most, errors


def test_a_coarse_reference_does_not_set_the_pixel_size(tmp_path):
    fine, coarse = block_cameras(SHAPE, 1, 2).values()
    scenes, heights = written(tmp_path, {"fine": replace(fine, offset=(0.0, 0.0))})
    camera = replace(coarse, offset=(0.0, 0.0), jitter=0.0)
    pixels = read(raw_scene(tmp_path / "whole.tif", camera))[0].reshape(224, 2, 224, 2).mean(axis=(1, 3))
    write(tmp_path / "coarse.tif", pixels.astype("uint16"))
    (tmp_path / "coarse_rpc.txt").write_text(format_rpc(camera.delivered_rpc().coarser(2)))
    result = coreg_dask.run([*scenes, tmp_path / "coarse.tif"], tmp_path / "out", reference_scene="coarse", **heights)
    assert result.report["grid"]["pixel_metres"] == pytest.approx(0.7, abs=0.01)


def strips(folder, lefts, shifts):
    ground = town((256, 1500))
    paths = []
    for number, (left, shift) in enumerate(zip(lefts, shifts, strict=True)):
        pixels = shifted(ground, *shift)[:, left : left + 320] * (1 + 0.1 * number)
        paths.append(
            placed(folder / f"{number}.tif", pixels.clip(1), transform=GRID["transform"] @ Affine.translation(left, 0))
        )
    return ground, paths


def test_orthoimages_are_chained_from_the_first_and_joined(tmp_path):
    ground, (first, *others) = strips(tmp_path, (440, 220, 0), [(0, 0), (2.5, -3), (-4, 1.5)])
    coreg_dask.coregister(first, others, tmp_path / "out", mosaic=True, format="both")
    with rasterio.open(tmp_path / "out/mosaic.tif") as file:
        col, top = (round(value) for value in ~file.transform @ (GRID["transform"] @ (0, 0)))
        mosaic = file.read(1)[top + 10 : top + 246, col + 10 : col + 750]
    assert np.corrcoef(mosaic.ravel(), ground[10:246, 10:750].ravel())[0, 1] > 0.998
    assert np.nanmedian(read(tmp_path / "out/2/displacement.tif"), axis=(1, 2)) == pytest.approx([1.5, -4], abs=0.05)
    (moved,) = coreg_dask.apply(tmp_path / "out", "2", others[1], tmp_path / "moved")
    np.testing.assert_allclose(read(moved), read(tmp_path / "out/2/coregistered.tif"), atol=2)


def test_orthoimages_that_nothing_connects_form_a_part_but_a_lone_one_fails(tmp_path):
    _, (first, *others) = strips(tmp_path, (0, 400, 620, 1100), [(0, 0), (1, 1), (3, -1), (0, 0)])
    with pytest.raises(RegistrationError, match=r"3\.tif was not registered: it does not overlap"):
        coreg_dask.coregister(first, others, tmp_path / "out")
    assert [scene["status"] for scene in report(tmp_path / "out")["scenes"]] == [
        "reference",
        "reference",
        "registered",
        "failed",
    ]
    assert np.nanmedian(read(tmp_path / "out/2/displacement.tif"), axis=(1, 2)) == pytest.approx([-2, 2], abs=0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"extent": "reference"}, "leave out --extent"),
        ({"format": "zarr"}, "leave out --format zarr"),
        ({}, "needs the same in every scene"),
    ],
)
def test_a_mosaic_that_cannot_be_made_is_refused_at_once(tmp_path, options, cause):
    first, second = (placed(tmp_path / f"{count}.tif", np.stack([town((64, 64))] * count)) for count in (1, 2))
    with pytest.raises(InputError, match=cause):
        coreg_dask.coregister(first, second, tmp_path / "out", mosaic=True, **options)
    assert not (tmp_path / "out").exists()
