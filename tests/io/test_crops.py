"""However a crop and its RPC are given, it lands where the whole scene does, or is refused."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from affine import Affine
from rasterio.windows import Window
from rioxarray.rioxarray import affine_to_coords
from support import gdal_project, gdal_rpc, raw_pixels, raw_scene, report, write

import coreg_dask
from coreg_dask import InputError
from coreg_dask.block.footprints import camera_of
from coreg_dask.geometry.crs import same_crs
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.sensors.opening import open_scene
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.synthetic.town import Pushbroom

SIDE, HEIGHT = 3000, 150.0
KOMPSAT = "K3_20160207043512_19870_09361271_L1R_P"


def as_a_vendor_fits(rpc, shape, margin=0):
    """With offsets and scales that span the image and the margin."""
    rows, cols = (np.linspace(-margin, size - 1 + margin, 12) for size in shape)
    heights, *positions = np.meshgrid(np.linspace(-200, 600, 5), rows, cols, indexing="ij")
    return Rpc.fit(rpc.locate(np.array(positions), heights), heights, np.array(positions))


CAMERA = Pushbroom((SIDE, SIDE), 20, 100).delivered_rpc()
EXACT, LOOSE = (as_a_vendor_fits(CAMERA, (SIDE, SIDE), margin) for margin in (0, 12))


def saved(path, rpc):
    path.write_text(format_rpc(rpc))
    return str(path)


class Ways:
    """Each gives the arguments of `open_scene`."""

    def __init__(self, folder, whole, top, left, shape):
        self.folder, self.whole, self.moved = folder, whole, whole.cropped(top, left)
        self.top, self.left, self.at = top, left, Affine.translation(left, top)
        self.pixels = np.random.default_rng(0).integers(1, 999, shape, "uint16")

    def _file(self, name="crop.tif", tag=None, **profile):
        return write(self.folder / name, self.pixels, rpcs=tag and gdal_rpc(format_rpc(tag)), **profile)

    def _option(self):
        return saved(self.folder / "scene.txt", self.whole)

    def whole_beside(self):
        saved(self.folder / "crop_RPC.TXT", self.whole)
        return (self._file(transform=self.at),)

    def whole_as_tag(self):
        return (self._file(tag=self.whole, transform=self.at),)

    def whole_as_option(self):
        return self._file(transform=self.at), self._option()

    def moved_as_tag(self):
        return (self._file(tag=self.moved),)

    def moved_as_tag_with_origin(self):
        return (self._file(tag=self.moved, transform=self.at),)

    def moved_beside_with_origin(self):
        saved(self.folder / "crop_RPC.TXT", self.moved)
        return (self._file(transform=self.at),)

    def whole_as_option_over_a_moved_tag(self):
        return self._file(tag=self.moved), self._option()

    def whole_as_option_with_y_up(self):
        return self._file(
            tag=self.moved, transform=Affine(1, 0, self.left - 0.5, 0, -1, 0.5 - self.top)
        ), self._option()

    def origin_in_a_tag(self):
        with rasterio.open(self._file(), "r+") as file:
            file.update_tags(CROP_ORIGIN=f"{self.left},{self.top}")
        return self.folder / "crop.tif", self._option()

    def tile_in_an_index(self):
        offsets = f"ULColOffset = {self.left};\n\tULRowOffset = {self.top};"
        group = f'BEGIN_GROUP = TILE_4\n\tfilename = "P_R2C2.TIF";\n\t{offsets}'
        (self.folder / "P.TIL").write_text(f"numTiles = 4;\n{group}\nEND_GROUP = TILE_4\nEND;\n")
        return self._file("P_R2C2.TIF"), self._option()

    def kompsat_band(self):
        saved(self.folder / f"{KOMPSAT}_rpc.txt", self.whole)
        return (self._file(f"{KOMPSAT}.tif", transform=self.at),)

    def array_of_the_crop(self):
        return rioxarray.open_rasterio(self._file(transform=self.at)), self._option()

    def _slice(self, array):
        return array[..., self.top :, self.left :][..., : len(self.pixels), : self.pixels.shape[1]]

    def slice_of_the_scene(self):
        with rasterio.open(self.folder / "scene.tif", "w", "GTiff", SIDE, SIDE, 1, dtype="uint8", sparse_ok=True):
            saved(self.folder / "scene_RPC.TXT", self.whole)
        array = rioxarray.open_rasterio(self.folder / "scene.tif")
        return (self._slice(array.assign_coords(affine_to_coords(array.rio.transform(), SIDE, SIDE))),)

    def window_without_coordinates(self):
        self.slice_of_the_scene()
        array = rioxarray.open_rasterio(self.folder / "scene.tif", parse_coordinates=False)
        return (array.rio.isel_window(Window(self.left, self.top, *self.pixels.shape[::-1])),)

    def slice_with_pixel_numbers(self):
        numbers = {"y": np.arange(SIDE), "x": np.arange(SIDE)}
        return self._slice(
            xr.DataArray(np.broadcast_to(np.uint8(7), (SIDE, SIDE)), numbers, ("y", "x"))
        ), self._option()


@pytest.mark.parametrize("way", [name for name in vars(Ways) if not name.startswith("_")])
def test_any_crop_given_in_any_way_lands_where_the_whole_scene_does(tmp_path, way):
    random = np.random.default_rng(len(way))
    for trial, whole in enumerate([EXACT, LOOSE] * 2):
        (top, left), shape = random.integers(130, 2600, 2).tolist(), tuple(random.integers(40, 400, 2))
        (folder := tmp_path / str(trial)).mkdir()
        scene = open_scene(*getattr(Ways(folder, whole, top, left, shape), way)())
        inside = np.array([[3.0, 30], [35, 2]])
        found = gdal_project(gdal_rpc(format_rpc(whole)), camera_of(scene).locate(inside, HEIGHT), [HEIGHT] * 2)
        assert found == pytest.approx(inside + np.c_[[top, left]], abs=1e-3), (top, left, shape)
        assert not [note for note in scene.notes if "RPC" in note]


def test_a_slice_without_coordinates_is_not_taken_for_the_scenes_corner(tmp_path):
    Ways(tmp_path, EXACT, 400, 700, (300, 300)).slice_of_the_scene()
    array = rioxarray.open_rasterio(tmp_path / "scene.tif", parse_coordinates=False)
    assert open_scene(array).rpc
    with pytest.raises(InputError, match="has no coordinates that say where"):
        open_scene(array[:, 400:700, 700:1000])


@pytest.mark.parametrize(("crs", "pixel"), [(None, 1), ("EPSG:32652", 0.7), ("EPSG:4326", 1e-5)])
def test_an_array_keeps_its_files_crs_where_rioxarray_states_that_of_the_rpc(tmp_path, crs, pixel):
    place = {"crs": crs, "transform": Affine(pixel, 0, 0, 0, pixel, 0), "rpcs": gdal_rpc(format_rpc(EXACT))}
    path = write(tmp_path / "scene.tif", np.ones((40, 40), "uint16"), **place)
    array = rioxarray.open_rasterio(path).rio.write_crs("EPSG:4326", inplace=True)
    array.spatial_ref.attrs["rpcs"] = "{}"
    assert same_crs(open_scene(array).parts[0].image.grid.crs, crs)


def test_every_other_pixel_of_a_scene_keeps_its_place(tmp_path):
    (array,) = Ways(tmp_path, EXACT, 400, 700, (300, 300)).slice_of_the_scene()
    rpc = camera_of(open_scene(array[:, ::2, ::2]))
    assert rpc.project(EXACT.locate(np.array([420.0, 760]), HEIGHT), HEIGHT) == pytest.approx([10, 30], abs=1e-3)
    with pytest.raises(InputError, match="flipped"):
        camera_of(open_scene(array[:, ::-1]))


@pytest.mark.parametrize("name", ["crop.tif", "P_R2C2.TIF", f"{KOMPSAT}.tif"])
def test_a_crop_that_does_not_say_where_it_lies_is_refused_with_a_remedy_that_works(tmp_path, name):
    crop = write(tmp_path / name, np.ones((200, 200), "uint16"))
    saved(tmp_path / f"{crop.stem}_rpc.txt", LOOSE)
    with pytest.raises(InputError, match=r"nothing says where it lies.*CROP_ORIGIN"):
        coreg_dask.ortho(crop, tmp_path / "out.tif", height=HEIGHT)
    assert "origin_in_rpc" not in coreg_dask.info(crop)
    with rasterio.open(crop, "r+") as file:
        file.update_tags(CROP_ORIGIN="300,500")
    assert coreg_dask.info(crop)["origin_in_rpc"] == {"col": 300, "row": 500}


def with_origin(path, col, row):
    with rasterio.open(path, "r+") as file:
        file.update_tags(CROP_ORIGIN=f"{col},{row}")
    return path


def origin_of(path, whole=EXACT):
    """Where its first pixel lies in the whole scene, by the camera that a job would use."""
    return whole.project(camera_of(open_scene(path)).locate(np.zeros(2), HEIGHT), HEIGHT)


def widened(rpc, factor):
    return replace(rpc, numerators=rpc.numerators / factor, image_scale=rpc.image_scale * factor)


@pytest.mark.parametrize("seed", range(12))
def test_a_crop_with_a_tag_is_placed_or_refused_and_the_remedy_holds_whether_the_rpc_was_moved_or_not(tmp_path, seed):
    random, whole = np.random.default_rng(seed), [EXACT, LOOSE, widened(EXACT, 1.2), widened(EXACT, 2)][seed % 4]
    top, left = (
        random.integers(40, 110, 2).tolist() if seed % 4 < 2 and seed < 8 else random.integers(400, 2500, 2).tolist()
    )
    pixels = np.ones((200, 300), "uint16")
    stale = write(tmp_path / "stale.tif", pixels, rpcs=gdal_rpc(format_rpc(whole)))
    with pytest.raises(InputError, match=r"CROP_ORIGIN=COLUMN,ROW.*0,0.*gdal_translate"):
        coreg_dask.ortho(stale, tmp_path / "out.tif", height=HEIGHT)
    moved = write(tmp_path / "moved.tif", pixels, rpcs=gdal_rpc(format_rpc(whole.cropped(top, left))))
    origins = [(stale, left, top), (moved, 0, 0), *([(moved, left, top)] if seed % 4 < 2 and seed != 9 else [])]
    if top > 300:
        assert origin_of(moved) == pytest.approx([top, left], abs=1e-3)
    for path, *origin in origins:
        assert origin_of(with_origin(path, *origin)) == pytest.approx([top, left], abs=1e-3)


def test_the_rpc_of_a_coarser_band_is_refused(tmp_path):
    path = write(
        tmp_path / "pan.tif", np.ones((SIDE // 4, SIDE // 4), "uint8"), rpcs=gdal_rpc(format_rpc(EXACT.coarser(16)))
    )
    with pytest.raises(InputError, match="give the RPC of this band"):
        origin_of(path)


def chip(folder, corners):
    """A NITF of 200 px with the whole scene's RPC, whose corner pixels lie at these rows and columns of the scene."""
    plain = write(folder / "plain.tif", np.ones((200, 200), "uint16"), rpcs=gdal_rpc(format_rpc(EXACT)))
    places = [(0.5, 0.5), (0.5, 199.5), (199.5, 0.5), (199.5, 199.5), *corners]
    extension = "000001.000000000" + "".join(f"{row:012.3f}{col:012.3f}" for row, col in places) + f"{SIDE:08}" * 2
    rasterio.shutil.copy(plain, folder / "chip.ntf", driver="NITF", TRE=f"ICHIPB={extension}")
    return folder / "chip.ntf"


