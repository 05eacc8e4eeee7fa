"""Every co-registration method. A new one is a file beside this and a line here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.settings import Method, Model, Settings
from coreg_dask.stages.methods import auto, hierarchical, mi, rncc
from coreg_dask.stages.pair import Matches, Pair
from coreg_dask.stages.workspace import Workspace


@dataclass(frozen=True)
class Recipe:
    match: Callable[[Pair, Settings], Matches]
    model: Model
    # Its own way to merge the bands, given their weights by signal.
    band_weights: Callable[[Workspace, Raster, Window, tuple[float, ...]], tuple[float, ...]] | None = None


METHODS: dict[Method, Recipe] = {
    "auto": Recipe(auto.match, "mesh"),
    "rncc": Recipe(rncc.match, "mesh"),
    "mi": Recipe(mi.match, "affine"),
    "hierarchical": Recipe(hierarchical.match, "poly2", hierarchical.band_weights),
}
