"""Draw docs/pictures/landslide.jpg from a generated town: python tools/make_landslide_picture.py"""

import tempfile
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from matplotlib.figure import Figure

import coreg_dask
from coreg_dask.geometry import Array, Positions
from coreg_dask.report.pictures import SKY
from coreg_dask.synthetic.town import Picture, Town

PICTURE = Path(__file__).parent.parent / "docs" / "pictures" / "landslide.jpg"
SHAPE = (900, 900)


def misaligned_and_slid(positions: Positions) -> Positions:
    rows, cols = positions
    along = 0.8 * (rows - 450) + 0.6 * (cols - 450)
    across = 0.8 * (cols - 450) - 0.6 * (rows - 450)
    slide = (np.hypot(along / 230, across / 120) < 1) * (8 - 3 * np.square(across / 120))
    misalignment = np.stack([2 + 0.8 * np.sin(cols / 210), -2.5 + np.sin(rows / 170)])
    return positions - misalignment - np.multiply.outer([0.8, 0.6], slide)


def lengths(path: Path) -> Array:
    with rasterio.open(path) as file:
        return np.hypot(file.read(1), file.read(2))


def draw(folder: Path) -> None:
    pictures = Picture.ortho(Town(0), 0, SHAPE), Picture.ortho(Town(0), 1, SHAPE, misaligned_and_slid)
    before, after = (xr.DataArray(picture.read(picture.grid.window)[0], dims=("y", "x")) for picture in pictures)
    result = coreg_dask.coregister(before, after, out=folder, motion=True)
    delivered = folder / result.report["scenes"][1]["name"]
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    image, *fields = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": [], "facecolor": SKY})
    image.imshow(after, cmap="gray")
    image.set_title("after.tif")
    for axes, file in zip(fields, ("displacement.tif", "motion.tif"), strict=True):
        shown = axes.imshow(lengths(delivered / file), vmin=0, vmax=8, cmap="magma", interpolation="nearest")
        axes.set_title(file)
    figure.colorbar(shown, ax=fields, label="pixels")
    figure.savefig(PICTURE, dpi=90, pil_kwargs={"quality": 85})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        draw(Path(temporary))
