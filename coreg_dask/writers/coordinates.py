"""The coordinates of the stack and of the lazy layers, as the CF conventions and rioxarray expect them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyproj import CRS

from coreg_dask.geometry import Grid
from coreg_dask.imaging.bands import Bands, Label
from coreg_dask.io.tables.text import fold, parse_number

_KEYS = ("central_wavelength_um", "wavelength", "center_wavelength", "central_wavelength")
_LEAST_NANOMETRES = 100  # optical bands lie between 0.3 and 15 µm, so the number tells its unit
_UNSTATED = {"scale_factor": 1.0, "add_offset": 0.0, "unit": "", "wavelength": np.nan, "colour": ""}
_CHARACTERS = 64  # texts have room to spare, so that a further scene seldom changes their type


def micrometres(label: Label) -> float | None:
    tags = {fold(key): value for key, value in label.tags}
    for key in _KEYS:
        if number := parse_number((tags.get(key, "").split() or [""])[0]):
            return number / 1000 if number >= _LEAST_NANOMETRES else number
    return None


# Of each scene's bands. As attributes, xarray would apply the first two to the stored numbers.
BAND_COORDINATES: dict[str, dict[str, str]] = {
    "scale_factor": {"long_name": "what the stored numbers are to be multiplied by"},
    "add_offset": {"long_name": "what is then to be added"},
    "unit": {"long_name": "unit of the scaled numbers"},
    "wavelength": {"standard_name": "sensor_band_central_radiation_wavelength", "units": "um"},
    "colour": {"long_name": "colour interpretation"},
}


def as_texts(values: Any) -> Any:
    texts = np.asarray(values, str)
    return texts.astype(f"U{-(-max(texts.itemsize // 4, 1) // _CHARACTERS) * _CHARACTERS}")


def _axis_attributes(crs: str | None) -> dict[str, dict[str, str]]:
    described = {axis: {"axis": axis} for axis in "XY"}
    system = CRS.from_user_input(crs).to_2d() if crs else None
    if system is None or system.is_engineering:
        return described
    axes = system.cs_to_cf()
    if system.is_geographic:
        return described | {axis["axis"]: axis for axis in axes}
    return {
        axis: {"axis": axis, "standard_name": f"projection_{axis.lower()}_coordinate", "units": axes[0]["units"]}
        for axis in "XY"
    }


def grid_coordinates(grid: Grid) -> dict[str, Any]:
    """Return the coordinates of the pixel centres, and the CRS. A rotated grid has no x and y."""
    a, _, c, _, e, f = grid.transform[:6]
    coordinates: dict[str, Any] = {}
    if not (grid.transform.b or grid.transform.d):
        attributes = _axis_attributes(grid.crs)
        coordinates["y"] = ("y", f + e * (np.arange(grid.shape[0]) + 0.5), attributes["Y"])
        coordinates["x"] = ("x", c + a * (np.arange(grid.shape[1]) + 0.5), attributes["X"])
    if grid.crs:
        described = CRS.from_user_input(grid.crs).to_cf()
        placed = {"spatial_ref": described["crs_wkt"], "GeoTransform": " ".join(map(str, grid.transform.to_gdal()))}
        coordinates["spatial_ref"] = ((), 0, described | placed)
    return coordinates


def _stated(bands: Bands, index: int) -> dict[str, Any]:
    label = bands.labels[index]
    colour = "" if label.colour in ("gray", "undefined") else label.colour
    values = *bands.scalings[index], label.unit, micrometres(label) or np.nan, colour
    return dict(zip(BAND_COORDINATES, values, strict=True))


def band_coordinates(scenes: Sequence[Bands], places: Sequence[Sequence[int]], count: int) -> dict[str, Any]:
    """Return the (time, band) coordinates that any scene states. `places` are of its bands among the `count`."""
    table = [[_UNSTATED] * count for _ in scenes]
    for row, bands, own in zip(table, scenes, places, strict=True):
        for index, place in enumerate(own):
            row[place] = _stated(bands, index)
    coordinates = {}
    for name, attributes in BAND_COORDINATES.items():
        values = np.array([[band[name] for band in row] for row in table])
        is_text = _UNSTATED[name] == ""
        if not np.array_equal(values, np.full(values.shape, _UNSTATED[name]), equal_nan=not is_text):
            coordinates[name] = (("time", "band"), as_texts(values) if is_text else values, attributes)
    return coordinates
