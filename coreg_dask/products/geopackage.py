"""Points and triangles as GeoPackage layers, built as arrays so that a full scene's take a moment."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow
import pyogrio

from coreg_dask.geometry.arrays import Array
from coreg_dask.io.storage import store

_POINT = np.dtype([("order", "u1"), ("type", "<u4"), ("xy", "<f8", 2)])
_TRIANGLE = np.dtype([("order", "u1"), ("type", "<u4"), ("rings", "<u4"), ("corners", "<u4"), ("xy", "<f8", (4, 2))])

# A picture has none. Not catch_warnings, which threads cannot share.
warnings.filterwarnings("ignore", "'crs' was not provided")


@dataclass(frozen=True, eq=False)
class VectorLayer:
    """`xy` is (n, 2) for points, or (n, 3, 2) for triangles."""

    name: str
    xy: Array
    columns: Mapping[str, Array]

    def well_known_binary(self) -> pyarrow.Array:
        records = np.zeros(len(self.xy), _POINT if self.xy.ndim == 2 else _TRIANGLE)
        records["order"] = 1
        if self.xy.ndim == 2:
            records["type"], records["xy"] = 1, self.xy
        else:
            records["type"], records["rings"], records["corners"], records["xy"] = (3, 1, 4, self.xy[:, [0, 1, 2, 0]])
        offsets = np.arange(len(records) + 1, dtype=np.int32) * records.itemsize
        buffers = [None, pyarrow.py_buffer(offsets), pyarrow.py_buffer(records.view(np.uint8))]
        return pyarrow.Array.from_buffers(pyarrow.binary(), len(records), buffers)


def write_geopackage(path: str, layers: list[VectorLayer], crs: str | None) -> None:
    # SQLite needs a local file, and a draft keeps half a file from ever showing at `path`.
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft.gpkg")
        for layer in layers:
            table = pyarrow.table({**layer.columns, "geom": layer.well_known_binary()})
            kind = "Point" if layer.xy.ndim == 2 else "Polygon"
            with store.writing(path):
                try:
                    pyogrio.write_arrow(
                        table, draft, layer.name, "GPKG", "geom", kind, crs, layer_options={"SPATIAL_INDEX": "NO"}
                    )
                except RuntimeError as error:
                    raise OSError(f"in {folder}: {error}") from error
        store.move_in(str(draft), path)
