"""What a cube is aligned to: one of its dates, an array, or an image in a file."""

import os
from collections.abc import Sequence
from datetime import date
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from coreg_dask.cubes.fitting import TimeSeries
from coreg_dask.cubes.samples import layer_named, layer_to_match, sample_layers, unmasked_part
from coreg_dask.errors import InputError
from coreg_dask.io.rasters.array_layout import time_dim
from coreg_dask.io.rasters.cubes import Cube
from coreg_dask.io.storage import archives, locations
from coreg_dask.job.inputs import Input, with_choices
from coreg_dask.sensors.opening import open_scene
from coreg_dask.sensors.scene import Scene
from coreg_dask.sensors.stac_items import is_item_object
from coreg_dask.settings import Settings


def time_labels(times: np.ndarray) -> list[str]:
    """Return the times as texts that do not depend on their unit."""
    return [str(time) for time in (times.astype("datetime64[ns]") if times.dtype.kind == "M" else times)]


def _index_of(cube: Cube, wanted: Any) -> int:
    count = len(cube.times)
    if isinstance(wanted, Integral):
        if not -count <= int(wanted) < count:
            raise InputError(f"{cube.label}: has {count} dates, so the reference cannot be {wanted}; count from zero.")
        return int(wanted) % count
    start = wanted.isoformat() if isinstance(wanted, date) else str(wanted).strip()
    labels = time_labels(cube.times)
    is_dated = cube.times.dtype.kind in "MO"
    for index, label in enumerate(labels):
        if label == start or (is_dated and start and label.replace(" ", "T").startswith(start.replace(" ", "T"))):
            return index
    span = f"from {labels[0][:10]} to {labels[-1][:10]}"
    raise InputError(f"{wanted}: is no file, and no date of the cube; give as the reference one of those {span}.")


def _own_date(cube: Cube, image: xr.DataArray | xr.Dataset) -> int | None:
    """Return the index of the date if the image is `cube.isel(time=...)`, which then need not be read twice."""
    if cube.time not in image.coords or type(image) is not type(cube.data):
        return None
    dates = np.flatnonzero(cube.times == image[cube.time].values.ravel()[0]).tolist()
    return next((index for index in dates if tokenize(cube.data.isel({cube.time: index})) == tokenize(image)), None)


def _placed_like(image: xr.DataArray | xr.Dataset, cube: Cube) -> xr.DataArray | xr.Dataset:
    """Give an image on the cube's pixels, such as its median, the `crs` and `transform` that it may have lost."""
    first = next(iter(cube.images.values()))
    axes = first.dims[-2:]
    if not all(dim in image.coords and dim in first.coords and image[dim].isin(first[dim]).all() for dim in axes):
        return image
    stated = {key: value for key, value in {**cube.data.attrs, **first.attrs}.items() if key in ("crs", "transform")}
    return image.assign_attrs(stated | image.attrs)


def _layers_of(image: xr.DataArray | xr.Dataset, matched: str, masks: Sequence[Any], settings: Settings) -> TimeSeries:
    """Return the reference's layer to match. It and the masks go by the cube's names, if the reference has them."""
    arrays = [image] if isinstance(image, xr.DataArray) else list(image.data_vars.values())
    has_time = any(time_dim(array) is not None for array in arrays)
    one = Cube.of(image if has_time else image.drop_vars("time", errors="ignore").expand_dims("time"), "The reference")
    if len(one.times) != 1:
        raise InputError(f"The reference has {len(one.times)} dates; select one, or take their median.")
    wanted = settings.match_band[0] if len(settings.match_band) > 1 else layer_named(one, matched)
    own_masks = [name for mask in masks if isinstance(mask, str) and (name := layer_named(one, mask))]
    nodata = next(iter(settings.nodata), None)
    sampled = sample_layers(one, nodata)
    values = unmasked_part(one, sampled, layer_to_match(one, sampled, wanted, own_masks), own_masks, nodata)
    return TimeSeries(values, one.grid, ["reference"], may_have_fill=nodata is None)


def reference_for(
    cube: Cube, reference: Any, matched: str, masks: Sequence[Any], settings: Settings
) -> TimeSeries | Scene | int | None:
    """Return the user's reference in the form that `fit_cube` takes."""
    if reference is None:
        return None
    if isinstance(reference, xr.DataArray) and not reference.ndim:  # as cube.time[3]
        return _index_of(cube, time_labels(reference.values.reshape(1))[0])
    if isinstance(reference, xr.DataArray | xr.Dataset):
        own = _own_date(cube, reference)
        return _layers_of(_placed_like(reference, cube), matched, masks, settings) if own is None else own
    names_a_file = isinstance(reference, str) and archives.exists(locations.resolve(reference))
    if is_item_object(reference) or isinstance(reference, os.PathLike) or names_a_file:
        own_band = settings.model_copy(update={"match_band": settings.match_band[:-1] * 2})
        return with_choices([Input(open_scene(reference))], own_band)[0].scene
    return _index_of(cube, reference)
