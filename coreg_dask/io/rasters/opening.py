"""One raster file or store as it is, without looking for a delivery around it."""

from coreg_dask.imaging.raster import Raster
from coreg_dask.io.rasters.labelled import is_zarr, open_zarr_raster
from coreg_dask.io.rasters.raster_file import open_raster_file


def open_raster(path: str) -> Raster:
    return open_zarr_raster(path) if is_zarr(path) else open_raster_file(path)
