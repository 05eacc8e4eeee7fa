"""A scene as the rest of the program sees it, whatever it was delivered as."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime

from coreg_dask.geometry.rpc import Rpc
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Stacked
from coreg_dask.sensors.crops import Crop


@dataclass(frozen=True)
class Part:
    """Bands that share one geometry: a sensor model if they are raw, else their grid's own."""

    image: Raster
    rpc: Rpc | None = None  # of this very raster
    crop: Crop = field(default_factory=Crop)


@dataclass(frozen=True)
class Scene:
    """`parts` are delivered as one image, and the first is matched. `ms` follows its correction."""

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
    def origin_in_rpc(self) -> dict[str, float] | None:
        """For `info` and the report."""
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
