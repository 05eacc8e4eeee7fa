"""Put the checks of `city.py` to other districts and views, and hold `uncertainty.tif` against the true errors.

Usage: PYTHONPATH=FOLDER python tools/more_cities.py {dense | taller | hilly} {map | no-map | true-ortho}...
FOLDER holds the checks with known truth, as for acceptance.sh.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import city
import numpy as np
import rasterio
from common import verdict
from pyproj import Transformer
from skyline import GROUND, City, View

from coreg_dask.geometry.arrays import Array

_PIXEL_METRES = 0.7
_MOST_BEYOND = 0.2  # four in five errors are to be within twice the stated uncertainty

# The first view is the most nadir, and so the reference.
_STEEP_VIEWS = [
    View("20160412", 14.0, 305.0, (-12.4, 7.7), (200, 58)),
    View("20161105", 31.0, 95.0, (26.3, -18.1), (208, 32)),
    View("20170621", 24.0, 190.0, (-21.8, -30.6), (235, 70)),
]
DISTRICTS = {
    "dense": (city.SEOUL, city.VIEWS),
    "taller": (City(city.SEOUL.sheet, (198_600, 551_950)), _STEEP_VIEWS),  # twelve floors on average, against six
    "hilly": (City(city.SEOUL.sheet, (198_900, 550_800)), city.VIEWS),  # some 200 m of relief
}


def _stated_pixels(district: City, view: View, out: Path, places: Array) -> Array:
    with rasterio.open(out / view.date / "uncertainty.tif") as file:
        world = Transformer.from_crs(district.camera(view).crs, file.crs, always_xy=True).transform(*places)
        cols, rows = np.array(~file.transform * world).astype(int)
        return file.read(1)[rows, cols]


def _uncertainty_rows(district: City, views: Sequence[View], folder: Path, out: Path) -> Iterator[city.Row]:
    dates = [city.shown(district, view, folder, out) for view in views]
    places, first, first_kinds = dates[0]
    for view, (_, shown, kinds) in zip(views, dates, strict=True):
        stated, on_ground = _stated_pixels(district, view, out, places), kinds == GROUND
        comparisons = {"on-map": (places, on_ground)}
        if view is not views[0]:
            comparisons["between"] = (first, on_ground & (first_kinds == GROUND))
        for name, (truth, counted) in comparisons.items():
            is_within = np.hypot(*(shown - truth)) / _PIXEL_METRES <= 2 * stated
            remark = "share beyond twice uncertainty.tif"
            yield f"{view.date}-{name}", float(1 - is_within[counted].mean()), _MOST_BEYOND, remark


def results(district: City, views: Sequence[View], jobs: Sequence[str]) -> Iterator[city.Row]:
    yield from city.results(district, views, jobs, "")
    if "map" in jobs:
        folder = city.build(district, views)
        yield from _uncertainty_rows(district, views, folder, folder / "out-map")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("district", choices=DISTRICTS)
    parser.add_argument("jobs", nargs="+", choices=city.JOBS)
    arguments = parser.parse_args()
    sys.exit(verdict(results(*DISTRICTS[arguments.district], arguments.jobs)))
