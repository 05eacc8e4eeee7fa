"""The steps before any pair is matched: the map and the heights of each site, and each scene's refined camera."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from coreg_dask.block.footprints import camera_of
from coreg_dask.block.site import Site, anchors_for, make_site
from coreg_dask.control.camera import Camera
from coreg_dask.control.control_files import Control
from coreg_dask.control.georegistration import Georegistration
from coreg_dask.errors import CoregError, CoverageError, RegistrationError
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


@dataclass(frozen=True)
class ReadyControl:
    """The job's `Control`, with an orthoimage that is ready to read."""

    orthoimage: Temporary[Raster] | None = None
    points: ControlPoints | None = None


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
    if (image := control.orthoimage) is None:
        return ReadyControl(None, control.points)
    return ReadyControl(
        block.decoding(decoded, image, None) if needs_decoding(image) else Temporary.of(image), control.points
    )


def _read_for_control(scene: BlockScene, control: ReadyControl, settings: Settings) -> list[Temporary]:
    if control.orthoimage:
        return [scene.pixels, control.orthoimage]
    return [scene.pixels] if settings.map else []


def _terrain_under(scene: BlockScene) -> Terrain:
    if scene.site is None:
        return Terrain.level(camera_of(scene.scene).middle_height)
    return scene.site.load().terrain_under(scene.scene)


def camera_by_points(scene: BlockScene, points: ControlPoints, settings: Settings) -> Camera:
    return Georegistration(scene.scene, _terrain_under(scene), settings).to_points(points, has_terrain=bool(scene.site))


def _camera_by_map(scene: BlockScene, settings: Settings) -> Camera:
    assert scene.site
    site = scene.site.load()
    if site.map is None:
        raise CoverageError(site.lacks_map)
    return Georegistration(scene.pixels.value, site.terrain_under(scene.scene), settings).to_map(site.map)


def _camera_by_orthoimage(scene: BlockScene, orthoimage: Raster, settings: Settings) -> Camera:
    with scratch() as workspace:
        return Georegistration(scene.pixels.value, _terrain_under(scene), settings).to_image(workspace, orthoimage)


@stored(CAMERA, lambda scene, *_: Basis([scene], CONTROL), reads=_read_for_control)
def refine_camera(scene: BlockScene, control: ReadyControl, settings: Settings) -> Camera:
    """Refine a scene's RPC against the first kind of control that serves. The block adjustment counts all."""
    kinds = [partial(_camera_by_map, scene, settings)] if settings.map else []
    if control.orthoimage:
        kinds.append(partial(_camera_by_orthoimage, scene, control.orthoimage.value, settings))
    if control.points:
        kinds.append(partial(camera_by_points, scene, control.points, settings))
    refusals: list[CoregError] = []
    for refine in kinds:
        try:
            camera = refine()
        except (RegistrationError, CoverageError) as refusal:
            refusals.append(refusal)
        else:
            unused = [
                f"Other control did not serve: {error}." for error in refusals if isinstance(error, RegistrationError)
            ]
            return replace(camera, warnings=[*camera.warnings, *unused])
    raise min(refusals, key=lambda refusal: isinstance(refusal, CoverageError))


def refine_cameras(block: Block, scenes: Sequence[BlockScene], control: ReadyControl) -> None:
    """Give each scene its `camera`, or else a `control_failure`."""
    scenes = [scene for scene in scenes if not scene.control_failure]
    for scene, camera in zip(scenes, each(refine_camera, scenes, control, block.settings), strict=True):
        if isinstance(camera, CoregError):
            scene.control_failure = camera
        else:
            scene.camera = camera
