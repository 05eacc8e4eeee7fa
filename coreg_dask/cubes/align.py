"""The align command: a cube of dates in, the same cube out, aligned and lazy."""

from __future__ import annotations

import os
from contextlib import nullcontext
from typing import Any, Unpack

from coreg_dask.cubes.correction import aligned_cube, cube_of
from coreg_dask.cubes.files import reserved, write_cube
from coreg_dask.cubes.treatments import chosen_kernels
from coreg_dask.io.rasters.cubes import Labelled, open_cube
from coreg_dask.io.storage import locations
from coreg_dask.job.session import output_location
from coreg_dask.options import AlignOptions, settings_for, with_options_described
from coreg_dask.parallel.connection import connected

_OF_A_CLUSTER = ("scheduler", "scheduler_file", "tls_ca_file", "tls_cert", "tls_key")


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
        `alignment_error`, `alignment_status`, `alignment_band` and `alignment_note`.
    """
    target, fitting = out and output_location(out), dict[str, Any](options)
    path = locations.resolve(cube) if isinstance(cube, str | os.PathLike) else None
    opened, resampling = cube_of(open_cube(path), path) if path else cube_of(cube), fitting.pop("resampling", None)
    chosen_kernels(opened, resampling)  # before the long work
    settings = settings_for("align", {name: value for name, value in fitting.items() if name != "mask"})
    with reserved(target) if target else nullcontext(), connected(settings, fitting.get("client")) as client:
        if client:  # one connection serves the fit and the writing
            fitting = {name: value for name, value in fitting.items() if name not in _OF_A_CLUSTER} | {"client": client}
        aligned = aligned_cube(opened, reference, resampling, fitting)
        if not target:
            return aligned
        write_cube(aligned, target, scheduler=client or "threads", num_workers=None if client else settings.workers)
    return open_cube(target)
