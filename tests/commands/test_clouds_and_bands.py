from dataclasses import replace

import numpy as np
import pytest
import rasterio
from affine import Affine
from scipy import ndimage
from support import (
    GRID,
    aligned_arrays,
    displacement,
    pixels_of,
    placed,
    read,
    report,
    rms,
    shifted,
    stage,
    town,
    warp_error,
)

import coreg_dask
from coreg_dask import RegistrationError
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import InMemory
from coreg_dask.synthetic.town import Cloudy, Waves

pytestmark = pytest.mark.slow

SHAPE, WARP = (800, 800), Waves(amplitude=0.8)


def clouded(pixels, shift=(0, 0), **options):
    return pixels_of(Cloudy(InMemory.of(pixels.astype("float32")), shift, **options))


def align(tmp_path, reference, sensed, out="out", **options):
    coreg_dask.coregister(
        placed(tmp_path / "a.tif", reference), placed(tmp_path / "b.tif", sensed), tmp_path / out, **options
    )
    return warp_error(tmp_path / out, "b", SHAPE, WARP), stage(tmp_path / out)


def test_moving_clouds_mislead_unless_they_are_kept_out(tmp_path):
    images = clouded(town(SHAPE), cover=0.5), clouded(town(SHAPE, 4, WARP), (8, -1), cover=0.5)
    error, metrics = align(tmp_path, *images)
    assert error < 0.12 and metrics["clouds"]["found"] and metrics["tie_points"]["cloud"] > 50
    scene, share = report(tmp_path / "out")["scenes"][1], f"{metrics['clouds']['masked_share']:.0%}"
    assert f"{share} was masked as cloud" in scene["verdict"] and scene["warnings"][0].startswith(share)
    assert align(tmp_path, *images, "off", clouds="off")[0] > 1


def test_the_cloud_filter_serves_the_other_methods(tmp_path):
    images = clouded(town(SHAPE), cover=0.5), clouded(town(SHAPE, 4, WARP), (8, -1), cover=0.5)
    error, metrics = align(tmp_path, *images, method="hierarchical", model="poly3", clouds="on")
    assert error < 0.4 and metrics["clouds"]["found"]


def test_thin_clouds_that_the_mask_misses_are_removed_by_their_disparity(tmp_path):
    veil = np.zeros(SHAPE)
    veil[60:260, 60:260] = 1
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 1.5)
    texture = 4200 + 500 * texture / texture.std()  # no brighter than the ground
    images = []
    for ground, shift in ((town(SHAPE), (0, 0)), (town(SHAPE, 4, WARP), (8, -1))):
        opacity = 0.93 * np.roll(veil, shift, (0, 1))
        thick = np.where(np.indices(SHAPE)[0] > 330, clouded(ground, shift, cover=0.55), ground)
        images.append(thick + opacity * (np.roll(texture, shift, (0, 1)) - thick))
    error, metrics = align(tmp_path, *images)
    assert metrics["clouds"]["cloud_points_outside_mask"] > 80
    points, offsets = displacement(tmp_path / "out", "b", SHAPE)
    assert error < 0.2 and np.hypot(*(WARP(points + offsets) - points))[(points < 260).all(axis=0)].max() < 1


@pytest.mark.parametrize("surface", ["roofs", "sand", "snow", "fresh snow"])
def test_bright_ground_is_left_alone(tmp_path, surface):
    reference = town(SHAPE)
    patches = clouded(np.zeros(SHAPE)) > 5000
    if surface == "roofs":
        patches = (np.indices(SHAPE) % 150 < 70).all(axis=0)
    bright = np.where(patches, 12_000 if surface == "sand" else 10_000 + 0.4 * reference, reference)
    bright = ndimage.gaussian_filter(bright, 0.6) if surface == "sand" else bright  # with a sharp edge it is fill
    sensed = ndimage.map_coordinates(bright, WARP(np.indices(SHAPE, float)), mode="reflect")
    error, metrics = align(tmp_path, reference if surface == "fresh snow" else bright, sensed)
    assert error < 0.12 and not metrics["clouds"]["found"]


def test_bright_ground_around_a_dark_hill_is_not_cloud(workspace):
    """The dark part aligns elsewhere than the bright one, but the two are joined."""
    ground, (rows, cols) = town((512, 512)), np.indices((512, 512), float)
    dtm_correction = np.clip(1.6 - np.hypot(rows - 250, cols - 260) / 140, 0, 1)
    desert = np.where(dtm_correction > 0.7, 0.3 * ground, 9000 + 0.5 * ground)
    leaning = ndimage.map_coordinates(desert, [rows - 9 * dtm_correction, cols], mode="reflect")
    metrics, errors, _ = aligned_arrays(workspace, desert, leaning)
    assert not metrics["clouds"]["found"] and np.median(errors[dtm_correction[::8, ::8] == 0]) < 0.1


def test_bright_roofs_that_lean_are_not_cloud(workspace):
    ground = town((512, 512))
    roofs, tops = (np.indices(ground.shape) % 100 < 36).all(axis=0), 10_000 + 0.4 * ground[::-1]
    leaning = np.where(np.roll(roofs, (2, 3), (0, 1)), np.roll(tops, (2, 3), (0, 1)), ground)
    assert not aligned_arrays(workspace, np.where(roofs, tops, ground), leaning)[0]["clouds"]["found"]


