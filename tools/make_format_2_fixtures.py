"""Write tests/releases/format_2.tar.xz: what commit b1417f9 stored for the inputs in format_1.zip.

mkdir /tmp/old && git archive b1417f9 | tar -x -C /tmp/old
PYTHONPATH=/tmp/old .venv/bin/python -P tools/make_format_2_fixtures.py
"""

import os
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import rioxarray
import xarray as xr
from coreg_dask.products.report import drawings

import coreg_dask

RELEASES = Path(__file__).parents[1] / "tests/releases"
# A folder knows its inputs by path and time, so tests/releases/test_format_2.py gives them the same.
ROOT = Path("/tmp/coreg-dask-format-2")
TIME = 1_700_000_000


def write_folders() -> None:
    scenes = sorted((ROOT / "inputs").glob("scene_*.tif"))
    images = [ROOT / f"inputs/{name}.tif" for name in "abc"]
    coreg_dask.run(scenes[:2], ROOT / "run", map=ROOT / "inputs/map")
    coreg_dask.run(scenes[:2], ROOT / "true", map=ROOT / "inputs/map", true_ortho=True, format="tif")
    coreg_dask.coregister(images[0], images[1:], ROOT / "coregister", format="zarr")
    coreg_dask.assess(ROOT / "coregister")
    dates = xr.DataArray(np.array(["2020-01-05", "2020-02-05"], "M8[s]"), dims="time", name="time")
    cube = xr.concat([rioxarray.open_rasterio(image) for image in images[:2]], dates)
    correction = coreg_dask.Correction.fit(cube, reference="2020-01-05")
    correction.save(ROOT / "correction.npz")
    np.save(ROOT / "aligned.npy", correction.apply(cube).values)


def main() -> None:
    drawings.data_url = lambda pixels: ""  # no test reads the page's pictures, and they would take 3 MB
    ROOT.mkdir()
    with zipfile.ZipFile(RELEASES / "format_1.zip") as former:
        for name in (name for name in former.namelist() if name.startswith("inputs/")):
            os.utime(former.extract(name, ROOT), (TIME, TIME))
    write_folders()
    shutil.rmtree(ROOT / "inputs")
    with tarfile.open(RELEASES / "format_2.tar.xz", "w:xz", preset=9) as archive:
        archive.add(ROOT, ".")
    shutil.rmtree(ROOT)


if __name__ == "__main__":
    main()
