"""The reference's ties to the control. They fix what the dates have in common, which no link can see."""

from __future__ import annotations

import numpy as np

from coreg_dask.coregistration.rays import TIE, GivenHeights, ties_of
from coreg_dask.coregistration.statistics import signal_weights_of
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import PIXEL_AND_NEIGHBOURS
from coreg_dask.geometry.tiepoints import TiePoints
from coreg_dask.georegistration.camera import Camera
from coreg_dask.georegistration.map_windows import MapView
from coreg_dask.georegistration.strips import Sightings, match_strips
from coreg_dask.imaging.views import Gray
from coreg_dask.site.map_reading import MapSegments
from coreg_dask.site.placement import Placed


async def _sightings(placed: Placed, camera: Camera, segments: MapSegments | None) -> Sightings | None:
    if segments is None:
        return Sightings.of_camera(camera)
    if camera.figures.get("edges") != "thin":  # a map that is a metre or two out knows nothing of jitter
        return None
    image = Gray(placed.image.source, await signal_weights_of(placed.image.source))
    return await match_strips(
        MapView(image, camera.rpc, placed.drape.terrain, segments, camera.figures["pixel_metres"])
    )


async def control_ties(placed: Placed, camera: Camera, segments: MapSegments | None) -> Array:
    if (seen := await _sightings(placed, camera, segments)) is None:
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
