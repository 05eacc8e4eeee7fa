"""Points and triangles as GeoPackage layers, built as arrays so that a full scene's take a moment."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow
import pyogrio

from coreg_dask.geometry.arrays import Array
from coreg_dask.io.storage import store

_POINT = np.dtype([("order", "u1"), ("type", "<u4"), ("xy", "<f8", 2)])
_TRIANGLE = np.dtype([("order", "u1"), ("type", "<u4"), ("rings", "<u4"), ("corners", "<u4"), ("xy", "<f8", (4, 2))])
_BATCH_ROWS = 50_000  # a few megabytes, where a full scene's mesh would take over a hundred

# A picture has none. Not catch_warnings, which threads cannot share.
warnings.filterwarnings("ignore", "'crs' was not provided")


def _well_known_binary(xy: Array) -> pyarrow.Array:
    records = np.zeros(len(xy), _POINT if xy.ndim == 2 else _TRIANGLE)
    records["order"] = 1
    if xy.ndim == 2:
        records["type"], records["xy"] = 1, xy
    else:
        records["type"], records["rings"], records["corners"], records["xy"] = (3, 1, 4, xy[:, [0, 1, 2, 0]])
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
class VectorLayer:
    """`xy` is (n, 2) for points, or (n, 3, 2) for triangles."""

    name: str
    xy: Array
    columns: Mapping[str, Array]

    @property
    def kind(self) -> str:
        return "Point" if self.xy.ndim == 2 else "Polygon"

    def _batch(self, rows: slice) -> pyarrow.RecordBatch:
        columns = {name: column[rows] for name, column in self.columns.items()}
        return record_batch(columns, _well_known_binary(self.xy[rows]))

    def batches(self) -> pyarrow.RecordBatchReader:
        starts = range(0, len(self.xy), _BATCH_ROWS)
        batches = (self._batch(slice(start, start + _BATCH_ROWS)) for start in starts)
        return pyarrow.RecordBatchReader.from_batches(self._batch(slice(1)).schema, batches)


def write_geopackage(path: str, layers: Sequence[Layer], crs: str | None) -> None:
    # SQLite needs a local file, and a draft keeps half a file from ever showing at `path`.
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft.gpkg")
        for layer in layers:
            rows, kind = layer.batches(), layer.kind
            with store.writing(path):
                try:
                    pyogrio.write_arrow(
                        rows, draft, layer.name, "GPKG", "geom", kind, crs, layer_options={"SPATIAL_INDEX": "NO"}
                    )
                except RuntimeError as error:
                    raise OSError(f"in {folder}: {error}") from error
        store.move_in(str(draft), path)
