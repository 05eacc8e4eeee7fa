"""Small cut-outs of an image, as bytes, for people to look at."""

from __future__ import annotations

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.window import Window


def to_bytes(pixels: Array) -> Array:
    """Stretched to 1..255, with 0 for nodata."""
    valid = np.isfinite(pixels)
    low, high = np.quantile(pixels[valid], [0.01, 0.99]) if valid.any() else (0, 1)
    scaled = np.clip((pixels - low) / max(high - low, 1e-12), 0, 1) * 254 + 1
    return np.nan_to_num(scaled).astype(np.uint8)


def chip_at(position: Positions, image: Window, side: int) -> Window:
    """A square around a position, moved inside the image where it fits."""
    top, left = np.clip(np.rint(position) - side // 2, 0, np.maximum(np.array(image.shape) - side, 0))
    return Window(int(top), int(left), side, side)
