from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr
from support import GRID, shifted, town

SHIFTS = [(0, 0), (2.4, -1.7), (-1.3, 1.0), (0.8, 2.2)]
TIMES = [datetime(2020, month, 5, 10, 30, tzinfo=UTC) for month in range(1, 5)]


@pytest.fixture(scope="session")
def dates():
    """The town under known shifts, as a Dataset of two bands and a layer of classes, and its unmoved truth."""
    red, nir = town((256, 256)), town((256, 256), 2)
    classes = np.digitize(shifted(nir, 0, 0), np.quantile(nir, [0.3, 0.7])).astype("uint8") * 4 + 1
    y, x = (GRID["transform"][at] + step * (np.arange(256) + 0.5) for at, step in ((5, -0.7), (2, 0.7)))
    axes = {"time": np.array([time.replace(tzinfo=None) for time in TIMES], "M8[ns]"), "y": y, "x": x}
    layers = {
        name: (
            tuple(axes),
            np.stack([shifted(band, *shift) for shift in SHIFTS]).round().astype("uint16"),
            {"nodata": 0},
        )
        for name, band in (("nir", nir), ("red", red))
    }
    layers["kinds"] = tuple(axes), np.stack([np.roll(classes, np.rint(shift).astype(int), (0, 1)) for shift in SHIFTS])
    layers["height"] = ("y", "x"), red.astype("float32")
    cube = xr.Dataset(layers, axes, {"title": "town"}).rio.write_crs(GRID["crs"])
    return SimpleNamespace(cube=cube, red=red, nir=nir, classes=classes, shifts=np.array(SHIFTS), times=TIMES)
