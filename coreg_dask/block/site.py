"""The map and the heights of a place, read once for all its scenes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from coreg_dask.block.footprints import share_in_box, share_within, surroundings
from coreg_dask.block.grid import crs_of_result
from coreg_dask.block.map_reading import MapSegments, read_map
from coreg_dask.block.terrain import Heights, find_heights
from coreg_dask.errors import CoverageError
from coreg_dask.geometry import WGS84, Array, Grid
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
    lacks_map: str | None = None  # why it has none, although the job has

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.heights.notes

    def terrain_under(self, scene: Scene) -> Terrain:
        """Return the terrain under a scene; a level one if it is map-projected, and so orthorectified already."""
        return self.heights.terrain() if scene.rpc else Terrain.level(0)


def make_site(workspace: Workspace, anchor: Scene, settings: Settings, level: Heights | None = None) -> Site:
    """Read the map and the heights around a scene. The site needs the workspace's files for as long as it is used.

    A `level` replaces the heights of the settings.
    """
    sheets = find_sheets(settings.map) if settings.map else ()

    def read_heights() -> Heights:
        return level if level and anchor.rpc else find_heights(workspace, anchor, settings, sheets)

    def read_any_map() -> MapSegments | str:
        try:
            return read_map_around(workspace, anchor, settings, sheets)
        except CoverageError as error:
            if anchor.rpc and not (settings.dem or settings.height is not None):  # its contours were to be the heights
                raise
            return str(error)

    if not settings.map:
        return Site(read_heights())
    segments, heights = together(read_any_map, read_heights)
    return Site(heights, lacks_map=segments) if isinstance(segments, str) else Site(heights, segments)


def read_map_around(
    workspace: Workspace, scene: Scene, settings: Settings, sheets: Sequence[Sheet] = ()
) -> MapSegments:
    area = surroundings(scene, settings.bias_reach)
    return read_map(workspace, settings, area, sheets, crs_of_result(scene, settings))


def serves_all_of(anchor: Scene, scene: Scene, grid: Grid | None, settings: Settings) -> bool:
    """Return whether the site around `anchor` has heights under all of a scene, or of the `grid` that it is cut to."""
    area = surroundings(anchor, settings.bias_reach)
    holds_the_grid = grid is not None and share_in_box(grid.to_world(grid.window.lattice(), WGS84), area) == 1
    return holds_the_grid or share_within(scene, area) == 1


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
            areas[index] = surroundings(scene, settings.bias_reach)
            chosen.append(index)
    return chosen
