"""correction.npz was saved in format 2, of two dates on GRID of which the second lay (2.4, -1.7) px off."""

from pathlib import Path

import numpy as np
import xarray as xr
from support import GRID, offset_between, shifted, town

import coreg_dask


def cube():
    ground, (west, north) = town((160, 160)), GRID["transform"] @ (0.5, 0.5)
    times = np.array(["2020-01-05", "2020-02-05"], "M8[s]")
    axes = {"time": times, "y": north - 0.7 * np.arange(160), "x": west + 0.7 * np.arange(160)}
    return xr.DataArray([ground, shifted(ground, 2.4, -1.7)], axes, attrs={"crs": GRID["crs"]})


def test_it_opens_and_aligns():
    aligned = coreg_dask.Correction.open(Path(__file__).with_name("correction.npz")).apply(cube())
    assert aligned.alignment_status.values.tolist() == ["reference", "aligned"]
    assert offset_between(aligned[1], aligned[0]) < 0.03
