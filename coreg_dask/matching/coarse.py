"""The shift, and if need be the rotation and scale, between two small overviews."""

from dataclasses import dataclass
from heapq import nlargest
from itertools import product

import cv2
import numpy as np

from coreg_dask.geometry import Array, Linear, Shape
from coreg_dask.imaging.orientation import SIGNED, SQUARED, orientation
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.matching import peaks
from coreg_dask.matching.correlation import correlate_spectra, local_maxima, spectra

_CLEAR_SIGMAS = 9.0  # a peak this high needs no search over rotation and scale
_SEARCH_AREA = 200**2  # every rotation and scale is tried on it, so it must be small
_ANGLE_STEP = np.radians(3)
_SCALE_STEP = 0.05
_ANGLES = _ANGLE_STEP * np.arange(-6, 7)
_LOG_SCALES = _SCALE_STEP * np.arange(-7, 8)
_SAFE_LEAD = 1.6  # a peak that leads by less may be chance, so finer detail decides
_CONTENDERS = 6  # each costs a pass over an overview


@dataclass(frozen=True, eq=False)
class _Pose:
    """One rotation and scale, with the score of every shift in standard deviations."""

    angle: float
    log_scale: float
    turn: Linear
    scores: Array

    @property
    def sigmas(self) -> float:
        return float(self.scores.max())

    def contenders(self) -> list[Linear]:
        """Return the best shift; and if others come near it, the highest of those, anywhere and close by."""
        found = local_maxima(self.scores, 3)
        heights = self.scores[*found]
        found = found[:, heights >= heights[0] / _SAFE_LEAD]
        close = np.flatnonzero(np.abs(found.T - found[:, 0]).max(axis=1) < len(self.scores) / 5)
        chosen = found[:, np.union1d(np.arange(found.shape[1])[:_CONTENDERS], close[: _CONTENDERS // 2])]
        centre = len(self.scores) // 2
        shifts = (peak - centre + peaks.parabola_offset(peaks.around(self.scores, peak)) for peak in chosen.T)
        return [self.turn @ Linear.shift(*shift) for shift in shifts]


def centred_features(pixels: Array) -> tuple[Array, Array]:
    """Return zero-mean orientation features and their validity. With a mean, street grids match at every shift."""
    features, valid = orientation(pixels)
    means = features.sum(axis=(1, 2), keepdims=True) / max(int(valid.sum()), 1)
    return (features - means.astype(np.float32)) * valid, valid.astype(np.float32)[None]


def similarity(angle: float, log_scale: float) -> Array:
    return np.exp(log_scale) * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def about(centre: Array, matrix: Array) -> Linear:
    return Linear(matrix, centre - matrix @ centre)


def warp_overview(pixels: Array, to_pixels: Linear, shape: Shape) -> Array:
    as_xy = np.column_stack([to_pixels.matrix[::-1, ::-1], to_pixels.offset[::-1]])
    return cv2.warpAffine(pixels, as_xy, shape[::-1], flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, borderValue=np.nan)


class _Search:
    """A correlation of the reference with the sensed overview, rotated and scaled about the reference's centre."""

    def __init__(self, reference: Array, sensed: Array, placement: Linear, reach: int) -> None:
        self.sensed = sensed
        self.placement = placement
        self.reach = reach
        self.centre = (np.array(reference.shape) - 1) / 2
        self.area = reference.shape[0] + 2 * reach, reference.shape[1] + 2 * reach
        features, valid = centred_features(reference)
        self.features = spectra(features, self.area)
        self.valid = spectra(valid, self.area)

    def score(self, angle: float, log_scale: float) -> _Pose:
        turn = about(self.centre, similarity(angle, log_scale))
        warped = warp_overview(self.sensed, self.placement @ turn @ Linear.shift(-self.reach, -self.reach), self.area)
        features, valid = centred_features(warped)
        shifts = (2 * self.reach + 1,) * 2
        theirs = spectra(features, self.area)
        overlap = correlate_spectra(self.valid, spectra(valid, self.area), shifts)
        usable = overlap >= max(min(0.2 * overlap.max(), 0.5 * overlap[self.reach, self.reach]), 64)
        if not usable.any():
            return _Pose(angle, log_scale, turn, np.zeros(shifts, np.float32))
        scores = []
        for kind in (SIGNED, SQUARED):
            surface = correlate_spectra(self.features[kind], theirs[kind], shifts) / np.sqrt(np.maximum(overlap, 1))
            surface -= cv2.GaussianBlur(surface, (0, 0), 4)
            scores.append(usable * surface / (1.4826 * np.median(np.abs(surface[usable][::3])) + 1e-6))
        combined = np.maximum(scores[1], (scores[0] + scores[1]) / np.sqrt(2))
        return _Pose(angle, log_scale, turn, combined.astype(np.float32))

    def climb(self, best: _Pose, fraction: float) -> _Pose:
        """Follow the score uphill, in steps that are this fraction of the search's."""
        steps = fraction * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]) * [_ANGLE_STEP, _SCALE_STEP]
        onward = steps
        for _ in range(6):
            rivals = [self.score(best.angle + a, best.log_scale + s) for a, s in onward]
            index = int(np.argmax([rival.sigmas for rival in rivals]))
            if rivals[index].sigmas <= best.sigmas:
                break
            # The step back is known to be worse.
            best = rivals[index]
            onward = steps[(steps != -onward[index]).any(axis=1)]
        return best


def find_similarities(
    reference: Array, sensed: Array, origin: Array, reach: int, *, may_turn: bool = True
) -> list[Linear]:
    """Return similarities from reference to sensed positions: one if it is clearly the best, else its rivals too.

    `sensed` starts at `origin`, and shifts go up to `reach` pixels. Rotations to 18° and scales from 0.7
    to 1.4 are searched if `may_turn`, unless a shift alone is clear.
    """
    placement = Linear.shift(*-origin)
    fine = _Search(reference, sensed, placement, reach)
    best = unturned = fine.score(0, 0)
    if may_turn and (best.sigmas < _CLEAR_SIGMAS or len(best.contenders()) > 1):
        factor = max(int(np.ceil(np.sqrt(reference.size / _SEARCH_AREA))), 1)
        up = Linear.from_level(factor)
        small = [block_mean(image[None], factor)[0] for image in (reference, sensed)]
        rough = _Search(small[0], small[1], up.inverse() @ placement @ up, max(reach // factor, 4))
        leaders = nlargest(4, (rough.score(*pose) for pose in product(_ANGLES, _LOG_SCALES)), key=lambda c: c.sigmas)
        refined = (rough.climb(leader, 0.5) for leader in leaders)
        best = max([best, *(fine.score(c.angle, c.log_scale) for c in refined)], key=lambda c: c.sigmas)
    if best.sigmas <= 0:
        return [best.turn]
    found = fine.climb(best, 0.25).contenders()
    # Among two hundred poses, one always scores high by chance on a regular texture such as swell.
    if best is not unturned and unturned.sigmas > 0 and (len(found) > 1 or best.sigmas < _SAFE_LEAD * unturned.sigmas):
        found += unturned.contenders()
    return found
