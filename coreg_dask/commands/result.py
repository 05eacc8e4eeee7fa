"""A finished output folder, for scripts and notebooks."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

from affine import Affine

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.control.camera import Camera
from coreg_dask.errors import InputError
from coreg_dask.geometry import Grid, Window
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import PRIVATE, REPORT, STACK
from coreg_dask.job.block import CAMERA, CORRECTION, PREVIEWS, REFERENCE_CORRECTION, ROOFS, TRUE_ORTHO
from coreg_dask.job.folder import OutputFolder
from coreg_dask.job.lock import lock_folder, locked
from coreg_dask.job.publishing import JOURNAL, complete_publishing
from coreg_dask.job.record import read_versioned
from coreg_dask.report.page import render_summary
from coreg_dask.report.previews import Aligned, Previews, Subject, TruePreview
from coreg_dask.surface.roofs import Roofs
from coreg_dask.writers.stack import VARIABLE, VISIBILITY_VARIABLE, check_slice

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def _subject(folder: OutputFolder, kind: str, scene: str) -> Subject:
    if kind == REFERENCE_CORRECTION:
        return folder.load(Adjustment, f"{kind}/{scene}")
    if kind == ROOFS:
        return folder.load(Roofs, f"{kind}/{scene}")
    if kind == TRUE_ORTHO:
        return folder.load(TruePreview, f"{PREVIEWS} of {kind}/{scene}")
    if kind == CAMERA:
        return folder.load(Camera, f"{kind}/{scene}")
    previews = folder.load(Previews, f"{kind.replace(CORRECTION, PREVIEWS, 1)}/{scene}")
    return Aligned(folder.load(Adjustment, f"{kind}/{scene}"), previews)


def grid_of(report: Mapping[str, Any]) -> Grid:
    stated = report["grid"]
    return Grid((stated["height"], stated["width"]), Affine(*stated["transform"]), stated["crs"])


def window_of(entry: Mapping[str, Any]) -> Window | None:
    """Return the window of the job's grid on which a scene of the report was delivered, if the report says."""
    stated = entry.get("window")
    return Window(stated["row"], stated["col"], stated["height"], stated["width"]) if stated else None


class Result:
    """What a registering command left in `folder`. `Result(folder)` opens an earlier one."""

    def __init__(self, folder: locations.Location) -> None:
        self.folder: str = locations.resolve(folder)

    def __repr__(self) -> str:
        return f"Result({self.folder!r})"

    def _repr_html_(self) -> str:
        return render_summary(self.report)

    @cached_property
    def report(self) -> dict[str, Any]:
        """The content of report.json."""
        if store.exists(locations.join(self.folder, JOURNAL)):  # a job is publishing, or was killed while it did
            with suppress(InputError), locked(lock_folder(locations.join(self.folder, PRIVATE)), self.folder):
                complete_publishing(self.folder)
        return read_versioned(locations.join(self.folder, REPORT))

    def stack(self) -> xr.DataArray:
        """Return the aligned scenes as a lazy (time, band, y, x) array, NaN where there is no data.

        With `true_ortho`, its coordinate `visibility` is 2 where the place was occluded, and 3 where it may lean.
        """
        import rioxarray  # noqa: F401  (registers .rio)
        import xarray as xr

        if STACK not in self.report["files"]:
            raise InputError(f"{self.folder}: this job wrote no stack; run it with --format both.")
        check_slice(self.folder, 0)  # before xarray meets a stack that is gone altogether
        stored = xr.open_zarr(store.for_zarr(locations.join(self.folder, STACK)), decode_coords="all")
        image = stored.set_coords(stored.keys() & {VISIBILITY_VARIABLE})[VARIABLE]
        for time in range(1, image.sizes["time"]):
            check_slice(self.folder, time)
        return image

    def plot(self, figure: str = "displacement", scene: str | None = None) -> Figure:
        """Draw one of the report's figures, of the named scene or else of the first that has it.

        The figures are map_overlay, map_matches, uncertainty, noise, tie_points, mesh, displacement, moved_ground,
        clouds, disparities, jitter, terrain, rows, checkerboard, heights and true_ortho.
        """
        from coreg_dask.report.plots import draw

        scenes = self.report["scenes"]
        folder = OutputFolder(self.folder)
        for entry in scenes:
            is_wanted = scene in (None, entry["name"]) and entry["status"] != "failed"
            for kind in entry["stages"] if is_wanted else ():
                if drawn := draw(figure, _subject(folder, kind, entry["name"])):
                    return drawn
        raise InputError(f"{self.folder}: has no figure '{figure}' of {scene or 'any scene'}; see help(Result.plot).")
