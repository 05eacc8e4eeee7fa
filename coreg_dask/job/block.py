"""The block: the scenes that are adjusted together, with the results that each has so far."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import shapely
from pyproj import Geod

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.delivered import DeliveredGeometry
from coreg_dask.block.overlaps import Overlaps, polygon_of
from coreg_dask.block.placement import Placed, PlacedScene
from coreg_dask.block.site import Site
from coreg_dask.control.camera import Camera
from coreg_dask.errors import CoregError
from coreg_dask.geometry import WGS84, Array, Grid, Positions, Window
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.job.results import Basis, Key, Ledger, Stored
from coreg_dask.parallel.decoding import decoded_scene, needs_decoding
from coreg_dask.parallel.scheduling import submit
from coreg_dask.parallel.temporaries import Temporary, TemporaryCache
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings
from coreg_dask.surface.roofs import Roofs, SceneBuildings

# The names of a scene's results, in their keys and in the report
CAMERA = "georegistration"
CORRECTION = "coregistration"
REFERENCE_CORRECTION = "correction"  # only the block adjustment corrects the reference
ROOFS = "roofs"  # the reference holds them for all scenes
TRUE_ORTHO = "true ortho"
PREVIEWS = "previews"
SLICE = "slice"  # a scene's part of the stack
PLAIN_ORTHO = "plain ortho"  # marks a reference that was delivered without a correction, and stays so
MEAN_DATUM = "mean datum"  # marks a reference that was moved onto the mean of the RPCs
WHOLE = "whole"  # marks a scene that was delivered whole

_IDLE_COPIES = 6  # of scenes that are slow to read by window; a usual job then decodes each once


@dataclass(frozen=True, eq=False)
class Placement:
    """How a scene lies on the output `grid` before any matching, and what that depends on."""

    grid: Grid
    place: Callable[[Scene], PlacedScene]
    basis: Basis
    outline: Positions | None = None  # roughly, if the scene is to be paired by its overlaps
    is_whole: bool = False  # it is corrected and delivered beyond the edges of the grid too
    site: Stored[Site] | None = None  # on whose heights it lies
    site_owner: str | None = None  # the name of the scene around which that was read

    def of(self, scene: Scene) -> PlacedScene:
        return self.place(scene).whole() if self.is_whole else self.place(scene)

    @cached_property
    def footprint(self) -> shapely.Geometry:
        """The part of its outline that counts."""
        assert self.outline is not None
        polygon = polygon_of(self.outline)
        return polygon if self.is_whole else polygon.intersection(polygon_of(self.grid.window.rim(2)))


@dataclass(eq=False)
class BlockScene:
    """One scene of the block. It travels to the steps, so it holds stored results and not their values."""

    scene: Scene
    fingerprint: str
    pixels: Temporary[Scene]  # the scene, with any format that is slow to read by window decoded
    failure: CoregError | None = None
    warnings: list[str] = field(default_factory=list)
    by_world_file: bool = False  # it was placed by a geotransform without a CRS
    site: Stored[Site] | None = None
    camera: Stored[Camera] | None = None
    control_failure: CoregError | None = None  # why it has no site or no camera
    placement: Placement | None = None
    corrections: dict[str, Stored[Adjustment]] = field(default_factory=dict)  # by band, or by "" for all bands
    is_apart: bool = False  # it is the reference of a part that no pair joins to the block's reference
    delivered: Stored[DeliveredGeometry] | None = None
    roofs: Stored[Roofs] | None = None
    standing: Stored[SceneBuildings] | None = None

    @property
    def name(self) -> str:
        return self.scene.name

    @property
    def reason(self) -> str | None:
        """Why it failed, as a clause."""
        return str(self.failure).rstrip(".") if self.failure else None

    @property
    def correction(self) -> Stored[Adjustment] | None:
        """The correction that all its bands share."""
        return self.corrections.get("")

    @property
    def basis(self) -> Basis:
        """What its place on the grid depends on."""
        assert self.placement
        return self.placement.basis

    @property
    def is_whole(self) -> bool:
        return bool(self.placement and self.placement.is_whole)

    @property
    def extent(self) -> Window:
        """The window of the grid on which it is delivered."""
        assert self.placement
        return self.delivered.load().extent if self.delivered and self.is_whole else self.placement.grid.window

    @property
    def reported(self) -> list[Stored]:
        """The results that the report shows."""
        return [result for result in (self.camera, *self.corrections.values(), self.roofs, self.standing) if result]

    @property
    def all_warnings(self) -> list[str]:
        bands: dict[Stored, str] = {result: f"{band}: " for band, result in self.corrections.items() if band}
        warnings = list(self.warnings)
        for result in filter(None, (*self.reported, self.site)):
            prefix = bands.get(result, "")
            warnings += [prefix + warning.removeprefix(prefix) for warning in result.receipt.warnings]
        return list(dict.fromkeys(warnings))

    def start_again(self) -> None:
        """Drop the results that depend on the reference, before another reference is tried."""
        self.site = self.camera = self.control_failure = self.placement = None
        self.corrections = {}
        self.is_apart = False

    def label(self, name: str) -> str:
        """Return the label of one of its results."""
        return f"{name}/{self.name}"

    def placed(self) -> PlacedScene:
        """Return the scene on the grid, for a step that has its `pixels` among what it reads."""
        assert self.placement
        return self.placement.of(self.pixels.value)

    def geometry(self) -> Placed:
        """Return its matched image on the grid, for a step that reads no pixels and so waits for no decoding."""
        assert self.placement
        return self.placement.of(self.scene).matched[0]


def dtm_correction_under(scene: BlockScene, reference: BlockScene | None) -> DtmCorrection | None:
    """Return the correction of the heights that a scene is delivered on: its own, or else the reference's."""
    owners = [scene, reference] if scene.is_whole or scene.is_apart else [reference]
    corrections = (owner.correction.load().dtm_correction for owner in owners if owner and owner.correction)
    return next(filter(None, corrections), None)


