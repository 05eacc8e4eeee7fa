"""Geoid undulation: the height of a vertical datum above the WGS 84 ellipsoid."""

from functools import cache
from importlib.resources import files

import numpy as np
from affine import Affine

from coreg_dask.errors import InputError
from coreg_dask.geometry import WGS84, Array, Grid, Window, interpolate
from coreg_dask.imaging.bands import Bands, Label
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import DATUM_TAG, HEIGHT_BAND
from coreg_dask.io.storage.serialising import read_arrays

ELLIPSOID = "ellipsoid"
EGM96 = "egm96"
SEA_LEVEL = "sea level"
_MAX_UNDULATION = 150  # metres; the geoid stays within about 107, so more is a DEM or a fill value


@cache
def _egm96() -> Raster:
    with (files("coreg_dask") / "data" / "egm96_15.npz").open("rb") as file:
        stored = read_arrays(file)
    heights = np.cumsum(stored["centimetre_steps"], axis=1) / 100
    transform = Affine(*stored["transform"])
    closed = np.hstack([heights, heights[:, :1]])  # the first meridian again, to interpolate across 180°
    return InMemory.of(closed, Grid(closed.shape, transform, WGS84))


def _grid_file(path: str) -> Raster:
    if not store.exists(path):
        raise InputError(f"{path}: no such geoid grid; --dem-datum takes ellipsoid, egm96 or an existing grid file.")
    return open_raster_file(path)


def bands_of_heights(datum: str) -> Bands:
    """Return the band of a height file that we write, which states its unit and its datum."""
    return Bands((HEIGHT_BAND,), "float32", None, labelling=(Label(unit="m"),), tags=((DATUM_TAG, datum),))


def undulation(datum: str, lonlat: Array) -> Array:
    """Return the metres that make heights above `datum` (ellipsoid, egm96 or a grid file) ellipsoidal."""
    if datum.lower() == ELLIPSOID:
        return np.zeros(lonlat.shape[1:])
    geoid = _egm96() if datum.lower() == EGM96 else _grid_file(locations.resolve(datum))
    cells = geoid.grid.to_pixels(lonlat, WGS84)
    window = Window.around(cells) & geoid.grid.window
    axes = zip(cells, geoid.grid.shape, strict=True)
    covered = all(axis.min() >= -0.5 and axis.max() <= size - 0.5 for axis, size in axes)
    values = interpolate(geoid.read(window)[0], (cells.T - window.origin).T) if covered and geoid.grid.crs else None
    if values is None or not (np.abs(values) < _MAX_UNDULATION).all():
        raise InputError(f"{datum}: has no geoid heights for the whole scene; give a grid that does, or egm96.")
    return values