@pytest.mark.parametrize("seed", range(4))
def test_a_chip_lies_where_its_extension_or_its_header_says(tmp_path, seed):
    (top, left), step = np.random.default_rng(seed).integers(200, 2000, 2).tolist(), 1 + seed % 2
    corners = [(top + step * row, left + step * col) for row in (0.5, 199.5) for col in (0.5, 199.5)]
    assert coreg_dask.info(chip(tmp_path, corners))["origin_in_rpc"] == {"col": left, "row": top} | (
        {"step": 2} if step > 1 else {}
    )
    with pytest.raises(InputError, match="turned or warped"):
        origin_of(chip(tmp_path, corners[::-1]))
    subset = write(tmp_path / "subset.img", np.ones((200, 200), "uint16"), driver="ENVI")
    with (tmp_path / "subset.hdr").open("a") as header:
        header.write(f"x start = {left + 1}\ny start = {top + 1}\n")
    saved(tmp_path / "subset_RPC.TXT", EXACT)
    assert origin_of(subset) == pytest.approx([top, left], abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_an_orthoimage_with_its_scenes_rpc_stays_in_place_or_is_refused(tmp_path, seed):
    random = np.random.default_rng(seed)
    camera = Pushbroom((200, 220), random.uniform(5, 30), random.uniform(0, 360), heading=random.uniform(4, 14))
    scene = raw_scene(tmp_path / "scene.tif", camera)
    with rasterio.open(coreg_dask.ortho(scene, tmp_path / "once.tif", height=HEIGHT, dem_datum="ellipsoid")) as file:
        pixels, place = file.read(1), {"crs": file.crs, "rpcs": gdal_rpc(format_rpc(camera.delivered_rpc()))}
        whole = write(tmp_path / "whole.tif", pixels, transform=file.transform, **place)
        inner = write(
            tmp_path / "inner.tif",
            pixels[60:160, 60:170],
            transform=file.transform @ Affine.translation(60, 60),
            **place,
        )
    assert coreg_dask.info(whole)["type"] == "map-projected raster"
    with pytest.raises(InputError, match=r"agree at no height.*unsetrpc.*CROP_ORIGIN=0,0"):
        coreg_dask.ortho(inner, tmp_path / "twice.tif", height=HEIGHT)


def test_an_rpc_that_was_moved_to_correct_it_is_no_crop(tmp_path):
    arguments = Ways(tmp_path, EXACT, 400, 700, (300, 300)).moved_as_tag()
    scene = open_scene(*arguments, saved(tmp_path / "corrected.txt", EXACT.cropped(400 - 20, 700 - 30)))
    assert scene.rpc.project(EXACT.locate(np.array([400.0, 700]), HEIGHT), HEIGHT) == pytest.approx([20, 30], abs=1e-3)


def test_a_refined_rpc_fits_its_crop_under_any_name_and_another_crop_too(site, tmp_path):
    camera = site.cameras[0]
    crop = write(tmp_path / "crop.tif", raw_pixels(camera)[150:, 100:], transform=Affine.translation(100, 150))
    saved(tmp_path / "crop_RPC.TXT", camera.delivered_rpc())
    coreg_dask.georegister(crop, tmp_path / "out", map=site.map, **site.heights)
    assert report(tmp_path / "out")["scenes"][0]["origin_in_rpc"] == {"col": 100, "row": 150}
    assert "column 100, row 150" in (tmp_path / "out/report.html").read_text()
    refined = (tmp_path / "out/crop/refined_RPC.TXT").read_text()
    ground = open_scene(crop).rpc.locate(np.array([[200.0], [200]]), HEIGHT)
    in_crop = gdal_project(gdal_rpc(refined), ground, [HEIGHT])
    other = write(tmp_path / "other.tif", np.ones((90, 90), "uint16"), transform=Affine.translation(330, 160))
    for image, shift in ((crop, 0), (other, np.c_[[10, 230]])):
        image.with_name(f"{image.stem}_RPC.TXT").write_text(refined)
        assert open_scene(image).rpc.project(ground, HEIGHT) == pytest.approx(in_crop - shift, abs=1e-3)
