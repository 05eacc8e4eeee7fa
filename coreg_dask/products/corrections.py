"""The files that show how a scene was corrected: its displacement, its uncertainty and its tie points."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.control.camera import Camera
from coreg_dask.geometry import Array, Grid, Status, Uncertainty
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.storage.own_files import CORRECTION_FILES, DISPLACEMENT, TIE_POINTS, UNCERTAINTY
from coreg_dask.job.record import Delivered, Draft
from coreg_dask.job.results import Basis
from coreg_dask.parallel.passes import together
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.products.delivery import Delivery, Product, write_image
from coreg_dask.writers.displacement import Displacements, Uncertainties
from coreg_dask.writers.geopackage import Layer, mesh_layer, point_columns, point_layer, write_geopackage


def _lies_on(adjustment: Adjustment) -> Array:
    """Return what each tie point lies on. Without relief, the ground cannot be told from what stands on it."""
    kinds = np.full(len(Status), "unknown", object)
    kinds[Status.CLOUD] = "cloud"
    if adjustment.attitude or (adjustment.points.status == Status.RAISED).any():
        kinds[[Status.KEPT, Status.MOVED]] = "ground"
        kinds[Status.RAISED] = "roof or tree"
    return kinds[adjustment.points.status]


def _tie_point_layers(adjustment: Adjustment, grid: Grid, band: str) -> list[Layer]:
    points = adjustment.points
    mesh = adjustment.mesh
    vertices = grid.to_world(mesh.reference).T if mesh else np.empty((0, 2))
    triangles = mesh.triangles if mesh else np.empty((0, 3), int)
    columns = point_columns(points, "reference", "sensed") | {"lies_on": _lies_on(adjustment)}
    return [
        point_layer(f"tiepoints {band}".strip(), grid.to_world(points.reference).T, columns),
        mesh_layer(f"mesh {band}".strip(), vertices, triangles),
    ]


def uncertainty_of_plain_ortho(camera: Camera, grid: Grid) -> Uncertainty:
    error = camera.ortho_error_px * camera.pixel_metres / (grid.pixel_metres() or 1.0)
    side = max(grid.shape)
    # The cells' centres lie on the grid's corners, since an uncertainty grows beyond them.
    return Uncertainty(np.full((2, 2), error, np.float32), side + 2, (-side // 2 - 1,) * 2)


def _inherited_uncertainty(delivery: Delivery) -> Uncertainty | None:
    """Return the reference's uncertainty against its control. Without control, a scene's is only relative to it."""
    reference = delivery.reference
    if reference is None or delivery.scene is reference or delivery.scene.is_apart or reference.camera is None:
        return None
    if reference.correction:
        return reference.correction.load().uncertainty
    return uncertainty_of_plain_ortho(reference.camera.load(), delivery.grid)


def _plan(delivery: Delivery) -> dict[str, Basis]:
    corrections = list(delivery.scene.corrections.values())
    return dict.fromkeys(CORRECTION_FILES, Basis(results=corrections)) if corrections else {}


def _write(workspace: Workspace, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    grid = delivery.delivered_grid
    to_extent = -delivery.scene.extent.origin
    adjustments = {band: correction.load().moved(to_extent) for band, correction in delivery.scene.corrections.items()}
    displacements = Displacements(tuple(own.field for own in adjustments.values()), grid, tuple(adjustments))
    rasters: dict[str, Raster] = {DISPLACEMENT: displacements}
    if known := tuple(own.uncertainty for own in adjustments.values() if own.uncertainty):
        inherited = _inherited_uncertainty(delivery)
        rasters[UNCERTAINTY] = Uncertainties(known, grid, displacements.grid, inherited and inherited.moved(to_extent))
    writes = [partial(write_image, workspace, rasters[name], drafts[name]) for name in rasters if name in drafts]
    written = together(*writes)
    if draft := drafts.get(TIE_POINTS):
        layers = [layer for band, own in adjustments.items() for layer in _tie_point_layers(own, grid, band)]
        write_geopackage(draft.begin(), layers, grid.crs)
        written.append(draft.finish())
    return written


CORRECTIONS = Product("correction files", 1, ("run", "coregister", "bands"), CORRECTION_FILES, _plan, _write)
