"""However a crop and its RPC are given, it lands where the whole scene does, or is refused."""

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from rasterio.windows import Window
from rioxarray.rioxarray import affine_to_coords
from support import gdal_project, gdal_rpc, raw_pixels, report, write

import coreg_dask
from coreg_dask import CoregWarning, InputError
from coreg_dask.geometry.crs import same_crs
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.sensors.opening import open_scene
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.site.footprints import camera_of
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


def test_a_tag_that_starts_at_the_scenes_corner_is_used_with_a_warning(tmp_path):
    crop = write(tmp_path / "crop.tif", np.ones((200, 200), "uint16"), rpcs=gdal_rpc(format_rpc(EXACT)))
    with pytest.warns(CoregWarning, match="taken to start at that one's first pixel"):
        coreg_dask.ortho(crop, tmp_path / "out.tif", height=HEIGHT, dem_datum="ellipsoid")


def test_an_rpc_that_was_moved_to_correct_it_is_no_crop(tmp_path):
    arguments = Ways(tmp_path, EXACT, 400, 700, (300, 300)).moved_as_tag()
    scene = open_scene(*arguments, saved(tmp_path / "corrected.txt", EXACT.cropped(400 - 20, 700 - 30)))
    assert scene.rpc.project(EXACT.locate(np.array([400.0, 700]), HEIGHT), HEIGHT) == pytest.approx([20, 30], abs=1e-3)


@pytest.mark.usefixtures("undrawn")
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
