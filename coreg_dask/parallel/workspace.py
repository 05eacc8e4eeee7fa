"""Scratch files: where a step keeps its intermediates, and those that several steps share."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace

from coreg_dask.errors import InputError
from coreg_dask.geometry import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.rasters.scratch import SCRATCH_CHUNK, ScratchRaster
from coreg_dask.io.storage import locations, store
from coreg_dask.parallel.passes import map_tiles

# A chunk may take only ten times as long as handing out its task. So a task takes several, while enough tasks remain.
_MOST_CHUNKS_IN_A_TASK = 4
_ENOUGH_TASKS = 32


def _copy(rasters: tuple[Raster, ScratchRaster], windows: Sequence[Window]) -> None:
    source, target = rasters
    for window in windows:
        target.write(window, source.read(window))


@dataclass(frozen=True)
class Workspace:
    """A place for scratch files. `scratch` is a folder or URL that all workers reach; its owner deletes it."""

    scratch: str
    tile_size: int = 2048
    # Above this, one more pass over every pixel takes seconds, and must earn its time.
    large_pixels: float = 40e6

    def new_path(self, label: str) -> str:
        return locations.join(self.scratch, f"{label}-{uuid.uuid4().hex[:8]}")

    def tiles(self, window: Window, multiple: int = 1, factor: int = 1) -> list[Window]:
        """Return tiles whose sides are a `multiple`, on a level where each pixel costs `factor`² to read."""
        return window.tiles(max(self.tile_size // factor // multiple, 1) * multiple)

    def new_raster(self, label: str, like: Raster) -> ScratchRaster:
        """Create an empty Zarr array of floats with the grid and bands of `like`."""
        target = ScratchRaster(self.new_path(label) + ".zarr", like.grid, like.bands.as_floats())
        target.create()
        return target

    def materialise(self, stage: str, raster: Raster, tiles: Sequence[Window] | None = None) -> ScratchRaster:
        """Compute a raster once into Zarr. `tiles` must cover whole chunks; the rest stays nodata."""
        target = self.new_raster(stage, raster)
        tiles = raster.grid.window.tiles(SCRATCH_CHUNK) if tiles is None else tiles
        count = min(max(len(tiles) // _ENOUGH_TASKS, 1), _MOST_CHUNKS_IN_A_TASK)
        map_tiles(stage, _copy, (raster, target), [tiles[n : n + count] for n in range(0, len(tiles), count)])
        return target


SCRATCH: ContextVar[Workspace] = ContextVar("scratch")  # of the whole job


def new_workspace() -> Workspace:
    """Return a folder for one attempt: a worker that Dask has given up on may still be writing to its own."""
    root = SCRATCH.get()
    return replace(root, scratch=root.new_path("step"))


@contextmanager
def scratch() -> Iterator[Workspace]:
    """Give a step a workspace, and delete its files afterwards."""
    workspace = new_workspace()
    try:
        yield workspace
    finally:
        with suppress(OSError, InputError):  # the job's end deletes it too, and the step's own error matters more
            store.remove(workspace.scratch)
