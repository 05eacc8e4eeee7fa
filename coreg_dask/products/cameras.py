"""A scene's refined RPCs, its matches to the control and its GCPs. Without pairs, a projected scene's displacement."""

from collections.abc import Mapping

import numpy as np

from coreg_dask.adjustment.delivered import DeliveredGeometry, GroundPoints
from coreg_dask.block.placement import carried_rpc
from coreg_dask.control.camera import Camera
from coreg_dask.geometry import WGS84, Field
from coreg_dask.imaging.terrain import Drape, Terrain
from coreg_dask.io.storage.own_files import CAMERA_FILES, DISPLACEMENT, GCP_FILES, GDAL_GCPS, MAP_MATCHES, QGIS_GCPS
from coreg_dask.job.block import BlockScene
from coreg_dask.job.job import rpc_files
from coreg_dask.job.record import Delivered, Draft
from coreg_dask.job.results import Basis, Stored
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.products.delivery import Delivery, Product, write_image
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.writers.displacement import Displacements
from coreg_dask.writers.gcps import format_points, format_vrt
from coreg_dask.writers.geopackage import point_columns, point_layer, write_geopackage


def _adjusted(scene: BlockScene) -> Stored[DeliveredGeometry] | None:
    """Return the geometry of a raw scene of `run`, unless it keeps the files that an earlier version delivered."""
    is_outdated = scene.camera and (scene.correction or scene.camera).is_outdated
    is_of_run = scene.scene.rpc and scene.placement and scene.placement.site
    return scene.delivered if is_of_run and not is_outdated else None


def _plan(delivery: Delivery) -> dict[str, Basis]:
    scene = delivery.scene
    plan = {}
    if scene.camera:
        files = [*rpc_files(scene.scene), MAP_MATCHES]
        if delivery.reference is None and not scene.scene.rpc:
            files.append(DISPLACEMENT)
        plan = dict.fromkeys(files, Basis(results=[scene.camera]))
    if _adjusted(scene):
        plan |= dict.fromkeys(rpc_files(scene.scene), scene.basis + Basis(results=list(scene.corrections.values())))
    return plan


def _write_map_matches(camera: Camera, draft: Draft) -> Delivered:
    points = camera.points
    rows, cols = camera.residuals
    columns = point_columns(points, "rpc", "image") | {"residual_col": cols, "residual_row": rows}
    columns["cv4"] = np.full(len(points), np.nan) if camera.cv4 is None else camera.cv4
    write_geopackage(draft.begin(), [point_layer("map_matches", camera.lonlat.T, columns)], WGS84)
    return draft.finish()


def _write(workspace: Workspace, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    scene = delivery.scene.scene
    camera = delivery.scene.camera.load() if delivery.scene.camera else None
    adjusted = _adjusted(delivery.scene)
    rpc = adjusted.load().rpc if adjusted else camera and camera.rpc
    assert rpc
    written = []
    for name, part in rpc_files(scene).items():
        if name in drafts:
            written.append(drafts[name].write(format_rpc(carried_rpc(part, scene, rpc), part.crop.claimed)))
    if camera and MAP_MATCHES in drafts:
        written.append(_write_map_matches(camera, drafts[MAP_MATCHES]))
    if DISPLACEMENT in drafts:
        grid = scene.image.grid
        field = Field.of(Drape(grid, rpc, Terrain.level(0)), grid.shape, max(32, max(grid.shape) // 200))
        raster = Displacements((field,), grid)
        written.append(write_image(workspace, raster, drafts[DISPLACEMENT]))
    return written


def _ground_points(geometry: DeliveredGeometry) -> dict[str, GroundPoints]:
    kinds = {"control": geometry.control_points, "tie": geometry.tie_points}
    return {kind: points for kind, points in kinds.items() if points and len(points.heights)}


def _plan_gcps(delivery: Delivery) -> dict[str, Basis]:
    adjusted = _adjusted(delivery.scene)
    return dict.fromkeys(GCP_FILES, Basis(results=[adjusted])) if adjusted and _ground_points(adjusted.load()) else {}


def _write_gcps(workspace: Workspace, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    assert delivery.scene.delivered
    points = _ground_points(delivery.scene.delivered.load())
    texts = {GDAL_GCPS: format_vrt(delivery.scene.scene.image, points), QGIS_GCPS: format_points(points)}
    return [draft.write(texts[name]) for name, draft in drafts.items()]


GROUND_POINTS = Product("ground points", 1, ("run",), GCP_FILES, _plan_gcps, _write_gcps)
CAMERAS = Product("camera files", 1, ("run", "georegister"), (*CAMERA_FILES, DISPLACEMENT), _plan, _write)
