"""Map segments on shared storage, in small buckets, so that a task reads only its own part of the map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coreg_dask.geometry import Array, wrap_longitude
from coreg_dask.geometry.outlines import SEGMENT
from coreg_dask.io.storage import store

_BUCKET_DEGREES = 0.005  # about 500 m, or one window of the matching


@dataclass(frozen=True, eq=False)
class SegmentFile:
    """A file of segments. Bucket i holds `starts[i]:starts[i + 1]`, in the box from `low[i]` to `high[i]`."""

    path: str
    starts: Array
    low: Array
    high: Array

    @classmethod
    def write(cls, path: str, segments: Array, anchors: Array | None = None) -> SegmentFile:
        """Write segments by bucket. Those with the same (longitude, latitude) `anchors` stay together, in order."""
        cells = np.floor((segments["ends"][:, 0] if anchors is None else anchors) / _BUCKET_DEGREES).astype(np.int64)
        keys = cells[:, 1] * 1_000_000 + cells[:, 0]
        order = np.argsort(keys, kind="stable")
        segments = np.take(segments, order)
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=keys[0] - 1))
        store.write_bytes(path, segments.view(np.uint8).data)
        first = segments["ends"][:, 0]
        second = segments["ends"][:, 1]
        low = np.minimum.reduceat(np.minimum(first, second), starts)
        high = np.maximum.reduceat(np.maximum(first, second), starts)
        return cls(path, np.append(starts, len(segments)), low, high)

    @cached_property
    def _latitudes(self) -> tuple[float, float]:
        return float(self.low[:, 1].min()), float(self.high[:, 1].max())

    def may_touch(self, lonlat: Array) -> bool:
        """Test (2, n) points by latitude alone, which rules out most of a map's sheets before `touching`."""
        south, north = self._latitudes
        return bool(lonlat[1].min() <= north and lonlat[1].max() >= south)

    def touching(self, lonlat: Array) -> Array:
        """Return which buckets meet the box around each set of the (2, ..., n) points, as (..., bucket)."""
        points = np.stack([wrap_longitude(lonlat[0], self.low[0, 0]), lonlat[1]], axis=-1)
        low = points.min(axis=-2, keepdims=True)
        high = points.max(axis=-2, keepdims=True)
        return np.all((self.high >= low) & (self.low <= high), axis=-1)


def read_buckets(files: Sequence[SegmentFile], lonlat: Array) -> Array:
    """Return all segments of the buckets that meet the box around the (2, ...) points."""
    lonlat = lonlat.reshape(2, -1)
    parts = []
    for file in (file for file in files if file.may_touch(lonlat)):
        runs = np.flatnonzero(np.diff(file.touching(lonlat), prepend=False, append=False)).reshape(-1, 2)
        parts += [store.read_bytes(file.path, int(a), int(b)) for a, b in file.starts[runs] * SEGMENT.itemsize]
    return np.frombuffer(b"".join(parts), SEGMENT)


def read_segments(files: Sequence[SegmentFile], lonlat: Array) -> Array:
    """Return the segments that start in the box around the (2, ...) points."""
    segments = read_buckets(files, lonlat)
    lon, lat = lonlat.reshape(2, -1)
    x = wrap_longitude(segments["ends"][:, 0, 0], lon[0])
    y = segments["ends"][:, 0, 1]
    lon = wrap_longitude(lon, lon[0])
    return segments[(x >= lon.min()) & (x <= lon.max()) & (y >= lat.min()) & (y <= lat.max())]
