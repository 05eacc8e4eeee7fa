"""The ties of all links in one block of the terrain, and how far each is to be trusted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.adjustment.physical.model import REFERENCE, PhysicalModel
from coreg_dask.adjustment.physical.tie_files import TieFile
from coreg_dask.fitting.pointing import Patches, patch_numbers
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.rise import Rise

_TAIL_CHI2 = 8.0  # a tie has half its weight at about three standard deviations
_MEDIAN_CHI2 = 0.45  # of a normal error in one direction
_LEAST_SCALE = 0.5  # however well a link's ties agree across the parallax, the ground is rougher along it


@dataclass(frozen=True)
class TiedLink:
    """The ties between two dates, by their indexes. `first` is None for control."""

    first: int | None
    second: int
    ties: TieFile


@dataclass(frozen=True, eq=False)
class BlockTies:
    """The last axis counts them. `places`, `parallax` and `offsets` are as in `Meetings`."""

    link: Array
    stored: Array
    places: Positions
    parallax: Array
    offsets: Array
    on_ground: Array
    is_control: Array

    @classmethod
    def read(cls, model: PhysicalModel, links: Sequence[TiedLink], rise: Rise) -> BlockTies:
        area, parts = rise.window.finer(rise.step), []
        for index, link in enumerate(links):
            reach = 0.0
            if link.first is not None:  # they are filed by where its first date shows them
                reach = np.abs(model.sights[link.first].lean(area.centre)).max() * np.abs(rise.applied).max()
                reach += np.abs(model.pointings[link.first].affine).sum(axis=1).max()
            ties = link.ties.read(area.grown(int(reach)))
            met = model.meetings(ties, link.first, link.second, rise)
            numbers, is_control = np.full(len(ties), index), np.full(len(ties), link.first is None)
            columns = numbers, ties, met.places, met.parallax, met.offsets, ~ties["is_raised"], is_control
            parts.append([column[..., area.holds(met.places)] for column in columns])
        return cls(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))

    def with_ground(self, on_ground: Array) -> BlockTies:
        """Control stays what the map says it is."""
        return replace(self, on_ground=np.where(self.is_control, self.on_ground, on_ground))

    @property
    def precision(self) -> Array:
        """As they were matched."""
        return self.stored["weights"].T.astype(float)

    @property
    def weights(self) -> Array:
        """What stands on the ground may have any height, so it counts only across the parallax."""
        return np.where(self.on_ground, self.precision, tensors.across(self.precision, self.parallax))

    def misses(self, rise: Array) -> Array:
        return self.offsets - self.parallax * rise

    def trust(self, rise: Array) -> Array:
        """A factor on each one's weights: by the scatter of its link, and by how far it lies out."""
        misses, scale = self.misses(rise), np.ones(len(self.link))
        across = tensors.quadratic(tensors.across(self.precision, self.parallax), misses)
        for link in np.unique(self.link):
            scale[self.link == link] = max(np.median(across[self.link == link]) / _MEDIAN_CHI2, _LEAST_SCALE)
        return 1 / (scale + tensors.quadratic(self.weights, misses) / _TAIL_CHI2)

    def patches(
        self, model: PhysicalModel, rise: Array, added: Array, weights: Array, chosen: Array
    ) -> dict[int, Patches]:
        """Of the `chosen` ties, by link. `added` is the part of their `rise` that is this adjustment's."""
        reference, stored = model.sights[REFERENCE], self.stored
        numbers = patch_numbers(reference.raw_positions(self.places, stored["height"]), reference.raw_shape)
        raw = stored["first_raw"].T, stored["second_raw"].T
        columns = numbers, *raw, self.parallax * self.on_ground, added, self.misses(rise), weights
        return {
            int(link): Patches(*(column[..., chosen & (self.link == link)] for column in columns)).merged()
            for link in np.unique(self.link[chosen])
        }
