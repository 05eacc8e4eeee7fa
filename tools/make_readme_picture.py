"""Draw docs/before-after.jpg from the demo: python tools/make_readme_picture.py demo-output"""

import sys
import tempfile
from pathlib import Path

import geopandas
import numpy as np
import rasterio
from matplotlib.figure import Figure

import coreg_dask
from coreg_dask.report.pictures import SKY, YELLOW

SCENE, SIDE = "scene_20141023", 130  # the most oblique date, and so few pixels that its lean shows


def draw(demo: Path, scratch: Path) -> Figure:
    scenes, sheets, true = (
        sorted((demo / "inputs").glob("*.tif")),
        demo / "inputs/map",
        demo / SCENE / "coregistered.tif",
    )
    coreg_dask.run(scenes, scratch, map=sheets)
    heights = {"dem": demo / "terrain.tif", "dem_datum": "ellipsoid"}
    images = {
        "Through the RPC as delivered": coreg_dask.ortho(
            demo / f"inputs/{SCENE}.tif", scratch / "raw.tif", like=true, **heights
        ),
        "run": scratch / SCENE / "coregistered.tif",
        "run --true-ortho": true,
    }
    buildings = geopandas.read_file(demo / "buildings.gpkg")
    shown = buildings[buildings["status"] == "standing"].centroid
    centre = shown.iloc[np.argmax([shown.dwithin(point, 50).sum() for point in shown[::20]]) * 20]
    figure = Figure(figsize=(10.5, 3.8))
    for place, (title, path) in enumerate(images.items()):
        axes = figure.add_axes((0.005 + place / 3, 0.01, 0.323, 0.9), title=title, facecolor=SKY, xticks=[], yticks=[])
        with rasterio.open(path) as file:
            row, col = np.subtract(file.index(centre.x, centre.y), SIDE // 2)
            window = rasterio.windows.Window(col, row, SIDE, SIDE)
            pixels, (west, south, east, north) = file.read(1, window=window, masked=True), file.window_bounds(window)
        axes.imshow(
            pixels, cmap="gray", extent=(west, east, south, north), vmin=1500, vmax=8500, interpolation="nearest"
        )
        for outline in buildings.cx[west:east, south:north].exterior:
            axes.plot(*outline.xy, color=YELLOW, linewidth=0.8)
        axes.set(xlim=(west, east), ylim=(south, north))
    return figure


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        picture = draw(Path(sys.argv[1]), Path(folder))
    picture.savefig(Path(__file__).parent.parent / "docs" / "before-after.jpg", dpi=100, pil_kwargs={"quality": 85})
