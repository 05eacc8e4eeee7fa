"""Water, gaps and noisy bands must not steer, and the result must say where it is unsure."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from scipy import ndimage
from support import GRID, aligned_arrays, coast, displacement, placed, read, report, rms, shifted, town, write

import coreg_dask
from coreg_dask.sensors.opening import open_scene

SHIFT = (-1.7, 2.4)


@pytest.mark.parametrize(("shore", "wavelength", "tide"), [(80, 15, 5), (110, 8, -7), (130, 32, 3)])
def test_the_field_over_swell_stays_with_the_land(workspace, shore, wavelength, tide):
    first, second = (
        coast(town((512, 700)), 1, shore, wavelength),
        coast(town((512, 700), 4), 2, shore, wavelength, tide),
    )
    metrics, errors, stated = aligned_arrays(workspace, first, shifted(second, *SHIFT), SHIFT)
    assert np.sqrt(np.mean(errors**2)) < 0.3 and metrics["support"] < 0.4
    assert (errors < 2 * stated).mean() > 0.9 and stated[:, -1].min() > 1.5 * np.median(stated[:, :3])


def test_a_coast_after_a_storm_is_placed_by_what_is_left_and_says_so_first(tmp_path):
    shape = (640, 700)
    wrecked = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 30) > 0
    after = coast(np.where(wrecked, town(shape, seed=9)[::-1], town(shape, 4)), 2, 220, 12, tide=-9)
    images = (
        placed(tmp_path / "a.tif", coast(town(shape), 1, 220, 15)),
        placed(tmp_path / "b.tif", shifted(after, *SHIFT)),
    )
    coreg_dask.coregister(*images, tmp_path / "out")
    assert rms(displacement(tmp_path / "out", "b", shape)[1] - np.c_[list(SHIFT)]) < 0.3
    assert report(tmp_path / "out")["scenes"][1]["verdict"].startswith("Unsure: its alignment rests on only")


@pytest.mark.parametrize(("period", "gap", "phase"), [(32, 10, 13), (16, 5, 8), (24, 9, 0)])
def test_striped_gaps_in_both_images(workspace, period, gap, phase):
    rows, cols = np.indices((400, 400))
    images = town((400, 400)), shifted(town((400, 400), 4), *SHIFT)
    striped = [
        np.where((rows + 0.2 * cols + p) % period < gap, np.nan, i) for i, p in zip(images, (0, phase), strict=True)
    ]
    assert np.sqrt(np.mean(aligned_arrays(workspace, *striped, SHIFT)[1] ** 2)) < 0.12


@pytest.mark.parametrize("method", ["auto", "hierarchical"])
def test_noisy_bands_that_no_list_names_do_not_count(workspace, method):
    rng, cubes = np.random.default_rng(0), []
    for image in (town((300, 300)), shifted(town((300, 300), 4), *SHIFT)):
        stripes = 30 * image.std() * (rng.normal(size=(3, 1, 300)) + rng.normal(0, 0.3, (3, 300, 300)))
        cubes.append(np.concatenate([[image, 0.5 * image], image + stripes, [np.zeros_like(image)]]))
    assert np.median(aligned_arrays(workspace, *cubes, SHIFT, method=method)[1]) < 0.15


def test_a_listed_band_is_delivered_but_not_matched_however_clean_it_looks(tmp_path):
    ground, ghost = town((256, 256)), town((256, 256), seed=5)
    for name, image in (("a", ground), ("b", shifted(ground, *SHIFT))):
        write(tmp_path / f"{name}.img", np.float32([ghost, image, ghost]), driver="ENVI", **GRID)
        (tmp_path / f"{name}.img.aux.xml").unlink(missing_ok=True)
        with (tmp_path / f"{name}.hdr").open("a") as header:
            header.write("bbl = {\n 0.0, 1.0,\n 0.0}\n")
    coreg_dask.coregister(tmp_path / "a.img", tmp_path / "b.img", tmp_path / "out")
    assert rms(displacement(tmp_path / "out", "b", ground.shape)[1] - np.c_[list(SHIFT)]) < 0.03
    assert len(read(tmp_path / "out/b/coregistered.tif")) == 3


def test_the_forms_of_a_bad_band_list(tmp_path):
    cube = xr.DataArray(np.ones((3, 8, 8)), dims=("band", "y", "x"))
    with rasterio.open(write(tmp_path / "tags.tif", cube.values), "r+") as file:
        file.update_tags(2, BBL="0")
    forms = [
        tmp_path / "tags.tif",
        cube.assign_attrs(bbl=[1, 0, 1]),
        cube.assign_attrs(bbl="{1,0,1}"),
        cube.assign_coords(good_wavelengths=("band", [True, False, True])),
    ]
    assert [open_scene(form).image.bands.bad for form in forms] == [(1,)] * 4
    assert open_scene(cube.assign_attrs(bbl=[0, 1, 1, 1])).image.bands.bad == ()


def with_moved_patches(shape, patches):
    ground = town(shape, 4)
    return np.where(patches, shifted(ground, 1.2, -0.9), ground)


def test_the_held_out_error_counts_matches_that_were_outvoted(workspace):
    """One cell in eleven is off by 1.5 px, and the fit rightly ignores those."""
    patches = np.kron(np.random.default_rng(0).random((20, 20)) < 0.09, np.ones((32, 32), bool))
    metrics, errors, _ = aligned_arrays(workspace, town((640, 640)), with_moved_patches((640, 640), patches))
    assert metrics["tie_points"]["neighbours"] > 15 and np.median(errors) < 0.05
    assert metrics["held_out"]["rmse_px"] > 3 * np.median(errors)


def test_the_uncertainty_grows_where_matches_were_outvoted_or_lay_beyond_the_search(workspace):
    ground = ndimage.gaussian_filter(town((640, 640)), 1.2)
    slid = ground.copy()
    slid[130:200, 130:200], slid[400:500, 400:500] = (
        shifted(ground, 1.2, 0)[130:200, 130:200],
        shifted(ground, 0, 9)[400:500, 400:500],
    )
    metrics, _, stated = aligned_arrays(workspace, ground, slid)
    assert min(stated[20, 20], stated[56, 56]) > 5 * stated[60, 15] and metrics["uncertainty_px"]["median"] < 0.1


@pytest.mark.parametrize("model", ["mesh", "shift"])
def test_uncertainty_tif_bounds_the_true_error(pair, tmp_path, model):
    coreg_dask.coregister(pair.reference, pair.sensed, tmp_path, model=model)
    with (
        rasterio.open(tmp_path / "sensed/uncertainty.tif") as file,
        rasterio.open(tmp_path / "sensed/displacement.tif") as field,
    ):
        assert (file.count, file.crs, file.transform, file.shape) == (1, field.crs, field.transform, field.shape)
        points, offsets = displacement(tmp_path, "sensed", pair.shape)
        stated = file.read(1)[*(points * np.c_[np.divide(file.shape, pair.shape)]).astype(int)]
    errors = np.hypot(*(pair.warp(points + offsets) - points))
    assert (errors < 2 * stated).mean() > 0.8 and 0.5 < max(np.median(errors), 0.1) / max(np.median(stated), 0.1) < 2
