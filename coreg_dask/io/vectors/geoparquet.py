"""GeoParquet, read in batches so that only the features under a scene are ever held."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow.dataset
import shapely

from coreg_dask.geometry import WGS84, Array, Box
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.aliases import alias


@dataclass(frozen=True)
class GeoParquet:
    """A GeoParquet file. Opening it reads only the footer."""

    dataset: Any
    column: str
    described: dict[str, Any]

    @classmethod
    def open(cls, path: str) -> GeoParquet:
        system = store.filesystem(path)
        source = system._strip_protocol(path if locations.is_url(path) else alias(path))
        dataset = pyarrow.dataset.dataset(source, format="parquet", filesystem=system)
        if b"geo" not in (dataset.schema.metadata or {}):
            raise ValueError("it is Parquet but not GeoParquet")
        geo = json.loads(dataset.schema.metadata[b"geo"])
        return cls(dataset, geo["primary_column"], geo["columns"][geo["primary_column"]])

    @property
    def crs(self) -> str | None:
        stated = self.described.get("crs", WGS84)
        return json.dumps(stated) if isinstance(stated, dict) else stated

    @property
    def fields(self) -> list[str]:
        return list(self.dataset.schema.names)

    @property
    def count(self) -> int:
        return int(self.dataset.count_rows())

    @property
    def bounds(self) -> list[float] | None:
        return self.described.get("bbox")

    def _filter(self, box: Box | None) -> Any:
        """Return a filter on any columns of bounding boxes, which lets Arrow skip whole row groups."""
        if box is None or "covering" not in self.described:
            return None
        edge = {name: pyarrow.dataset.field(*path) for name, path in self.described["covering"]["bbox"].items()}
        west, south, east, north = map(float, box)
        return (edge["xmax"] >= west) & (edge["xmin"] <= east) & (edge["ymax"] >= south) & (edge["ymin"] <= north)

    def _geometries(self, batch: Any) -> Array:
        if (encoding := self.described.get("encoding", "WKB").lower()) == "wkb":
            return shapely.from_wkb(batch[self.column].to_numpy(zero_copy_only=False), on_invalid="fix")
        import geopandas

        field = batch.schema.field(self.column).with_metadata({"ARROW:extension:name": f"geoarrow.{encoding}"})
        table = pyarrow.table([batch[self.column]], pyarrow.schema([field]))
        return geopandas.GeoDataFrame.from_arrow(table).geometry.to_numpy()

    def _batches(self, fields: Sequence[str], box: Box | None) -> Iterator[tuple[Array, Any]]:
        for batch in self.dataset.to_batches([self.column, *fields], self._filter(box), use_threads=False):
            geometries = self._geometries(batch)
            under = shapely.intersects(shapely.box(*box), geometries) if box else np.ones(len(geometries), bool)
            yield geometries[under], batch.filter(under)

    def holds_more_than(self, limit: int, box: Box | None) -> bool:
        if (by_boxes := self._filter(box)) is not None:
            return bool(self.dataset.count_rows(by_boxes) > limit)
        return any(count > limit for count in accumulate(len(found) for found, _ in self._batches((), box)))

    def read(self, fields: Sequence[str], box: Box | None) -> tuple[Array, dict[str, Array]]:
        geometries = [np.empty(0, object)]
        batches = []
        for found, batch in self._batches(fields, box):
            geometries.append(found)
            batches.append(batch.select(fields))
        columns = pyarrow.schema([self.dataset.schema.field(name) for name in fields])
        table = pyarrow.Table.from_batches(batches, columns)
        return np.concatenate(geometries), {name: table[name].to_pandas().to_numpy() for name in fields}
