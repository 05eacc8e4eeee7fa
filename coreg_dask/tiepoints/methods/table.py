"""Every co-registration method. A new one is a file beside this and a line here."""

from collections.abc import Callable
from dataclasses import dataclass

from coreg_dask.geometry import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import Method, Model, Settings
from coreg_dask.tiepoints.cells import Cells
from coreg_dask.tiepoints.methods import auto, hierarchical, mi, rncc
from coreg_dask.tiepoints.observations import Matches
from coreg_dask.tiepoints.pair import Pair


@dataclass(frozen=True)
class Matcher:
    match: Callable[[Pair, Settings], Matches | Cells]
    model: Model
    # Its own way to merge the bands, given their weights by signal.
    band_weights: Callable[[Workspace, Raster, Window, tuple[float, ...]], tuple[float, ...]] | None = None


METHODS: dict[Method, Matcher] = {
    "auto": Matcher(auto.match, "mesh"),
    "rncc": Matcher(rncc.match, "mesh"),
    "mi": Matcher(mi.match, "affine"),
    "hierarchical": Matcher(hierarchical.match, "poly2", hierarchical.band_weights),
}
