"""The georegister command, and the step of it that `run` shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Unpack

from coreg_dask.errors import InputError
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.transforms import Field
from coreg_dask.imaging.terrain import Drape, Terrain
from coreg_dask.io import archives, store
from coreg_dask.io.control_points import read_control_points
from coreg_dask.io.displacement import Displacements
from coreg_dask.io.outcome import Outcome
from coreg_dask.io.scene import Scene
from coreg_dask.io.scenes import Image, open_scene
from coreg_dask.options import GeoregisterOptions, settings_for
from coreg_dask.pipeline import evidence
from coreg_dask.pipeline.closing import close_job
from coreg_dask.pipeline.fingerprints import CONTROL, fingerprint, of_settings
from coreg_dask.pipeline.images import IMAGE_FILES, Delivery, deliver
from coreg_dask.pipeline.job import Job, SceneState, open_job, open_scenes
from coreg_dask.pipeline.result import Result
from coreg_dask.settings import Settings
from coreg_dask.stages.decoding import decoded
from coreg_dask.stages.georegistration import Georegistration
from coreg_dask.stages.map_reading import read_map
from coreg_dask.stages.orthos import ortho_views
from coreg_dask.stages.terrain import camera_of, surroundings

PRODUCTS = (evidence.RPC, evidence.MAP_MATCHES)
_PROJECTED_PRODUCTS = (*IMAGE_FILES, evidence.DISPLACEMENT)


def has_control(settings: Settings) -> bool:
    return bool(settings.map or settings.reference or settings.gcps)


def _to_points(job: Job, state: SceneState, path: str) -> Outcome:
    scene, settings = state.scene, job.settings
    points = read_control_points(store.resolve(path), settings.gcps_crs)
    if len(job.states) > 1 and not all(points.scenes):
        raise InputError(f"{points.path}: does not say which scene each point is in; add a column named scene.")
    points = points.of_scene(scene.name, archives.stem(scene.path))
    # Points that all have heights need no terrain.
    has_terrain = settings.dem or settings.height is not None or not (points.heights == points.heights).all()
    terrain = job.terrain(state) if has_terrain else Terrain.level(camera_of(scene).middle_height)
    return Georegistration(job.workspace, scene, terrain, settings).to_points(points)


def _match_control(job: Job, state: SceneState) -> Outcome:
    settings, workspace = job.settings, job.workspace
    if settings.gcps:
        return _to_points(job, state, settings.gcps)
    if settings.reference:
        reference = open_scene(settings.reference)
        if reference.rpc or not reference.image.grid.crs:
            raise InputError(f"{reference.path}: is not map-projected, so it cannot be control; give an orthoimage.")
        task = Georegistration(workspace, job.readable(state), job.terrain(state), settings)
        return task.to_image(reference.image, lambda raster: decoded(workspace, raster))
    segments = read_map(workspace, settings, surroundings(state.scene, settings.max_bias))
    return Georegistration(workspace, job.readable(state), job.terrain(state), settings).to_map(segments)


def correct_rpc(job: Job, state: SceneState) -> Rpc:
    mark = fingerprint(state.fingerprint, of_settings(job.settings, CONTROL))
    outcome = job.stage(state, "georegistration", mark, lambda: _match_control(job, state))
    state.fingerprint = mark
    evidence.write_georegistration(job, state)
    return outcome.get("rpc", Rpc)


def _deliver_projected(job: Job, state: SceneState, rpc: Rpc) -> None:
    """No tool reads an RPC of a map-projected scene, so the corrected image itself is delivered."""
    grid, flat = state.scene.image.grid, Terrain.level(0)
    field = Field.of(Drape(grid, rpc, flat), grid.shape, max(32, max(grid.shape) // 200))
    evidence.write_displacement(job, state, Displacements((field,), grid))
    deliver(job, [Delivery(state, lambda parts: ortho_views(job.readable(state), parts, rpc, flat, grid))], grid)


def require_cameras(scenes: Sequence[Scene]) -> None:
    for scene in scenes:
        camera_of(scene)


def georegister(scenes: Image | Sequence[Image], out: store.Location, **options: Unpack[GeoregisterOptions]) -> Result:
    """Correct each scene's RPC against a `map`, a `reference` orthoimage or `gcps`.

    Raises RegistrationError, after the other scenes have finished, if any scene has no trustworthy answer.
    """
    settings = settings_for("georegister", options)
    if not has_control(settings):
        raise InputError("georegister needs control; give --map, --reference or --gcps.")
    opened = open_scenes(scenes, settings)
    require_cameras(opened)
    products = PRODUCTS if all(scene.rpc for scene in opened) else PRODUCTS + _PROJECTED_PRODUCTS
    with open_job("georegister", opened, out, settings, options, products) as job:
        for state in job.states:
            with job.attempting(state):
                rpc = correct_rpc(job, state)
                if not state.scene.rpc:
                    _deliver_projected(job, state, rpc)
        return close_job(job, products)
