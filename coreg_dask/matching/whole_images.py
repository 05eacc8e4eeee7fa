"""Correlate two small images as wholes, under one affine map. Their mirror images tell what chance gives."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry import Array, Linear, TiePoints, Window
from coreg_dask.imaging.orientation import SIGNED, SQUARED
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.matching import peaks
from coreg_dask.matching.coarse import about, centred_features, warp_overview
from coreg_dask.matching.correlation import best_rival, correlate, correlate_spectra, spectra

_TREND_PX = 4.0
_LEAST_PIXELS = 64
_LEAST_SHARE = 0.3  # of a part, that both images show
_SIGNED_GAIN = 0.6  # those features scatter more by chance
_CLIMBING_REACH = 6
_MOST_ROUNDS = 8
_SAME_PEAK_PX = 6
# Changes of a matrix: a turn and a scale, and then those that are no similarity.
SIMILAR = np.array([[[0, -1], [1, 0]], [[1, 0], [0, 1]]])
AFFINE = np.concatenate([SIMILAR, [[[1, 0], [0, -1]], [[0, 1], [1, 0]]]])


@dataclass(frozen=True, eq=False)
class Pose:
    """A map from the reference's positions to the sensed image's, and the height of its peak."""

    transform: Linear
    score: float


@dataclass(frozen=True, eq=False)
class Judged:
    """A pose's peak in standard deviations, beside the best elsewhere and the usual best of the mirror images."""

    transform: Linear
    height: float
    rival: float
    chance: float

    @property
    def margin(self) -> float:
        return self.height / self.chance


def detailed_features(pixels: Array) -> tuple[Array, Array]:
    """Return orientation features without their local mean, which a street grid shares with any other."""
    features, valid = centred_features(pixels)
    mass = cv2.GaussianBlur(valid[0], (0, 0), _TREND_PX) + 1e-3
    return np.stack([own - cv2.GaussianBlur(own, (0, 0), _TREND_PX) / mass for own in features]) * valid, valid


def _mixed(signed: Array, squared: Array) -> Array:
    return np.maximum(squared, (squared + _SIGNED_GAIN * signed) / np.sqrt(2))


class WholeImages:
    """Two images on a level that is `factor` times coarser than the reference. Transforms count their own pixels."""

    def __init__(self, reference: Array, sensed: Array, factor: int) -> None:
        self.reference = block_mean(reference[None], factor)[0]
        self.up = Linear.from_level(factor)
        self.factor = factor
        self.centre = (np.array(reference.shape) - 1) / 2
        self._sensed = {1: sensed}
        self._spectra: dict[tuple[int, tuple[int, ...]], list[Array]] = {}

    def _area(self, reach: int) -> tuple[int, int]:
        return self.reference.shape[0] + 2 * reach, self.reference.shape[1] + 2 * reach

    def _of_reference(self, reach: int, flipped: tuple[int, ...]) -> list[Array]:
        if (reach, flipped) not in self._spectra:
            layers = np.concatenate(detailed_features(np.ascontiguousarray(np.flip(self.reference, flipped))))
            self._spectra[reach, flipped] = spectra(layers, self._area(reach))
        return self._spectra[reach, flipped]

    def warped(self, transform: Linear, reach: int) -> Array:
        """Return the sensed image on the reference's level, and `reach` pixels around it."""
        onward = transform @ self.up @ Linear.shift(-reach, -reach)
        factor = max(int(np.sqrt(abs(np.linalg.det(onward.matrix))) + 0.25), 1)
        if factor not in self._sensed:
            self._sensed[factor] = block_mean(self._sensed[1][None], factor)[0]
        return warp_overview(self._sensed[factor], Linear.from_level(factor).inverse() @ onward, self._area(reach))

    def _of_sensed(self, transform: Linear, reach: int) -> list[Array]:
        return spectra(np.concatenate(detailed_features(self.warped(transform, reach))), self._area(reach))

    def _surfaces(self, theirs: list[Array], reach: int, flipped: tuple[int, ...] = ()) -> Array:
        """Return the correlations of the signed and the squared features; zero where the images hardly overlap."""
        ours = self._of_reference(reach, flipped)
        shifts = (2 * reach + 1,) * 2
        overlap = correlate_spectra(ours[-1:], theirs[-1:], shifts)
        gain = (overlap >= max(0.3 * overlap.max(), _LEAST_PIXELS)) / np.sqrt(np.maximum(overlap, 1))
        return np.stack([correlate_spectra(ours[kind], theirs[kind], shifts) * gain for kind in (SIGNED, SQUARED)])

    def _at_the_peak(self, transform: Linear, surface: Array) -> Linear:
        return transform @ Linear.shift(*self.factor * peaks.subpixel_peak(surface))

    def pose(self, transform: Linear) -> Pose:
        """Return the best pose that is a small shift away."""
        surface = _mixed(*self._surfaces(self._of_sensed(transform, _CLIMBING_REACH), _CLIMBING_REACH))
        return Pose(self._at_the_peak(transform, surface), float(surface.max()))

    def climb(self, transform: Linear, ways: Array, step_px: float = 1.0) -> Pose:
        """Follow the score uphill. Each step changes the matrix in one of the `ways`, by `step_px` at the rim."""
        best = self.pose(transform)
        steps = ways * step_px / (np.mean(self.reference.shape) / 2)
        for _ in range(_MOST_ROUNDS):
            before = best
            for forward in steps:
                for step in (forward, -forward):
                    if (tried := self.pose(best.transform @ about(self.centre, np.eye(2) + step))).score > best.score:
                        best = tried
                        break
            if best is before:
                break
        return best

    def parts(self, transform: Linear, count: int) -> TiePoints:
        """Match so many parts along each side alone, a small shift around the transform."""
        reach = _CLIMBING_REACH
        (ours, own_valid), (theirs, valid) = map(detailed_features, (self.reference, self.warped(transform, reach)))
        whole = Window(0, 0, *self.reference.shape)
        found = []
        for part in whole.tiles(*(-(-side // count) for side in whole.shape)):
            around = part.grown(reach).moved(reach, reach)
            if own_valid[0, *part.slices].mean() * valid[0, *around.slices].mean() > _LEAST_SHARE:
                surface = _mixed(
                    *(correlate(ours[k, *part.slices], theirs[k, *around.slices]) for k in (SIGNED, SQUARED))
                )
                place = transform(self.up(part.centre + peaks.subpixel_peak(surface)))
                score = surface.max() / (surface.std() + 1e-9)
                found.append(TiePoints.of(self.up(part.centre), place, score, part.width * self.factor))
        return TiePoints.join(found)

    def judged(self, transform: Linear, reach: int) -> Judged:
        """Return the best shift within `reach` pixels of the level, and how it stands against chance."""
        theirs = self._of_sensed(transform, reach)

        def in_sigmas(flipped: tuple[int, ...]) -> Array:
            signed, squared = (
                own / (1.4826 * np.median(np.abs(own[own != 0]).tolist() or 1) + 1e-9)
                for own in self._surfaces(theirs, reach, flipped)
            )
            return np.asarray(np.maximum(squared, (signed + squared) / np.sqrt(2)), np.float32)

        surface = in_sigmas(())
        chance = max(float(np.mean([in_sigmas(axes).max() for axes in ((0,), (1,), (0, 1))])), 3.0)
        rival = best_rival(surface, peaks.highest(surface), _SAME_PEAK_PX)
        return Judged(self._at_the_peak(transform, surface), float(surface.max()), rival, chance)
