"""The error of each benchmarked job against the generator's truth, in pixels."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyogrio

from benchmarks.inputs import TOWN, WARP, Inputs
from coreg_dask.commands.demo import true_errors
from coreg_dask.geometry.arrays import Array, rms_length
from coreg_dask.geometry.crs import WGS84, convert
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.resample import sample
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.sensors.rpc_files import read_rpc
from coreg_dask.synthetic.town import CRS, height
from coreg_dask.writers.displacement import read_displacement


def _spots(inputs: Inputs, count: int) -> Array:
    return np.random.default_rng(0).uniform(0.1, 0.9, (2, count)) * np.c_[list(inputs.shape)]


def of_coregister(inputs: Inputs, out: Path) -> float:
    found = read_displacement(str(out / "sensed/displacement.tif"), open_raster_file(str(inputs.pair[0])).grid)
    positions = _spots(inputs, 5000)
    return rms_length(WARP(found(positions)) - positions)


def of_ortho(inputs: Inputs, path: Path) -> float:
    """The shift that best explains how chips differ from the raw image at the exactly projected positions."""
    ortho = open_raster_file(str(path))
    raw = open_raster_file(str(inputs.striped_scene))
    camera = next(iter(inputs.views.values()))
    shifts = []
    for centre in ortho.grid.to_pixels(camera(_spots(inputs, 50)), CRS).T:
        chip = Window.square(centre, 24)
        xy = ortho.grid.to_world(chip.positions(), CRS)
        positions = camera.delivered_rpc().project(convert(xy, CRS, WGS84), height(xy))
        source = Window.around(positions).grown(8)
        expected = sample(raw.read(source)[0], positions - source.origin[:, None, None])
        slopes = np.reshape(np.gradient(expected), (2, -1)).T
        shifts.append(np.linalg.lstsq(slopes, (ortho.read(chip)[0] - expected).ravel())[0])
    return rms_length(np.transpose(shifts))


def of_georegister(inputs: Inputs, out: Path) -> float:
    camera = next(iter(inputs.views.values()))
    xy = camera(_spots(inputs, 500))
    refined = read_rpc(str(out / "striped/refined_RPC.TXT"))
    return rms_length(refined.project(convert(xy, CRS, WGS84), height(xy)) - camera.project(xy, height(xy)))


def of_run(inputs: Inputs, out: Path) -> float:
    """Of the worst scene, on the map."""
    return max(row["on_the_map"] for row in true_errors(str(out), TOWN, inputs.views, inputs.scenes_and_map[0]))


def of_buildings(out: Path) -> tuple[int, float, float]:
    """How many were measured, their median error in metres, and the share within one. The map has true heights."""
    table = pyogrio.read_dataframe(
        out / "buildings.gpkg", columns=["height_m", "map_height_m", "height_source"], read_geometry=False
    )
    table = table[table["height_source"] == "measured"]
    residuals = np.abs(table["height_m"] - table["map_height_m"])
    return len(table), float(residuals.median()), float((residuals <= 1).mean())
