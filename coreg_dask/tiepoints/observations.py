"""All that matching found in one pair of images, before any model is fitted."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from coreg_dask.fitting.areas import Area
from coreg_dask.geometry import Array, Positions, Status, TiePoints, Window
from coreg_dask.matching.weak_pairs import WholeFit
from coreg_dask.settings import Method
from coreg_dask.tiepoints.cells import Cells
from coreg_dask.tiepoints.pair import Overlap
from coreg_dask.tiepoints.subsampling import Subsampling


@dataclass(frozen=True, eq=False)
class Matches:
    """The points of a method that has no lattice of cells."""

    points: TiePoints
    metrics: dict[str, Any] = field(default_factory=dict)
    weights: Array | None = None  # of each point in a polynomial fit


@dataclass(frozen=True, eq=False)
class CloudPictures:
    kept_out: Array  # the share of each cell
    disparities: Array  # (2, n) against the ground
    on_cloud: Array  # which of those


@dataclass(frozen=True, eq=False)
class CloudCover:
    """The cells of `side` pixels in which one image shows cloud, by their (2, n) centres."""

    centres: Positions
    side: int

    def moved(self, offset: Positions) -> "CloudCover":
        return CloudCover(self.centres + offset[:, None], self.side)


@dataclass(frozen=True, eq=False)
class Clouds:
    metrics: dict[str, Any] = field(default_factory=lambda: {"found": False})
    points: TiePoints | None = None  # the matches that lie on cloud
    pictures: CloudPictures | None = None
    covers: tuple[CloudCover, ...] = ()  # of the first image and of the second


@dataclass(frozen=True, eq=False)
class Overviews:
    """Both images without any mask, reduced `factor` times, and how the bands of each were merged."""

    factor: int
    reference: Array
    sensed: Array
    reference_weights: tuple[float, ...] | None
    sensed_weights: tuple[float, ...] | None

    @property
    def weights(self) -> tuple[tuple[float, ...] | None, tuple[float, ...] | None]:
        return self.reference_weights, self.sensed_weights


@dataclass(frozen=True, eq=False)
class Observations:
    """The matches of one pair. Positions count from the corner of `region`, a window of the job's grid.

    Every method has `cells`. They are the default method's result, and a check on the `matches` of the others.
    """

    REVISION: ClassVar[int] = 6

    method: Method
    region: Window
    reach: int  # the largest offset that was searched for
    overlap: Overlap
    cells: Cells
    matches: Matches | None
    clouds: Clouds
    overviews: Overviews
    warnings: list[str]
    subsampling: Subsampling | None = None  # if only some of the cells were matched
    moved: list[Area] | None = None  # if motion was looked for, and taken out of the cells
    parallax: Array | None = None  # of orthoimages that show relief: pixels for each metre of height
    whole: WholeFit | None = None  # if the cells do not match, but the images do as wholes

    def on_the_overlap(self, points: TiePoints) -> TiePoints:
        """Return a lattice of cells' points without the masked ones that lie outside the overlap or were skipped."""
        return points[(points.status != Status.MASKED) | self.overlap(points.reference) & self.cells.tried.ravel()]

    def with_cloud_points(self, points: TiePoints) -> TiePoints:
        return TiePoints.join([points, self.clouds.points]) if self.clouds.points else points
