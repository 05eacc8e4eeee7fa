"""The steps before any pair is matched: the map and the heights of each site, and each scene's refined camera."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from coreg_dask.block.footprints import camera_of
from coreg_dask.block.site import Site, anchors_for, make_site
from coreg_dask.block.terrain import Heights
from coreg_dask.control.camera import Camera
from coreg_dask.control.control_files import Control
from coreg_dask.control.georegistration import Georegistration
from coreg_dask.errors import CoregError, CoverageError, NoHeightsError, RegistrationError
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.tables.control_points import ControlPoints
from coreg_dask.job.block import CAMERA, Block, BlockScene
from coreg_dask.job.job import Job
from coreg_dask.job.results import Basis, Stored
from coreg_dask.job.step import result_folder, stored
from coreg_dask.parallel.decoding import decoded, needs_decoding
from coreg_dask.parallel.scheduling import each
from coreg_dask.parallel.temporaries import Temporary
from coreg_dask.parallel.workspace import Workspace, scratch
from coreg_dask.settings import CONTROL, HEIGHTS, Settings
from coreg_dask.steps.heights import levels_for

_WIDER = "widened_to_px"  # among the metrics of a camera that only the wider search found


@dataclass(frozen=True)
class ReadyControl:
    """The job's `Control`, with an orthoimage that is ready to read."""

    orthoimage: Temporary[Raster] | None = None
    points: ControlPoints | None = None


def _widened(scene: BlockScene, settings: Settings) -> Settings:
    return settings.widened(camera_of(scene.scene).pixel_metres(scene.scene.image.grid.window.centre))


def _is_far_off(scene: BlockScene) -> bool:
    return bool(scene.camera and _WIDER in scene.camera.receipt.metrics)


# A site names its own files, so it is of no use in a folder that has been moved.
@stored(
    "site",
    lambda scene, settings, out, _: Basis([scene], HEIGHTS, values=[out, _WIDER] if _is_far_off(scene) else [out]),
    label="site of {scene.name}",
)
def _read_site(scene: BlockScene, settings: Settings, out: str, level: Heights | None) -> Site:
    settings = _widened(scene, settings) if _is_far_off(scene) else settings
    return make_site(Workspace(result_folder(), settings.tile_size), scene.scene, settings, level)


def sites_around(job: Job, anchors: Sequence[BlockScene]) -> list[Stored[Site] | CoregError]:
    """Read each scene's site. Contours come before the height that the views show, and that before a wrong --height."""
    settings = job.settings

    def read(anchor: BlockScene, levels: Mapping[BlockScene, Heights]) -> Stored[Site] | NoHeightsError:
        try:
            return _read_site(anchor, settings, job.order.out, levels.get(anchor))
        except NoHeightsError as error:
            return error

    may_have_contours = bool(settings.map) and settings.height is None
    sites = each(read, anchors, {} if may_have_contours else levels_for(anchors, job))
    if may_have_contours and any(isinstance(site, NoHeightsError) for site in sites):
        sites = each(read, anchors, levels_for(anchors, job))
    for error in (site for site in sites if isinstance(site, NoHeightsError)):
        raise error
    return sites


def read_sites(job: Job, scenes: Sequence[BlockScene]) -> None:
    """Give each scene its `site`, or else a `control_failure`. Scenes of one place share the site of their first."""
    anchors = [scenes[index] for index in anchors_for([scene.scene for scene in scenes], job.settings)]
    distinct = list(dict.fromkeys(anchors))
    sites = dict(zip(distinct, sites_around(job, distinct), strict=True))
    for scene, anchor in zip(scenes, anchors, strict=True):
        site = sites[anchor]
        if isinstance(site, CoregError):
            scene.control_failure = site
        else:
            scene.site = site


def widen_sites(job: Job, scenes: Sequence[BlockScene]) -> None:
    """Read the site again around each scene that the control has moved beyond its first one."""
    for scene in filter(_is_far_off, scenes):
        read_sites(job, [scene])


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


def _camera_by_wider_map(scene: BlockScene, heights: Heights, settings: Settings) -> Camera:
    with scratch() as workspace:
        site = make_site(workspace, scene.scene, settings, None if heights.outline else heights)
        assert site.map
        camera = Georegistration(scene.pixels.value, site.terrain_under(scene.scene), settings).to_map(site.map)
    return replace(camera, metrics=camera.metrics | {_WIDER: settings.bias_reach})


def _camera_by_map(scene: BlockScene, settings: Settings) -> Camera:
    assert scene.site
    site = scene.site.load()
    if site.map is None:
        raise CoverageError(site.lacks_map)
    try:
        return Georegistration(scene.pixels.value, site.terrain_under(scene.scene), settings).to_map(site.map)
    except RegistrationError:
        if settings.max_bias:
            raise
    return _camera_by_wider_map(scene, site.heights, _widened(scene, settings))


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
