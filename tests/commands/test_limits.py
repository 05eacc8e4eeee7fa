"""Each limit is refused on every path that leads to it, before anything is written or computed."""

import zipfile

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from dask.array import zeros
from support import GRID

import coreg_dask
from coreg_dask import InputError, layers
from coreg_dask.block import contour_dem
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.outlines import Kind
from coreg_dask.io.storage import archives
from coreg_dask.io.vectors import maps
from coreg_dask.io.vectors.map_kinds import Legend

HUGE_GRID = (
    '<VRTDataset rasterXSize="200000" rasterYSize="200000"><SRS>{crs}</SRS><GeoTransform>{place}</GeoTransform>'
    '<VRTRasterBand dataType="UInt16" band="1"><NoDataValue>0</NoDataValue></VRTRasterBand></VRTDataset>'
)
GRID_PATHS = {
    "the reference": lambda huge, raw, image, out: coreg_dask.coregister(huge, image, out),
    "bands": lambda huge, raw, image, out: coreg_dask.bands(huge, image, out),
    "run --like": lambda huge, raw, image, out: coreg_dask.run(raw, out, height=50, like=huge),
    "run --resolution": lambda huge, raw, image, out: coreg_dask.run(raw, out, height=50, resolution=0.002),
    "run, map-projected": lambda huge, raw, image, out: coreg_dask.run(huge, out),
    "georegister": lambda huge, raw, image, out: coreg_dask.georegister(huge, out, reference=image),
    "ortho --like": lambda huge, raw, image, out: coreg_dask.ortho(raw, out / "a.tif", height=50, like=huge),
    "ortho, map-projected": lambda huge, raw, image, out: coreg_dask.ortho(huge, out / "a.tif"),
    "a layer": lambda huge, raw, image, out: layers.ortho(raw, height=50, like=huge),
}


@pytest.mark.parametrize("path", GRID_PATHS)
def test_an_output_grid(site, pair, tmp_path, path):
    place = ",".join(map(str, GRID["transform"].to_gdal()))
    (tmp_path / "huge.vrt").write_text(HUGE_GRID.format(crs=GRID["crs"], place=place))
    with pytest.raises(InputError, match=r"20 billion|raise --resolution"):
        GRID_PATHS[path](tmp_path / "huge.vrt", site.scenes[0], pair.sensed, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("shape", [(1, 9, 500_001), (513, 9, 9)])
@pytest.mark.parametrize("stored", [False, True], ids=["array", "zarr"])
def test_an_array_or_a_store(pair, tmp_path, shape, stored):
    image = xr.DataArray(zeros(shape, dtype="uint8"), dims=("band", "y", "x"), name="image")
    if stored:
        image.to_zarr(image := tmp_path / "a.zarr", compute=False, consolidated=False)
    with pytest.raises(InputError, match="past the limit"):
        coreg_dask.coregister(pair.reference, [pair.sensed, image], tmp_path / "out")
    with pytest.raises(InputError, match="past the limit"):
        layers.open_image(image)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("option", ["map", "dem"])
def test_a_folder(site, tmp_path, monkeypatch, option):
    monkeypatch.setattr(archives, "MAX_MEMBERS", 20)
    for index in range(21):
        (tmp_path / f"many/{index % 3}").mkdir(parents=True, exist_ok=True)
        (tmp_path / f"many/{index % 3}/{index}.txt").touch()
    with pytest.raises(InputError, match="more than 20 files"):
        coreg_dask.run(site.scenes[0], tmp_path / "out", **{option: tmp_path / "many"})
    assert not (tmp_path / "out").exists()


def test_a_zip_of_masks(pair, tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MAX_MEMBERS", 20)
    with zipfile.ZipFile(tmp_path / "masks.zip", "w") as archive:
        for index in range(21):
            archive.writestr(f"{index}.geojson", "")
    with pytest.raises(InputError, match=r"21 files.*past the limit"):
        coreg_dask.coregister(pair.reference, pair.sensed, tmp_path / "out", mask=tmp_path / "masks.zip")
    assert not (tmp_path / "out").exists()


def write_contours(path, last_vertex):
    lines = [shapely.LineString([(2e5, 5e5 + 50 * n), (2e5 + 400, 5e5 + 50 * n)]) for n in range(9)]
    lines.append(shapely.LineString([(2e5, 5e5), last_vertex]))
    geopandas.GeoDataFrame({"elev": np.arange(10.0)}, geometry=lines, crs="EPSG:5186").to_file(path)


def test_a_dem_from_contours(tmp_path, monkeypatch):
    write_contours(tmp_path / "contours.gpkg", (2.3e5, 5.3e5))
    monkeypatch.delattr(contour_dem, "read_sheet")
    with pytest.raises(InputError, match="over 100,000,000 cells"):
        coreg_dask.dem(tmp_path / "contours.gpkg", tmp_path / "out/dem.tif", resolution=2)
    assert not (tmp_path / "out").exists()


def test_a_stray_vertex_does_not_count_toward_the_cells(tmp_path):
    write_contours(tmp_path / "contours.gpkg", (0, 0))
    dem = coreg_dask.dem(tmp_path / "contours.gpkg", tmp_path / "dem.tif", resolution=2)
    assert max(layers.open_image(dem).shape) < 210


def write_roads(path, count, **options):
    """In a row along a parallel, one every thousandth of a degree."""
    lines = [shapely.LineString([(127 + n / 1000, 37), (127 + n / 1000, 37.0005)]) for n in range(count)]
    roads = geopandas.GeoDataFrame({"highway": ["primary"] * count}, geometry=lines, crs=WGS84)
    if path.suffix != ".osm":
        return (roads.to_parquet if path.suffix == ".parquet" else roads.to_file)(path, **options)
    points = enumerate(shapely.get_coordinates(lines), 1)
    nodes = "".join(f'<node id="{n}" lon="{lon}" lat="{lat}"/>' for n, (lon, lat) in points)
    way = '<way id="{}"><nd ref="{}"/><nd ref="{}"/><tag k="highway" v="primary"/></way>'
    ways = "".join(way.format(n + 1, 2 * n + 1, 2 * n + 2) for n in range(count))
    return path.write_text(f'<?xml version="1.0"?><osm version="0.6">{nodes}{ways}</osm>')


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((f"roads.{suffix}", {}) for suffix in ("gpkg", "shp", "geojson", "fgb", "osm", "parquet")),
        ("roads.parquet", {"write_covering_bbox": True}),
        ("roads.parquet", {"geometry_encoding": "geoarrow"}),
    ],
)
def test_only_the_features_under_the_scene_count(tmp_path, monkeypatch, name, options):
    monkeypatch.setattr(maps, "MAX_FEATURES", 10)
    write_roads(tmp_path / name, 30, **options)

    def under(count):
        area = np.array([[126.9, 127 + (count - 0.5) / 1000], [36.9, 37.1]])
        return maps.read_sheet((str(tmp_path / name),), maps.MapQuery(Legend(), None, area), {Kind.CENTRELINES})

    assert [len(features.geometries) for features in under(10)] == [10]
    for count in (11, 99):
        with pytest.raises(InputError, match="over 10 features"):
            under(count)
