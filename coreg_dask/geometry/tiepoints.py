"""Tie points, the reasons for rejecting them, the mesh through them, and the errors of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions, rms_length
from coreg_dask.geometry.transforms import Field, interpolate

# Pixels per pixel of distance from the nearest match. Less than the usual drift of an RPC, 0.001 to 0.0015,
# would claim more of the open sea than the camera itself does.
UNSEEN_SLOPE = 0.001
LOW_SUPPORT = 0.5  # below it, most of the correction is a guess


class Status(IntEnum):
    """Whether a tie point is kept, or why not. Stored by number and written by name, so add to the end only."""

    KEPT = 0
    WEAK_PEAK = 1
    BORDER_PEAK = 2
    BACK_MATCH = 3
    NEIGHBOURS = 4
    CLOUD = 5
    MASKED = 6
    OUTLIER = 7
    FOLD = 8
    CV4 = 9
    RAISED = 10  # off-terrain, on a roof or a crown: it helps to fix the attitude, and never the DTM
    MOVED = 11

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True, eq=False)
class TiePoints:
    """Columns of n matches; the last axis of each array counts the points."""

    reference: Positions  # (2, n) window centres
    sensed: Positions  # (2, n) where each was found
    score: Array  # the matching score; higher is better
    size: Array  # side of the matched window, in full-resolution pixels
    status: Array  # a Status each

    @classmethod
    def of(cls, reference: Positions, sensed: Positions, score: Array | float, size: Array | float) -> TiePoints:
        """Return new points, all kept."""
        reference, sensed = (np.asarray(p, float).reshape(2, -1) for p in (reference, sensed))
        count = reference.shape[1]
        score, size = (np.broadcast_to(np.ravel(v), count).astype(np.float32) for v in (score, size))
        return cls(reference, sensed, score, size, np.zeros(count, np.uint8))

    @classmethod
    def join(cls, parts: Sequence[TiePoints]) -> TiePoints:
        """Return all points in row-major order, so that the result does not depend on the tiling."""
        parts = parts or [cls.of(np.empty((2, 0)), np.empty((2, 0)), 0, 0)]
        joined = cls(*(np.concatenate([getattr(p, f.name) for p in parts], axis=-1) for f in fields(cls)))
        return joined[np.lexsort(joined.reference[::-1])]

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, chosen: Array) -> TiePoints:
        return TiePoints(*(getattr(self, f.name)[..., chosen] for f in fields(self)))

    @property
    def kept(self) -> Array:
        return self.status == Status.KEPT

    @property
    def displacement(self) -> Array:
        return self.sensed - self.reference

    def moved(self, offset: Positions) -> TiePoints:
        """Return the points shifted by `offset` in both images alike."""
        return replace(self, reference=self.reference + offset[:, None], sensed=self.sensed + offset[:, None])

    def rejecting(self, chosen: Array, reason: Status) -> TiePoints:
        """Mark the chosen points. One that is already rejected keeps its first reason."""
        return replace(self, status=np.where(chosen & self.kept, reason, self.status).astype(np.uint8))

    def counts(self) -> dict[str, int]:
        numbers, totals = np.unique(self.status, return_counts=True)
        return {Status(number).label: int(total) for number, total in zip(numbers, totals, strict=True)}


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles (t, 3) over vertices known in both images; affine inside each triangle."""

    reference: Positions
    sensed: Positions
    triangles: Array

    def moved(self, offset: Positions) -> Mesh:
        return replace(self, reference=self.reference + offset[:, None], sensed=self.sensed + offset[:, None])

    def area_ratios(self) -> Array:
        """Return each triangle's sensed area over its reference area: negative where it folds over."""

        def signed_area(vertices: Positions) -> Array:
            first, second, third = (vertices[:, corner] for corner in self.triangles.T)
            one = second - first
            two = third - first
            return one[0] * two[1] - one[1] * two[0]

        return signed_area(self.sensed) / signed_area(self.reference)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Residuals (2, n) of a fit that saw neither these points nor any window that overlaps theirs."""

    positions: Positions
    residuals: Array

    @classmethod
    def join(cls, parts: Sequence[HeldOut]) -> HeldOut:
        nothing = np.empty((2, 0))
        positions = np.hstack([nothing, *(part.positions for part in parts)])
        return cls(positions, np.hstack([nothing, *(part.residuals for part in parts)]))

    @property
    def count(self) -> int:
        return int(self.residuals.shape[1])

    @property
    def rmse(self) -> float | None:
        return rms_length(self.residuals) if self.count else None

    @property
    def ce90(self) -> float | None:
        return float(np.quantile(np.hypot(*self.residuals), 0.9)) if self.count else None


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, with the points as it finally judged them."""

    points: TiePoints
    field: Field
    held_out: HeldOut
    mesh: Mesh | None = None


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The expected length of the error, in pixels, for square cells of `side` pixels that start at pixel `origin`."""

    values: Array
    side: int
    origin: tuple[int, int] = (0, 0)

    def moved(self, offset: Positions) -> Uncertainty:
        return replace(self, origin=(self.origin[0] + int(offset[0]), self.origin[1] + int(offset[1])))

    def at(self, positions: Positions | Sequence[Array]) -> Array:
        """Return the uncertainty at positions: bilinear between the cells' centres, and growing beyond them."""
        cells = [(along - start + 0.5) / self.side - 0.5 for along, start in zip(positions, self.origin, strict=True)]
        down, across = (axis - np.clip(axis, 0, size - 1) for axis, size in zip(cells, self.values.shape, strict=True))
        return np.hypot(interpolate(self.values, cells), UNSEEN_SLOPE * self.side * np.hypot(down, across))
