"""The files that show how a scene was corrected: its RPC, map matches, displacement, uncertainty and tie points."""

from __future__ import annotations

from functools import partial

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.tiepoints import Mesh, Status, TiePoints
from coreg_dask.geometry.transforms import Field
from coreg_dask.geometry.uncertainty import Uncertainty
from coreg_dask.io import store
from coreg_dask.io.displacement import Displacements, Uncertainties
from coreg_dask.io.geopackage import VectorLayer, write_geopackage
from coreg_dask.io.outcome import Outcome
from coreg_dask.io.rpc_files import format_rpc
from coreg_dask.pipeline.job import Job, SceneState
from coreg_dask.stages.delivery import write_raster
from coreg_dask.stages.orthos import carried_rpc

RPC = "refined_RPC.TXT"
MAP_MATCHES = "map_matches.gpkg"
DISPLACEMENT = "displacement.tif"
UNCERTAINTY = "uncertainty.tif"
TIE_POINTS = "tiepoints.gpkg"
_LABELS = np.array([status.label for status in Status], object)


def _point_columns(points: TiePoints, start: str, end: str) -> dict[str, Array]:
    positions = {f"{start}_col": points.reference[1], f"{start}_row": points.reference[0]}
    positions |= {f"{end}_col": points.sensed[1], f"{end}_row": points.sensed[0]}
    offsets = {"dx": points.displacement[1], "dy": points.displacement[0]}
    verdicts = {"score": points.score, "window_px": points.size, "kept": points.kept, "status": _LABELS[points.status]}
    return positions | offsets | verdicts


def _write_map_matches(outcome: Outcome, path: str) -> None:
    points, residuals = outcome.get("points", TiePoints), outcome.arrays["residuals"]
    columns = _point_columns(points, "rpc", "image") | {"residual_col": residuals[1], "residual_row": residuals[0]}
    columns["cv4"] = outcome.arrays.get("cv4", np.full(len(points), np.nan))
    write_geopackage(path, [VectorLayer("map_matches", outcome.arrays["lonlat"].T, columns)], WGS84)


def write_georegistration(job: Job, state: SceneState) -> None:
    outcome, scene = state.outcomes["georegistration"], state.scene
    others = [*scene.parts[1:], *scene.ms] if scene.rpc else []
    parts = {RPC: scene.parts[0]} | {f"refined_{part.image.bands.names[0]}_RPC.TXT": part for part in others}
    for name, part in parts.items():
        text = format_rpc(carried_rpc(part, scene, outcome.get("rpc", Rpc)))
        job.produce(state, name, state.fingerprint, partial(store.write_bytes, data=text.encode()))
    job.produce(state, MAP_MATCHES, state.fingerprint, partial(_write_map_matches, outcome))


def _tie_point_layers(outcome: Outcome, grid: Grid, suffix: str) -> list[VectorLayer]:
    points, corners = outcome.get("points", TiePoints), np.empty((0, 3, 2))
    if outcome.has("mesh"):
        mesh = outcome.get("mesh", Mesh)
        corners = grid.to_world(mesh.reference).T[mesh.triangles]
    columns = _point_columns(points, "reference", "sensed")
    return [
        VectorLayer(f"tiepoints{suffix}", grid.to_world(points.reference).T, columns),
        VectorLayer(f"mesh{suffix}", corners, {}),
    ]


def write_displacement(job: Job, state: SceneState, raster: Displacements) -> None:
    job.produce(state, DISPLACEMENT, state.fingerprint, partial(write_raster, job.workspace, raster, raster.bands))


def write_coregistration(job: Job, state: SceneState, grid: Grid, outcomes: dict[str, Outcome]) -> None:
    """`outcomes` has one entry named "", or one for each band that was registered on its own."""
    fields = tuple(outcome.get("field", Field) for outcome in outcomes.values())
    displacements = Displacements(fields, grid, tuple(outcomes))
    write_displacement(job, state, displacements)
    unsure = Uncertainties(
        tuple(o.get("uncertainty", Uncertainty) for o in outcomes.values()), grid, displacements.grid
    )
    job.produce(state, UNCERTAINTY, state.fingerprint, partial(write_raster, job.workspace, unsure, unsure.bands))

    def write_points(path: str) -> None:
        with job.workspace.runner.timing("write tie points"):
            layers = [
                layer for name, o in outcomes.items() for layer in _tie_point_layers(o, grid, name and f" {name}")
            ]
            write_geopackage(path, layers, grid.crs)

    job.produce(state, TIE_POINTS, state.fingerprint, write_points)
