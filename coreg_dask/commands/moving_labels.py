"""Vector labels that were drawn on a scene, moved to where the job delivered those pixels."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import shapely
from affine import Affine

from coreg_dask.commands.finished_scene import FinishedScene
from coreg_dask.commands.one_raster import not_overwritten
from coreg_dask.errors import InputError
from coreg_dask.geometry import PIXEL_AND_NEIGHBOURS, Array, Chained, Grid, Transform, inverse_positions
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import PRIVATE
from coreg_dask.io.vectors.labels import LabelLayer, files_of_labels, read_labels, write_labels

_LONGEST_EDGE_PX = 32  # a correction is nearly straight over this; a house's outline gets no new vertex
_MOST_RESIDUAL_PX = 0.5  # of inverting the correction; a vertex beyond it is reported
_ON_THE_GROUND = "Its labels were put on the ground, so those on roofs lean as in a plain orthoimage."


def _note_path(target: str) -> str:
    return locations.join(locations.parent(target), f"{PRIVATE}-{locations.name(target)}.json")


def _marks(target: str, origin: str) -> bytes:
    files = [store.signature(path)[0][1:] for path in files_of_labels(target) if store.exists(path)]
    return json.dumps([origin, files]).encode()


def check_free_for_labels(target: str, origin: str) -> None:
    """Refuse a `target` that is not ours or was edited. A vector file has no tags, so a hidden note marks ours."""
    is_ours = store.exists(_note_path(target)) and store.read_bytes(_note_path(target)) == _marks(target, origin)
    if not is_ours and any(map(store.exists, files_of_labels(target))):
        raise not_overwritten(target)


@dataclass
class _Mover:
    """Moves the labels of one file. `transform` leads from the job's grid to the grid that they were `drawn_on`."""

    finished: FinishedScene
    path: str
    drawn_on: Grid
    transform: Transform
    notes: list[str] = field(default_factory=list)
    elsewhere: list[str] = field(default_factory=list)  # the layers that do not lie on the scene
    has_moved_any: bool = False

    def _is_on_the_ground(self, xy: Array) -> bool:
        """Return whether these are longitudes and latitudes near a raw scene, as GeoJSON has by default."""
        rpc = self.finished.scene.rpc
        return bool(rpc and (np.abs(xy.T - rpc.ground_offset[:2]) <= 2 * np.abs(rpc.ground_scale[:2])).all())

    def _frame(self, layer: LabelLayer, xy: Array) -> tuple[Grid, str | None]:
        """Return the grid whose geotransform the coordinates go by, and their CRS."""
        grid = self.drawn_on
        if grid.crs:
            if layer.is_crs_stated or (layer.crs and np.abs(xy).max() <= 360):
                return grid, layer.crs
            self.notes.append("It states no CRS, and is taken to be in that of the job.")
            return grid, self.finished.grid.crs
        if layer.is_crs_stated or self._is_on_the_ground(xy):
            raise InputError(
                f"{self.path}: is in map coordinates, and {self.finished.name} has none; "
                "give labels whose x and y are its columns and rows."
            )
        is_y_up = grid.transform.is_identity and np.median(xy[1]) < 0  # as QGIS shows a picture
        return replace(grid, transform=Affine.scale(1, -1)) if is_y_up else grid, None

    def moved(self, layer: LabelLayer) -> LabelLayer:
        job_grid = self.finished.grid
        if layer.geometries is None or not (xy := shapely.get_coordinates(layer.geometries).T).size:
            return layer
        frame, crs = self._frame(layer, xy)
        new_crs = crs or job_grid.crs
        corner, down, across = frame.to_world(frame.window.centre[:, None] + PIXEL_AND_NEIGHBOURS, crs).T
        pixel = min(np.hypot(*(down - corner)), np.hypot(*(across - corner)))
        if not frame.window.holds(frame.to_pixels(xy, crs)).any() and not self._encloses(layer, frame, crs):
            self.elsewhere.append(layer.name)
            return layer
        self.has_moved_any = True
        geometries = shapely.segmentize(layer.geometries, _LONGEST_EDGE_PX * pixel)
        points = shapely.get_coordinates(geometries, include_z=True)
        drawn = frame.to_pixels(points[:, :2].T, crs)
        places, residuals = inverse_positions(drawn, self.transform, job_grid.window)
        if astray := int((~(residuals <= _MOST_RESIDUAL_PX)).sum()):
            self.notes.append(f"{astray} of its vertices lie on walls or cliffs, and may be some pixels off.")
        is_a_picture = not job_grid.crs and job_grid.transform.is_identity and frame.transform.e < 0
        delivered = replace(job_grid, transform=frame.transform) if is_a_picture else job_grid
        points[:, :2] = delivered.to_world(places, new_crs).T
        return replace(layer, geometries=shapely.set_coordinates(geometries, points), crs=new_crs)

    @staticmethod
    def _encloses(layer: LabelLayer, frame: Grid, crs: str | None) -> bool:
        return bool(shapely.intersects_xy(layer.geometries, *frame.to_world(frame.window.centre, crs)).any())


def move_labels(finished: FinishedScene, path: str, target: str, terrain: Terrain) -> Sequence[str]:
    """Write the labels of `path`, corrected, to `target`. Returns notes on what was assumed."""
    if finished.is_by_camera or not finished.grid.crs:
        view = finished.view(finished.scene.parts[0], path, terrain)
        mover = _Mover(finished, path, finished.scene.image.grid, view.source_positions)
    else:
        mover = _Mover(finished, path, finished.grid, finished.field or Chained(()))
    layers = [mover.moved(layer) for layer in read_labels(path)]
    if mover.elsewhere and not mover.has_moved_any:
        raise InputError(f"{path}: no label of {mover.elsewhere[0]} lies on {finished.name}; check their CRS.")
    mover.notes += [f"Its layer {name} does not lie on the scene, and was left as it is." for name in mover.elsewhere]
    write_labels(target, layers)
    store.write_bytes(_note_path(target), _marks(target, finished.origin_of(path)))
    return [*dict.fromkeys(mover.notes), *([_ON_THE_GROUND] if finished.is_true_ortho else [])]
