"""Where an image lies on the job's grid before any matching."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat

import numpy as np

from coreg_dask.block.footprints import camera_of, footprint
from coreg_dask.geometry import (
    IDENTITY,
    WGS84,
    Chained,
    Field,
    Grid,
    Linear,
    Positions,
    Regrid,
    Rpc,
    Transform,
    ViewGeometry,
    Window,
)
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import Drape, DtmCorrection, Terrain
from coreg_dask.imaging.views import Stacked
from coreg_dask.imaging.warp import Warped, steps_between
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.settings import Resampling

ANCHOR = 128  # regions start on multiples of this, so that every lattice falls on the reference's
MOST_MARGIN = 256  # around a footprint; further out, a correction could only be extrapolated


@dataclass(frozen=True)
class Placed:
    """An image on the reference's grid by its own georeferencing, and where on that grid it lies.

    An image that `is_whole` counts beyond the edges of the grid too, where positions may be negative.
    """

    image: Warped
    footprint: Window
    is_whole: bool = False
    outline: Positions | None = field(default=None, compare=False)  # its rim, of which `footprint` is the box

    @classmethod
    def on(cls, source: Raster, grid: Grid) -> Placed:
        image = Warped.onto(source, grid)
        rim = source.grid.window.rim(33)
        to_grid = Chained(steps_between(source.grid, grid))
        return cls(image, Window.around(to_grid(source.grid.window.lattice(33))), outline=to_grid(rim))

    def within_bounds(self, window: Window) -> Window:
        """Return a window of the grid, anchored, and cut to the grid unless the image is whole."""
        return window.anchored(ANCHOR) if self.is_whole else window.anchored(ANCHOR) & self.image.grid.window

    @property
    def window(self) -> Window:
        """The part of the grid on which it is matched."""
        return self.within_bounds(self.footprint)

    @property
    def surroundings(self) -> Window:
        """Its window with the margin that a match or a correction may reach into."""
        return self.within_bounds(self.footprint.grown(MOST_MARGIN))

    @property
    def drape(self) -> Drape:
        """The camera and terrain of a scene that was placed by its RPC."""
        assert self.image.drape
        return self.image.drape

    def view_geometry(self) -> ViewGeometry:
        return self.drape.view_geometry(self.image.source.grid.shape, self.surroundings)


@dataclass(frozen=True)
class BetweenCameras:
    """The transform from one raw image to another of the same pass, over level ground."""

    start: Rpc
    end: Rpc

    def __call__(self, positions: Positions) -> Positions:
        height = self.start.middle_height
        return self.end.project(self.start.locate(positions, height), height)


def between_parts(start: Part, end: Part) -> Transform:
    """Return the transform from PAN positions to another band's: by RPCs, by georeferencing, or else as one extent."""
    one = start.image.grid
    two = end.image.grid
    if start.rpc and end.rpc:
        return BetweenCameras(start.rpc, end.rpc)
    if (one.crs and two.crs) or (IDENTITY not in (one.transform, two.transform) and not (one.crs or two.crs)):
        return Regrid(one, two)
    scale = np.divide(two.shape, one.shape)
    return Linear(np.diag(scale), (scale - 1) / 2)


def _place_part(part: Part, scene: Scene, grid: Grid) -> Warped:
    """Place any part of a scene on `grid`, where `Placed.on` puts the scene's first."""
    placed = Warped.onto(scene.image, grid)
    if part.image.grid == scene.image.grid:
        return replace(placed, source=part.image)
    return replace(placed, source=part.image, steps=(*placed.steps, between_parts(scene.parts[0], part)))


def carried_rpc(part: Part, scene: Scene, refined: Rpc) -> Rpc:
    """Return another band's RPC under the correction that was found on the scene's first.

    A ground point is looked up where the first band's uncorrected camera believes that pixel to be.
    """
    original = camera_of(scene)
    own = part.rpc or Rpc.of_grid(part.image.grid)
    if fingerprint(own) == fingerprint(original):  # a refit would differ in its last digits
        return refined

    def camera(lonlat: np.ndarray, heights: np.ndarray) -> np.ndarray:
        return own.project(original.locate(refined.project(lonlat, heights), heights), heights)

    return own.refitted(camera, part.image.grid.window)


