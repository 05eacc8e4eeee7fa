"""Inputs with known truth, written with rasterio and read back without the product's own readers."""

import json
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import rasterio
from affine import Affine
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer
from scipy import ndimage

from coreg_dask.adjustment.adjustment import adjust
from coreg_dask.block.placement import Placed
from coreg_dask.geometry.crs import WGS84, convert
from coreg_dask.imaging.raster import InMemory
from coreg_dask.imaging.warp import Warped
from coreg_dask.parallel.schedulers import single_threaded
from coreg_dask.report import page
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.settings import Settings
from coreg_dask.synthetic import town as synthetic
from coreg_dask.synthetic.town import Picture, Town
from coreg_dask.tiepoints.observing import observe, prepare_reference

GRID = {"crs": "EPSG:32652", "transform": Affine(0.7, 0, 350_000, 0, -0.7, 4_025_000)}


PANELS = page._panels


def drawing():
    """Within it, reports get their figures, which conftest.py otherwise leaves out."""
    return patch.object(page, "_panels", PANELS)


def write(path, pixels, **profile):
    pixels = np.asarray(pixels).reshape(-1, *np.shape(pixels)[-2:])
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    size = {"count": len(pixels), "height": pixels.shape[1], "width": pixels.shape[2], "dtype": pixels.dtype}
    with rasterio.open(path, "w", **{"driver": "GTiff"} | size | profile) as file:
        file.write(pixels)
    return path


def placed(path, pixels, **profile):
    """A uint16 GeoTIFF on GRID, with NaN as nodata."""
    return write(path, np.nan_to_num(pixels).round().astype("uint16"), **GRID | {"nodata": 0} | profile)


def read(path):
    with rasterio.open(path) as file:
        return file.read(masked=True).astype(float).filled(np.nan)


def report(folder):
    return json.loads((Path(folder) / "report.json").read_text())


def stage(folder, kind="coregistration", scene=-1):
    return report(folder)["scenes"][scene]["stages"][kind]


def pixels_of(raster):
    return raster.read(raster.grid.window)[0]


@cache
def _unwarped_town(shape, date, seed, built_share):
    return pixels_of(Picture.ortho(Town(seed, built_share), date, shape))


def town(shape=(512, 512), date=0, warp=None, seed=0, built_share=0.6):
    if warp is None:
        return _unwarped_town(tuple(shape), date, seed, built_share).copy()
    return pixels_of(Picture.ortho(Town(seed, built_share), date, shape, warp))


def shifted(pixels, rows, cols):
    """The ground at p moves to p + (rows, cols); exact for band-limited images."""
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(pixels), (rows, cols))).real


def displacement(folder, name, shape, margin=40, bands=(2, 1)):
    """Lattice positions (2, n) on the reference, and (drow, dcol) there, from displacement.tif."""
    points = np.mgrid[margin : shape[0] - margin : 13, margin : shape[1] - margin : 13].reshape(2, -1).astype(float)
    with rasterio.open(Path(folder) / name / "displacement.tif") as file:
        at = (points + 0.5) * np.c_[np.divide(file.shape, shape)] - 0.5
        return points, np.stack(
            [ndimage.map_coordinates(band, at, order=1, mode="nearest") for band in file.read(bands)]
        )


def rms(vectors):
    return float(np.sqrt(np.square(vectors).sum(axis=0).mean()))


def warp_error(folder, name, shape, warp, margin=40):
    """Sensed pixel q shows the ground of `warp(q)`, so that must lead back to the reference position."""
    points, offsets = displacement(folder, name, shape, margin)
    return rms(warp(points + offsets) - points)


def gdal_rpc(text):
    values = dict(line.split(": ") for line in text.splitlines())
    for name in ("LINE_NUM", "LINE_DEN", "SAMP_NUM", "SAMP_DEN"):
        values[f"{name}_COEFF"] = " ".join(values.pop(f"{name}_COEFF_{i}") for i in range(1, 21))
    return RPC.from_gdal(values)


def gdal_project(rpc, lonlat, heights):
    with RPCTransformer(rpc) as transformer:
        return np.array(transformer.rowcol(*lonlat, zs=heights, op=float)) - 0.5


def check_points(camera):
    """(lon, lat), height and true position of ground all over a camera's scene."""
    xy = camera(np.mgrid[0.15:0.86:0.1, 0.15:0.86:0.1].reshape(2, -1) * np.c_[list(camera.shape)])
    return convert(xy, synthetic.CRS, WGS84), synthetic.height(xy), camera.project(xy, synthetic.height(xy))


