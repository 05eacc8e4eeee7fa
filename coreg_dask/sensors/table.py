"""Every vendor whose deliveries are understood. A new one is a file beside this and a line here."""

from __future__ import annotations

from typing import Protocol

from coreg_dask.sensors import kompsat
from coreg_dask.sensors.crops import FoundRpc
from coreg_dask.sensors.scene import Scene


class Opener(Protocol):
    def __call__(self, path: str, given: FoundRpc | None, *, whole_delivery: bool) -> Scene | None:
        """None if `path` is not this vendor's. Without `whole_delivery`, one band's file means that band.

        A `given` RPC takes the place of that of the bands which are matched.
        """


VENDORS: tuple[Opener, ...] = (kompsat.open_if_kompsat,)
