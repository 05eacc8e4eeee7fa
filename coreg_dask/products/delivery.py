"""What a product is, and what it is made from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from coreg_dask.geometry import Grid, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster
from coreg_dask.job.block import SLICE, BlockScene
from coreg_dask.job.record import Delivered, Draft
from coreg_dask.job.results import Basis
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.sensors.scene import Anchors
from coreg_dask.settings import Settings
from coreg_dask.writers.cog.writing import Output, write_outputs
from coreg_dask.writers.stack import VARIABLE, VISIBILITY_VARIABLE, slice_name

VISIBILITY_SLICE = f"{SLICE} of visibility"


@dataclass(frozen=True)
class StackPlace:
    """A scene's place in the stack: its slice at `time`, and the indexes of its bands among the stack's `bands`.

    The stack covers a `window` of the job's grid.
    """

    time: int
    bands: Bands
    band_indexes: tuple[int, ...]
    window: Window


@dataclass(frozen=True, eq=False)
class Delivery:
    """A `scene` with all its results. A product of the whole block goes with the reference, and gets all `scenes`."""

    scene: BlockScene
    reference: BlockScene | None
    settings: Settings
    anchors: Anchors | None = None  # of a reference on whose own pixels the scenes are delivered
    is_only_in_stack: bool = False
    stack_place: StackPlace | None = None
    scenes: Sequence[BlockScene] = ()
    images: Mapping[str, str] = field(default_factory=dict)  # the paths of those scenes' COGs, by name
    finished: Mapping[str, str] = field(default_factory=dict)  # the paths of the product's files that are made

    @property
    def grid(self) -> Grid:
        assert self.scene.placement
        return self.scene.placement.grid

    @property
    def delivered_grid(self) -> Grid:
        return self.grid.cropped(self.scene.extent) if self.scene.is_whole else self.grid

    def name_of(self, file: str) -> str:
        """Return where one of the scene's files lies within the output folder."""
        if self.stack_place and file in (SLICE, VISIBILITY_SLICE):
            return slice_name(self.stack_place.time, VARIABLE if file == SLICE else VISIBILITY_VARIABLE)
        return f"{self.scene.name}/{file}"


@dataclass(frozen=True)
class Product:
    """Files that one step writes.

    Attributes
    ----------
    name
        The step's name in the progress display.
    revision
        Raise it when the files change. Delivered ones stay until --redo.
    commands
        The commands that make the product.
    files
        Every file that it can write. A job checks that none of them is somebody else's.
    plan
        Returns the files that are wanted of a delivery, each with what it depends on. It runs in the client.
    write
        Writes the drafts of those that are not made yet, by file. It runs as a Dask task.
    """

    name: str
    revision: int
    commands: tuple[str, ...]
    files: tuple[str, ...]
    plan: Callable[[Delivery], Mapping[str, Basis]]
    write: Callable[[Workspace, Delivery, Mapping[str, Draft]], list[Delivered]]
    reads_pixels: bool = False  # whether `write` needs the scene's pixels, and so their decoding
    reads_reference: bool = False  # and the reference's too
    is_of_block: bool = False  # then it is written after the files of the scenes
    needs_option: str | None = None


def write_image(workspace: Workspace, raster: Raster, draft: Draft) -> Delivered:
    """Write a raster as a COG."""
    write_outputs(workspace, raster, [Output(raster.bands, draft.begin())])
    return draft.finish()
