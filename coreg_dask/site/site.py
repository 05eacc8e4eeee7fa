"""The Site: the map and the heights of a place, read once for all its dates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from coreg_dask.execution.plans import together
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.arrays import Array
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.vectors.maps import find_sheets
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings
from coreg_dask.site.footprints import share_within, surroundings
from coreg_dask.site.grid import crs_of_result
from coreg_dask.site.map_reading import MapSegments, read_map
from coreg_dask.site.terrain import Heights, find_heights

# Repeat scenes of a place seldom cover quite the same ground. Over the last fifth, the drift is a short extrapolation.
_LEAST_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Site:
    """Around one scene, its anchor, so that it does not depend on which other dates a job has."""

    REVISION: ClassVar[int] = 6

    heights: Heights
    map: MapSegments | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.heights.notes

    def terrain_under(self, scene: Scene) -> Terrain:
        """A map-projected scene has been over a terrain already."""
        return self.heights.terrain() if scene.rpc else Terrain.level(0)


async def make_site(
    workspace: Workspace, home: str, anchor: Scene, settings: Settings, minds_walls: bool = True
) -> Site:
    """The map's segments, and any DEM from its contours, are written under `home`."""
    lasting = Workspace(home, workspace.tile_size)
    if not settings.map:
        return Site(await find_heights(lasting, anchor, settings))
    sheets = find_sheets(settings.map)
    segments, heights = await together(
        read_map(lasting, settings, surroundings(anchor, settings.max_bias), sheets, crs_of_result(anchor, settings)),
        find_heights(lasting, anchor, settings, sheets, minds_walls=minds_walls),
    )
    return Site(heights, segments)


def anchors_for(scenes: Sequence[Scene], settings: Settings) -> list[int]:
    """For each scene, the first one whose site serves it too. A scene of another place is its own anchor."""
    areas: dict[int, Array] = {}
    chosen = []
    for index, scene in enumerate(scenes):
        for anchor, area in areas.items():
            has_heights = scenes[anchor].rpc or not scene.rpc
            if has_heights and share_within(scene, area) >= _LEAST_SHARE:
                chosen.append(anchor)
                break
        else:
            areas[index] = surroundings(scene, settings.max_bias)
            chosen.append(index)
    return chosen
