"""The info command: how a file is understood."""

import os
from typing import Any

import numpy as np

from coreg_dask.errors import suppress_input_error
from coreg_dask.geometry import WGS84, Rpc, convert, parse_crs, wrap_longitude
from coreg_dask.geometry.outlines import Kind
from coreg_dask.imaging.height_units import Expected
from coreg_dask.io.rasters.dem import DEM_SUFFIXES, datum_of
from coreg_dask.io.rasters.labelled import is_zarr
from coreg_dask.io.storage import archives, locations
from coreg_dask.io.tables.control_points import read_control_points
from coreg_dask.io.tables.strict_json import spelt_out
from coreg_dask.io.vectors.map_kinds import Legend
from coreg_dask.io.vectors.maps import MAP_SUFFIXES, MapQuery, find_sheets, read_sheet
from coreg_dask.io.vectors.osm_xml import is_osm_xml
from coreg_dask.sensors.delivery import DeliveryMetadata
from coreg_dask.sensors.opening import Image, find_delivery, images_in, open_scene
from coreg_dask.sensors.rpc_files import read_rpc
from coreg_dask.sensors.scene import Scene
from coreg_dask.sensors.sentinel2 import find_product
from coreg_dask.sensors.stac_items import find_item

_RPC_SUFFIXES = (".txt", ".rpb", ".rpc", ".geom", ".xml")
_MOST_FOOTPRINTS = 20  # in one layer of a delivery: one for each tile or strip
_UNKNOWN_CRS = 'ENGCRS["unknown",EDATUM[""],CS[Cartesian,2],AXIS["x",east],AXIS["y",north],LENGTHUNIT["metre",1]]'


def _crs_name(crs: str | None) -> str | None:
    if crs is None or crs == _UNKNOWN_CRS:
        return None
    authority = parse_crs(crs).to_authority()
    return ":".join(authority) if authority else str(parse_crs(crs).name)


def _extent(lonlat: np.ndarray) -> dict[str, float] | None:
    lon, lat = lonlat.reshape(2, -1)
    if not np.isfinite(lon + lat).all():
        return None
    lon = wrap_longitude(lon, lon[0])
    west, east = wrap_longitude(np.array([lon.min(), lon.max()]), 0)
    edges = {"west": west, "south": lat.min(), "east": east, "north": lat.max()}
    return {side: round(float(value), 6) for side, value in edges.items()}


def _height_range(rpc: Rpc) -> list[float]:
    expected = Expected.by_rpc(rpc, "")
    return [expected.low, expected.high]


def _camera(rpc: Rpc) -> dict[str, Any]:
    incidence, azimuth = rpc.view_angles(rpc.image_offset)
    corners = rpc.image_offset[:, None] + rpc.image_scale[:, None] * [[-1, -1, 1, 1], [-1, 1, -1, 1]]
    return {
        "type": "RPC",
        "centre": dict(zip(("row", "col"), rpc.image_offset.tolist(), strict=True)),
        "pixel_metres": round(rpc.pixel_metres(rpc.image_offset), 3),
        "incidence": round(incidence, 2),
        "azimuth": round(azimuth, 2),
        "heights": _height_range(rpc),
        "footprint": _extent(rpc.locate(corners, rpc.middle_height)),
    }


def _scene(scene: Scene) -> dict[str, Any]:
    grid = scene.image.grid
    bands = scene.all_bands.bands
    described: dict[str, Any] = {
        "type": "raw scene" if scene.rpc else "map-projected raster" if grid.crs else "picture without georeferencing",
        "name": scene.name,
        "sensor": scene.sensor,
        "level": scene.level,
        "acquired": scene.acquired and scene.acquired.isoformat(),
        "size": {"width": grid.shape[1], "height": grid.shape[0]},
        "bands": bands.titles,
        "ms_bands": [title for part in scene.ms for title in part.image.bands.titles] or None,
        "dtype": bands.dtype,
        "nodata": None if bands.nodata is None else spelt_out(bands.nodata),
        "rpc_source": scene.rpc_source,
        "rpc_heights": _height_range(scene.rpc) if scene.rpc else None,
        "origin_in_rpc": scene.origin_in_rpc,
        "crs": _crs_name(grid.crs),
        "notes": list(scene.notes) or None,
    }
    if scene.rpc or grid.pixel_metres():
        rpc = scene.rpc
        angles = [angle and round(angle, 2) for angle in scene.view_angles]
        lattice = grid.window.lattice()
        lonlat = rpc.locate(lattice, rpc.middle_height) if rpc else grid.to_world(lattice, WGS84)
        metres = rpc.pixel_metres(grid.window.centre) if rpc else grid.pixel_metres()
        described |= {
            "pixel_metres": round(metres or 0, 3),
            "incidence": angles[0],
            "azimuth": angles[1],
            "footprint": _extent(lonlat),
        }
    if grid.crs and not scene.rpc and len(bands) == 1 and locations.suffix(scene.path) in DEM_SUFFIXES:
        datum, note = datum_of(scene.path, scene.image)
        described["datum_as_dem"] = datum if note is None else f"{datum}. {note.replace(scene.path, 'It')}"
    return described


