"""Match a scene to an orthoimage, which is a view of the same ground from straight above."""

from __future__ import annotations

from dataclasses import dataclass

from coreg_dask.block.placement import Placed
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.geometry.transforms import Regrid
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.warp import Warped
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import CloudMode, Settings
from coreg_dask.tiepoints.coarse_search import no_agreement
from coreg_dask.tiepoints.methods.stereo import match_the_rest
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.observing import observe
from coreg_dask.tiepoints.rays import GivenHeights
from coreg_dask.tiepoints.reference import prepare_reference
from coreg_dask.tiepoints.refinement import fit_field
from coreg_dask.tiepoints.stereo_pass import Stereo


@dataclass(frozen=True)
class ImageControl:
    """The scene is `placed` by its camera. In a raw one, ground and roofs are told apart as between two dates."""

    orthoimage: Raster
    placed: Placed
    is_raw: bool
    clouds: CloudMode
    via: str | None = None  # the CRS of the result, if the scene's grid has another

    @property
    def _stereo(self) -> Stereo:
        sight = self.placed.sight()
        return Stereo(sight.from_above(), sight, GivenHeights.under(self.placed.drape))

    @property
    def _on_grid(self) -> Warped:
        grid = self.placed.image.grid
        return Warped(self.orthoimage, grid, (Regrid(grid, self.orthoimage.grid, self.via),))

    def observe(self, workspace: Workspace) -> Observations:
        reference = prepare_reference(workspace, self._on_grid, [self.placed.footprint], Settings())
        stereo = self._stereo if self.is_raw else None
        return observe(workspace, reference, self.placed, Settings(clouds=self.clouds), stereo=stereo)

    def observe_all(self, workspace: Workspace) -> Observations:
        """Of a raw scene, with the blocks that a large one's bias does not need."""
        return match_the_rest(self.observe(workspace), (self._on_grid, self.placed.image), self._stereo)

    def points(self, workspace: Workspace) -> TiePoints:
        """On the scene's grid. Those that are kept lie on the ground, as far as can be told."""
        observed = self.observe(workspace)
        cells = observed.cells
        if cells.is_raised is not None:
            cells = cells.on_the_ground()
        elif smooth := fit_field(cells, observed.region.shape):  # to know which their neighbours outvote
            cells = smooth.cells
        else:
            raise no_agreement(observed.reach)
        points = observed.with_cloud_points(cells.points).moved(observed.region.origin)
        return points[points.status != Status.MASKED]
