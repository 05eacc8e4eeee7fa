"""The main job: raw scenes and a map in, an aligned stack out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Unpack

from coreg_dask.errors import CoregError, DamagedError, InputError, RegistrationError
from coreg_dask.execution.graph import FAULTS_OF_ONE_DATE
from coreg_dask.execution.nodes import Derived, IfFound, Node
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.georegistration.camera import Camera
from coreg_dask.georegistration.control_files import Control, has_control, open_control
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.storage import locations
from coreg_dask.io.storage.own_files import CAMERA_FILES, CORRECTION_FILES, IMAGE_FILES, VISIBILITY
from coreg_dask.options import RunOptions, settings_for, with_options_described
from coreg_dask.products.report.verdicts import FOLLOWS_ONLY
from coreg_dask.sensors.opening import Image
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import GRID, HEIGHTS, Settings
from coreg_dask.site import grid as output_grid
from coreg_dask.site.footprints import camera_of, check_placed
from coreg_dask.site.grid import with_lent_grid
from coreg_dask.site.placement import PlacedScene
from coreg_dask.site.site import Site
from coreg_dask.site.terrain import check_heights, steep_dem_notes, unused_dem_notes
from coreg_dask.workflows.aligning import Aligning
from coreg_dask.workflows.delivering import deliver, write_products
from coreg_dask.workflows.fitting import CAMERA, DateOnGrid, plan_cameras, plan_sites
from coreg_dask.workflows.job import Basis, Date, Job
from coreg_dask.workflows.launching import launch, open_inputs, opened
from coreg_dask.workflows.pairing import Pairing
from coreg_dask.workflows.result import Result
from coreg_dask.workflows.true_ortho import TrueOrthos, check_site

_UNCHECKED = "No control was given: the scenes are aligned to each other, but their absolute position is unchecked."
_NO_REFERENCE = "the reference scene could not be registered; choose another --reference-scene"


def _names_scene(text: str, scene: Scene) -> bool:
    return text == scene.name or locations.resolve(text) == scene.path


def _with_reference_scene(settings: Settings, scenes: Sequence[Scene]) -> Settings:
    """`--reference` may name one of the job's own raw scenes, which cannot be control."""
    if settings.reference and any(scene.rpc and _names_scene(settings.reference, scene) for scene in scenes):
        settings = settings.model_copy(update={"reference": None, "reference_scene": settings.reference})
    if settings.reference_scene and not any(_names_scene(settings.reference_scene, scene) for scene in scenes):
        names = ", ".join(scene.name for scene in scenes)
        raise InputError(f"--reference-scene {settings.reference_scene} is not in this job; choose one of {names}.")
    return settings


def _candidates(job: Job, chosen: str | None) -> Iterator[Date]:
    """For the reference: the user's choice; else the one that this folder already follows; then the most nadir."""
    followed = job.folder.record.reference
    for date in sorted(job.sound, key=lambda date: (date.name != followed, date.scene.view_angles[0] or 0)):
        if chosen in (None, date.name) and not _camera_failure(job, date):
            yield date


def _rpc(scene: Scene, camera: Camera | None) -> Rpc | None:
    return camera.rpc if camera else scene.rpc


def _terrain(scene: Scene, site: Site, camera: Camera | None) -> Terrain:
    """On the datum of that camera's control points."""
    return site.terrain_under(scene).lifted(camera.terrain_offset if camera and scene.rpc else 0.0)


async def _grid(workspace: Workspace, scene: Scene, camera: Camera | None, site: Site, settings: Settings) -> Grid:
    return output_grid.common_grid(scene, _rpc(scene, camera), _terrain(scene, site, camera), settings)


def _plan_grid(job: Job, reference: Date) -> Node:
    """From the reference alone, so that adding a date changes nothing that is already delivered."""
    camera = reference.reported.get(CAMERA)
    basis = Basis([reference], (*HEIGHTS, *GRID), [camera] if camera else [])
    key = job.result_key("grid", Grid, output_grid.REVISION, basis)
    return Node("grid", _grid, (reference.scene, camera, reference.site, job.settings), key=key, kind=Grid)


def _draped(scene: Scene, camera: Camera | None, site: Site, grid: Grid, of_reference: Camera | None) -> PlacedScene:
    return PlacedScene.by_camera(scene, _rpc(scene, camera), _terrain(scene, site, of_reference), grid)


def _placement(date: Date, reference: Date, grid: Node) -> DateOnGrid:
    # One surface for all, or their differences would show as misalignment.
    anchor, camera = reference if reference.scene.rpc else date, date.reported.get(CAMERA)
    own, shared = (IfFound(node) if node else None for node in (camera, anchor.reported.get(CAMERA)))
    placed, unread = (
        Derived(_draped, (scene, own, anchor.site, grid, shared)) for scene in (date.readable, date.scene)
    )
    return DateOnGrid(date, placed, Basis([date], results=[grid, camera] if camera else [grid]), unread)


