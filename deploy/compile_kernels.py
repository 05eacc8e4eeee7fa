"""Run small jobs of the usual kinds, so that Numba's cache holds their kernels and no new worker waits for them."""

import tempfile
from pathlib import Path

import rasterio
from rasterio.windows import Window

import coreg_dask

PLACE = Window(900, 900, 601, 601)  # inside every scene of the demo, and with an overview
TYPES = ("uint16", "uint8", "int16", "float32")  # reading and writing are compiled for each


def converted(source: Path, dtype: str) -> Path:
    target = source.with_name(f"{dtype}.tif")
    with rasterio.open(source) as file:
        pixels, placed = file.read(window=PLACE), {"crs": file.crs, "transform": file.window_transform(PLACE)}
    packing = {"tiled": True, "compress": "zstd", "predictor": 2}
    with rasterio.open(target, "w", "GTiff", PLACE.width, PLACE.height, 1, dtype=dtype, **placed | packing) as copy:
        copy.write((pixels * (255 / pixels.max())).astype(dtype))
    return target


def main(folder: Path) -> None:
    coreg_dask.demo(folder / "demo")
    first, second, *_ = sorted(folder.glob("demo/*/coregistered.tif"))
    sensed = [converted(second, dtype) for dtype in TYPES]
    coreg_dask.coregister(converted(first, TYPES[0]), sensed, folder / "pairs", model="mesh")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