def test_cloud_on_one_date_is_masked_because_it_hides_the_ground(workspace):
    cloudy = clouded(town((512, 512), 4), cover=0.4)
    metrics, errors, _ = aligned_arrays(workspace, town((512, 512)), cloudy)
    assert errors.max() < 0.2
    assert metrics["clouds"]["masked_share"] == pytest.approx((cloudy > town((512, 512), 4) + 500).mean(), abs=0.1)


def test_snow_beside_a_moving_cloud_is_spared(workspace):
    ground, cols = town((512, 800)), np.indices((512, 800))[1]
    snow = (clouded(np.zeros(ground.shape)) > 5000) & (cols < 330)
    ground = np.where(snow, 10_000 + 0.4 * ground, ground)
    images = [np.where(cols > 400 + shift[1], clouded(ground, shift, cover=0.6), ground) for shift in ((0, 0), (4, 3))]
    metrics, errors, _ = aligned_arrays(workspace, *images)
    assert errors.max() < 0.3 and snow.mean() > 0.1
    assert metrics["clouds"]["masked_share"] == pytest.approx((images[0] > ground + 500).mean(), abs=0.1)


def test_a_scene_that_is_all_cloud_is_refused(tmp_path):
    with pytest.raises(RegistrationError, match="not all cloud or water"):
        align(tmp_path, town(SHAPE), clouded(town(SHAPE, 4), cover=2))
    assert not (tmp_path / "out/b").exists()


@pytest.mark.parametrize("cover", [-9, 0.4], ids=["clear", "moving clouds"])
def test_each_band_is_registered_on_its_own(tmp_path, cover):
    ground, shifts = town((1024, 1024)), [(0.6, -1.3), (-2.2, 0.4), (0.0, 0.25)]
    ms = [clouded(shifted(ground, 4 * r, 4 * c), (4 * r + 14, 4 * c + 9), cover=cover) for r, c in shifts]
    ms = placed(tmp_path / "ms.tif", block_mean(np.stack(ms), 4), transform=GRID["transform"] @ Affine.scale(4))
    coreg_dask.bands(placed(tmp_path / "pan.tif", clouded(ground, cover=cover)), ms, tmp_path / "out")
    for band, shift in enumerate(shifts):
        found = displacement(tmp_path / "out", "ms", (256, 256), 12, (2 * band + 2, 2 * band + 1))[1]
        assert rms(found - np.c_[list(shift)]) < 0.1
    with rasterio.open(tmp_path / "out/ms/coregistered.tif") as file:
        assert (file.count, file.shape, file.res) == (3, (256, 256), pytest.approx((2.8, 2.8)))
    bands = read(tmp_path / "out/ms/coregistered.tif")[:, 10:-10, 10:-10].reshape(3, -1)
    assert np.corrcoef(bands).min() > 0.97


def test_a_cloudless_town_gets_no_warning(tmp_path):
    align(tmp_path, town(SHAPE, built_share=0.8), town(SHAPE, 4, WARP, built_share=0.8))
    assert report(tmp_path / "out")["scenes"][1]["warnings"] == []


def under_soft_cloud(cover, opacity, motion):
    rng = np.random.default_rng(3)
    billows = sum(ndimage.gaussian_filter(rng.normal(size=SHAPE), s, mode="wrap") * s**1.3 for s in (1.5, 4, 12, 35))
    billows /= billows.std()
    share = opacity * np.clip(1.5 * (billows - np.quantile(billows, 1 - cover)), 0, 1)

    def under_cloud(pixels, shift):
        alpha, tone = (np.roll(layer, shift, axis=1) for layer in (share, 9000 + 1000 * billows))
        return pixels * (1 - alpha) + alpha * tone

    return under_cloud(town(SHAPE), 0), under_cloud(town(SHAPE, 4, WARP), motion)


@pytest.mark.parametrize(("cover", "opacity", "motion"), [(0.8, 1, 23), (0.8, 1, 43), (0.8, 1, -6), (0.7, 0.6, 23)])
def test_soft_cloud_over_most_of_the_ground_is_not_followed(tmp_path, cover, opacity, motion):
    error, metrics = align(tmp_path, *under_soft_cloud(cover, opacity, motion))
    assert error < 0.6 and metrics["clouds"]["found"]


def test_a_veil_that_matches_as_well_as_the_ground_does_not_get_the_pair_refused(tmp_path):
    assert align(tmp_path, *under_soft_cloud(0.6, 0.35, 27))[0] < 0.2


def test_cloud_that_leaves_no_ground_to_match_is_warned_of(tmp_path):
    align(tmp_path, *under_soft_cloud(0.95, 1, 23))
    assert "follows the clouds" in report(tmp_path / "out")["scenes"][1]["warnings"][0]


def test_moving_cloud_is_masked_in_a_scene_that_counts_as_large(workspace):
    ground = town((768, 768))
    images = clouded(ground), clouded(shifted(ground, 2.5, -1.5), (30, 18))
    metrics, errors, _ = aligned_arrays(replace(workspace, large_pixels=1e5), *images, (2.5, -1.5))
    assert metrics["clouds"]["found"] and np.median(errors) < 0.1
