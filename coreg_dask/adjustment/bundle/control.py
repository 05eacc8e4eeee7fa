"""The reference's ties to the control. They fix what the dates have in common, which no link can see."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coreg_dask.block.map_reading import MapSegments
from coreg_dask.block.placement import Placed
from coreg_dask.control.camera import Camera
from coreg_dask.control.image_control import ImageControl
from coreg_dask.control.leaning_roofs import has_known_height, lean_that_matters
from coreg_dask.control.map_windows import MapView
from coreg_dask.control.strips import Sightings, match_strips
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import PIXEL_AND_NEIGHBOURS
from coreg_dask.geometry.tiepoints import TiePoints
from coreg_dask.geometry.transforms import Linear
from coreg_dask.imaging.raster import Raster
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import CloudMode
from coreg_dask.tiepoints.rays import TIE, GivenHeights, ties_of, weights_of
from coreg_dask.tiepoints.statistics import matched_band

_ROOF_WEIGHT = 1e-4  # an orthoimage's own roofs lean, nobody knows how; so they only show where the ground is not


def _sightings(placed: Placed, camera: Camera, segments: MapSegments | None) -> Sightings | None:
    if segments is None:
        return Sightings.of_camera(camera)
    # A map that is a metre or two out knows nothing of jitter, and roofs of unknown height lie beside their outlines.
    if camera.figures.get("edges") != "thin" or camera.is_beside_roofs:
        return None
    image = matched_band(placed.image.source)
    view = MapView(image, camera.rpc, placed.drape.terrain, segments, camera.figures["pixel_metres"])
    return match_strips(view if lean_that_matters(view) is None else replace(view, is_drawn=has_known_height))


def orthoimage_ties(workspace: Workspace, placed: Placed, orthoimage: Raster, clouds: CloudMode) -> Array:
    """One in every cell. They are matched in the coarser pixels of the two."""
    drape, sight = placed.drape, placed.sight()
    given = GivenHeights.under(drape)
    factor = max(round((orthoimage.grid.pixel_metres() or 0) / given.pixel_metres), 1)
    grid = drape.grid.coarser(factor)
    image = replace(placed.image, grid=grid, drape=replace(drape, grid=grid))
    control = ImageControl(orthoimage, Placed(image, placed.footprint.coarser(factor)), True, clouds)
    observed = control.observe_all(workspace)
    cells, kept, up = observed.cells, observed.cells.points.kept, Linear.from_level(factor)
    assert cells.is_raised is not None
    points = cells.points[kept].moved(observed.region.origin)
    points = replace(points, reference=up(points.reference), sensed=up(points.sensed), size=points.size * factor)
    is_raised = cells.is_raised.ravel()[kept]
    weights = weights_of(cells)[:, kept] / factor**2 * np.where(is_raised, _ROOF_WEIGHT, 1)
    return ties_of(points, weights, is_raised, (sight.from_above(), sight), given)


def control_ties(placed: Placed, camera: Camera, segments: MapSegments | None) -> Array:
    if (seen := _sightings(placed, camera, segments)) is None:
        return np.empty(0, TIE)
    drape, sight = placed.drape, placed.sight()
    on_map, in_image = (
        drape.grid.to_pixels(drape.terrain.intersect(drape.rpc, raw)[0], WGS84)
        for raw in (seen.points.reference, seen.points.sensed)
    )
    corner, *neighbours = sight.to_raw(drape.grid.window.centre[:, None] + PIXEL_AND_NEIGHBOURS).T
    weights = tensors.transformed(seen.precision, np.transpose(np.subtract(neighbours, corner)))
    known = np.isfinite(on_map + in_image).all(axis=0)
    points, sights = TiePoints.of(on_map, in_image, 1, 1)[known], (sight.from_above(), sight)
    return ties_of(points, weights[:, known], seen.is_raised[known], sights, GivenHeights.under(drape))
