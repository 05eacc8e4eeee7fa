"""A scene's refined RPCs and its matches to the control. Without pairs, a map-projected scene's displacement too."""

from collections.abc import Mapping

import numpy as np

from coreg_dask.block.placement import carried_rpc
from coreg_dask.control.camera import Camera
from coreg_dask.geometry import WGS84, Field
from coreg_dask.imaging.terrain import Drape, Terrain
from coreg_dask.io.storage.own_files import CAMERA_FILES, DISPLACEMENT, MAP_MATCHES
from coreg_dask.job.job import rpc_files
from coreg_dask.job.record import Delivered, Draft
from coreg_dask.job.results import Basis
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.products.delivery import Delivery, Product, write_image
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.writers.displacement import Displacements
from coreg_dask.writers.geopackage import point_columns, point_layer, write_geopackage


def _plan(delivery: Delivery) -> dict[str, Basis]:
    scene = delivery.scene
    if scene.camera is None:
        return {}
    files = [*rpc_files(scene.scene), MAP_MATCHES]
    if delivery.reference is None and not scene.scene.rpc:
        files.append(DISPLACEMENT)
    return dict.fromkeys(files, Basis(results=[scene.camera]))


def _write_map_matches(camera: Camera, draft: Draft) -> Delivered:
    points = camera.points
    rows, cols = camera.residuals
    columns = point_columns(points, "rpc", "image") | {"residual_col": cols, "residual_row": rows}
    columns["cv4"] = np.full(len(points), np.nan) if camera.cv4 is None else camera.cv4
    write_geopackage(draft.begin(), [point_layer("map_matches", camera.lonlat.T, columns)], WGS84)
    return draft.finish()


def _write(workspace: Workspace, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    assert delivery.scene.camera
    scene = delivery.scene.scene
    camera = delivery.scene.camera.load()
    written = []
    for name, part in rpc_files(scene).items():
        if name in drafts:
            written.append(drafts[name].write(format_rpc(carried_rpc(part, scene, camera.rpc), part.crop.claimed)))
    if MAP_MATCHES in drafts:
        written.append(_write_map_matches(camera, drafts[MAP_MATCHES]))
    if DISPLACEMENT in drafts:
        grid = scene.image.grid
        field = Field.of(Drape(grid, camera.rpc, Terrain.level(0)), grid.shape, max(32, max(grid.shape) // 200))
        raster = Displacements((field,), grid)
        written.append(write_image(workspace, raster, drafts[DISPLACEMENT]))
    return written


CAMERAS = Product("camera files", 1, ("run", "georegister"), (*CAMERA_FILES, DISPLACEMENT), _plan, _write)
