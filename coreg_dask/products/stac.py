"""A STAC item for a delivered image."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Any

import numpy as np
import shapely

from coreg_dask.geometry.crs import WGS84, parse_crs, wrap_longitude
from coreg_dask.geometry.grid import Grid
from coreg_dask.imaging.raster import Bands
from coreg_dask.sensors.scene import Scene

_PROJECTION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"
_TIME = "%Y-%m-%dT%H:%M:%SZ"


def _footprint(grid: Grid) -> dict[str, Any]:
    """GeoJSON is cut at the date line."""
    if grid.pixel_metres() is None:
        return {"geometry": None}
    lon, lat = grid.to_world(grid.window.lattice(2), WGS84).reshape(2, -1)[:, [0, 2, 3, 1]]
    lon = wrap_longitude(lon, float(wrap_longitude(lon[0], 0)))
    copies = [shapely.Polygon(np.column_stack([lon + turn, lat])) for turn in (0, 360, -360)]
    inside = shapely.union_all([copy & shapely.box(-180, -90, 180, 90) for copy in copies])
    west, east = wrap_longitude(np.array([lon.min(), lon.max()]), 0).tolist()
    geometry = shapely.geometry.mapping(shapely.orient_polygons(inside))
    return {"geometry": geometry, "bbox": [west, float(lat.min()), east, float(lat.max())]}


def _times(acquired: datetime | None) -> dict[str, str | None]:
    if acquired:
        return {"datetime": acquired.strftime(_TIME)}
    # STAC demands a time. All that is known is that the image was taken before now.
    return {
        "datetime": None,
        "start_datetime": "1900-01-01T00:00:00Z",
        "end_datetime": datetime.now(UTC).strftime(_TIME),
    }


def stac_item(scene: Scene, file_name: str, grid: Grid, bands: Bands) -> dict[str, Any]:
    code = parse_crs(grid.crs).to_epsg() if grid.crs else None
    properties: dict[str, Any] = {"proj:code": code and f"EPSG:{code}", "proj:shape": list(grid.shape)}
    properties |= {"proj:transform": list(grid.transform[:6])} | _times(scene.acquired)
    optional = {
        "proj:wkt2": grid.crs and not code and parse_crs(grid.crs).to_wkt(),
        "gsd": grid.pixel_metres(),
        "platform": scene.sensor and scene.sensor.lower(),
    }
    asset = {
        "href": f"./{file_name}",
        "type": "image/tiff; application=geotiff; profile=cloud-optimized",
        "roles": ["data"],
        "data_type": bands.dtype,
        "nodata": "nan" if np.isnan(bands.fill) else bands.fill,
        "bands": [{"name": name or f"band {i}"} for i, name in enumerate(bands.names, 1)],
    }
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [_PROJECTION],
        "id": f"{scene.name}-{file_name.removesuffix('.tif')}",
        **_footprint(grid),
        "properties": properties | {key: value for key, value in optional.items() if value},
        "links": [],
        "assets": {"image": asset},
    }
