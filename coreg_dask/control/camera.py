"""A scene's bias-corrected RPC, and the control that it rests on."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from coreg_dask.geometry import Array, Rpc, Shape, TiePoints, Window
from coreg_dask.imaging.terrain import Terrain

VENDOR_PX = 10.0  # the usual error of a delivered RPC, in the pixels of any very-high-resolution satellite


@dataclass(frozen=True, eq=False)
class Camera:
    """A refined RPC. Its `points` lead from where the delivered RPC puts the control to where the image shows it."""

    REVISION: ClassVar[int] = 4

    rpc: Rpc
    shape: Shape  # of the scene
    points: TiePoints
    residuals: Array
    lonlat: Array
    metrics: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    cv4: Array | None = None  # of map windows
    overlay: Array | None = None  # (image, map before, map after) around the best map window
    error_px: float = 0.0  # the expected length of the RPC's error, with the control's own
    rests_on_roofs: bool = False  # whose heights the map does not give, or only roughly
    is_beside_roofs: bool = False  # its RPC does not put the map's outlines on the roofs, for lack of any heights
    heights: Array | None = None  # of control points that have their own, above the ellipsoid
    terrain_offset: float = 0.0  # metres that lift the terrain onto those
    heights_sigma_metres: float = 0.0  # of the terrain, as far as the control has checked it
    meets_thin_edges: bool = False  # its map is exact to a pixel or so

    @property
    def pixel_metres(self) -> float:
        return self.rpc.pixel_metres(Window(0, 0, *self.shape).centre)

    def heights_on(self, terrain: Terrain) -> Array:
        """Return the height of each point: its own if it has one, and otherwise the terrain's."""
        ground = terrain.heights(self.lonlat)
        return ground if self.heights is None else np.where(np.isfinite(self.heights), self.heights, ground)

    @property
    def ortho_error_px(self) -> float:
        """The expected error of its plain orthoimage."""
        relief_shift = self.rpc.relief_displacement(Window(0, 0, *self.shape).centre)
        return math.hypot(self.error_px, self.heights_sigma_metres * math.hypot(*relief_shift))
