"""The steps before any pair is matched: the map and the heights of each site, and each scene's refined camera."""

from collections.abc import Sequence
from typing import Any

from coreg_dask.block.footprints import camera_of
from coreg_dask.block.site import Site, anchors_for, make_site
from coreg_dask.control.camera import Camera
from coreg_dask.control.control_files import Control
from coreg_dask.control.georegistration import Georegistration
from coreg_dask.errors import CoregError
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.tables.control_points import ControlPoints
from coreg_dask.job.block import CAMERA, Block, BlockScene
from coreg_dask.job.job import Job
from coreg_dask.job.results import Basis
from coreg_dask.job.step import result_folder, stored
from coreg_dask.parallel.decoding import decoded, needs_decoding
from coreg_dask.parallel.scheduling import each
from coreg_dask.parallel.temporaries import Temporary
from coreg_dask.parallel.workspace import Workspace, scratch
from coreg_dask.settings import CONTROL, HEIGHTS, Settings

# Points, an orthoimage that is ready to read, or None for the site's map
ReadyControl = ControlPoints | Temporary[Raster] | None


# A site names its own files, so it is of no use in a folder that has been moved.
@stored("site", lambda scene, settings, out: Basis([scene], HEIGHTS, values=[out]), label="site of {scene.name}")
def read_site(scene: BlockScene, settings: Settings, out: str) -> Site:
    return make_site(Workspace(result_folder(), settings.tile_size), scene.scene, settings)


def read_sites(job: Job, scenes: Sequence[BlockScene]) -> None:
    """Give each scene its `site`, or else a `control_failure`. Scenes of one place share the site of their first."""
    anchors = [scenes[index] for index in anchors_for([scene.scene for scene in scenes], job.settings)]
    distinct = list(dict.fromkeys(anchors))
    sites = dict(zip(distinct, each(read_site, distinct, job.settings, job.order.out), strict=True))
    for scene, anchor in zip(scenes, anchors, strict=True):
        site = sites[anchor]
        if isinstance(site, CoregError):
            scene.control_failure = site
        else:
            scene.site = site


def ready(block: Block, control: Control) -> ReadyControl:
    if isinstance(control, ControlPoints | None):
        return control
    return block.decoding(decoded, control, None) if needs_decoding(control) else Temporary.of(control)


def _read_for_control(scene: BlockScene, control: ReadyControl, *_: Any) -> list[Temporary]:
    if isinstance(control, ControlPoints):
        return []
    return [scene.pixels, control] if control else [scene.pixels]


@stored(CAMERA, lambda scene, *_: Basis([scene], CONTROL), reads=_read_for_control)
def refine_camera(scene: BlockScene, control: ReadyControl, settings: Settings) -> Camera:
    site = scene.site.load() if scene.site else None
    terrain = site.terrain_under(scene.scene) if site else Terrain.level(camera_of(scene.scene).middle_height)
    if isinstance(control, ControlPoints):
        return Georegistration(scene.scene, terrain, settings).to_points(control, has_terrain=site is not None)
    task = Georegistration(scene.pixels.value, terrain, settings)
    if control:
        with scratch() as workspace:
            return task.to_image(workspace, control.value)
    assert site and site.map
    return task.to_map(site.map)


def refine_cameras(block: Block, scenes: Sequence[BlockScene], control: ReadyControl) -> None:
    """Give each scene its `camera`, or else a `control_failure`."""
    scenes = [scene for scene in scenes if not scene.control_failure]
    for scene, camera in zip(scenes, each(refine_camera, scenes, control, block.settings), strict=True):
        if isinstance(camera, CoregError):
            scene.control_failure = camera
        else:
            scene.camera = camera
