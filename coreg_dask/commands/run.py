"""The main job: raw scenes and a map in, an aligned stack out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Unpack

from coreg_dask.block.footprints import camera_of, check_placed
from coreg_dask.block.grid import check_grid, crs_of_result, too_coarse, with_lent_grid
from coreg_dask.block.terrain import check_heights, steep_dem_notes, unused_dem_notes
from coreg_dask.commands.result import Result
from coreg_dask.control.control_files import Control, has_control, open_control
from coreg_dask.errors import SCENE_FAULTS, CoregError, CoverageError, InputError, RegistrationError
from coreg_dask.geometry import WGS84
from coreg_dask.io.storage import locations
from coreg_dask.job.block import BlockScene
from coreg_dask.job.inputs import Input, open_inputs, opened
from coreg_dask.job.job import Job
from coreg_dask.job.launch import launch
from coreg_dask.options import RunOptions, settings_for, with_options_described
from coreg_dask.products.mosaic import mosaic_bands
from coreg_dask.products.table import files_of
from coreg_dask.report.verdicts import FOLLOWS_ONLY
from coreg_dask.sensors.opening import Image
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings
from coreg_dask.steps.block_adjustment import adjust_block
from coreg_dask.steps.cameras import ReadyControl, read_sites, ready, refine_cameras, widen_sites
from coreg_dask.steps.delivery import deliver
from coreg_dask.steps.extents import describe_scenes
from coreg_dask.steps.free_fields import align_images, uses_the_default_model
from coreg_dask.steps.pairs import MatchedPair, Pairing
from coreg_dask.steps.placing import choose_grid, place_scenes
from coreg_dask.steps.true_ortho import check_sources, measure_buildings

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


def _by_preference(scenes: Sequence[Scene]) -> list[int]:
    """Order scenes as references: the most nadir first, but last those that are coarser than most."""
    is_coarse, _ = too_coarse(scenes)
    return sorted(range(len(scenes)), key=lambda number: (is_coarse[number], scenes[number].view_angles[0] or 0))


def _candidates(job: Job, chosen: str | None) -> Iterator[BlockScene]:
    """Yield the references to try: the user's choice; else the one that the folder follows; then by preference."""
    scenes = job.sound
    preferred = [scenes[number] for number in _by_preference([scene.scene for scene in scenes])]
    for scene in sorted(preferred, key=lambda scene: scene.name != job.folder.record.reference):
        if chosen in (None, scene.name) and not (scene.control_failure and has_control(job.settings)):
            yield scene


def _orient(job: Job, reference: BlockScene, control: ReadyControl) -> None:
    """Refine every scene's camera and place it on the grid. Raises what keeps this scene from being the reference."""
    job.reference = reference
    scenes = [reference, *job.others]
    is_controlled = has_control(job.settings)
    read_sites(job, scenes if is_controlled or not reference.scene.rpc else [reference])
    if reference.site:
        check_sources(job, reference.site)
    if is_controlled:
        refine_cameras(job, scenes, control)
        widen_sites(job, [reference])
    if failure := reference.control_failure:
        # The user's choice may lie beside the control, if the block adjustment can tie it to a scene that has some.
        is_beside = isinstance(failure, CoverageError) and reference.site and any(scene.camera for scene in scenes)
        if not (is_beside and job.settings.reference_scene and _is_adjusted_as_a_block(job)):
            raise failure
    grid = choose_grid(job, reference)
    job.grid = grid.load()
    place_scenes(job, grid)


def _is_adjusted_as_a_block(job: Job) -> bool:
    return bool(job.reference and job.reference.scene.rpc and uses_the_default_model(job.settings))


def _align(job: Job, control: ReadyControl) -> list[MatchedPair]:
    """Give every scene its correction. Raises what keeps the reference from being one."""
    with Pairing(job) as pairing:
        is_a_block = _is_adjusted_as_a_block(job)
        pairs = adjust_block(pairing, control) if is_a_block else align_images(pairing, by_cameras=True)
        if failure := pairing.pyramid(pairing.reference).failure:
            raise failure
    return pairs


def _note_what_is_lacking(job: Job) -> None:
    assert job.reference and job.reference.site
    heights = job.reference.site.load().heights
    for scene in job.scenes:
        lies_beside_the_control = scene.is_whole and isinstance(scene.control_failure, CoverageError)
        if scene.control_failure and scene.control_failure is not scene.failure and not lies_beside_the_control:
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
    describe_scenes(job)
    deliver(job, pairs)


def _check_scenes(scenes: Sequence[Scene], likely_reference: Scene, settings: Settings) -> None:
    for scene in scenes:
        if has_control(settings):
            camera_of(scene)
        check_heights(scene, settings, may_find=has_control(settings) or sum(bool(own.rpc) for own in scenes) > 1)
    if settings.mosaic:
        mosaic_bands(scenes)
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
    for scene in sound:
        check_placed(scene)
    likely = chosen or sound[_by_preference(sound)[0]]
    _check_scenes(sound, likely, settings)
    control, warnings = open_control(settings, [given.scene for given in inputs], likely)
    recipe = partial(_recipe, control, chosen.name if chosen else None)
    return Result(launch("run", recipe, inputs, out, files_of("run", settings), settings, options, warnings))
