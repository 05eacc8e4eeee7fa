"""The main job: raw scenes and a map in, an aligned stack out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Unpack

from coreg_dask.block.footprints import camera_of, check_placed
from coreg_dask.block.grid import check_grid, common_grid, crs_of_result, with_lent_grid
from coreg_dask.block.placement import PlacedScene
from coreg_dask.block.site import Site
from coreg_dask.block.terrain import check_heights, steep_dem_notes, unused_dem_notes
from coreg_dask.commands.result import Result
from coreg_dask.control.control_files import Control, has_control, open_control
from coreg_dask.errors import SCENE_FAULTS, CoregError, DamagedError, InputError, RegistrationError
from coreg_dask.geometry import WGS84, Grid, Rpc
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.storage import locations
from coreg_dask.job.block import BlockScene, Placement
from coreg_dask.job.inputs import Input, open_inputs, opened
from coreg_dask.job.job import Job
from coreg_dask.job.launch import launch
from coreg_dask.job.results import Basis, Stored
from coreg_dask.job.step import stored
from coreg_dask.options import RunOptions, settings_for, with_options_described
from coreg_dask.parallel.temporaries import Temporary
from coreg_dask.products.table import files_of
from coreg_dask.report.verdicts import FOLLOWS_ONLY
from coreg_dask.sensors.opening import Image
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import GRID, HEIGHTS, Settings
from coreg_dask.steps.block_adjustment import adjust_block
from coreg_dask.steps.cameras import ReadyControl, read_sites, ready, refine_camera, refine_cameras
from coreg_dask.steps.delivery import deliver
from coreg_dask.steps.free_fields import align_images, uses_the_default_model
from coreg_dask.steps.pairs import MatchedPair, Pairing
from coreg_dask.steps.true_ortho import check_footprints, measure_buildings

_UNCHECKED = "No control was given: the scenes are aligned to each other, but their absolute position is unchecked."
_NO_REFERENCE = "the reference scene could not be registered; choose another --reference-scene"


def _chosen_reference(inputs: Sequence[Input], wanted: str | None) -> Scene | None:
    """Return the scene that --reference-scene names, by its name or its path."""
    if wanted is None:
        return None
    for given in inputs:
        if wanted == given.scene.name or locations.resolve(wanted) == given.scene.path:
            if given.damage:
                raise given.damage
            return given.scene
    names = ", ".join(scene.name for scene in opened(inputs))
    raise InputError(f"--reference-scene {wanted} is not in this job; choose one of {names}.")


def _candidates(job: Job, chosen: str | None) -> Iterator[BlockScene]:
    """Yield the references to try: the user's choice; else the one that the folder follows; then the most nadir."""
    followed = job.folder.record.reference
    for scene in sorted(job.sound, key=lambda scene: (scene.name != followed, scene.scene.view_angles[0] or 0)):
        if chosen in (None, scene.name) and not (scene.control_failure and has_control(job.settings)):
            yield scene


def _terrain(scene: Scene, site: Stored[Site], offset: float) -> Terrain:
    """Return the heights under a scene, lifted by the `offset` that brings them onto the control points."""
    return site.load().terrain_under(scene).lifted(offset if scene.rpc else 0.0)


def _basis_of_grid(reference: BlockScene, _: Settings) -> Basis:
    return Basis([reference], (*HEIGHTS, *GRID), [reference.camera] if reference.camera else [])


@stored("grid", _basis_of_grid, label="grid")
def _choose_grid(reference: BlockScene, settings: Settings) -> Grid:
    """Return the output grid. It depends on the reference alone, so adding a scene changes nothing delivered."""
    assert reference.site
    rpc = reference.camera.load().rpc if reference.camera else reference.scene.rpc
    terrain = _terrain(reference.scene, reference.site, _terrain_offset(reference))
    return common_grid(reference.scene, rpc, terrain, settings)


def _draped(rpc: Rpc | None, site: Stored[Site] | None, offset: float, grid: Grid, scene: Scene) -> PlacedScene:
    return PlacedScene.by_camera(scene, rpc, _terrain(scene, site, offset) if site else Terrain.level(0), grid)


def _terrain_offset(scene: BlockScene) -> float:
    return scene.camera.load().terrain_offset if scene.camera else 0.0


def _place(scene: BlockScene, reference: BlockScene, grid: Stored[Grid], is_controlled: bool) -> None:
    """Give a scene its plain orthoimage. One that did not match the control goes on with its delivered RPC."""
    # Under a raw reference all scenes lie on its DEM, or differences between DEMs would show as misalignment.
    owner = reference if reference.scene.rpc else scene
    rpc = scene.camera.load().rpc if scene.camera else scene.scene.rpc
    place = partial(_draped, rpc, owner.site, _terrain_offset(owner), grid.load())
    basis = Basis([scene], results=[grid, refine_camera.key(scene)] if is_controlled else [grid])
    scene.placement = Placement(grid.load(), place, basis)
    if isinstance(scene.control_failure, DamagedError) or owner.site is None:
        scene.failure = scene.control_failure


