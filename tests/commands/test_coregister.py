import cv2
import geopandas
import numpy as np
import pytest
import rasterio
import rioxarray
import shapely
from affine import Affine
from rasterio.warp import Resampling, calculate_default_transform, reproject
from support import GRID, displacement, placed, read, report, rms, shifted, stage, town, warp_error, write

import coreg_dask
from coreg_dask import RegistrationError
from coreg_dask.geometry.transforms import Linear
from coreg_dask.synthetic.town import Waves


@pytest.fixture(scope="module")
def aligned(pair, tmp_path_factory):
    return coreg_dask.coregister(pair.reference, pair.sensed, tmp_path_factory.mktemp("aligned"), format="both").folder


def align(tmp_path, reference, sensed, **options):
    coreg_dask.coregister(
        placed(tmp_path / "a.tif", reference), placed(tmp_path / "b.tif", sensed), tmp_path / "out", **options
    )
    return tmp_path / "out"


def test_a_known_warp_is_recovered_and_the_error_is_honest(pair, aligned):
    error, metrics = warp_error(aligned, "sensed", pair.shape, pair.warp), stage(aligned)
    assert error < 0.06
    assert metrics["held_out"]["rmse_px"] < 0.1 and metrics["support"] > 0.95


def test_the_image_is_the_ground_on_the_reference_grid(pair, aligned):
    with rasterio.open(f"{aligned}/sensed/coregistered.tif") as image, rasterio.open(pair.reference) as reference:
        assert [
            getattr(image, n) == getattr(reference, n) for n in ("shape", "crs", "transform", "dtypes", "nodata")
        ] == [True] * 5
    with rasterio.open(f"{aligned}/sensed/displacement.tif") as field:
        assert field.bounds == pytest.approx(reference.bounds) and np.isfinite(field.read()).all()
    core = np.s_[20:-20, 20:-20]
    assert (
        np.corrcoef(read(f"{aligned}/sensed/coregistered.tif")[0][core].ravel(), town(pair.shape, 4)[core].ravel())[
            0, 1
        ]
        > 0.995
    )


def test_the_tie_points_and_the_mesh_can_be_opened(pair, aligned):
    points, mesh = (
        geopandas.read_file(f"{aligned}/sensed/tiepoints.gpkg", layer=name) for name in ("tiepoints", "mesh")
    )
    kept = points[points.kept]
    assert (
        rms(pair.warp(kept[["sensed_row", "sensed_col"]].T.values) - kept[["reference_row", "reference_col"]].T.values)
        < 0.25
    )
    assert kept.geometry.x.values == pytest.approx(350_000 + 0.7 * (kept.reference_col.values + 0.5))
    assert set(points.status[points.kept]) == {"kept"}
    assert mesh.area.sum() == pytest.approx(mesh.union_all().area) and mesh.union_all().contains(
        kept.union_all().buffer(-1).union(kept.geometry.iloc[0])
    )


def test_an_image_against_itself_does_not_move(tmp_path):
    out = align(tmp_path, town((300, 400)), town((300, 400)))
    assert np.abs(read(out / "b/displacement.tif")).max() < 0.01
    np.testing.assert_array_equal(read(out / "b/coregistered.tif"), read(tmp_path / "b.tif"))


def test_the_matcher_has_no_pull_toward_whole_pixels(tmp_path):
    image, fractions = town((320, 320)), np.arange(0.1, 1, 0.2)
    sensed = [placed(tmp_path / f"s{i}.tif", shifted(image, 2 + f, -f)) for i, f in enumerate(fractions)]
    coreg_dask.coregister(placed(tmp_path / "a.tif", image), sensed, tmp_path / "out", model="mesh")  # no network
    for i, fraction in enumerate(fractions):
        assert displacement(tmp_path / "out", f"s{i}", image.shape)[1].mean(axis=1) == pytest.approx(
            [2 + fraction, -fraction], abs=0.02
        )


