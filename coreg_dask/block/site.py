"""The map and the heights of a place, read once for all its scenes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from coreg_dask.block.footprints import share_within, surroundings
from coreg_dask.block.grid import crs_of_result
from coreg_dask.block.map_reading import MapSegments, read_map
from coreg_dask.block.terrain import Heights, find_heights
from coreg_dask.geometry import Array
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.vectors.maps import Sheet, find_sheets
from coreg_dask.parallel.passes import together
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings

# Repeat scenes of a place seldom cover quite the same ground. Over the last fifth, the drift is a short extrapolation.
_LEAST_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Site:
    """The map and heights around one scene, its anchor, so that they do not depend on a job's other scenes."""

    REVISION: ClassVar[int] = 6

    heights: Heights
    map: MapSegments | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.heights.notes

    def terrain_under(self, scene: Scene) -> Terrain:
        """Return the terrain under a scene; a level one if it is map-projected, and so orthorectified already."""
        return self.heights.terrain() if scene.rpc else Terrain.level(0)


def make_site(workspace: Workspace, anchor: Scene, settings: Settings) -> Site:
    """Read the map and the heights around a scene. The site needs the workspace's files for as long as it is used."""
    if not settings.map:
        return Site(find_heights(workspace, anchor, settings))
    sheets = find_sheets(settings.map)
    segments, heights = together(
        partial(read_map_around, workspace, anchor, settings, sheets),
        partial(find_heights, workspace, anchor, settings, sheets),
    )
    return Site(heights, segments)


def read_map_around(
    workspace: Workspace, scene: Scene, settings: Settings, sheets: Sequence[Sheet] = ()
) -> MapSegments:
    area = surroundings(scene, settings.max_bias)
    return read_map(workspace, settings, area, sheets, crs_of_result(scene, settings))


def anchors_for(scenes: Sequence[Scene], settings: Settings) -> list[int]:
    """Return, for each scene, the first one whose site serves it too. A scene of another place is its own anchor."""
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
