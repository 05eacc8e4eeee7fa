"""A STAC item for a delivered image."""

from datetime import UTC, datetime
from typing import Any

import numpy as np
import shapely

from coreg_dask.geometry import WGS84, Grid, parse_crs, wrap_longitude
from coreg_dask.imaging.bands import Bands
from coreg_dask.io.tables.strict_json import spelt_out
from coreg_dask.sensors.scene import Scene
from coreg_dask.writers.coordinates import micrometres

_EXTENSIONS = {"proj": "projection", "eo": "eo", "raster": "raster"}  # by their prefixes
_COMMON_NAMES = ("pan", "blue", "green", "red", "nir")
_TIME = "%Y-%m-%dT%H:%M:%SZ"


def _footprint(grid: Grid) -> dict[str, Any]:
    """Return the item's GeoJSON geometry, cut at the date line, and its bounding box."""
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
    now = datetime.now(UTC).strftime(_TIME)
    return {"datetime": None, "start_datetime": "1900-01-01T00:00:00Z", "end_datetime": now}


def _band(bands: Bands, index: int) -> dict[str, Any]:
    label = bands.labels[index]
    scale, offset = bands.scalings[index]
    described = {
        "name": bands.titles[index],
        "unit": label.unit,
        "eo:common_name": next((name for name in (label.colour, bands.names[index]) if name in _COMMON_NAMES), None),
        "eo:center_wavelength": micrometres(label),
        "tags": dict(label.tags),
    }
    scaling = {} if (scale, offset) == (1, 0) else {"raster:scale": scale, "raster:offset": offset}
    return {key: value for key, value in described.items() if value} | scaling


def stac_item(scene: Scene, file_name: str, grid: Grid, bands: Bands) -> dict[str, Any]:
    code = parse_crs(grid.crs).to_epsg() if grid.crs else None
    properties: dict[str, Any] = {"proj:code": code and f"EPSG:{code}", "proj:shape": list(grid.shape)}
    properties |= {"proj:transform": list(grid.transform[:6])} | _times(scene.acquired)
    optional = {
        "proj:wkt2": grid.crs and not code and parse_crs(grid.crs).to_wkt(),
        "gsd": grid.pixel_metres(),
        "platform": scene.sensor and scene.sensor.lower(),
        "tags": dict(bands.tags),
    }
    described = [_band(bands, index) for index in range(len(bands))]
    asset: dict[str, Any] = {
        "href": f"./{file_name}",
        "type": "image/tiff; application=geotiff; profile=cloud-optimized",
        "roles": ["data"],
        "data_type": bands.dtype,
        "bands": described,
    }
    if not bands.may_hold_fill:
        asset["nodata"] = spelt_out(bands.fill)
    prefixes = {"proj", *(key.partition(":")[0] for band in described for key in band)}
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [
            f"https://stac-extensions.github.io/{name}/v2.0.0/schema.json"
            for prefix, name in _EXTENSIONS.items()
            if prefix in prefixes
        ],
        "id": f"{scene.name}-{file_name.removesuffix('.tif')}",
        **_footprint(grid),
        "properties": properties | {key: value for key, value in optional.items() if value},
        "links": [],
        "assets": {"image": asset},
    }
