"""Draw docs/pictures once the tutorial has been followed in FOLDER: python tools/make_tutorial_pictures.py FOLDER"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import coreg_dask
from coreg_dask import layers
from coreg_dask.report.pictures import SKY

PICTURES = Path(__file__).parent.parent / "docs" / "pictures"
WINDOW, SQUARE = {"y": slice(1100, 1400), "x": slice(1200, 1500)}, 75


def save(name: str, panels: dict[str, np.ndarray], **style: Any) -> None:
    figure = Figure(figsize=(8.4, 4.5))
    for place, (title, pixels) in enumerate(panels.items()):
        axes = figure.add_axes((0.005 + place / 2, 0.01, 0.49, 0.915), title=title, facecolor=SKY, xticks=[], yticks=[])
        axes.imshow(pixels, interpolation="nearest", **style)
    figure.savefig(PICTURES / name, dpi=100, pil_kwargs={"quality": 80})


def checkerboard(first: xr.DataArray, second: xr.DataArray) -> np.ndarray:
    rows, cols = np.indices(first.shape) // SQUARE
    return np.where((rows + cols) % 2, first, second)


def draw(folder: Path) -> None:
    plain, true = (coreg_dask.Result(folder / job).stack().isel(band=0, **WINDOW) for job in ("aligned", "demo"))
    heights = {"dem": folder / "aligned/terrain.tif", "dem_datum": "ellipsoid"}
    delivered = [
        layers.ortho(folder / f"demo/inputs/{name}.tif", like=plain, **heights)[0] for name in plain.scene.values[:2]
    ]
    boards = {"Through the RPCs as delivered": checkerboard(*delivered), "Aligned": checkerboard(*plain[:2])}
    save("checkerboard.jpg", boards, cmap="gray", vmin=1500, vmax=8500)
    changes = {"run": (plain[1] - plain[0]).values, "run --true-ortho": (true[1] - true[0]).values}
    save("change.jpg", changes, cmap="gray", vmin=-3000, vmax=3000)


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