def _fit(job: Job, reference: Date, control: Control) -> tuple[Grid, list[DateOnGrid], Aligning]:
    """Fit every date with this one as the reference. Raises what keeps it from being one."""
    job.reference, dates = reference, [reference, *(date for date in job.sound if date is not reference)]
    for date in dates:
        date.site, date.reported, date.drawings = None, {}, {}
    plan_sites(job, dates if has_control(job.settings) or not reference.scene.rpc else [reference])
    assert reference.site
    check_site(job, reference.site)
    if has_control(job.settings):
        plan_cameras(job, dates, control)
    grid = _plan_grid(job, reference)
    placements = {date: _placement(date, reference, grid) for date in dates}
    pairing = Pairing(job, placements[reference])
    aligning = Aligning.begin(pairing, [placements[date] for date in dates[1:]], by_cameras=True)

    of_dates = (node for date in dates for node in (date.site, *date.reported.values()) if node)
    job.graph.compute([grid, *of_dates, *aligning.goals])
    if failure := job.graph.failure(grid) or job.graph.failure(pairing.pyramid(pairing.reference)):
        raise failure
    return job.graph.value(grid), [placements[date] for date in job.sound], aligning


def _camera_failure(job: Job, date: Date) -> CoregError | None:
    return job.graph.failure(date.reported[CAMERA]) if CAMERA in date.reported else None


def _note_missing_control(job: Job) -> None:
    for date in job.sound:
        if isinstance(failure := _camera_failure(job, date), DamagedError):
            date.failure = failure
        elif failure:
            date.warnings.append(FOLLOWS_ONLY + str(failure).rstrip(".") + ".")


def _note_doubled_roofs(job: Job) -> None:
    if job.settings.dem and not job.settings.true_ortho and job.reference and job.reference.site:
        heights = job.graph.value(job.reference.site).heights
        for date in job.sound:
            date.warnings += steep_dem_notes(heights, date.scene)


def _recipe(control: Control, chosen: str | None, job: Job) -> None:
    if not has_control(job.settings):
        job.warn(_UNCHECKED)
    for date in job.sound:
        date.warnings += unused_dem_notes(date.scene, job.settings)
    unfit: dict[Date, CoregError] = {}
    for candidate in _candidates(job, chosen):
        try:
            grid, placements, aligning = _fit(job, candidate, control)
        except FAULTS_OF_ONE_DATE as error:
            unfit[candidate] = error
            continue
        _note_missing_control(job)
        _note_doubled_roofs(job)
        aligning.finish()
        deliver(job, placements, grid, true=TrueOrthos.fit(job, placements) if job.settings.true_ortho else None)
        return
    job.reference = None
    for date in job.sound:
        date.failure = _camera_failure(job, date) or unfit.get(date) or RegistrationError(_NO_REFERENCE)
    write_products(job)  # the drawings of what did match


@with_options_described
def run(scenes: Image | Sequence[Image], out: locations.Location, **options: Unpack[RunOptions]) -> Result:
    """Georegister, orthorectify and co-register the scenes, resampling their raw pixels once.

    Raises RegistrationError if a scene has no trustworthy answer, or InputError if one is damaged. The other scenes
    are finished first.
    """
    settings = settings_for("run", {**with_lent_grid(options), "format": options.get("format") or "both"})
    inputs = open_inputs(scenes, settings)
    for given in inputs:
        if given.damage and _names_scene(settings.reference_scene or settings.reference or "", given.scene):
            raise given.damage
    sound = opened(inputs)
    settings = _with_reference_scene(settings, sound)
    chosen = next((scene for scene in sound if _names_scene(settings.reference_scene or "", scene)), None)
    for scene in sound:
        check_placed(scene)
        if has_control(settings):
            camera_of(scene)
        check_heights(scene, settings)
        if settings.model == "physical" and not scene.rpc:
            raise InputError(
                f"{scene.path}: is map-projected, so the physical model does not fit it; leave out --model."
            )
    likely = chosen or min(sound, key=lambda scene: scene.view_angles[0] or 0)
    output_grid.check_grid(likely, settings)
    for scene in (scene for scene in sound if not scene.rpc):
        scene.image.grid.check_transformation_to(output_grid.crs_of_result(likely, settings) or WGS84, scene.path)
    control, warnings = open_control(settings, [given.scene for given in inputs], likely)
    recipe = partial(_recipe, control, chosen.name if chosen else None)
    files = *CAMERA_FILES, *IMAGE_FILES, VISIBILITY, *CORRECTION_FILES
    return launch("run", recipe, inputs, out, files, settings, options, warnings)
