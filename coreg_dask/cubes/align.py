"""The align command and the Correction: fit a field to each date of a cube, and apply it lazily."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, Unpack
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from coreg_dask.block.grid import notes_on_the_rest
from coreg_dask.cubes.files import reserved, write_cube
from coreg_dask.cubes.fitting import FAILED, DateFit, TimeSeries, fit_cube
from coreg_dask.cubes.motion import motion_coordinates
from coreg_dask.cubes.reference import reference_for, time_labels
from coreg_dask.cubes.samples import Sampled, layer_named, layer_to_match, sample_layers, unmasked_part
from coreg_dask.cubes.warping import Kernels, Move, chosen_kernels, kernels_of, moved_image, with_masks_as_classes
from coreg_dask.errors import InputError
from coreg_dask.geometry import PIXEL_AND_NEIGHBOURS, Grid, Regrid, Window
from coreg_dask.io.rasters.cubes import Cube, Labelled, open_cube
from coreg_dask.io.storage import archives, locations, serialising, store
from coreg_dask.job.advice import advice_on, warn_of
from coreg_dask.job.session import output_location
from coreg_dask.options import AlignOptions, FitOptions, Nodata, settings_for, with_options_described
from coreg_dask.parallel.connection import connected
from coreg_dask.version import FORMAT_VERSION

_OF_A_CLUSTER = ("scheduler", "scheduler_file", "tls_ca_file", "tls_cert", "tls_key")
AnyCube = TypeVar("AnyCube", xr.DataArray, xr.Dataset)
_MOST_NAMED = 5


@with_options_described
def align(
    cube: Labelled | locations.Location,
    reference: Any = None,
    out: locations.Location | None = None,
    **options: Unpack[AlignOptions],
) -> Any:
    """Align the dates of a cube to each other, in a network, and return it lazy.

    Only a sample of each layer, the band that is matched and any mask are read now. A date that cannot be aligned
    comes back without data.

    Parameters
    ----------
    cube : DataArray, Dataset or path
        With a time axis, as odc-stac and stackstac give them. A path is that of a Zarr store or a netCDF file.
    reference : int, date, DataArray, Dataset or path, optional
        One of its dates, or any image of the place. By default the first date that is well covered and matches.
    out : path, optional
        A .zarr or .nc to write the result to. What is returned is then read from there.

    Returns
    -------
    DataArray or Dataset
        With the cube's coordinates, attributes, types and chunks, and along time the coordinates `shift_x`, `shift_y`,
        `alignment_error`, `alignment_status`, `alignment_band` and `alignment_note`. With `motion`, it also has
        `motion_x`, `motion_y`, `motion_error` and `motion_rate` for each date and pixel.
    """
    target = out and output_location(out)
    fit_options = dict[str, Any](options)
    path = locations.resolve(cube) if isinstance(cube, str | os.PathLike) else None
    opened = cube_of(open_cube(path), path) if path else cube_of(cube)
    resampling = fit_options.pop("resampling", None)
    chosen_kernels(opened, resampling)  # before the long work
    settings = settings_for("align", fit_options | {"mask": None})
    with reserved(target) if target else nullcontext(), connected(settings, fit_options.get("client")) as client:
        if client:  # one connection serves the fit and the writing
            fit_options |= dict.fromkeys(_OF_A_CLUSTER) | {"client": client}
        fitted, sampled = _fit(opened, reference, fit_options)
        aligned = Correction(fitted)._applied(opened, resampling, fit_options.get("nodata"), sampled)
        if not target:
            return aligned
        write_cube(aligned, target, client, settings.workers)
    return open_cube(target)


@dataclass(frozen=True, eq=False)
class _Fitted:
    """The content of a saved correction, which every later release must be able to read."""

    grid: Grid
    times: list[str]
    dates: list[DateFit]
    masks: list[str]  # the names of the layers that served as masks
    format_version: int = FORMAT_VERSION
    matched: str = ""


def cube_of(cube: Any, label: str = "The cube") -> Cube:
    if not isinstance(cube, xr.DataArray | xr.Dataset):
        raise InputError(f"A cube cannot be of the type {type(cube).__name__}; give a DataArray or a Dataset.")
    return Cube.of(cube, label)


def _split_masks(cube: Cube, mask: Any) -> tuple[list[Any], list[Any]]:
    """Return the masks that are layer names or arrays, and those that are files."""
    own = list[Any]()
    files = list[Any]()
    for entry in () if mask is None else mask if isinstance(mask, list | tuple) else [mask]:
        if isinstance(entry, xr.DataArray):
            own.append(entry)
        elif isinstance(entry, str) and (name := layer_named(cube, entry)):
            own.append(name)
        elif isinstance(entry, str) and not archives.exists(locations.resolve(entry)):
            raise InputError(f"{entry}: is no file, and no layer of the cube; those are {', '.join(cube.layers)}.")
        else:
            files.append(entry)
    return own, files


def _of_the_cube(values: Sequence[str]) -> str | None:
    """Return an option's value for the cube. Of two, the first is the reference's."""
    return values[-1] if values else None


def _fit(cube: Cube, reference: Any, options: Mapping[str, Any]) -> tuple[_Fitted, dict[str, Sampled]]:
    """Choose the layer to match and the reference. `fit_cube` then adjusts the dates as `coregister` does."""
    if "resampling" in options:
        raise InputError("resampling has no part in the fit; give it to apply.")
    masks, files = _split_masks(cube, options.get("mask"))
    settings = settings_for("align", {**options, "mask": files})
    named = [mask for mask in masks if isinstance(mask, str)]
    nodata = _of_the_cube(settings.nodata)
    sampled = sample_layers(cube, nodata)
    matched = layer_to_match(cube, sampled, _of_the_cube(settings.match_band), named)
    values = unmasked_part(cube, sampled, matched, masks, nodata)
    warn_of(advice_on("align", settings))
    times = time_labels(cube.times)
    first = reference_for(cube, reference, matched, masks, settings)
    grid, dates = fit_cube(TimeSeries(values, cube.grid, times, nodata is None), first, settings, options)
    return _Fitted(grid, times, dates, named, matched=matched), sampled


def _coordinates(cube: Cube, fitted: _Fitted, dates: Sequence[DateFit]) -> dict[str, Any]:
    """Return the result's coordinates along time. Shifts and errors count the cube's own pixels."""
    fitted_on = fitted.grid
    # The fit may have had coarser pixels. `scales` is one of them, down and across, in the cube's.
    corner, *beside = Regrid(fitted_on, cube.grid)(fitted_on.window.centre[:, None] + PIXEL_AND_NEIGHBOURS).T
    scales = (np.array(beside) - corner).round(9)
    down, across = (np.array([date.shift for date in dates]) @ scales).T
    errors = np.array([date.error for date in dates]) * np.sqrt(abs(np.linalg.det(scales)))
    columns = {
        "shift_x": (across, {"long_name": "columns by which the ground lay beyond its place", "units": "pixel"}),
        "shift_y": (down, {"long_name": "rows by which the ground lay beyond its place", "units": "pixel"}),
        "alignment_error": (errors, {"long_name": "median expected error of the correction", "units": "pixel"}),
        "alignment_status": (np.array([date.status for date in dates], object), {}),
        "alignment_band": (np.full(len(dates), fitted.matched, object), {"long_name": "the layer that was matched"}),
        "alignment_note": (np.array([date.note for date in dates], object), {}),
    }
    along_time = {name: ((cube.time,), *column) for name, column in columns.items()}
    return along_time | motion_coordinates(cube, fitted_on, dates, scales)


def _warn_of_failures(cube: Cube, dates: Sequence[DateFit]) -> None:
    failed = [time[:10] for time, date in zip(time_labels(cube.times), dates, strict=True) if date.status == FAILED]
    if failed:
        named = ", ".join(failed[:_MOST_NAMED]) + (", …" if len(failed) > _MOST_NAMED else "")
        count = f"{len(failed)} of {len(dates)} dates"
        warn_of([f"{count} could not be aligned, and are empty: {named}. The coordinate alignment_note says why."])


class Correction:
    """The displacement field of each date of a cube. Make one with `fit` or `open`."""

    def __init__(self, fitted: _Fitted) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        failed = sum(date.status == FAILED for date in self._fitted.dates)
        return f"<Correction of {len(self._fitted.dates)} dates, {failed} of them failed>"

    @classmethod
    def fit(cls, cube: xr.DataArray | xr.Dataset, reference: Any = None, **options: Unpack[FitOptions]) -> Correction:
        """Match the dates of a cube. The arguments are those of `align`, but for `resampling` and `out`."""
        return cls(_fit(cube_of(cube), reference, options)[0])

    def _dates_of(self, cube: Cube) -> list[DateFit]:
        known = self._fitted.times
        times = time_labels(cube.times)
        if times == known:
            return self._fitted.dates
        if cube.time not in cube.data.coords:
            raise InputError("The cube has no time coordinate to tell its dates by; assign it one, or give all dates.")
        for time in times:
            if known.count(time) != 1:
                cause = "has several dates" if time in known else "has no date"
                raise InputError(
                    f"The correction {cause} at {time}; give it a cube of the dates that it was fitted to."
                )
        return [self._fitted.dates[known.index(time)] for time in times]

    def _check_place(self, cube: Cube) -> None:
        grid = self._fitted.grid
        if bool(grid.crs) != bool(cube.grid.crs):
            raise InputError("Only one of the cube and the correction has a CRS; set the cube's with .rio.write_crs.")
        cube.grid.check_transformation_to(grid.crs, cube.label)
        if not Window.around(Regrid(cube.grid, grid)(cube.grid.window.lattice())).meets(grid.window):
            raise InputError("The cube does not overlap the one that the correction was fitted to; check its CRS.")
        warn_of(notes_on_the_rest(cube.grid, grid, "the cube"))

    def apply(self, cube: AnyCube, *, resampling: Kernels = None, nodata: Nodata | None = None) -> AnyCube:
        """Move any cube of the same place and dates, or of some of the dates. It may have any pixel size and CRS.

        Only a sample is read until the result is computed. That is as `align` returns it, and so are the keywords.
        """
        return self._applied(cube_of(cube), resampling, nodata)  # type: ignore[return-value]

    def _applied(
        self, cube: Cube, resampling: Kernels, nodata: Any, sampled: Mapping[str, Sampled] | None = None
    ) -> Labelled:
        self._check_place(cube)
        dates = self._dates_of(cube)
        stated = _of_the_cube(settings_for("align", {"nodata": nodata}).nodata)
        sampled = with_masks_as_classes(sampled or sample_layers(cube, stated), self._fitted.masks)
        kernels = kernels_of(cube, sampled, resampling)
        moves = [Move(date, self._fitted.grid, cube.grid) for date in dates]
        move = partial(moved_image, matched=self._fitted.matched, is_nodata_stated=stated is not None)
        moved = {name: move(cube, name, moves, sampled, kernels) for name in cube.images}
        _warn_of_failures(cube, dates)
        return cube.with_images(moved).assign_coords(_coordinates(cube, self._fitted, dates))

    def save(self, path: locations.Location) -> None:
        """Write the correction to one file, local or `s3://`, such as correction.npz. It overwrites no other kind."""
        target = locations.resolve(path)
        if store.exists(target):
            try:
                self.open(target)
            except InputError as error:
                raise InputError(
                    f"{target}: exists and is no correction, so it is not overwritten; choose another path."
                ) from error
        store.write_bytes(target, serialising.to_bytes(self._fitted))

    @classmethod
    def open(cls, path: locations.Location) -> Correction:
        """Read what `save` wrote."""
        source = locations.resolve(path)
        try:
            fitted = serialising.from_file(_Fitted, io.BytesIO(store.read_bytes(source)))
        except (OSError, KeyError, ValueError, TypeError, BadZipFile, EOFError) as error:
            raise InputError(f"{source}: is missing, or is no correction that was saved; check the path.") from error
        if fitted.format_version > FORMAT_VERSION:
            raise InputError(f"{source}: was written by a later coreg-dask; upgrade.")
        return cls(fitted)
