"""The Camera: a scene's corrected RPC, and the matches that it rests on."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.tiepoints import TiePoints


@dataclass(frozen=True, eq=False)
class Camera:
    """`points` lead from where the delivered RPC puts the control to where the image shows it."""

    REVISION: ClassVar[int] = 1

    rpc: Rpc
    shape: Shape  # of the scene
    points: TiePoints
    residuals: Array
    lonlat: Array
    figures: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    cv4: Array | None = None  # of map windows
    overlay: Array | None = None  # (image, map before, map after) around the best map window
