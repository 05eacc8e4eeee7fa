import dask
import numpy as np
import pytest
import rioxarray
from scipy import ndimage
from support import GRID, placed, read, shifted, town

from coreg_dask import layers
from coreg_dask.io.rasters.raster_file import RasterFile


def refuse(*_, **__):
    raise AssertionError("something was computed")


def all_layers(site, finished, source):
    level, reference = layers.pyramid(source), finished / site.names[0] / "coregistered.tif"
    return [
        layers.open_image(source),
        level,
        layers.edge_magnitude(level),
        layers.rn_map(layers.pyramid(reference), level),
        layers.warp(source, finished / site.names[1] / "displacement.tif", reference),
        layers.ortho(site.scenes[0], height=150, dem_datum="ellipsoid"),
    ]


@pytest.mark.parametrize("as_array", [False, True])
def test_building_a_graph_computes_and_reads_nothing(site, finished, monkeypatch, as_array):
    source = finished / site.names[1] / "coregistered.tif"
    source = rioxarray.open_rasterio(source, chunks=256) if as_array else source
    original = RasterFile.read
    with dask.config.set(scheduler=refuse), monkeypatch.context() as patch:
        patch.setattr(
            RasterFile, "read", lambda file, w: (original if "displacement" in file.path else refuse)(file, w)
        )
        built, again = all_layers(site, finished, source), all_layers(site, finished, source)
    assert [layer.data.name for layer in built] == [layer.data.name for layer in again]
    for layer in built:
        assert layer.rio.crs.to_epsg() == 32652 and layer.dims == ("band", "y", "x")
        assert np.isfinite(layer.values).mean() > 0.5


@pytest.mark.parametrize("tile_size", [50, 4096])
def test_pyramid_and_edges_agree_with_plain_numpy(pair, tile_size):
    image = read(pair.reference)[0]
    level = layers.pyramid(pair.reference, tile_size=tile_size)
    means = image.reshape(160, 4, 180, 4).mean(axis=(1, 3))
    assert level.values[0] == pytest.approx(means)
    assert level.rio.transform().almost_equals(GRID["transform"] @ GRID["transform"].scale(4))
    edges = layers.edge_magnitude(level, tile_size=tile_size).values[0]
    expected = ndimage.gaussian_filter(means, 3.2) - ndimage.gaussian_filter(means, 1.6)
    assert edges[14:-14, 14:-14] == pytest.approx(expected[14:-14, 14:-14], abs=0.3)


def test_registration_noise_is_where_the_images_disagree(tmp_path):
    image = town((1024, 1024))
    moved = np.where(np.indices(image.shape)[1] < 512, image, shifted(image, 5, 5))
    levels = [layers.pyramid(placed(tmp_path / f"{name}.tif", pixels)) for name, pixels in (("a", image), ("b", moved))]
    noise = layers.rn_map(*levels, tile_size=70).values[0]
    assert noise[:, :110].sum() == 0 and noise[:, 140:].mean() > 0.03
    np.testing.assert_array_equal(layers.rn_map(*levels).values[0], noise)


def test_one_corner_of_a_full_scene_reads_only_that_corner(tmp_path, monkeypatch):
    (tmp_path / "full.vrt").write_text(
        '<VRTDataset rasterXSize="24060" rasterYSize="22376">'
        '<VRTRasterBand dataType="UInt16" band="1"><NoDataValue>9</NoDataValue></VRTRasterBand></VRTDataset>'
    )
    windows, original = [], RasterFile.read
    monkeypatch.setattr(RasterFile, "read", lambda self, window: windows.append(window) or original(self, window))
    edges = layers.edge_magnitude(layers.pyramid(tmp_path / "full.vrt"))
    assert len(edges.data.dask) < 20_000
    edges[:, :200, :200].compute()
    assert 0 < sum(window.area for window in windows) <= 4 * 1024**2
