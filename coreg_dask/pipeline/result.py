"""A finished output folder, for scripts and notebooks."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

from coreg_dask.errors import InputError
from coreg_dask.io import store
from coreg_dask.pipeline.folder import OutputFolder, read_versioned
from coreg_dask.report.page import render_summary
from coreg_dask.report.plots import draw

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class Result:
    """What a registering command left in `folder`. `Result(folder)` opens an earlier one."""

    def __init__(self, folder: store.Location) -> None:
        self.folder: str = store.resolve(folder)

    def __repr__(self) -> str:
        return f"Result({self.folder!r})"

    def _repr_html_(self) -> str:
        return render_summary(self.report)

    @cached_property
    def report(self) -> dict[str, Any]:
        """The content of report.json."""
        return read_versioned(store.join(self.folder, "report.json"))

    def stack(self) -> xr.DataArray:
        """The aligned dates as a lazy (time, band, y, x) array, NaN where there is no data."""
        import rioxarray  # noqa: F401  (registers .rio)
        import xarray as xr

        if "stack.zarr" not in self.report["files"]:
            raise InputError(f"{self.folder}: this job wrote no stack; run it with --format both.")
        return xr.open_zarr(store.join(self.folder, "stack.zarr"), decode_coords="all")["image"]

    def plot(self, figure: str = "displacement", scene: str | None = None) -> Figure:
        """One of the report's figures, of the named scene or else the first that has it.

        The figures are map_overlay, map_matches, uncertainty, noise, tie_points, mesh, displacement, clouds,
        disparities, rows and checkerboard.
        """
        folder = OutputFolder(self.folder)
        for entry in self.report["scenes"]:
            for kind in entry["stages"] if scene in (None, entry["name"]) else ():
                if drawn := draw(figure, folder.stored(f"{kind}/{entry['name']}")):
                    return drawn
        raise InputError(f"{self.folder}: has no figure '{figure}' of {scene or 'any scene'}; see help(Result.plot).")
