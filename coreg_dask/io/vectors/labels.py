"""Vector files that are read whole and written back with other coordinates, every layer and field as it was."""

import io
import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pyogrio
import shapely

from coreg_dask.geometry import Array
from coreg_dask.io.storage import archives, gdal, locations, store
from coreg_dask.io.vectors.maps import is_only_the_default, is_parquet, is_undefined, read_map_file, shapefile_encoding

_DRIVERS = {".shp": "ESRI Shapefile", ".gpkg": "GPKG", ".geojson": "GeoJSON", ".json": "GeoJSON", ".fgb": "FlatGeobuf"}
LABEL_SUFFIXES = (*_DRIVERS, ".parquet", ".geoparquet")
_MAX_PARQUET_BYTES = 2**32


@dataclass(frozen=True, eq=False)
class LabelLayer:
    """One layer of a vector file, with all its columns in `table`. One of attributes alone has no `geometries`."""

    name: str
    table: Any
    column: str
    geometry_type: str | None
    geometries: Array | None
    crs: str | None
    is_crs_stated: bool  # and not merely its format's default
    options: dict[str, str] = field(default_factory=dict)  # for GDAL's driver


def _with_ids(path: str, meta: dict[str, Any], table: Any) -> tuple[Any, dict[str, str]]:
    """Return the table, with the features' ids where the format has them, and the options that write them back."""
    driver = _DRIVERS[locations.suffix(path)]
    ids = table.column_names[0]
    if driver == "GPKG":
        return table, {"FID": ids} | ({"GEOMETRY_NAME": meta["geometry_name"]} if meta["geometry_name"] else {})
    if driver == "GeoJSON" and "id" not in table.column_names and table[ids].to_pylist() != list(range(len(table))):
        return table.rename_columns({ids: "id"}), {"ID_FIELD": "id"}
    # An index would put the features in another order, and has no place for one without a geometry.
    return table.remove_column(0), {"SPATIAL_INDEX": "NO"} if driver == "FlatGeobuf" else {}


def _ogr_layers(path: str) -> Iterator[LabelLayer]:
    source = gdal.gdal_path(path)
    for number, (name, kind) in enumerate(pyogrio.list_layers(source)):
        meta, table = pyogrio.read_arrow(source, number, shapefile_encoding(path), return_fids=True)
        column = meta["geometry_name"] or "wkb_geometry"
        crs = None if is_undefined(meta["crs"]) else meta["crs"]
        # Read so, curves become lines; and GDAL's Arrow stream is malformed where FlatGeobuf has no geometry.
        wkb = pyogrio.raw.read(source, number, shapefile_encoding(path), columns=[])[2] if kind else None
        geometries = None if wkb is None else shapely.from_wkb(wkb, on_invalid="fix")
        table, options = _with_ids(path, meta, table)
        is_stated = bool(crs) and not is_only_the_default(path, crs)
        yield LabelLayer(name, table, column, kind, geometries, crs, is_stated, options)


def _parquet_layer(path: str) -> Iterator[LabelLayer]:
    import geopandas  # slow to import

    frame = geopandas.read_parquet(io.BytesIO(archives.read_head(path, _MAX_PARQUET_BYTES)))
    crs = frame.crs and frame.crs.to_wkt()
    geometries = frame.geometry.to_numpy()
    yield LabelLayer(locations.stem(path), frame, frame.geometry.name, "Unknown", geometries, crs, bool(crs))


def read_labels(path: str) -> list[LabelLayer]:
    return read_map_file(path, partial(_parquet_layer if is_parquet(path) else _ogr_layers, path))


def files_of_labels(path: str) -> list[str]:
    """Return every file that writing labels to `path` may make."""
    start = path.rpartition(".")[0]
    return [path, *(start + end for end in archives.SHAPEFILE_PARTS if locations.suffix(path) == ".shp")]


def _write_layer(path: str, layer: LabelLayer) -> None:
    import geopandas
    import pyarrow

    table = layer.table
    driver = _DRIVERS.get(locations.suffix(path))
    if driver is None:
        moved = geopandas.GeoSeries(layer.geometries, table.index, layer.crs, name=layer.column)
        table.assign(**{layer.column: moved}).set_crs(layer.crs, allow_override=True).to_parquet(path)
    elif layer.geometries is None:
        pyogrio.write_arrow(table, path, layer.name, driver, layer_options=layer.options)
    else:
        wkb = pyarrow.array(shapely.to_wkb(layer.geometries), pyarrow.binary())
        table = table.set_column(table.schema.get_field_index(layer.column), layer.column, wkb)
        pyogrio.write_arrow(
            table, path, layer.name, driver, layer.column, layer.geometry_type, layer.crs, layer_options=layer.options
        )


def write_labels(path: str, layers: Sequence[LabelLayer]) -> None:
    """Write the layers in the format of the path's suffix."""
    start = path.rpartition(".")[0]
    ending = locations.suffix(path)
    with tempfile.TemporaryDirectory() as folder:
        for layer in layers:
            _write_layer(os.path.join(folder, f"labels{ending}"), layer)
        names = os.listdir(folder)
        written = {path if name.endswith(ending) else start + locations.suffix(name): name for name in names}
        for target, name in written.items():
            store.move_in(os.path.join(folder, name), target)
    for stale in set(files_of_labels(path)) - written.keys():
        store.remove(stale)
