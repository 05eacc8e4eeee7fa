"""A scene as the rest of the program sees it, whatever it was delivered as."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from coreg_dask.geometry import Array, Grid, Rpc
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Masked, Selected, Stacked
from coreg_dask.sensors.crops import Crop
from coreg_dask.sensors.origins import Origin, origin_of_transform

IMAGE_SUFFIXES = (".tif", ".tiff", ".jp2", ".ntf", ".nitf", ".img", ".vrt")


@dataclass(frozen=True, eq=False)
class Gcps:
    """A file's GCPs. Each of the `points` is row, column, x, y and z; pixels count from the corner, as in GDAL."""

    points: Array
    crs: str | None

    @classmethod
    def of(cls, dataset: Any) -> Gcps | None:
        """Return the GCPs of a rasterio dataset, if it has any."""
        points, crs = dataset.gcps
        rows = [(point.row, point.col, point.x, point.y, point.z or 0.0) for point in points]
        return cls(np.array(rows), crs.to_wkt() if crs else None) if rows else None

    def moved(self, origin: Origin) -> Gcps:
        """Return the GCPs in the pixels of a crop."""
        pixels = (self.points[:, :2] - origin.corner) / origin.step
        return replace(self, points=np.hstack([pixels, self.points[:, 2:]]))


@dataclass(frozen=True, eq=False)
class Anchors:
    """The RPC and the GCPs that georeference the pixels of `grid`."""

    grid: Grid
    rpc: Rpc | None
    gcps: Gcps | None

    def on(self, grid: Grid) -> Anchors | None:
        """Return the anchors of a crop of their grid, at any pixel size; None for any other grid."""
        origin = origin_of_transform(~self.grid.transform @ grid.transform)
        if origin is None or grid.crs != self.grid.crs:
            return None
        return Anchors(grid, self.rpc and origin.moved(self.rpc), self.gcps and self.gcps.moved(origin))


@dataclass(frozen=True)
class Part:
    """Bands that share one geometry: an RPC if they are raw, else their map grid."""

    image: Raster
    rpc: Rpc | None = None  # of this very raster
    crop: Crop = field(default_factory=Crop)
    gcps: Gcps | None = None

    @property
    def anchors(self) -> Anchors | None:
        rpc = None if self.crop.is_unknown else self.rpc
        return Anchors(self.image.grid, rpc, self.gcps) if rpc or self.gcps else None

    def with_bands(self, bands: Bands) -> Part:
        """Return the part with other band metadata. Its image must be as it was opened, and not a view."""
        return replace(self, image=replace(self.image, bands=bands))  # type: ignore[type-var]


@dataclass(frozen=True)
class Scene:
    """One acquisition. Its `parts` are delivered as one image, and the first is matched; `ms` follows that."""

    name: str
    path: str
    parts: tuple[Part, ...]
    ms: tuple[Part, ...] = ()
    sensor: str | None = None
    level: str | None = None
    acquired: datetime | None = None
    incidence: float | None = None
    azimuth: float | None = None
    rpc_source: str | None = None
    notes: tuple[str, ...] = ()
    match_band: int | None = None  # among `all_bands`, from zero
    masks: tuple[Raster, ...] = ()  # on its own grid, and positive where matching must not look

    @property
    def image(self) -> Raster:
        return self.parts[0].image

    @property
    def rpc(self) -> Rpc | None:
        return self.parts[0].rpc

    @property
    def all_parts(self) -> tuple[Part, ...]:
        return (*self.parts, *self.ms)

    @property
    def all_bands(self) -> Raster:
        """Every band of `parts`, for commands that use no sensor model."""
        return self.image if len(self.parts) == 1 else Stacked(tuple(part.image for part in self.parts))

    @property
    def ms_factor(self) -> int:
        """The whole number of main pixels that span an MS pixel, so that MS keeps about its own GSD on output."""
        return max(round(self.image.grid.shape[1] / self.ms[0].image.grid.shape[1]), 1) if self.ms else 1

    def as_matched(self, image: Raster) -> Raster:
        """Return `image`, which is its `image` or `all_bands`, reduced to the matching band and masked."""
        if self.match_band is not None:
            image = Selected(image, (self.match_band,))
        for mask in self.masks:
            image = Masked(image, mask)
        return image

    @property
    def origin_in_rpc(self) -> dict[str, float] | None:
        """The crop's origin in the image of its RPC, for `info` and the report."""
        crop = self.parts[0].crop if self.parts and self.rpc else None
        if crop is None or crop.is_unknown:
            return None
        row, col, step = crop.origin
        return {"col": col, "row": row} | ({} if step == 1 else {"step": step})

    @property
    def view_angles(self) -> tuple[float | None, float | None]:
        """Incidence and azimuth in degrees: as delivered, or else as the RPC implies."""
        if self.incidence is None and self.rpc:
            return self.rpc.view_angles(self.image.grid.window.centre)
        return self.incidence, self.azimuth
