"""The interface of a vendor's reader."""

from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from coreg_dask.geometry import Shape
from coreg_dask.sensors.crops import FoundRpc
from coreg_dask.sensors.scene import Scene


@dataclass(frozen=True)
class DeliveryMetadata:
    """A delivery's metadata, which can be read without its images. `azimuth` points toward the sensor."""

    vendor: str
    name: str
    sensor: str | None
    level: str | None
    acquired: datetime | None
    incidence: float | None
    azimuth: float | None
    scan_azimuth: float | None = None
    shape: Shape | None = None
    bands: tuple[str, ...] = ()
    ms_bands: tuple[str, ...] = ()
    rpc_files: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class Delivery(Protocol):
    @property
    def has_images(self) -> bool: ...

    def stated(self) -> DeliveryMetadata: ...

    def open(self, path: str, given: FoundRpc | None, *, whole_delivery: bool) -> Scene:
        """Open the scene. Without `whole_delivery`, a band's file means only that band.

        A `given` RPC replaces that of the bands which are matched.
        """
