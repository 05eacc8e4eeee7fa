"""The correction of one scene of a finished job, rebuilt from the job's stored results."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.block.footprints import camera_of
from coreg_dask.block.placement import PlacedScene, carried_rpc
from coreg_dask.block.site import Site
from coreg_dask.block.terrain import find_heights
from coreg_dask.commands.result import Result, grid_of, window_of
from coreg_dask.control.camera import Camera
from coreg_dask.errors import InputError
from coreg_dask.geometry import Field, Grid, Linear, Rpc, Window, same_crs
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import Drape, Terrain
from coreg_dask.imaging.warp import Warped, steps_between
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import archives, locations
from coreg_dask.io.storage.own_files import IMAGE
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.job.block import CAMERA, CORRECTION, REFERENCE_CORRECTION, ROOFS, TRUE_ORTHO
from coreg_dask.job.fingerprints import named_files, resolved
from coreg_dask.job.folder import OutputFolder
from coreg_dask.job.migration import former_heights, former_heights_mark
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.sensors.cameras import part_within
from coreg_dask.sensors.crops import step_between
from coreg_dask.sensors.opening import open_scene
from coreg_dask.sensors.scene import Anchors, Part, Scene
from coreg_dask.settings import HEIGHTS, Settings
from coreg_dask.surface.roofs import Roofs, SceneBuildings, with_roofs
from coreg_dask.surface.surface import Surface
from coreg_dask.surface.true_ortho import TrueView

_MOST_LISTED = 20


def _entry_of(report: dict[str, Any], name: str, folder: str) -> dict[str, Any]:
    scenes = report["scenes"]
    entry = next((scene for scene in scenes if scene["name"] == name), None)
    entry = entry or next((scene for scene in scenes if scene["path"] == locations.resolve(name)), None)
    if entry is None:
        names = ", ".join(scene["name"] for scene in scenes[:_MOST_LISTED])
        raise InputError(f"{folder}: has no scene '{name}'; name one of {names}.")
    if entry["status"] == "failed":
        raise InputError(f"{folder}: {name} has no correction, since {entry['reason']}; register it first.")
    if report["command"] == "bands":
        raise InputError(f"{folder}: has a correction for each band, and none of a scene; give bands the layer too.")
    if not (report["grid"] or f"{entry['name']}/{IMAGE}" in entry["files"]):
        raise InputError(
            f"{folder}: holds only the refined RPC of {name}, and no grid; give that to ortho --rpc with each layer."
        )
    return dict(entry)


@dataclass(frozen=True)
class FinishedScene:
    """One scene of a finished job. It is small and picklable, and opens the scene's files only for a camera or size."""

    path: str
    report: dict[str, Any]
    entry: dict[str, Any]

    @classmethod
    def open(cls, folder: locations.Location, name: str) -> FinishedScene:
        result = Result(folder)
        return cls(result.folder, result.report, _entry_of(result.report, name, result.folder))

    @property
    def name(self) -> str:
        return str(self.entry["name"])

    @property
    def is_by_camera(self) -> bool:
        return self.report["command"] != "coregister"

    @property
    def is_true_ortho(self) -> bool:
        return TRUE_ORTHO in self.entry["stages"]

    @cached_property
    def delivered_grid(self) -> Grid:
        """The grid of the delivered image: the job's, unless the scene kept its own."""
        if self.report["grid"] and not self.report["settings"].get("keep_grid"):
            return self.grid
        image = f"{self.name}/{IMAGE}"
        return open_raster_file(locations.join(self.path, image)).grid if image in self.entry["files"] else self.grid

    @property
    def grid(self) -> Grid:
        """The grid in whose pixels the correction is expressed."""
        if not self.report["grid"]:
            return self.delivered_grid
        grid = grid_of(self.report)
        window = window_of(self.entry)
        return grid.cropped(window) if window and window != grid.window else grid

    def _places(self, grid: Grid) -> bool:
        """Return whether georeferencing places this grid on the job's, as it placed the scene."""
        return bool(grid.crs and self.grid.crs) or (self.entry.get("by_world_file", False) and grid.is_on_a_map)

    @property
    def anchors(self) -> Anchors | None:
        """The GCPs or the RPC that its delivered image has from the reference."""
        if self.is_by_camera or (image := f"{self.name}/{IMAGE}") not in self.entry["files"]:
            return None
        return open_scene(locations.join(self.path, image), lazily=True).parts[0].anchors

    @property
    def frame(self) -> Grid:
        """The job's grid in the coordinates of the delivered one. A picture that kept its own lay pixel on pixel."""
        is_placed = self._places(self.delivered_grid) or self.delivered_grid == self.grid
        return self.grid if is_placed else self.scene.image.grid

    @property
    def fingerprint(self) -> str:
        """A hash that changes whenever the correction does."""
        return fingerprint(self.path, self.report["grid"], self.report["settings"], self.entry["stages"])

    def origin_of(self, layer: str) -> str:
        """Return a hash of what a moved layer was made from, since each scene may have a layer of the same name."""
        return fingerprint(self.name, layer)

    @cached_property
    def _folder(self) -> OutputFolder:
        return OutputFolder(self.path)

    def _opened(self, entry: dict[str, Any]) -> Scene:
        path = entry["path"]
        if not (locations.is_absolute(path) and archives.exists(path)):
            raise InputError(
                f"{path}: is not there, and {self.path} has no copy of its camera and size; put it back, "
                "or run the job again on a file."
            )
        scene = open_scene(path, self._settings.rpc, lazily=True)
        # The job placed it, though this release might refuse to.
        parts = tuple(replace(part, crop=replace(part.crop, is_unknown=False)) for part in scene.parts)
        return replace(scene, parts=parts)

    @cached_property
    def scene(self) -> Scene:
        return self._opened(self.entry)

    @property
    def _settings(self) -> Settings:
        return resolved(Settings(**self.report["settings"]))

    def _stored(self, kind: type, what: str, name: str | None = None) -> Any:
        return self._folder.load(kind, f"{what}/{name or self.name}")

    @cached_property
    def _adjustment(self) -> Adjustment | None:
        stage = next((name for name in (REFERENCE_CORRECTION, CORRECTION) if name in self.entry["stages"]), None)
        return self._stored(Adjustment, stage) if stage else None

    @property
    def field(self) -> Field | None:
        window = window_of(self.entry) or Window(0, 0, 0, 0)
        return self._adjustment.field.moved(-window.origin) if self._adjustment else None

    @cached_property
    def _rpc(self) -> Rpc:
        return self._stored(Camera, CAMERA).rpc if CAMERA in self.entry["stages"] else camera_of(self.scene)

    def _stored_site(self, anchor: str) -> Site | None:
        """Return the stored site of a scene, or None if it has none or the files of its heights have been moved."""
        if f"site of {anchor}" not in self._folder.record.keys:
            return None
        site = self._folder.load(Site, f"site of {anchor}")
        contours = site.heights.from_contours
        files = [*site.heights.dem_files, *([contours.path] if contours else [])]
        return site if all(archives.exists(path) for path in files) else None

    def terrain(self, workspace: Workspace) -> Terrain:
        """Return the terrain that the scene was orthorectified on. Format 1 did not store it, so it is made again."""
        if not (self.is_by_camera and self.scene.rpc):
            return Terrain.level(0)
        reference = next(scene for scene in self.report["scenes"] if scene["name"] == self.report["reference"])
        anchor = reference if reference["rpc_source"] else self.entry
        offset = self._stored(Camera, CAMERA, anchor["name"]).terrain_offset if CAMERA in anchor["stages"] else 0.0
        if self.entry.get("heights_of") == self.name:
            anchor = self.entry
        dtm_correction = self._adjustment.dtm_correction if self._adjustment else None
        if dtm_correction is None and REFERENCE_CORRECTION in reference["stages"]:
            dtm_correction = self._stored(Adjustment, REFERENCE_CORRECTION, reference["name"]).dtm_correction
        settings = self._settings
        if site := self._stored_site(anchor["name"]):
            return site.heights.terrain().lifted(offset).corrected_by(dtm_correction, bool(settings.reference))
        height_options = ("dem", "dem_datum") if settings.dem or settings.height is not None else HEIGHTS
        for path in named_files(settings, height_options):
            if not archives.exists(path):
                raise InputError(
                    f"{path}: is not there, and {self.path} was made on its heights; put it back, "
                    "or run this from the folder in which that job was started."
                )
        is_former = self._folder.format_1 or former_heights_mark(anchor["name"]) in self._folder.record.keys
        heights = (former_heights if is_former else find_heights)(workspace, self._opened(anchor), settings)
        return heights.terrain().lifted(offset).corrected_by(dtm_correction, bool(settings.reference))

    def _step_to(self, image: Raster, path: str) -> float:
        step = step_between(self.scene.image.grid.shape, image.grid.shape)
        if step is None:
            rows, cols = self.scene.image.grid.shape
            raise InputError(
                f"{path}: has no place of its own, and does not cover {self.name}, which is {cols:,} × {rows:,} px; "
                "give a layer of that extent, or one with a CRS or an RPC."
            )
        return step

    def _camera_of(self, layer: Part, path: str) -> Rpc:
        first = self.scene.parts[0]
        grid = layer.image.grid
        if layer.rpc or (grid.crs and not first.rpc):
            return carried_rpc(layer, self.scene, self._rpc)
        if grid.crs and not same_crs(grid.crs, first.image.grid.crs):
            raise InputError(
                f"{path}: is on a map grid, and {self.name} is a raw scene; give a layer in that scene's own pixels."
            )
        if grid.transform.is_identity or (first.image.grid.crs and not grid.crs):
            return self._rpc.coarser(self._step_to(layer.image, path))
        cut = part_within(replace(first, rpc=self._rpc), layer.image, path)
        if cut.rpc is None or cut.crop.is_unknown:
            raise InputError(f"{path}: is turned or stretched against {self.name}; give a layer in its own pixels.")
        return cut.rpc

    def _by_georeferencing(self, image: Raster, path: str) -> Warped:
        if self._places(image.grid):
            image.grid.check_transformation_to(self.grid.crs, path)
            return Warped.onto(image, self.grid)
        own = self.scene.image.grid
        to_layer = Linear.from_level(self._step_to(image, path)).inverse()
        window = window_of(self.entry) or self.grid.window
        to_scene = steps_between(self.grid, own) if self._places(own) else (Linear.shift(*window.origin),)
        return Warped(image, self.grid, (*to_scene, to_layer))

    def view(self, layer: Part, path: str, terrain: Terrain) -> Warped:
        """Return a layer of the scene, corrected and on `grid`."""
        if self.is_by_camera and (self.scene.rpc or layer.rpc or CAMERA in self.entry["stages"]):
            placed = Warped(layer.image, self.grid, drape=Drape(self.grid, self._camera_of(layer, path), terrain))
        else:
            placed = self._by_georeferencing(layer.image, path)
        return placed.through(self.field) if self.field else placed

    def true_view(self, terrain: Terrain) -> TrueView:
        reference = self.report["reference"]
        adjustment = self._adjustment
        assert adjustment and adjustment.attitude
        ground = Surface(self.grid, terrain, self._stored(Adjustment, REFERENCE_CORRECTION, reference).dtm_correction)
        blocks = self._folder.results.folder_of(self._folder.record.keys[f"{ROOFS}/{reference}"].fingerprint)
        surface = with_roofs(
            ground, blocks, self._stored(Roofs, ROOFS, reference), self._stored(SceneBuildings, TRUE_ORTHO)
        )
        (placed,) = PlacedScene.by_camera(self.scene, self._rpc, terrain, self.grid).matched
        return TrueView(surface, adjustment.attitude, placed.view_geometry())
