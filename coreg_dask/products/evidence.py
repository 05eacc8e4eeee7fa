"""The files that show how a scene was corrected: its RPC, map matches, displacement, uncertainty and tie points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.execution.plans import together
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.geometry.transforms import Field
from coreg_dask.geometry.uncertainty import Uncertainty
from coreg_dask.georegistration.camera import Camera
from coreg_dask.imaging.terrain import Drape, Terrain
from coreg_dask.io.storage.own_files import DISPLACEMENT, MAP_MATCHES, RPC, TIE_POINTS, UNCERTAINTY
from coreg_dask.products.displacement import Displacements, Uncertainties
from coreg_dask.products.drafts import Draft, Product
from coreg_dask.products.geopackage import Layer, MeshLayer, PointLayer, write_geopackage
from coreg_dask.products.images import write_image
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.site.placement import carried_rpc

REVISION = 1
_LABELS = np.array([status.label for status in Status], object)


def _point_columns(points: TiePoints, start: str, end: str) -> dict[str, Array]:
    positions = {f"{start}_col": points.reference[1], f"{start}_row": points.reference[0]}
    positions |= {f"{end}_col": points.sensed[1], f"{end}_row": points.sensed[0]}
    offsets = {"dx": points.displacement[1], "dy": points.displacement[0]}
    verdicts = {"score": points.score, "window_px": points.size, "kept": points.kept, "status": _LABELS[points.status]}
    return positions | offsets | verdicts


def rpc_files(scene: Scene) -> dict[str, Part]:
    """The part that each file describes."""
    first, *others = scene.all_parts if scene.rpc else scene.parts[:1]
    return {RPC: first} | {f"refined_{part.image.bands.names[0]}_RPC.TXT": part for part in others}


def _write_map_matches(camera: Camera, draft: Draft) -> Product:
    points, (rows, cols) = camera.points, camera.residuals
    columns = _point_columns(points, "rpc", "image") | {"residual_col": cols, "residual_row": rows}
    columns["cv4"] = np.full(len(points), np.nan) if camera.cv4 is None else camera.cv4
    write_geopackage(draft.begin(), [PointLayer("map_matches", camera.lonlat.T, columns)], WGS84)
    return draft.finish()


async def write_camera_files(
    workspace: Workspace, drafts: Mapping[str, Draft], scene: Scene, camera: Camera
) -> list[Product]:
    """`drafts` are those that are wanted, by file name. A map-projected scene has a displacement too."""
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
        written += await write_image(workspace, raster, raster.bands, drafts[DISPLACEMENT])
    return written


def _lies_on(adjustment: Adjustment) -> Array:
    """Only the physical model can tell the ground from what stands on it."""
    kinds = np.full(len(Status), "unknown", object)
    kinds[Status.CLOUD] = "cloud"
    if adjustment.pointing:
        kinds[[Status.KEPT, Status.MOVED]], kinds[Status.RAISED] = "ground", "roof or tree"
    return kinds[adjustment.points.status]


def _tie_point_layers(adjustment: Adjustment, grid: Grid, band: str) -> list[Layer]:
    points, mesh = adjustment.points, adjustment.mesh
    vertices, triangles = (grid.to_world(mesh.reference).T, mesh.triangles) if mesh else (np.empty(0), np.empty(0))
    columns = _point_columns(points, "reference", "sensed") | {"lies_on": _lies_on(adjustment)}
    return [
        PointLayer(f"tiepoints {band}".strip(), grid.to_world(points.reference).T, columns),
        MeshLayer(f"mesh {band}".strip(), vertices, triangles),
    ]


async def write_correction_files(
    workspace: Workspace,
    drafts: Mapping[str, Draft],
    grid: Grid,
    bands: Sequence[str],
    adjustments: Sequence[Adjustment],
    of_reference: Uncertainty | None = None,
) -> list[Product]:
    """`bands` is one empty name, or has the name of each band that was registered on its own.

    `of_reference` is the uncertainty of the reference on its control, which the date inherits.
    """
    displacements = Displacements(tuple(adjustment.field for adjustment in adjustments), grid, tuple(bands))
    rasters: dict[str, Displacements | Uncertainties] = {DISPLACEMENT: displacements}
    if known := tuple(adjustment.uncertainty for adjustment in adjustments if adjustment.uncertainty):
        rasters[UNCERTAINTY] = Uncertainties(known, grid, displacements.grid, of_reference)
    wanted = {name: raster for name, raster in rasters.items() if name in drafts}
    images = await together(*(write_image(workspace, r, r.bands, drafts[name]) for name, r in wanted.items()))
    written = [product for products in images for product in products]
    if draft := drafts.get(TIE_POINTS):
        pairs = zip(adjustments, bands, strict=True)
        layers = [layer for adjustment, band in pairs for layer in _tie_point_layers(adjustment, grid, band)]
        write_geopackage(draft.begin(), layers, grid.crs)
        written.append(draft.finish())
    return written
