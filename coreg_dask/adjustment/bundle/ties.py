"""The tie points of the adjustment: filed in buckets, read by blocks of the DTM, and weighted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from coreg_dask.adjustment.bundle.model import BundleModel
from coreg_dask.adjustment.bundle.sharing import BlockCoverage
from coreg_dask.fitting.attitude import Patches
from coreg_dask.fitting.robust import robust_weight, variance_factor
from coreg_dask.geometry import Array, Positions, Window, tensors
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.io.storage import locations, store
from coreg_dask.tiepoints.rays import TIE

_BUCKETS = 32  # along a side of an overlap; a block then reads a few rows of them, and little that it drops
_LEAST_SIDE = 512
_FILE = "ties"
_HALF_WEIGHT_CHI2 = 8.0  # a tie has half its weight at about three standard deviations
_MEDIAN_CHI2 = 0.45  # of a normal error in one direction
_LEAST_SCALE = 0.5  # however small a pair's cross-epipolar residuals are, rough ground makes the epipolar ones larger
_RIM_PX = 8  # a tie that lies further outside a block stays outside, whatever height is given there


@dataclass(frozen=True, eq=False)
class TieIndex:
    """Row-major buckets of `side` pixels over a `window` of the grid. Bucket i holds `starts[i]:starts[i + 1]`."""

    REVISION: ClassVar[int] = 3

    window: Window
    side: int
    starts: Array
    offset: Array  # the median of the ties' offsets
    coverage: BlockCoverage | None = None  # of a pair that can match more
    is_surveyed: bool = False  # control with heights of its own, which the terrain has no part in
    is_view: bool = False  # control that is as dense as a scene, and so can measure the terrain

    def buckets_under(self, window: Window) -> Window:
        return (window & self.window).moved(*-self.window.origin).coarser(self.side)


def write_ties(folder: str, ties: Array) -> TieIndex:
    window = Window.around(ties["first"].T)
    offset = np.median(ties["offset"], axis=0) if len(ties) else np.zeros(2)
    side = max(_LEAST_SIDE, -(-max(window.shape) // _BUCKETS))
    rows, cols = ((ties["first"] - window.origin) // side).astype(int).T
    buckets = Window(0, 0, *window.shape).coarser(side)
    numbers = rows * buckets.width + cols
    order = np.argsort(numbers, kind="stable")
    store.write_bytes(locations.join(folder, _FILE), ties[order].tobytes())
    return TieIndex(window, side, np.searchsorted(numbers[order], np.arange(buckets.area + 1)), offset)


@dataclass(frozen=True)
class TieFile:
    folder: str
    index: TieIndex

    def read(self, window: Window) -> Array:
        """Return the ties that the pair's first image shows in a window of the grid."""
        wanted = self.index.buckets_under(window)
        width = self.index.buckets_under(self.index.window).width
        parts = []
        for row in range(wanted.top, wanted.bottom if (window & self.index.window).area else 0):
            ends = self.index.starts[row * width + np.array([wanted.left, wanted.right])] * TIE.itemsize
            if ends[1] > ends[0]:
                parts.append(store.read_bytes(locations.join(self.folder, _FILE), int(ends[0]), int(ends[1])))
        ties = np.frombuffer(b"".join(parts), TIE)
        return ties[window.holds(ties["first"].T)]


@dataclass(frozen=True)
class TiedPair:
    """The ties between two scenes, by their indexes. `first` is None for control."""

    first: int | None
    second: int
    ties: TieFile
    days: float = np.nan  # from the first to the second, if both have a date

    @property
    def is_view(self) -> bool:
        return self.ties.index.is_view

    def as_plain_control(self) -> TiedPair:
        """Return the pair as one that has no say in the terrain, even if it is a view."""
        return replace(self, ties=replace(self.ties, index=replace(self.ties.index, is_view=False)))