def _metadata_only(stated: DeliveryMetadata) -> dict[str, Any]:
    return {
        "type": f"{stated.vendor} delivery without its images",
        "name": stated.name,
        "sensor": stated.sensor,
        "level": stated.level,
        "acquired": stated.acquired and stated.acquired.isoformat(),
        "size": stated.shape and {"width": stated.shape[1], "height": stated.shape[0]},
        "bands": list(stated.bands) or None,
        "ms_bands": list(stated.ms_bands) or None,
        "incidence": stated.incidence,
        "azimuth": stated.azimuth,
        "scan_azimuth": stated.scan_azimuth,
        "rpc_files": [locations.stem(path) for path in stated.rpc_files],
        "footprint": _camera(read_rpc(stated.rpc_files[0]))["footprint"] if stated.rpc_files else None,
        "notes": list(stated.notes) or None,
    }


def _map(path: str) -> dict[str, Any]:
    import shapely

    sheets = find_sheets([path])
    layers = []
    corners = []
    query = MapQuery(Legend(), default_crs=_UNKNOWN_CRS)
    for features in (features for sheet in sheets for features in read_sheet(sheet, query, set(Kind))):
        known = features.metres[np.isfinite(features.metres)]
        entry = {
            "name": features.layer,
            "kind": features.kind.label,
            "features": len(features.geometries),
            "crs": _crs_name(features.crs),
        }
        layers.append(entry | ({"metres": [float(known.min()), float(known.max())]} if known.size else {}))
        if entry["crs"]:
            corners.append(convert(shapely.total_bounds(features.geometries).reshape(2, 2).T, features.crs, WGS84))
    notes = []
    if len(corners) < len(layers):
        notes.append("Some layers state no CRS; give it with --map-crs.")
    if not layers:
        notes.append("No layer was recognised; name them with --map-layers.")
    footprint = _extent(np.hstack(corners)) if corners else None
    return {"type": "map", "sheets": len(sheets), "layers": layers, "footprint": footprint, "notes": notes or None}


def _points(path: str) -> dict[str, Any]:
    points = read_control_points(path)
    rows = np.vstack([points.positions[::-1], points.lonlat, points.heights]).T.round(9).tolist()
    names = ("col", "row", "lon", "lat", "height")
    return {
        "type": "control points",
        "points": [{n: v for n, v in zip(names, row, strict=True) if v == v} for row in rows],
        "datum": points.datum,
        "notes": list(points.notes) or None,
    }


def _holds_a_map(folder: str, suffixes: set[str]) -> bool:
    """Return whether a folder holds a map. A delivery's footprints, cloud outlines and JSON do not count as one."""
    with suppress_input_error():
        layers = _map(folder)["layers"] if suffixes & set(MAP_SUFFIXES) else []
        return any(layer["features"] > _MOST_FOOTPRINTS for layer in layers)
    return False


def _folder_of_images(folder: str, images: list[str]) -> dict[str, Any]:
    return {
        "type": "folder of images",
        "images": [name.removeprefix(folder).lstrip("/") for name in images],
        "notes": ["It is no delivery that is known; give its images as scenes, or the folder as a --dem."],
    }


def _describe(path: str) -> dict[str, Any]:
    if is_zarr(path) or archives.split_layer(path)[1] or find_item(path) or find_product(path):
        return _scene(open_scene(path))
    if delivery := find_delivery(path):
        return _scene(open_scene(path)) if delivery.has_images else _metadata_only(delivery.stated())
    suffixes = {locations.suffix(name) for name in archives.list_files(path)}
    if locations.suffix(path) in (".csv", ".tsv", ".points"):
        return _points(path)
    if locations.suffix(path) in (".geojson", ".json"):
        with suppress_input_error():
            return _points(path)
        return _map(path)
    if archives.is_container(path) and (images := images_in(path)) and not _holds_a_map(path, suffixes):
        return _scene(open_scene(path)) if len(images) == 1 else _folder_of_images(path, images)
    if suffixes & set(MAP_SUFFIXES) or (not archives.is_container(path) and is_osm_xml(path)):
        return _map(path)
    return _camera(read_rpc(path)) if locations.suffix(path) in _RPC_SUFFIXES else _scene(open_scene(path))


def info(path: Image) -> dict[str, Any]:
    """Describe how a scene, array, delivery, DEM, map, RPC file or point table is read. Unknowns are left out."""
    described = _describe(locations.resolve(path)) if isinstance(path, str | os.PathLike) else _scene(open_scene(path))
    return {key: value for key, value in described.items() if value is not None}
