"""The demo command: make a town with known truth, run the ordinary job on it, and measure the result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np

from coreg_dask.commands.run import run
from coreg_dask.geometry import WGS84, Array, Shape, convert, rms_length
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import IMAGE, PRIVATE
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.job.folder import OutputFolder
from coreg_dask.job.record import Draft
from coreg_dask.job.session import checked_session, output_location
from coreg_dask.options import DemoOptions, settings_for, with_options_described
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.scheduling import each, submit
from coreg_dask.parallel.workspace import scratch
from coreg_dask.products.delivery import write_image
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.synthetic.sheets import Sheet, plan_sheets, write_sheet
from coreg_dask.synthetic.town import CENTRE, CRS, PIXEL_METRES, Picture, Pushbroom, Town, height, mark_offsets

DEMO_SHAPE = (2200, 2400)
_BLOCK_SHAPE = (1000, 1100)
_OVERLAP = 0.25
_REVISION = 1  # of the generator


class _View(NamedTuple):
    date: str
    incidence: float
    azimuth: float
    rpc_error: tuple[float, float]  # row and column
    jitter: float


_VIEWS = (
    _View("20140303", 12.1, 146.4, (-6.8, 9.3), 0.1),
    _View("20141023", 25.6, 238.1, (31.2, -54.5), 0.7),
    _View("20150325", 23.2, 125.4, (-13.0, 40.0), 0.5),
    _View("20131116", 14.0, 260.6, (18.4, 22.7), 0.4),
    _View("20160207", 29.0, 196.8, (-42.1, -17.9), 0.6),
)


def cameras(shape: Shape, count: int) -> dict[str, Pushbroom]:
    """Return the first `count` cameras by scene name, the most nadir first."""
    return {
        f"scene_{view.date}": Pushbroom(shape, view.incidence, view.azimuth, view.rpc_error, view.jitter)
        for view in _VIEWS[:count]
    }


def block_cameras(shape: Shape, rows: int, cols: int) -> dict[str, Pushbroom]:
    """Return the cameras of a block whose scenes overlap by a quarter. They take the views in turn."""
    found = {}
    for number, (row, col) in enumerate(np.ndindex(rows, cols)):
        view = _VIEWS[(2 * row + col) % len(_VIEWS)]
        south, east = (1 - _OVERLAP) * PIXEL_METRES * np.multiply(shape, [row - (rows - 1) / 2, col - (cols - 1) / 2])
        camera = Pushbroom(shape, view.incidence, view.azimuth, view.rpc_error, view.jitter)
        found[f"scene_{number + 1}_{view.date}"] = replace(camera, offset=(float(east), float(-south)))
    return found


def span_of(views: Mapping[str, Pushbroom]) -> Shape:
    """Return the rows and columns that the scenes cover together, were they not turned."""
    east, north = np.ptp([camera.offset for camera in views.values()], axis=0) / PIXEL_METRES
    rows, cols = next(iter(views.values())).shape
    return rows + round(north), cols + round(east)


def _write_sheet(shared: tuple[Town, str], sheet: Sheet) -> int:
    return write_sheet(shared[0], sheet, locations.join(shared[1], sheet.name))


def _write_map(draft: Draft, town: Town, shape: Shape) -> None:
    folder = draft.begin()
    store.remove(folder)
    map_tiles("draw the map", _write_sheet, (town, folder), plan_sheets(shape))
    draft.finish()


def _write_scene(image: Draft, rpc: Draft, picture: Picture, camera: Pushbroom) -> None:
    rpc.write(format_rpc(camera.delivered_rpc()))
    with scratch() as workspace:
        write_image(workspace, picture, image)


def write_inputs(
    path: str, town: Town, views: Mapping[str, Pushbroom], options: Mapping[str, Any]
) -> tuple[list[str], str]:
    """Write raw scenes with their biased RPCs, and a folder of map sheets. Returns their paths."""
    with checked_session(path, locations.join(path, PRIVATE), settings_for("demo", options), options):
        folder = OutputFolder(path)
        steps: list[tuple[str, str | None, Callable[[], None]]] = []
        for date, (name, camera) in enumerate(views.items()):
            picture = Picture.raw(town, date, camera)
            marks = {file: fingerprint(_REVISION, file, picture, camera) for file in (f"{name}.tif", f"{name}_rpc.txt")}
            if not all(folder.find(file, mark) for file, mark in marks.items()):
                image, rpc = (folder.draft_in_place(file, mark) for file, mark in marks.items())
                steps.append(("scene", name, partial(_write_scene, image, rpc, picture, camera)))
        shape = span_of(views)
        if not folder.find("map", mark := fingerprint(_REVISION, town, shape)):
            steps.append(("map", None, partial(_write_map, folder.draft_in_place("map", mark), town, shape)))
        each(lambda step: submit(*step), steps)
    return [folder / f"{name}.tif" for name in views], folder / "map"


def _marks_in(town: Town, camera: Pushbroom) -> Array:
    reach = 0.38 * PIXEL_METRES * np.array(camera.shape[::-1])
    marks = town.marks(CENTRE + camera.offset - reach, CENTRE + camera.offset + reach)
    return marks[:, np.random.default_rng(0).permutation(marks.shape[1])[:100]]


def true_errors(folder: str, town: Town, views: Mapping[str, Pushbroom], scenes: Sequence[str]) -> list[dict[str, Any]]:
    """Return each scene's RMSE in pixels, measured on the ground targets that the delivered images show."""
    reference, *_ = names = [locations.stem(scene) for scene in scenes]
    marks = {name: _marks_in(town, views[name]) for name in names}
    found = {name: mark_offsets(open_raster_file(locations.join(folder, name, IMAGE)), marks[name]) for name in names}
    errors = []
    for name, camera in views.items():
        xy = marks[name]
        lonlat = convert(xy, CRS, WGS84)
        is_compared = name != reference and camera.offset == views[reference].offset
        errors.append(
            {
                "scene": name,
                "as_delivered": rms_length(
                    camera.delivered_rpc().project(lonlat, height(xy)) - camera.project(xy, height(xy))
                ),
                "on_the_map": rms_length(found[name]),
                "against_the_reference": rms_length(found[name] - found[reference]) if is_compared else None,
            }
        )
    return errors


@with_options_described
def demo(out: locations.Location, **options: Unpack[DemoOptions]) -> dict[str, Any]:
    """Write three raw scenes and a map to `out`/inputs, and `run` them into `out` as true orthoimages.

    With `block`, write six scenes that partly overlap, and join them into a mosaic. Returns `folder`, and under
    `errors` each scene's RMSE in pixels against the known truth.
    """
    path = output_location(out)
    town = Town()
    is_block = settings_for("demo", options).block
    computing: dict[str, Any] = {name: value for name, value in options.items() if name != "block"}
    views = block_cameras(_BLOCK_SHAPE, 2, 3) if is_block else cameras(DEMO_SHAPE, 3)
    scenes, sheets = write_inputs(locations.join(path, "inputs"), town, views, computing)
    run(scenes, path, map=sheets, true_ortho=not is_block, mosaic=is_block, **computing)
    return {"folder": path, "errors": true_errors(path, town, views, scenes)}