@pytest.mark.parametrize(
    ("shape", "offset"),
    [((256, 256), (21.3, -33.6)), ((700, 640), (-131.4, 118.2)), ((90, 1400), (3.4, 5.1)), ((120, 120), (2.5, -3.2))],
)
def test_far_offsets_small_images_and_reversed_contrast(tmp_path, shape, offset):
    warp = Waves(offset, 0.6)
    out = align(tmp_path, town(shape), 12_000 - town(shape, 0, warp))
    assert warp_error(out, "b", shape, warp, margin=int(max(map(abs, offset))) + 12) < 0.08


def test_another_crs_resolution_and_band_count(pair, tmp_path):
    with rasterio.open(pair.sensed) as file:
        transform, width, height = calculate_default_transform(
            file.crs, 5179, file.width, file.height, *file.bounds, resolution=0.45
        )
        pixels = np.zeros((height, width), "uint16")
        reproject(rasterio.band(file, 1), pixels, dst_transform=transform, dst_crs=5179, resampling=Resampling.lanczos)
    other = write(
        tmp_path / "other.tif", np.stack([pixels, pixels // 2, pixels // 3]), crs=5179, transform=transform, nodata=0
    )
    coreg_dask.coregister(pair.reference, other, tmp_path / "out")
    assert warp_error(tmp_path / "out", "other", pair.shape, pair.warp) < 0.08
    assert read(tmp_path / "out/other/coregistered.tif").shape == (3, *pair.shape)


def test_a_much_coarser_scene(tmp_path):
    image = town((1000, 1000))
    coarse = cv2.resize(shifted(image, 6.2, -9.4), (250, 250), interpolation=cv2.INTER_AREA)
    sensed = placed(tmp_path / "b.tif", coarse, transform=GRID["transform"] @ Affine.scale(4))
    coreg_dask.coregister(placed(tmp_path / "a.tif", image), sensed, tmp_path / "out")
    assert rms(displacement(tmp_path / "out", "b", image.shape)[1] - [[6.2], [-9.4]]) < 0.25


def test_grids_that_differ_by_a_fraction_of_a_pixel(tmp_path):
    image = town((400, 400))
    sensed = placed(tmp_path / "b.tif", image, transform=GRID["transform"] @ Affine.translation(0.3, -0.45))
    coreg_dask.coregister(placed(tmp_path / "a.tif", image), sensed, tmp_path / "out")
    assert rms(displacement(tmp_path / "out", "b", image.shape)[1] - [[-0.45], [0.3]]) < 0.02


@pytest.mark.parametrize(
    ("top", "left", "rows", "cols"), [(1500, 900, 260, 300), (200, 2330, 1500, 600)], ids=["small scene", "thin strip"]
)
def test_a_scene_that_shares_little_with_a_large_reference(tmp_path, top, left, rows, cols):
    ground = town((2000, 3000))
    sensed = placed(
        tmp_path / "b.tif",
        ground[top : top + rows, left : left + cols],
        transform=GRID["transform"] @ Affine.translation(left + 3.4, top - 5.2),
    )
    coreg_dask.coregister(placed(tmp_path / "a.tif", ground[:, :2400]), sensed, tmp_path / "out")
    points, offsets = displacement(tmp_path / "out", "b", (2000, 2400), 10)
    inside = ((top + 10, left + 10) < points.T).all(axis=1) & ((top + rows - 10, left + cols - 10) > points.T).all(
        axis=1
    )
    assert rms(offsets[:, inside] - [[-5.2], [3.4]]) < 0.03
    assert np.abs(offsets).max() < 7


@pytest.mark.parametrize(("degrees", "scale", "suffix"), [(15, 1.25, "png"), (-15, 0.8, "jpg")])
def test_plain_pictures_that_differ_in_rotation_and_scale(tmp_path, degrees, scale, suffix):
    cos, sin, centre = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), np.full(2, 250.0)
    matrix = scale * np.array([[cos, -sin], [sin, cos]])
    warp = Linear(matrix, centre - matrix @ centre + (11, -17))
    for name, image in (("a", town((500, 500))), ("b", town((500, 500), 1, warp))):
        cv2.imwrite(str(tmp_path / f"{name}.{suffix}"), (image / 45).astype("uint8"))
    coreg_dask.coregister(tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}", tmp_path / "out")
    assert warp_error(tmp_path / "out", "b", (500, 500), warp, margin=110) < 0.2


def test_the_field_is_calm_over_water(tmp_path):
    rng, shape, warp = np.random.default_rng(0), (800, 800), Waves()
    images = [town(shape), town(shape, 4, warp)]
    for image in images:
        image[250:550, 250:550] = rng.normal(1500, 40, (300, 300))
    out = align(tmp_path, *images)
    points, offsets = displacement(out, "b", shape)
    assert np.hypot(*(warp(points + offsets) - points)).max() < 0.7
    assert 0.85 < stage(out)["support"] < 0.99 and stage(out)["tie_points"]["weak peak"] > 20


@pytest.mark.parametrize("method", ["auto", "rncc", "mi", "hierarchical"])
@pytest.mark.slow
def test_pairs_that_cannot_be_registered_deliver_nothing_and_the_others_finish(tmp_path, monkeypatch, method):
    # Each hopeless scene is still tried with both that are placed, but not with the other hopeless ones.
    monkeypatch.setattr("coreg_dask.steps.free_fields._NEIGHBOURS", 0)
    shape, rng = (400, 400), np.random.default_rng(0)
    scenes = {
        "elsewhere": town(shape, seed=77),
        "water": rng.normal(900, 30, shape),
        "flat": np.full(shape, 7.0),
        "empty": np.zeros(shape),
        "good": town(shape, 4),
    }
    paths = [placed(tmp_path / f"{name}.tif", pixels) for name, pixels in scenes.items()]
    paths.append(placed(tmp_path / "apart.tif", town(shape), transform=GRID["transform"] @ Affine.translation(5000, 0)))
    with pytest.raises(
        RegistrationError,
        match=r"elsewhere\.tif was not registered.*apart\.tif was not registered: it does not overlap",
    ):
        coreg_dask.coregister(
            placed(tmp_path / "a.tif", town(shape)), paths, tmp_path / "out", method=method, format="both"
        )
    assert [path.parent.name for path in tmp_path.glob("out/*/*.tif") if "coreg" in path.name] == ["good"]
    assert [scene["status"] for scene in report(tmp_path / "out")["scenes"]].count("failed") == 5
    assert coreg_dask.Result(tmp_path / "out").stack().scene.values.tolist() == ["a", "good"]


@pytest.mark.parametrize("kind", ["raster", "vector"])
def test_the_users_mask_is_respected(tmp_path, kind):
    reference, sensed = town((600, 600)), town((600, 600), 4)
    sensed[:, :260] = shifted(sensed, 0, 2)[:, :260]  # a landslide, which is not to be corrected
    if kind == "raster":
        mask = write(
            tmp_path / "mask.tif",
            (np.indices((60, 60))[1] < 27).astype("uint8"),
            crs=GRID["crs"],
            transform=GRID["transform"] @ Affine.scale(10),
        )
    else:
        area = geopandas.GeoSeries([shapely.box(349_900, 4_024_000, 350_000 + 0.7 * 270, 4_025_100)], crs=GRID["crs"])
        area.to_crs(4326).to_file(mask := tmp_path / "mask.geojson")
    out = align(tmp_path, reference, sensed, mask=mask)
    assert rms(displacement(out, "b", (600, 600))[1]) < 0.1
    assert stage(out)["tie_points"]["masked"] > 100


def test_data_arrays_give_what_their_files_give(pair, aligned, tmp_path):
    lazy, loaded = rioxarray.open_rasterio(pair.reference, chunks=200), rioxarray.open_rasterio(pair.sensed).load()
    coreg_dask.coregister(lazy, loaded.rename("sensed"), tmp_path)
    np.testing.assert_array_equal(
        read(tmp_path / "sensed/coregistered.tif"), read(f"{aligned}/sensed/coregistered.tif")
    )


def test_the_warp_layer_rebuilds_the_delivered_image(pair, aligned):
    rebuilt = coreg_dask.layers.warp(pair.sensed, f"{aligned}/sensed/displacement.tif", pair.reference)
    assert np.nanmean(np.abs(rebuilt.values - read(f"{aligned}/sensed/coregistered.tif"))) < 2
