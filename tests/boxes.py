"""Boxes of known height on level ground, photographed by casting each ray: truth that owes nothing to the product."""

from dataclasses import dataclass
from functools import cache

import geopandas
import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize
from scipy import ndimage
from support import write

from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.synthetic.town import CENTRE, CRS, MEAN_HEIGHT, PIXEL_METRES

# The corner of four blocks, and of four tiles of 1,024 px, lies at the centre.
SIDE, _MIDDLE = 1400, 1024
GRID = {
    "crs": CRS,
    "transform": Affine(
        PIXEL_METRES, 0, CENTRE[0] - _MIDDLE * PIXEL_METRES, 0, -PIXEL_METRES, CENTRE[1] + _MIDDLE * PIXEL_METRES
    ),
}


@dataclass(frozen=True)
class Box:
    """In metres from the town's centre. `floors` are what the map says."""

    west: float
    south: float
    east: float
    north: float
    height: float
    floors: float
    absent_on: tuple[int, ...] = ()

    @property
    def footprint(self):
        return shapely.box(*np.add([self.west, self.south, self.east, self.north], np.tile(CENTRE, 2)))

    def with_hidden_ground(self, camera):
        """The footprint, swept along the way that its roof leans."""
        roof = shapely.transform(self.footprint, lambda xy: xy + camera.relief_shift * self.height)
        return shapely.convex_hull(self.footprint | roof)


TOWER = Box(-130, 70, -90, 110, 300, 3)
NEW, GONE = Box(60, 60, 90, 85, 21, 7, (0, 1)), Box(-100, -90, -70, -65, 15, 5, (0, 1, 2, 3))
RAZED = Box(110, 110, 135, 140, 18, 6, (3,))


def _houses():
    rng, taken = np.random.default_rng(0), shapely.union_all([box.footprint for box in (TOWER, NEW, GONE, RAZED)])
    for west, south in np.mgrid[-220:200:44, -220:200:44].reshape(2, -1).T + rng.uniform(0, 10, (100, 2)):
        height = rng.uniform(5, 18)
        house = Box(west, south, west + rng.uniform(12, 20), south + rng.uniform(12, 20), height, round(height / 3.7))
        if house.footprint.distance(taken) > 15:
            yield house


BOXES = (TOWER, NEW, GONE, RAZED, *_houses())


@cache
def _grain(seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(600, 600)), 1.2, mode="wrap")
    return field / field.std()


def ground_tone(xy):
    return 1500 + 150 * ndimage.map_coordinates(_grain(0), xy, order=1, mode="grid-wrap")


def roof_tone(xy):
    return 4000 + 400 * ndimage.map_coordinates(_grain(1), xy, order=1, mode="grid-wrap")


@cache
def photograph(camera, date, boxes=BOXES):
    raw = np.indices(camera.shape, float)
    level = camera._to_image.inverse()(raw - camera._wobble(raw[0]))
    pixels, reached = ground_tone(level), np.zeros(camera.shape)
    for box in (box for box in boxes if date not in box.absent_on):
        low, high = np.reshape(box.with_hidden_ground(camera).bounds, (2, 2, 1, 1))
        near = ((level >= low) & (level <= high)).all(axis=0)
        # The heights between which each ray is above the footprint.
        crossings = (level[:, near] - np.reshape(box.footprint.bounds, (2, 2, 1))) / camera.relief_shift[:, None]
        leaves, enters = crossings.min(axis=0).max(axis=0), crossings.max(axis=0).min(axis=0)
        hit = np.minimum(enters, box.height)
        tones = np.where(
            enters >= box.height, roof_tone(level[:, near] - camera.relief_shift[:, None] * box.height), 700
        )
        is_first = (hit >= leaves) & (hit > reached[near])
        pixels[near], reached[near] = np.where(is_first, tones, pixels[near]), np.where(is_first, hit, reached[near])
    return ndimage.gaussian_filter(pixels, 0.6) + np.random.default_rng(date).normal(0, 15, camera.shape)


def write_scene(path, pixels, rpc):
    write(path, pixels.round().astype("uint16"))
    path.with_name(f"{path.stem}_rpc.txt").write_text(format_rpc(rpc))
    return path


def write_map(path):
    outlines = [box.footprint for box in BOXES]
    geopandas.GeoDataFrame({"floors": [box.floors for box in BOXES]}, geometry=outlines, crs=CRS).to_file(path)
    return path


def pixel_centres(factor=1):
    return np.array(GRID["transform"] @ (factor * (np.indices((SIDE // factor,) * 2)[::-1] + 0.5)))


def within(shapes, pixels=0.0, factor=1):
    """Which of the grid's pixels lie in the shapes, once those have grown by so many pixels."""
    grown = shapely.union_all(shapes).buffer(pixels * factor * PIXEL_METRES)
    return rasterize([grown], (SIDE // factor,) * 2, transform=GRID["transform"] @ Affine.scale(factor)) > 0


def write_surface_model(path):
    """Of the boxes that always stand."""
    boxes = [(box.footprint, MEAN_HEIGHT + box.height) for box in BOXES if box not in (NEW, GONE)]
    placed = GRID["transform"] @ Affine.translation(_MIDDLE // 4, _MIDDLE // 4)
    heights = rasterize(boxes, (3 * _MIDDLE // 2,) * 2, MEAN_HEIGHT, transform=placed, dtype="float32")
    return write(path, heights, crs=CRS, transform=placed)
