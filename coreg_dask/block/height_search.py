"""The height of the ground from two raw views, before anything else is known: where chips of both match."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry import Array, Field, Positions, Rpc, Window
from coreg_dask.imaging.band_weights import gray_of
from coreg_dask.imaging.heights import HIGHEST_GROUND, LOWEST_GROUND
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Reduced
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching import peaks
from coreg_dask.matching.correlation import best_rival, correlate
from coreg_dask.matching.whole_images import detailed_features
from coreg_dask.sensors.scene import Scene

_CHIP = 96  # pixels of the level
_FACTOR = 4  # on that level, the relief within a chip hardly smears its peak
_CHIPS = 3  # along a side
_BIAS_PX = 200  # by which two RPCs may disagree
_MOST_SWEEP_PX = 3000  # either way
_LEAST_SIGMAS = 7.0
_LEAST_LEAD = 1.4
_SAME_PEAK_PX = 6
_CAMERA_STEP = 512


@dataclass(frozen=True)
class ViewPair:
    first: Raster
    second: Raster
    rpcs: tuple[Rpc, Rpc]

    @classmethod
    def of(cls, first: Scene, second: Scene) -> ViewPair:
        assert first.rpc and second.rpc
        images = (gray_of(scene.as_matched(scene.image)) for scene in (first, second))
        return cls(next(images), next(images), (first.rpc, second.rpc))

    def _in_second(self, positions: Positions, height: float) -> Positions:
        return self.rpcs[1].project(self.rpcs[0].locate(positions, height), height)

    def parallax(self, place: Positions, height: float) -> Array:
        """Return how far a metre moves a point of the second view against the first, in the first's pixels."""
        lonlat = self.rpcs[1].locate(self._in_second(place, height + 1), height)
        return np.asarray(self.rpcs[0].project(lonlat, height) - place)

    def _chips(self) -> tuple[int, list[Window]]:
        """Return a level, and chips on it from the middle outward."""
        whole = self.first.grid.window
        factor = int(np.clip(min(whole.shape) // _CHIP, 1, _FACTOR))
        level = whole.coarser(factor)
        count = int(np.clip(2 * min(level.shape) // _CHIP - 1, 1, _CHIPS))
        centres = (np.indices((count, count)).reshape(2, -1).T + 1) / (count + 1) * level.shape
        centres = centres[np.argsort(np.hypot(*(centres - level.centre).T), kind="stable")]
        return factor, [Window.square(centre, _CHIP // 2) & level for centre in centres]

    def _height_of(self, chip: Window, factor: int, around: float, metres: float) -> float | None:
        parallax = self.parallax(chip.finer(factor).centre, around) / factor
        length = float(np.hypot(*parallax))
        sweep = min(metres * length, _MOST_SWEEP_PX / factor)
        rows, cols = (np.abs(parallax) / length * sweep + _BIAS_PX / factor).astype(int).tolist()
        area = Window.between(chip.top - rows, chip.left - cols, chip.bottom + rows, chip.right + cols)
        camera = Field.over(area.finer(factor), lambda places: self._in_second(places, around), _CAMERA_STEP)
        second = Warped(self.second, self.first.grid, (camera,), resampling="bilinear").coarser(factor).read(area)[0]
        ours, own_valid = detailed_features(Reduced(self.first, factor).read(chip)[0])
        theirs, valid = detailed_features(second)
        overlap = correlate(own_valid, valid)
        shifts = np.indices(overlap.shape) - np.array([rows, cols])[:, None, None]
        across = np.abs(shifts[0] * parallax[1] - shifts[1] * parallax[0]) / length
        is_possible = (overlap > chip.area / 3) & (across <= _BIAS_PX / factor)
        if not is_possible.any():
            return None
        scores = (is_possible * correlate(ours, theirs) / np.sqrt(np.maximum(overlap, 1))).astype(np.float32)
        peak = peaks.highest(scores)
        noise = 1.4826 * np.median(np.abs(scores[is_possible]))
        if scores.max() <= max(_LEAST_SIGMAS * noise, _LEAST_LEAD * best_rival(scores, peak, _SAME_PEAK_PX)):
            return None
        return around + float(shifts[:, *peak] @ parallax) / length**2

    def heights(self, around: float, metres: float) -> Iterator[float]:
        """Yield the height of each chip that matches so many metres `around` a height, or as the RPCs' errors allow."""
        factor, chips = self._chips()
        found = (self._height_of(chip, factor, around, metres) for chip in chips)
        return (height for height in found if height is not None and LOWEST_GROUND < height < HIGHEST_GROUND)

    def doubt_metres(self, height: float) -> float:
        """Return the difference in height that the errors of the RPCs can explain."""
        return _BIAS_PX / float(np.hypot(*self.parallax(self.first.grid.window.centre, height)))
