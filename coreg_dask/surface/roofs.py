"""The stored results of a true orthoimage: the roofs that all scenes share, and how each scene shows them."""

from __future__ import annotations

import io
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np

from coreg_dask.geometry import Array, Polygons, Window
from coreg_dask.io.storage import locations, serialising, store
from coreg_dask.surface.dense_files import DenseEntry, DenseFiles
from coreg_dask.surface.surface import Surface

SHOWCASE = 256  # pixels along the side of the place that the report shows


class Source(IntEnum):
    """Where a building's height comes from."""

    MEASURED = 0
    MAP = 1
    ASSUMED = 2

    @property
    def label(self) -> str:
        return self.name.lower()


class BuildingVisibility(IntEnum):
    """What one scene shows of a building. The building is part of that scene's surface unless it is absent."""

    SHOWN = 0
    ABSENT = 1
    HIDDEN = 2  # behind taller ones
    OUTSIDE = 3  # the scene, on its nodata, or under its clouds

    @property
    def label(self) -> str:
        return self.name.lower()


@dataclass(frozen=True, eq=False)
class RoofBlock:
    """The buildings that have their centres in one block of the job's grid. Heights are in metres."""

    footprints: Polygons
    ground: Array  # above the ellipsoid
    height: Array  # above that
    height_sd: Array
    map_height: Array  # NaN where the map does not say
    source: Array
    is_bare: Array  # the scenes that measured it agree on the ground there
    outline_weight: float

    @property
    def top(self) -> Array:
        return self.ground + self.height

    def write(self, path: str) -> None:
        store.write_bytes(path, serialising.to_bytes(self))

    @classmethod
    def read(cls, path: str) -> RoofBlock:
        return serialising.from_file(cls, io.BytesIO(store.read_bytes(path)))


@dataclass(frozen=True)
class BlockEntry:
    """Where a block's buildings are. They are those from `first` on, among all."""

    block: Window
    extent: Window  # of their footprints
    levels: tuple[float, float]  # of the lowest roof and the highest
    has_towers: bool  # which hide more than the neighbouring blocks knew
    first: int
    count: int

    @property
    def own(self) -> slice:
        return slice(self.first, self.first + self.count)


def block_path(folder: str, block: Window) -> str:
    return locations.join(folder, f"roofs-{block.top}-{block.left}.npz")


@dataclass(frozen=True, eq=False)
class DenseIndex:
    """The blocks of the dense surface."""

    entries: list[DenseEntry]
    oriented_views: list[str]  # the scenes that measured it, by the fingerprints of their adjustments
    lacking: Array  # (3, n): an entry, one of its objects, and a view that lacks that

    def files(self, folder: str, lacking: Array | None = None) -> DenseFiles:
        return DenseFiles(folder, self.entries, tuple(self.oriented_views), lacking)

    def lacking_in(self, fingerprint: str) -> Array:
        return self.lacking[:2, self.lacking[2] == self.oriented_views.index(fingerprint)]


@dataclass(frozen=True, eq=False)
class Roofs:
    """The index of the blocks, whose files lie beside it. A city has too many buildings to travel with every task."""

    REVISION: ClassVar[int] = 3

    entries: list[BlockEntry]
    oriented_views: list[str]  # the scenes that measured them, by the fingerprints of their adjustments
    showing: Array  # (view, building)
    compared: Array  # (2, n): the map's height and the measured one, of some buildings
    showcase: Window  # where a true orthoimage differs most from a plain one
    metrics: dict[str, Any]
    warnings: list[str]
    dense: DenseIndex | None = None


@dataclass(frozen=True, eq=False)
class SceneBuildings:
    """The `BuildingVisibility` of each building in one scene, and the objects off the map that it is `lacking`."""

    REVISION: ClassVar[int] = 2

    showing: Array
    metrics: dict[str, Any]
    lacking: Array | None = None

    @classmethod
    def of(cls, showing: Array, lacking: Array) -> SceneBuildings:
        counts = np.bincount(showing, minlength=len(BuildingVisibility))
        buildings = {kind.label: int(counts[kind]) for kind in BuildingVisibility}
        return cls(showing, {"buildings": buildings, "absent_objects": lacking.shape[1]}, lacking)


@lru_cache(maxsize=96)  # four columns of a band of tiles, for two scenes
def _recent_block(path: str, oriented_views: tuple[str, ...]) -> RoofBlock:
    """Read a block through a cache. The views are in the key, as a killed job may have left others' roofs at `path`."""
    return RoofBlock.read(path)


@dataclass(frozen=True, eq=False)
class RoofFiles:
    """The stored roofs, as a surface reads them. Only the buildings flagged in `raised` count."""

    folder: str
    entries: list[BlockEntry]
    oriented_views: tuple[str, ...]
    raised: Array | None  # else those that some scene which measured them shows

    @cached_property
    def _extents(self) -> Array:
        return np.array([(e.extent.top, e.extent.left, e.extent.bottom, e.extent.right) for e in self.entries]).T

    def _near(self, window: Window) -> list[BlockEntry]:
        top, left, bottom, right = self._extents
        meets = (top < window.bottom) & (bottom > window.top) & (left < window.right) & (right > window.left)
        return [self.entries[index] for index in np.flatnonzero(meets)]

    def levels_near(self, window: Window | None = None) -> list[float]:
        return [level for entry in (self._near(window) if window else self.entries) for level in entry.levels]

    def touching(self, window: Window) -> tuple[Polygons, Array, Array]:
        outlines = []
        tops = [np.empty(0)]
        errors = [np.empty(0)]
        for entry in self._near(window):
            block = _recent_block(block_path(self.folder, entry.block), self.oriented_views)
            chosen = ~block.is_bare if self.raised is None else self.raised[entry.own]
            chosen = chosen & block.footprints.touching(window)
            outlines.append(block.footprints[chosen])
            tops.append(block.top[chosen])
            errors.append(np.where(block.source == Source.MEASURED, block.height_sd, np.nan)[chosen])
        return Polygons.join(outlines), np.concatenate(tops), np.concatenate(errors)


def with_roofs(ground: Surface, folder: str, roofs: Roofs, standing: SceneBuildings | None = None) -> Surface:
    """Return the ground with the roofs that are `standing` in one scene, or else in any."""
    if roofs.dense:
        ground = replace(ground, dense=roofs.dense.files(folder, standing.lacking if standing else None))
    if not roofs.entries:
        return ground
    is_standing = standing.showing != BuildingVisibility.ABSENT if standing else None
    return replace(ground, roofs=RoofFiles(folder, roofs.entries, tuple(roofs.oriented_views), is_standing))