def _relief_shift(scene: BlockScene, place: Positions) -> Array | None:
    """Return the pixels of the grid by which a metre of height displaces a point, if the view is known."""
    assert scene.placement
    if scene.geometry().image.drape:
        return scene.geometry().view_geometry().relief_displacement(place)
    incidence, azimuth = scene.scene.view_angles
    grid = scene.placement.grid
    if incidence is None or azimuth is None or not grid.crs:
        return None
    lon, lat = grid.to_world(place, WGS84)
    away = Geod(ellps="WGS84").fwd(lon, lat, azimuth + 180, np.tan(np.radians(incidence)))[:2]
    return grid.to_pixels(np.array(away), WGS84) - place


def parallax_between(first: BlockScene, second: BlockScene) -> Array | None:
    """Return the pixels by which a metre of height parts two scenes, if the views of both are known."""
    place = (first.geometry().window & second.geometry().window).centre
    one, two = (_relief_shift(scene, place) for scene in (first, second))
    return None if one is None or two is None else two - one


def overlaps_of(scenes: Sequence[BlockScene]) -> Overlaps:
    return Overlaps(np.array([scene.placement.footprint for scene in scenes if scene.placement], object))


@dataclass
class Block:
    """The scenes that are adjusted together, in the order given. The `reference` is the datum for the others."""

    settings: Settings
    ledger: Ledger
    scenes: list[BlockScene] = field(default_factory=list)
    reference: BlockScene | None = None
    _copies: TemporaryCache = field(default_factory=lambda: TemporaryCache(_IDLE_COPIES))

    @property
    def sound(self) -> list[BlockScene]:
        """The scenes that have not failed."""
        return [scene for scene in self.scenes if scene.failure is None]

    @property
    def others(self) -> list[BlockScene]:
        """The sound scenes but for the reference."""
        return [scene for scene in self.sound if scene is not self.reference]

    def decoding(self, decode: Callable[..., Any], source: Any, scene: str | None) -> Temporary:
        """Return the copy that `decode(workspace, source)` makes when a step first reads it."""
        return Temporary(self._copies, lambda workspace: submit("decode", scene, partial(decode, workspace, source)))

    def add(self, scene: Scene, mark: str, failure: CoregError | None = None) -> None:
        """Add a scene with the fingerprint `mark`."""
        is_slow = any(needs_decoding(part.image) for part in scene.all_parts)
        pixels = self.decoding(decoded_scene, scene, scene.name) if is_slow else Temporary.of(scene)
        self.scenes.append(BlockScene(scene, mark, pixels, failure, list(scene.notes)))

    def key(self, label: str, revision: int, basis: Basis) -> Key:
        return self.ledger.key(label, revision, basis, self.reference.name if self.reference else None)

    def mark(self, label: str, basis: Basis) -> None:
        """Deliver a mark, for `has_mark` to find in later jobs."""
        self.key(label, 0, basis)

    def has_mark(self, label: str, basis: Basis) -> bool:
        """Return whether the folder has delivered this mark, which is a key without a result. If so, it stays."""
        if self.ledger.was_delivered(self.key(label, 0, basis)):
            return True
        del self.ledger.keys[label]
        return False
