"""GeoPackage layers, written in batches so that a full scene's take little memory."""

import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow
import pyogrio
import shapely

from coreg_dask.geometry import Array, Status, TiePoints
from coreg_dask.io.storage import store

_BATCH_ROWS = 50_000  # a few megabytes, where a full scene's mesh would take over a hundred

# A plain picture has no CRS. Not catch_warnings, which threads cannot share.
warnings.filterwarnings("ignore", "'crs' was not provided")


@dataclass(frozen=True, eq=False)
class Layer:
    """One layer to write. `batches` has at least one pair of geometries and their columns."""

    name: str
    geometry_type: str
    batches: Iterable[tuple[Array, Mapping[str, Array]]]


def _spans(count: int) -> list[slice]:
    return [slice(start, start + _BATCH_ROWS) for start in range(0, max(count, 1), _BATCH_ROWS)]


def point_layer(name: str, xy: Array, columns: Mapping[str, Array]) -> Layer:
    batches = ((shapely.points(xy[rows]), {key: own[rows] for key, own in columns.items()}) for rows in _spans(len(xy)))
    return Layer(name, "Point", batches)


def mesh_layer(name: str, xy: Array, triangles: Array) -> Layer:
    """Return a layer of `triangles`, which are (t, 3) indexes of the (n, 2) vertices."""
    return Layer(name, "Polygon", ((shapely.polygons(xy[triangles[rows]]), {}) for rows in _spans(len(triangles))))


def _record_batch(geometries: Array, columns: Mapping[str, Array]) -> pyarrow.RecordBatch:
    # Text needs its type, which Arrow cannot guess from a layer without rows.
    text = pyarrow.string()
    typed = {name: pyarrow.array(own, text if own.dtype == object else None) for name, own in columns.items()}
    return pyarrow.record_batch(typed | {"geom": pyarrow.array(shapely.to_wkb(geometries), pyarrow.binary())})


def _write_draft(draft: Path, layers: Sequence[Layer], crs: str | None, tags: dict[str, str] | None) -> None:
    # GDAL's own count of the rows is kept by a trigger, which would double the time for each.
    options = {"dataset_options": {"ADD_GPKG_OGR_CONTENTS": "NO"}, "layer_options": {"SPATIAL_INDEX": "NO"}}
    for layer in layers:
        batches = (_record_batch(*batch) for batch in layer.batches)
        first = next(batches)
        reader = pyarrow.RecordBatchReader.from_batches(first.schema, chain([first], batches))
        pyogrio.write_arrow(
            reader, draft, layer.name, "GPKG", "geom", layer.geometry_type, crs, layer_metadata=tags, **options
        )


def write_geopackage(path: str, layers: Sequence[Layer], crs: str | None, tags: dict[str, str] | None = None) -> None:
    # SQLite needs a local file, and a draft keeps half a file from ever showing at `path`.
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft.gpkg")
        with store.writing(path):
            try:
                _write_draft(draft, layers, crs, tags)
            except RuntimeError as error:
                raise OSError(f"in {folder}: {error}") from error
        store.move_in(str(draft), path)


def point_columns(points: TiePoints, start: str, end: str) -> dict[str, Array]:
    positions = {f"{start}_col": points.reference[1], f"{start}_row": points.reference[0]}
    positions |= {f"{end}_col": points.sensed[1], f"{end}_row": points.sensed[0]}
    offsets = {"dx": points.displacement[1], "dy": points.displacement[0]}
    verdicts = {
        "score": points.score,
        "window_px": points.size,
        "kept": points.kept,
        "status": np.array([status.label for status in Status], object)[points.status],
    }
    return positions | offsets | verdicts
