"""The mosaic as a raster: each tile is blended from the few pieces that show in it."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry import Array, Grid, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import blank
from coreg_dask.mosaic.pieces import Piece
from coreg_dask.mosaic.seams import FEATHER_PX

_FEATHER_SIGMAS = 2.5
_OPAQUE = 0.999  # the blur's weights add up to one only roughly


def _opacity(piece: Piece, window: Window) -> Array | float:
    """Return how far a piece covers those under it, from 0 to 1; one number if it is the same all over the window."""
    sigma = max(FEATHER_PX / piece.factor, 1)
    reach = int(_FEATHER_SIGMAS * sigma) + 1
    cells = window.coarser(piece.factor).grown(reach + 1)
    yields = piece.yields(cells)
    if yields.all() or not yields.any():
        return float(not yields.any())
    blurred = cv2.GaussianBlur((~yields).astype(np.float32), (2 * reach + 1,) * 2, sigma)
    blurred[blurred > _OPAQUE] = 1
    fine = cv2.resize(blurred, None, fx=piece.factor, fy=piece.factor, interpolation=cv2.INTER_LINEAR)
    return fine[window.slices_in(cells.finer(piece.factor))]


@dataclass(frozen=True, eq=False)
class Blended:
    """The `pieces`, each over those before it, in balanced tones and feathered across their seams."""

    pieces: Sequence[Piece]
    grid: Grid
    bands: Bands

    def _pixels(self, piece: Piece, window: Window) -> Array:
        pixels = piece.image.read(window.moved(*-piece.window.origin))
        return piece.balanced(pixels.astype(self.bands.working_dtype, copy=False))

    def _blend(self, pieces: Sequence[Piece], window: Window) -> Array:
        total = np.zeros((len(self.bands), *window.shape), self.bands.working_dtype)
        uncovered = np.ones(total.shape, np.float32)
        flags = list(self.bands.flags)
        for piece in reversed(pieces):
            common = piece.window & window
            part = np.s_[:, *common.slices_in(window)]
            opacity = _opacity(piece, common)
            if np.any(opacity) and uncovered[part].any():
                pixels = self._pixels(piece, common)
                weights = uncovered[part] * opacity
                weights[flags] = uncovered[part][flags] * np.rint(opacity)
                is_void = np.isnan(pixels)
                np.copyto(weights, 0, where=is_void)
                np.copyto(pixels, 0, where=is_void)
                total[part] += weights * pixels
                uncovered[part] -= weights
        # Where the lowest piece has nodata that its cells did not show, the blend is of those that there are.
        return np.divide(total, 1 - uncovered, out=blank(self.bands, window), where=uncovered < _OPAQUE)

    def read(self, window: Window) -> Array:
        pieces = [piece for piece in self.pieces if piece.window.meets(window)]
        if len(pieces) == 1:
            return self._pixels(pieces[0], window)
        pixels = self._blend(pieces, window)
        for piece in (piece for piece in pieces if piece.yielded):
            common = piece.window & window
            part = pixels[:, *common.slices_in(window)]
            if (is_gap := np.isnan(part)).any():
                np.copyto(part, self._pixels(piece, common), where=is_gap)
        return pixels