@dataclass(frozen=True, eq=False)
class PairTies:
    """The tie points of one pair in one block, along the last axis. See `RayIntersections` for the fields."""

    stored: Array
    places: Positions
    parallax: Array
    offsets: Array
    is_at_an_edge: Array  # of either scene

    @classmethod
    def read(cls, model: BundleModel, pair: TiedPair, dtm_correction: DtmCorrection) -> PairTies:
        area = dtm_correction.window.finer(dtm_correction.step)
        ties = pair.ties.read(area.grown(displacement_of(model, pair, np.abs(dtm_correction.applied).max())))
        rays = model.intersections(ties, pair.first, pair.second, dtm_correction)
        if pair.ties.index.is_surveyed:
            rays = replace(rays, parallax=np.zeros_like(rays.parallax))
        inside = area.holds(rays.places)
        columns = (part[:, inside].astype(np.float32) for part in (rays.places, rays.parallax, rays.offsets))
        places, parallax, offsets = columns
        return cls(
            ties[inside], places, parallax, offsets, _is_at_an_edge(model, pair, ties[inside], dtm_correction.step)
        )

    def __getitem__(self, chosen: Array) -> PairTies:
        return PairTies(*(column[..., chosen] for column in vars(self).values()))

    @property
    def precision(self) -> Array:
        """The (3, n) precision tensors that matching gave the ties."""
        return self.stored["weights"].T.astype(float)

    def weights(self, on_ground: Array) -> Array:
        """Return the ties' weight tensors. An off-terrain tie may have any height, so it counts only cross-epipolar."""
        return np.where(on_ground, self.precision, tensors.across(self.precision, self.parallax))

    def residuals(self, dtm_correction: Array) -> Array:
        return self.offsets - self.parallax * dtm_correction

    def heights(self) -> tuple[Array, Array, Array, Array]:
        """Return the ties' heights above the input DEM, their precisions, cross-epipolar χ² and variance factors."""
        gradient = tensors.times(self.precision, self.parallax)
        strength = (gradient * self.parallax).sum(axis=0)
        chi2 = tensors.quadratic(tensors.across(self.precision, self.parallax), self.offsets)
        factor = np.full(len(chi2), variance_factor(chi2, _MEDIAN_CHI2, _LEAST_SCALE))
        return (gradient * self.offsets).sum(axis=0) / (strength + 1e-12), strength, chi2, factor

    def patches(
        self, model: BundleModel, chosen: Array, on_ground: Array, dtm_correction: Array, added: Array, weights: Array
    ) -> Patches:
        """Merge the `chosen` ties into patches. `added` is this adjustment's part of their `dtm_correction`.

        A cell that an edge cuts is biased away from it. Across a narrow overlap, that would pass for a drift.
        """
        chosen = chosen & ~self.is_at_an_edge
        numbers = model.patch_numbers(self.places, self.stored["height"])
        raw = self.stored["first_raw"].T, self.stored["second_raw"].T
        columns = numbers, *raw, self.parallax * on_ground, added, self.residuals(dtm_correction), weights
        return Patches(*(column[..., chosen] for column in columns)).merged()


def _is_at_an_edge(model: BundleModel, pair: TiedPair, ties: Array, cell: int) -> Array:
    """Return which ties of a narrow overlap have a cell that the edge of a raw scene cuts, unless most have."""
    is_cut = np.zeros(len(ties), bool)
    if pair.first is None or 2 * pair.ties.index.window.area > np.prod(model.attitudes[pair.second].raw_shape):
        return is_cut
    for scene, name in ((pair.first, "first_raw"), (pair.second, "second_raw")):
        is_cut |= ~Window(0, 0, *model.attitudes[scene].raw_shape).grown(-cell // 2).holds(ties[name].T)
    return is_cut & (2 * is_cut.sum() < len(ties))


def displacement_of(model: BundleModel, pair: TiedPair, most_metres: float) -> int:
    """Return how far a pair's ties can lie from where they are filed, which is where its first scene shows them."""
    if pair.first is None:
        return 0
    relief_shift = model.view_geometries[pair.first].relief_displacement(pair.ties.index.window.centre)
    return int(np.abs(relief_shift).max() * most_metres + np.abs(model.attitudes[pair.first].affine).sum(axis=1).max())


def read_block(model: BundleModel, pairs: Sequence[TiedPair], dtm_correction: DtmCorrection) -> list[PairTies]:
    near = model.dem.at_hand(dtm_correction.window.finer(dtm_correction.step).grown(_RIM_PX))
    model = replace(model, dem=near)
    return [PairTies.read(model, pair, dtm_correction) for pair in pairs]


@dataclass(frozen=True, eq=False)
class BlockTies:
    """All pairs' ties in one block, pair after pair. A long series has many, so only what the DTM needs is kept."""

    places: Positions
    pixels_per_metre: Array  # of parallax
    heights: Array
    strength: Array  # the precision of each height
    cross_epipolar_chi2: Array
    variance_factor: Array  # of its pair
    on_ground: Array  # as its own pair classified it
    is_control: Array

    @classmethod
    def of(cls, pairs: Sequence[TiedPair], parts: Sequence[PairTies]) -> BlockTies:
        columns = [
            (
                ties.places,
                np.hypot(*ties.parallax),
                *ties.heights(),
                ~ties.stored["is_off_terrain"],
                np.full(len(ties.stored), pair.first is None and not pair.is_view),
            )
            for pair, ties in zip(pairs, parts, strict=True)
        ]
        return cls(*(np.concatenate(column, axis=-1) for column in zip(*columns, strict=True)))

    def robust_weights(self, heights: Array, on_ground: Array | bool) -> Array:
        """Return a factor on each tie's weights. Only those `on_ground` are held to these heights of the DTM."""
        chi2 = self.cross_epipolar_chi2 + on_ground * self.strength * np.square(self.heights - heights)
        return robust_weight(chi2, self.variance_factor, _HALF_WEIGHT_CHI2)