def rpc_error(path, camera):
    """Of an RPC file, as GDAL evaluates it, against the true camera."""
    lonlat, heights, truth = check_points(camera)
    return rms(gdal_project(gdal_rpc(Path(path).read_text()), lonlat, heights) - truth)


@cache
def raw_pixels(camera, date=0, seed=0):
    return pixels_of(Picture.raw(Town(seed), date, camera)).round().astype("uint16")


def raw_scene(path, camera, date=0, seed=0):
    write(path, raw_pixels(camera, date, seed))
    Path(path).with_name(Path(path).stem + "_rpc.txt").write_text(format_rpc(camera.delivered_rpc()))
    return path


def true_dem(path, cell=5, reach=1200, **profile):
    """The town's ellipsoidal heights."""
    west, north = synthetic.CENTRE[0] - reach, synthetic.CENTRE[1] + reach
    rows, cols = (np.indices((2 * reach // cell,) * 2) + 0.5) * cell
    heights = synthetic.height(np.stack([west + cols, north - rows])).astype("float32")
    return write(path, heights, **{"crs": synthetic.CRS, "transform": Affine(cell, 0, west, 0, -cell, north)} | profile)


def aligned_arrays(workspace, reference, sensed, truth=(0, 0), **settings):
    """The figures, and on a lattice the length of the error against the shift `truth` and the stated uncertainty.

    It spares a test the files and the report of a whole job."""
    first, second = (InMemory.of(np.asarray(pixels, "float32")) for pixels in (reference, sensed))
    options, image = Settings(**settings), Placed.on(second, first.grid)
    with single_threaded():
        prepared = prepare_reference(workspace, Warped(first, first.grid), [image.footprint], options)
        adjustment = adjust(observe(workspace, prepared, image, options), options.model)
    lattice = np.indices(np.shape(reference)[-2:], float)[:, ::8, ::8]
    errors = np.hypot(*(adjustment.field.displacement(lattice) - np.reshape(truth, (2, 1, 1))))
    return adjustment.metrics, errors, adjustment.uncertainty.at(lattice)


def coast(land, seed, shore, wavelength, tide=0.0):
    """Land up to a winding shore, then surf and a swell that no other seed shares."""
    rng, (rows, cols) = np.random.default_rng(seed), np.indices(land.shape)
    down, across = np.meshgrid(*map(np.fft.fftfreq, land.shape), indexing="ij")
    spectrum = np.exp(-(np.hypot(across - 0.97 / wavelength, down - 0.25 / wavelength) ** 2) / (2 * 0.01**2))
    swell = np.fft.ifft2(np.fft.fft2(rng.normal(size=land.shape)) * spectrum).real
    seaward = cols - shore - tide - 20 * np.sin(rows / 70)
    sea = 0.3 * swell / swell.std() + rng.normal(0, 0.06, land.shape) + 3 * np.exp(-(((seaward - 12) / 5) ** 2))
    return np.where(seaward < 0, land, land.mean() + land.std() * (sea - 1.5))


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def offset_between(pixels, truth, margin=16):
    """The length of the small shift from the truth to the pixels, by least squares on the gradient."""
    inner = (slice(margin, -margin),) * 2
    own, true = (ndimage.gaussian_filter(np.asarray(image, float), 1.5) for image in (pixels, truth))
    slopes = np.stack([slope[inner].ravel() for slope in np.gradient((own + true) / 2)], axis=1)
    differences = (own - true)[inner].ravel()
    assert np.isfinite(differences).all() and np.corrcoef(own[inner].ravel(), true[inner].ravel())[0, 1] > 0.95
    return float(np.hypot(*np.linalg.lstsq(slopes, differences)[0]))


def blobs(rng, shape, share):
    field = ndimage.gaussian_filter(rng.normal(size=shape), 8)
    return field > np.quantile(field, 1 - share)


def parcels(rng, shape, count):
    """The number of the nearest of so many random places."""
    seeds = np.zeros(shape, int)
    seeds[tuple(rng.integers(0, shape, (count, 2)).T)] = 1 + rng.permutation(count)
    return seeds[tuple(ndimage.distance_transform_edt(seeds == 0, return_distances=False, return_indices=True))] - 1