def _orient(job: Job, reference: BlockScene, control: ReadyControl) -> None:
    """Refine every scene's camera and place it on the grid. Raises what keeps this scene from being the reference."""
    job.reference = reference
    scenes = [reference, *job.others]
    is_controlled = has_control(job.settings)
    read_sites(job, scenes if is_controlled or not reference.scene.rpc else [reference])
    if reference.site:
        check_footprints(job, reference.site)
    if is_controlled:
        refine_cameras(job, scenes, control)
    if reference.control_failure:
        raise reference.control_failure
    grid = _choose_grid(reference, job.settings)
    job.grid = grid.load()
    for scene in scenes:
        _place(scene, reference, grid, is_controlled)


def _align(job: Job, control: ReadyControl) -> list[MatchedPair]:
    """Give every scene its correction. Raises what keeps the reference from being one."""
    with Pairing(job) as pairing:
        if pairing.reference.scene.rpc and uses_the_default_model(job.settings):
            orthoimage = control if isinstance(control, Temporary) else None
            pairs = adjust_block(pairing, orthoimage)
        else:
            pairs = align_images(pairing, by_cameras=True)
        if failure := pairing.pyramid(pairing.reference).failure:
            raise failure
    return pairs


def _note_what_is_lacking(job: Job) -> None:
    assert job.reference and job.reference.site
    heights = job.reference.site.load().heights
    for scene in job.scenes:
        if scene.control_failure and scene.control_failure is not scene.failure:
            scene.warnings.append(FOLLOWS_ONLY + str(scene.control_failure).rstrip(".") + ".")
        if job.settings.dem and not job.settings.true_ortho and scene.placement:
            scene.warnings += steep_dem_notes(heights, scene.scene)


def _register(job: Job, control: ReadyControl, chosen: str | None) -> list[MatchedPair]:
    """Orient and align the scenes on the first reference that serves. If none does, every scene fails."""
    scenes = job.sound
    unfit: dict[BlockScene, CoregError] = {}
    for reference in _candidates(job, chosen):
        for scene in scenes:
            scene.start_again()
        try:
            _orient(job, reference, control)
            return _align(job, control)
        except SCENE_FAULTS as error:
            unfit[reference] = error
            for scene in scenes:
                scene.failure = None
    job.reference = job.grid = None
    for scene in scenes:
        scene.failure = scene.control_failure or unfit.get(scene) or RegistrationError(_NO_REFERENCE)
    return []


def _recipe(control: Control, chosen: str | None, job: Job) -> None:
    if not has_control(job.settings):
        job.warn(_UNCHECKED)
    for scene in job.sound:
        scene.warnings += unused_dem_notes(scene.scene, job.settings)
    pairs = _register(job, ready(job, control), chosen)
    if job.reference:
        _note_what_is_lacking(job)
    if job.settings.true_ortho:
        measure_buildings(job)
    deliver(job, pairs)


def _check_scenes(scenes: Sequence[Scene], likely_reference: Scene, settings: Settings) -> None:
    for scene in scenes:
        check_placed(scene)
        if has_control(settings):
            camera_of(scene)
        check_heights(scene, settings)
        if settings.model == "physical" and not scene.rpc:
            raise InputError(
                f"{scene.path}: is map-projected, so the block adjustment cannot fit it; leave out --model."
            )
    check_grid(likely_reference, settings)
    for scene in (scene for scene in scenes if not scene.rpc):
        scene.image.grid.check_transformation_to(crs_of_result(likely_reference, settings) or WGS84, scene.path)


@with_options_described
def run(scenes: Image | Sequence[Image], out: locations.Location, **options: Unpack[RunOptions]) -> Result:
    """Georegister, orthorectify and co-register the scenes, resampling their raw pixels once.

    Raises RegistrationError if a scene has no trustworthy answer, or InputError if one is damaged. The other scenes
    are finished first.
    """
    settings = settings_for("run", {**with_lent_grid(options), "format": options.get("format") or "both"})
    inputs = open_inputs(scenes, settings)
    chosen = _chosen_reference(inputs, settings.reference_scene)
    sound = opened(inputs)
    likely = chosen or min(sound, key=lambda scene: scene.view_angles[0] or 0)
    _check_scenes(sound, likely, settings)
    control, warnings = open_control(settings, [given.scene for given in inputs], likely)
    recipe = partial(_recipe, control, chosen.name if chosen else None)
    return Result(launch("run", recipe, inputs, out, files_of("run", settings), settings, options, warnings))
