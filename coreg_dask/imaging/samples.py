"""Small parts of an image: the sample that tells what it holds, and chips for people to look at."""

from collections.abc import Sequence

import numpy as np

from coreg_dask.geometry import Array, Positions, Shape, Window
from coreg_dask.imaging.raster import Raster, read_each

REACH = 48  # around a window's centre; enough columns to tell stripes from ground
RUN = 8  # pixels from a corner; fewer that are black may be a shadow
MOST_BANDS = 32  # beyond that it is a spectral cube, whose samples would be large
_WINDOWS = 5  # along each side of the image
_FEW_WINDOWS = 3
_MOST_REPEATS = 32  # a window holds two whole blocks of that size
_LEAST_PARCEL = 12  # so large a block may as well be a parcel, and nearest neighbour suits both
_LEAST_STEP = 1.4  # noise alone gives runs of one or two a mean of up to 1.33


def spread_windows(shape: Shape, *, are_few: bool = False) -> list[Window]:
    count = _FEW_WINDOWS if are_few else _WINDOWS
    centres = (np.indices((count, count)).reshape(2, -1).T + 0.5) / count * shape
    return [Window.square(centre, REACH) for centre in centres]


def windows_of(image: Raster) -> list[Window]:
    return spread_windows(image.grid.shape, are_few=len(image.bands) > MOST_BANDS)


def corner_runs(shape: Shape) -> list[Window]:
    return [Window(top, left, 1, RUN) for top in (0, shape[0] - 1) for left in (0, shape[1] - RUN)]


def _read_all(image: Raster, windows: Sequence[Window]) -> list[Array]:
    whole = Window.bounding(windows)
    if whole.area <= 2 * sum(window.area for window in windows):
        pixels = image.read(whole)
        return [pixels[:, *window.slices_in(whole)] for window in windows]
    is_stored = hasattr(image, "signature")  # a computed view would compute all that lies between them
    return read_each(image, windows) if is_stored else list(map(image.read, windows))


def spread_samples(image: Raster) -> Array:
    """Return (band, window, row, col) pixels, with NaN at nodata."""
    return np.stack(_read_all(image, windows_of(image)), axis=1)


def samples_and_corners(image: Raster) -> tuple[Array, Array]:
    """Return the `spread_samples`, and the (band, corner, col) pixels of the `corner_runs`."""
    corners = corner_runs(image.grid.shape)
    found = _read_all(image, [*corners[:2], *windows_of(image), *corners[2:]])  # from top to bottom
    return np.stack(found[2:-2], axis=1), np.concatenate([*found[:2], *found[-2:]], axis=1)


def distinct(samples: Array) -> Array:
    return np.unique(samples[np.isfinite(samples)])


def is_constant(samples: Array) -> bool:
    return not np.fmax.reduce(samples, None) > np.fmin.reduce(samples, None)


def equal_share(samples: Array) -> float:
    """Return the share of neighbours that are equal, in one band's (window, row, col) samples."""
    steps = [np.diff(samples, axis=axis) for axis in (1, 2)]
    equal = sum(np.count_nonzero(step == 0) for step in steps)
    known = sum(np.count_nonzero(step == step) for step in steps)
    return float(equal / max(known, 1))


def _repeats_along(lines: Array) -> float:
    """Return the repeat factor of the lines. It leaves runs of one length, or of two if it is no whole number."""
    line, place = np.nonzero(np.abs(np.diff(lines)) > 0)
    lengths = np.diff(place)[np.diff(line) == 0]
    if len(lengths) < len(lines):
        return 1.0
    shortest = int(np.quantile(lengths, 0.1))
    usual = lengths[(lengths == shortest) | (lengths == shortest + 1)]
    # Equal neighbours in the original make runs twice as long.
    least_share = 0.4 if 1 < shortest <= _LEAST_PARCEL else 0.75
    if shortest > _MOST_REPEATS or len(usual) < least_share * len(lengths) or usual.mean() < _LEAST_STEP:
        return 1.0
    return float(usual.mean())


def repeats_of(samples: Array) -> tuple[float, float]:
    """Return how often one band's pixels are repeated down and across, as upsampling by nearest neighbour does."""
    down = _repeats_along(samples[:, :, ::8].swapaxes(1, 2).reshape(-1, samples.shape[1]))
    across = _repeats_along(samples[:, ::8].reshape(-1, samples.shape[2]))
    return down, across


def without_repeats(samples: Array) -> Array:
    """Return one band's samples at their true resolution."""
    for axis, step in enumerate(repeats_of(samples), 1):
        if 1 < step <= _LEAST_PARCEL:
            samples = samples.take(np.arange(0, samples.shape[axis] - 0.5, step).astype(int), axis)
    return samples


def to_bytes(pixels: Array) -> Array:
    """Return the pixels stretched to 1..255, with 0 for nodata."""
    valid = np.isfinite(pixels)
    low, high = np.quantile(pixels[valid], [0.01, 0.99]) if valid.any() else (0, 1)
    scaled = np.clip((pixels - low) / max(high - low, 1e-12), 0, 1) * 254 + 1
    return np.nan_to_num(scaled).astype(np.uint8)


def chip_at(position: Positions, image: Window, side: int) -> Window:
    """Return a square around a position, moved inside the image where it fits."""
    top, left = np.clip(np.rint(position) - side // 2, 0, np.maximum(np.array(image.shape) - side, 0))
    return Window(int(top), int(left), side, side)
