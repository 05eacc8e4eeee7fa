"""Points and triangles as GeoPackage layers, built as arrays so that a full scene's take a moment."""

from __future__ import annotations

import sqlite3
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Protocol

import numpy as np
import pyarrow
import pyogrio

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.io.storage import store

_POINT = np.dtype([("order", "u1"), ("type", "<u4"), ("xy", "<f8", 2)])
# With GeoPackage's own header, which here has no envelope.
_HEADER = [("magic", "S3"), ("flags", "u1"), ("system", "<i4")]
_TRIANGLE = np.dtype(
    [*_HEADER, ("order", "u1"), ("type", "<u4"), ("rings", "<u4"), ("corners", "<u4"), ("xy", "<f8", (4, 2))]
)
_CUT_UP = """
    WITH RECURSIVE starts(start) AS (VALUES (1) UNION ALL SELECT start + :size FROM starts LIMIT :count)
    INSERT INTO "{table}" (geom) SELECT substr(:records, start, :size) FROM starts
"""
_BATCH_ROWS = 50_000  # a few megabytes, where a full scene's mesh would take over a hundred

# A picture has none. Not catch_warnings, which threads cannot share.
warnings.filterwarnings("ignore", "'crs' was not provided")


def _well_known_binary(xy: Array) -> pyarrow.Array:
    records = np.zeros(len(xy), _POINT)
    records["order"], records["type"], records["xy"] = 1, 1, xy
    offsets = np.arange(len(records) + 1, dtype=np.int32) * records.itemsize
    buffers = [None, pyarrow.py_buffer(offsets), pyarrow.py_buffer(records.view(np.uint8))]
    return pyarrow.Array.from_buffers(pyarrow.binary(), len(records), buffers)


def record_batch(columns: Mapping[str, Array], geometries: pyarrow.Array) -> pyarrow.RecordBatch:
    # Text needs its type, which Arrow cannot guess from a layer without rows.
    typed = {
        name: pyarrow.array(column, pyarrow.string() if column.dtype == object else None)
        for name, column in columns.items()
    }
    return pyarrow.record_batch(typed | {"geom": geometries})


class Layer(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def kind(self) -> str:
        """Of geometry."""

    def batches(self) -> pyarrow.RecordBatchReader: ...


@dataclass(frozen=True, eq=False)
class PointLayer:
    kind: ClassVar[str] = "Point"
    name: str
    xy: Array  # (n, 2)
    columns: Mapping[str, Array]

    def _batch(self, rows: slice) -> pyarrow.RecordBatch:
        columns = {name: column[rows] for name, column in self.columns.items()}
        return record_batch(columns, _well_known_binary(self.xy[rows]))

    def batches(self) -> pyarrow.RecordBatchReader:
        starts = range(0, len(self.xy), _BATCH_ROWS)
        batches = (self._batch(slice(start, start + _BATCH_ROWS)) for start in starts)
        return pyarrow.RecordBatchReader.from_batches(self._batch(slice(1)).schema, batches)


@dataclass(frozen=True, eq=False)
class MeshLayer:
    """GDAL makes only its table. It would take seconds over a full scene's triangles, and hold the GIL meanwhile."""

    kind: ClassVar[str] = "Polygon"
    name: str
    xy: Array  # (n, 2)
    triangles: Array  # (t, 3) indexes

    def batches(self) -> pyarrow.RecordBatchReader:
        return pyarrow.RecordBatchReader.from_batches(pyarrow.schema({"geom": pyarrow.binary()}), [])

    def fill(self, database: sqlite3.Connection) -> None:
        if not len(self.triangles):
            return
        (system,) = database.execute("SELECT srs_id FROM gpkg_contents WHERE table_name = ?", [self.name]).fetchone()
        for start in range(0, len(self.triangles), _BATCH_ROWS):
            corners = self.triangles[start : start + _BATCH_ROWS]
            records = np.full(len(corners), np.array((b"GP", 1, system, 1, 3, 1, 4, 0), _TRIANGLE))
            records["xy"] = self.xy[corners[:, [0, 1, 2, 0]]]
            values = {"records": records.tobytes(), "size": records.itemsize, "count": len(records)}
            database.execute(_CUT_UP.format(table=self.name.replace('"', '""')), values)
        extent = "UPDATE gpkg_contents SET min_x = ?, min_y = ?, max_x = ?, max_y = ? WHERE table_name = ?"
        database.execute(extent, [*self.xy.min(axis=0).tolist(), *self.xy.max(axis=0).tolist(), self.name])


def _write_draft(draft: Path, layers: Sequence[Layer], crs: str | None, tags: dict[str, str] | None) -> None:
    # GDAL's own count of the rows is kept by a trigger, which would double the time for each.
    options = {"dataset_options": {"ADD_GPKG_OGR_CONTENTS": "NO"}, "layer_options": {"SPATIAL_INDEX": "NO"}}
    for layer in layers:
        pyogrio.write_arrow(
            layer.batches(), draft, layer.name, "GPKG", "geom", layer.kind, crs, layer_metadata=tags, **options
        )
    with closing(sqlite3.connect(draft)) as database, database:
        database.execute("PRAGMA synchronous = OFF")  # a draft need not outlast a crash
        for layer in layers:
            if isinstance(layer, MeshLayer):
                layer.fill(database)


def write_geopackage(path: str, layers: Sequence[Layer], crs: str | None, tags: dict[str, str] | None = None) -> None:
    # SQLite needs a local file, and a draft keeps half a file from ever showing at `path`.
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft.gpkg")
        with store.writing(path):
            try:
                _write_draft(draft, layers, crs, tags)
            except (RuntimeError, sqlite3.Error) as error:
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