def ortho_views(scene: Scene, parts: Sequence[Part], rpc: Rpc | None, terrain: Terrain, grid: Grid) -> list[Warped]:
    """Return each part orthorectified on `grid`. `rpc` is that of the scene's first part; None if a CRS places it."""
    if rpc is None:
        return [_place_part(part, scene, grid) for part in parts]
    return [Warped(part.image, grid, drape=Drape(grid, carried_rpc(part, scene, rpc), terrain)) for part in parts]


@dataclass(frozen=True)
class PlacedScene:
    """A scene on the job's grid: the images that are matched, and the views that are delivered.

    One image is matched, and all views follow it; or else each view is matched on its own.
    """

    matched: tuple[Placed, ...]
    views: tuple[Warped, ...]
    ms_views: tuple[Warped, ...] = ()

    @classmethod
    def by_georeferencing(cls, scene: Scene, grid: Grid) -> PlacedScene:
        views, ms = (tuple(_place_part(part, scene, grid) for part in parts) for parts in (scene.parts, scene.ms))
        return cls((Placed.on(scene.as_matched(scene.all_bands), grid),), views, ms)

    @classmethod
    def by_camera(cls, scene: Scene, rpc: Rpc | None, terrain: Terrain, grid: Grid) -> PlacedScene:
        if rpc is None:
            return cls.by_georeferencing(scene, grid)
        views, ms = (tuple(ortho_views(scene, parts, rpc, terrain, grid)) for parts in (scene.parts, scene.ms))
        rim = grid.to_pixels(footprint(rpc, scene.image.grid.window, terrain), WGS84)
        matched = replace(views[0], source=scene.as_matched(scene.image))
        return cls((Placed(matched, Window.around(rim), outline=rim),), views, ms)

    def whole(self) -> PlacedScene:
        """Return the scene as one that counts beyond the edges of the grid too."""
        return replace(self, matched=tuple(replace(placed, is_whole=True) for placed in self.matched))

    def cropped(self, window: Window) -> PlacedScene:
        """Return the scene as delivered on a window of the grid, which may reach beyond it."""
        views, ms = (tuple(view.cropped(window) for view in own) for own in (self.views, self.ms_views))
        return replace(self, views=views, ms_views=ms)

    def on(self, grid: Grid, steps: Sequence[Transform]) -> PlacedScene:
        """Return the scene as delivered on another grid, from which the `steps` lead to the job's."""
        views, ms = (tuple(view.seen_from(grid, steps) for view in own) for own in (self.views, self.ms_views))
        return replace(self, views=views, ms_views=ms)

    def on_heights_corrected_by(self, dtm_correction: DtmCorrection | None, has_orthoimage: bool) -> PlacedScene:
        def corrected(view: Warped) -> Warped:
            if view.drape is None:
                return view
            terrain = view.drape.terrain.corrected_by(dtm_correction, has_orthoimage)
            return replace(view, drape=replace(view.drape, terrain=terrain))

        return replace(self, views=tuple(map(corrected, self.views)), ms_views=tuple(map(corrected, self.ms_views)))

    def corrected(self, *fields: Field) -> PlacedScene:
        """Return the scene with its views corrected by one field for each matched image, or unchanged by none."""
        if not fields:
            return self
        own = repeat(fields[0], len(self.views)) if len(fields) == 1 else fields
        views = tuple(view.through(one) for view, one in zip(self.views, own, strict=True))
        return replace(self, views=views, ms_views=tuple(view.through(fields[0]) for view in self.ms_views))


def delivered_bands(scene: Scene, parts: Sequence[Part]) -> Bands:
    """Return the parts' bands, with the acquisition time and the sensor among the tags, wherever they came from."""
    bands = Bands.joined([part.image.bands for part in parts])
    known = {"ACQUISITIONDATETIME": scene.acquired and scene.acquired.isoformat(" "), "SATELLITEID": scene.sensor}
    tags = {key: value for key, value in known.items() if value} | dict(bands.tags)
    return replace(bands, tags=tuple(tags.items()))


def resampled(views: Sequence[Warped], resampling: Resampling | None, factor: int = 1) -> Raster:
    return Stacked(tuple(view.as_delivered(resampling).coarser(factor) for view in views))
