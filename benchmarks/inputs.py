"""Generated scenes of any size, written once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine

from coreg_dask.commands.demo import block_cameras, cameras, write_inputs
from coreg_dask.geometry.arrays import Shape
from coreg_dask.geometry.grid import Grid
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.synthetic.town import CENTRE, CRS, PIXEL_METRES, Picture, Pushbroom, Town, Waves, height
from coreg_dask.writers.cog.writing import Output, write_outputs

TOWN = Town(built_share=0.8)
WARP = Waves()


@dataclass
class Inputs:
    folder: Path
    shape: Shape

    def _written(self, name: str, raster: Raster) -> Path:
        path = self.folder / name
        if not path.exists():
            write_outputs(Workspace(str(self.folder / "scratch")), raster, [Output(raster.bands, str(path))])
        return path

    @property
    def pair(self) -> tuple[Path, Path]:
        reference = Picture.ortho(TOWN, 0, self.shape)
        sensed = Picture.ortho(TOWN, 4, self.shape, WARP)
        return self._written("reference.tif", reference), self._written("sensed.tif", sensed)

    @property
    def views(self) -> dict[str, Pushbroom]:
        return cameras(self.shape, 5)

    @cached_property
    def scenes_and_map(self) -> tuple[list[str], str]:
        return write_inputs(str(self.folder / "raw"), TOWN, self.views, {})

    def series(self, dates: int) -> tuple[list[str], str]:
        """Raw scenes that take the five views in turn, and their map."""
        views = {f"date_{date:02}": camera for date, camera in zip(range(dates), cycle(self.views.values()))}
        return write_inputs(str(self.folder / "series"), TOWN, views, {})

    def block(self, rows: int, cols: int) -> tuple[list[str], str]:
        """Raw scenes that overlap by a quarter, and their map."""
        return write_inputs(str(self.folder / f"block-{rows}x{cols}"), TOWN, block_cameras(self.shape, rows, cols), {})

    @property
    def dem(self) -> Path:
        reach = 0.75 * PIXEL_METRES * max(self.shape) + 300
        side = int(2 * reach / 10)
        grid = Grid((side, side), Affine(10, 0, CENTRE[0] - reach, 0, -10, CENTRE[1] + reach), CRS)
        return self._written(
            "dem.tif", InMemory.of(height(grid.to_world(grid.window.positions())).astype(np.float32), grid)
        )

    @property
    def striped_scene(self) -> Path:
        """The first scene as vendors deliver it: uncompressed strips."""
        path = self.folder / "striped.tif"
        source = Path(self.scenes_and_map[0][0])
        if not path.exists():
            path.with_name("striped_rpc.txt").write_bytes(source.with_name(f"{source.stem}_rpc.txt").read_bytes())
            rasterio.shutil.copy(source, path.with_suffix(".part"), driver="GTiff")
            path.with_suffix(".part").rename(path)
        return path
