"""One shift or affine map between two small images whose cells do not match, or no answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from coreg_dask.geometry import Array, Linear, TiePoints, Window
from coreg_dask.matching.turns import SWEEPS, likely_turns
from coreg_dask.matching.whole_images import AFFINE, SIMILAR, Judged, Pose, WholeImages

_SIDES = 128, 256, 512  # of the levels. Speckle and a map's symbols match best on a coarse one.
_REACH = 0.25  # of a level's side
_LEAST_REACH = 24
# A peak over those of the mirror images. Unrelated images reach 1.63 in place, and 1.96 after a search of every turn.
_LEAST_MARGIN = 1.8
_LEAST_TURNED_MARGIN = 2.2
_LEAST_LEAD = 1.3
_LEAD_IN_A_PATTERN = 1.8
_AFFINE_GAIN = 1.5  # four more parameters gain less on speckle
_PARTS = 3  # along each side
_CANDIDATES = 12
_FINALISTS = 3
_SAME_POSE = 0.12  # of the side


@dataclass(frozen=True, eq=False)
class WholeFit:
    """One map for the whole image, and the `parts` of that, each matched alone near it."""

    transform: Linear
    is_shift: bool
    margin: float  # its peak, in units of the mirror images'
    parts: TiePoints

    def between(self, from_reference: Linear, from_sensed: Linear) -> WholeFit:
        """Return it in the positions to which these lead from its own."""
        parts = self.parts
        size = parts.size * from_reference.matrix[0, 0]
        parts = TiePoints.of(from_reference(parts.reference), from_sensed(parts.sensed), parts.score, size)
        return replace(self, transform=from_sensed @ self.transform @ from_reference.inverse(), parts=parts)


def _merit(found: Judged) -> float:
    """Return a peak's margin, or zero if it has a close rival. One that beats chance too shows a pattern."""
    lead = _LEAD_IN_A_PATTERN if found.rival >= _LEAST_MARGIN * found.chance else _LEAST_LEAD
    return found.margin if found.height >= lead * found.rival else 0.0


class WeakPair:
    """Two overviews. `placement` leads from the reference's positions to the sensed image's, as they are given."""

    def __init__(self, reference: Array, sensed: Array, placement: Linear) -> None:
        self.images = reference, sensed
        self.placement = placement
        factors = {max(round(np.sqrt(reference.size) / side), 1) for side in _SIDES}
        self.levels = [WholeImages(reference, sensed, factor) for factor in sorted(factors, reverse=True)]

    def _best_level(self, transform: Linear) -> tuple[WholeImages, Judged]:
        reaches = (max(int(_REACH * np.sqrt(level.reference.size)), _LEAST_REACH) for level in self.levels)
        found = [(level, level.judged(transform, reach)) for level, reach in zip(self.levels, reaches, strict=True)]
        return max(found, key=lambda own: _merit(own[1]))

    def _polished(self, level: WholeImages, found: Judged, *, is_shift: bool) -> WholeFit:
        """Refine a fit on its level and the next. It is bent only if that is clearly better."""
        levels = self.levels[self.levels.index(level) :][:2]
        affine = found.transform
        for own in levels:
            affine = own.climb(affine, AFFINE).transform
        moved, bent = ([own.pose(start) for own in levels] for start in (found.transform, affine))
        is_better = sum(pose.score for pose in bent) > _AFFINE_GAIN * sum(pose.score for pose in moved)
        transform = max(bent if is_better else moved, key=attrgetter("score")).transform
        return WholeFit(transform, is_shift and not is_better, found.margin, level.parts(transform, _PARTS))

    def in_place(self) -> WholeFit | None:
        """Search the shifts of up to a quarter of the images' side."""
        level, found = self._best_level(self.placement)
        return self._polished(level, found, is_shift=True) if _merit(found) >= _LEAST_MARGIN else None

    def _distinct(self, poses: list[Pose]) -> list[Pose]:
        """Return the poses, the best first, without those that have climbed to a better one."""
        corners = Window(0, 0, *self.images[0].shape).lattice(2)
        kept: list[Pose] = []
        for pose in sorted(poses, key=attrgetter("score"), reverse=True):
            apart = (np.abs(pose.transform.inverse()(other.transform(corners)) - corners).max() for other in kept)
            if min(apart, default=np.inf) > _SAME_POSE * max(self.images[0].shape):
                kept.append(pose)
        return kept

    def _finished(self, pose: Pose) -> tuple[WholeImages, Judged]:
        for level in self.levels[:2]:
            pose = level.climb(pose.transform, AFFINE)
        return self._best_level(pose.transform)

    def turned(self) -> WholeFit | None:
        """Search every turn, first at the stated scale and then at others. A street grid fits at several."""
        for sweep in SWEEPS:
            starts = likely_turns(*self.images, sweep, _CANDIDATES)
            poses = self._distinct([self.levels[0].climb(start, SIMILAR, 1.5) for start in starts])
            finalists = list(map(self._finished, poses[:_FINALISTS]))
            level, best = max(finalists, key=lambda own: _merit(own[1]))
            rival = max((other.height for _, other in finalists if other is not best), default=0)
            if _merit(best) >= _LEAST_TURNED_MARGIN and best.height >= _LEAST_LEAD * rival:
                return self._polished(level, best, is_shift=False)
        return None
