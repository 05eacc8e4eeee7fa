"""The largest rasters that are read and written. Beyond them, the cause is a mistake and the job would take days."""

from collections.abc import Sequence

from coreg_dask.errors import InputError
from coreg_dask.geometry import Shape

MAX_SIDE = 500_000  # twenty full scenes
MAX_BANDS = 512  # more than the hyperspectral satellites have
MAX_GRID_PIXELS = 20e9  # some forty full scenes


def check_raster_size(name: str, shape: Shape, bands: int) -> None:
    if max(shape) > MAX_SIDE or bands > MAX_BANDS:
        raise InputError(
            f"{name}: is {shape[1]:,} × {shape[0]:,} px with {bands:,} bands, past the limit of "
            f"{MAX_SIDE:,} px a side and {MAX_BANDS} bands; crop it, as with gdal_translate."
        )


def check_lengths(name: str, lengths: Sequence[int]) -> None:
    """Refuse an oversized array before its axes are identified, which reads coordinates that may not fit in memory."""
    if max(lengths, default=0) > MAX_SIDE:
        sizes = " × ".join(f"{length:,}" for length in lengths)
        raise InputError(f"{name}: has the size {sizes}, past the limit of {MAX_SIDE:,} px a side; crop it.")


def is_too_large_a_grid(shape: Shape) -> bool:
    return max(shape) > MAX_SIDE or shape[0] * shape[1] > MAX_GRID_PIXELS


def check_output_grid(name: str, shape: Shape) -> None:
    """Refuse a raster whose grid is too large to become that of the output."""
    if is_too_large_a_grid(shape):
        raise InputError(
            f"{name}: its grid of {shape[1]:,} × {shape[0]:,} px is past the limit of {MAX_GRID_PIXELS / 1e9:.0f} "
            "billion pixels for an output; crop it to the scenes, as with gdal_translate."
        )
