"""Tones, seams and blending, on pieces that are cut from one known image."""

from dataclasses import replace

import numpy as np
import pytest
from support import town

from coreg_dask.geometry import Grid, Window
from coreg_dask.imaging.raster import InMemory
from coreg_dask.imaging.views import Reduced
from coreg_dask.mosaic.blending import Blended
from coreg_dask.mosaic.pieces import Piece
from coreg_dask.mosaic.seams import cut, lay_seams, shown_areas
from coreg_dask.mosaic.tones import tones_of

WINDOWS = [Window(top, left, 320, 320) for top in (0, 192) for left in (0, 192)]
WHOLE = Grid((512, 512))


def pieces_of(images):
    rasters = [
        InMemory.of(image.astype("float32"), WHOLE.cropped(own)) for image, own in zip(images, WINDOWS, strict=True)
    ]
    pieces = [Piece(raster, window, 2, Reduced(raster, 2)) for raster, window in zip(rasters, WINDOWS, strict=True)]
    tones = tones_of(pieces, [(0, 1), (0, 2), (1, 3), (2, 3)])
    return [replace(piece, tone=tone) for piece, tone in zip(pieces, tones, strict=True)]


def exposures(seed):
    random = np.random.default_rng(seed)
    bands = np.stack([town(), town()[::-1]])
    gains, offsets = random.uniform(0.7, 1.3, (4, 2, 1, 1)), random.uniform(-50, 50, (4, 2, 1, 1))
    return bands, [
        bands[:, *own.slices] * gain + offset for own, gain, offset in zip(WINDOWS, gains, offsets, strict=True)
    ]


def mosaic_of(workspace, pieces):
    return Blended(list(lay_seams(workspace, pieces).values()), WHOLE, pieces[0].image.bands)


@pytest.mark.parametrize("seed", range(4))
def test_scenes_of_any_exposure_give_the_one_image_without_their_cloud(workspace, seed):
    truth, images = exposures(seed)
    cloud = Window(40, 215, 90, 80)
    images[seed % 2][:, *cloud.slices_in(WINDOWS[seed % 2])] = 3 * truth.max()
    mosaic = mosaic_of(workspace, pieces_of(images))
    for found, true in zip(mosaic.read(WHOLE.window), truth, strict=True):
        gain, offset = np.polyfit(true.ravel(), found.ravel(), 1)
        assert 0.7 < gain < 1.3 and np.abs(found - gain * true - offset).max() < 0.02 * true.std()


def test_the_mosaic_does_not_depend_on_its_tiles_and_has_every_pixel_that_a_scene_has(workspace):
    _, images = exposures(0)
    images = [image + np.random.default_rng(n).normal(0, 30, image.shape) for n, image in enumerate(images)]
    images[0][:, 5:180:7, 200:315] = images[1][:, 8:180:7, 5:120] = np.nan  # too thin to show in the cells
    mosaic = mosaic_of(workspace, pieces_of(images))
    whole = mosaic.read(WHOLE.window)
    assert np.isfinite(whole).all()
    for tile in WHOLE.window.tiles(150):
        np.testing.assert_allclose(mosaic.read(tile), whole[:, *tile.slices], rtol=1e-5)
    areas = shown_areas(mosaic.pieces)
    assert sum(area.area for area in areas) == 512**2 and min(area.area for area in areas) > 192**2


def test_classes_are_neither_balanced_nor_blended(workspace):
    classes = [np.full((320, 320), 10.0 * number) for number in range(4)]
    images = [np.stack([image[0], own]).astype("float32") for image, own in zip(exposures(0)[1], classes, strict=True)]
    rasters = [InMemory.of(image, WHOLE.cropped(own)) for image, own in zip(images, WINDOWS, strict=True)]
    rasters = [replace(raster, bands=replace(raster.bands, flags=(1,))) for raster in rasters]
    pieces = [Piece(raster, window, 2, Reduced(raster, 2)) for raster, window in zip(rasters, WINDOWS, strict=True)]
    pieces = [replace(piece, tone=tone) for piece, tone in zip(pieces, tones_of(pieces, [(0, 1), (1, 3)]), strict=True)]
    assert np.unique(mosaic_of(workspace, pieces).read(WHOLE.window)[1]).tolist() == [0, 10, 20, 30]


@pytest.mark.parametrize("is_mapped", [False, True], ids=["that differs", "on the map"])
def test_a_seam_goes_around_a_building(is_mapped):
    own, under = town((200, 300)) + np.random.default_rng(0).normal(0, 5, (2, 200, 300)).astype("float32")
    own[:, :60] = under[:, 240:] = np.nan
    is_built = np.zeros(own.shape, bool)
    is_built[80:120, 120:185] = True
    if not is_mapped:
        own[is_built] = np.roll(own, 3, axis=1)[is_built]
    yields = cut(own, under, is_built if is_mapped else None, 2)
    assert len(np.unique(yields[is_built])) == 1 and yields[:, :70].all() and not yields[:, 230:].any()
