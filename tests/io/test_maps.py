import shutil
import zipfile

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from support import read

import coreg_dask
from coreg_dask import InputError
from coreg_dask.block.map_reading import read_map
from coreg_dask.geometry.crs import WGS84, convert
from coreg_dask.geometry.outlines import Kind
from coreg_dask.io.rasters.geoid import undulation
from coreg_dask.io.vectors.segment_store import read_segments
from coreg_dask.settings import Settings
from coreg_dask.synthetic import town

X, Y = 235_000, 417_000
AREA = convert(np.array([[X - 500, X + 500], [Y - 500, Y + 500]], float), town.CRS, WGS84)
HOUSES = [shapely.box(X + 30 * i, Y, X + 30 * i + 10, Y + 10) for i in range(3)]
FAR_AWAY = shapely.box(X + 9000, Y, X + 9010, Y + 10)


def frame(geometries, **columns):
    return geopandas.GeoDataFrame(columns, geometry=list(geometries), crs=town.CRS)


@pytest.fixture
def segments(workspace):
    def load(path, area=AREA, **options):
        found = read_segments(read_map(workspace, Settings(map=path, **options), area).files, area)
        ends = convert(found["ends"].T, WGS84, town.CRS)
        return found, np.hypot(*(ends[:, 1] - ends[:, 0])).sum()

    return load


@pytest.mark.parametrize(
    "name", ["건물 a.shp", "buildings.gpkg", "buildings.geojson", "buildings.parquet", "buildings.fgb"]
)
def test_every_format_gives_the_same_edges_and_only_under_the_scene(tmp_path, workspace, segments, name):
    houses = frame([*HOUSES, FAR_AWAY], floors=[1, 2, 5, 1]).to_crs(4326 if "json" in name else town.CRS)
    (houses.to_parquet if "parquet" in name else houses.to_file)(tmp_path / name)
    found, metres = segments(tmp_path / name)
    assert metres == pytest.approx(120, abs=0.01)
    assert set(found["metres"]) == {3, 6, 15} and set(found["kind"]) == {Kind.BUILDINGS}
    assert read_map(workspace, Settings(map=tmp_path / name), AREA).features == {"buildings": 3}


@pytest.mark.parametrize("encoding", ["cp949", "utf-8"])
def test_a_shapefile_with_parts_missing(tmp_path, segments, encoding):
    path = tmp_path / "N3A_B0010000.shp"
    frame(HOUSES, 층수=[2, 2, 2]).to_file(path, encoding=encoding)
    path.with_suffix(".cpg").unlink()
    assert set(segments(path)[0]["metres"]) == {6}
    path.with_suffix(".prj").unlink()
    with pytest.raises(InputError, match=r"N3A_B0010000\.shp.*--map-crs"):
        segments(path)
    path.with_suffix(".dbf").unlink()
    assert segments(path, map_crs="EPSG:5186")[1] == pytest.approx(120, abs=0.01)


def test_empty_invalid_and_3d_geometries(tmp_path, segments):
    bow_tie = shapely.Polygon([(X, Y + 50), (X + 8, Y + 56), (X + 8, Y + 50), (X, Y + 56)])
    odd = [
        None,
        shapely.Polygon(),
        shapely.force_3d(HOUSES[0], 40),
        shapely.GeometryCollection([HOUSES[1], shapely.Point(X, Y)]),
        bow_tie,
    ]
    frame(odd).to_file(tmp_path / "buildings.gpkg")
    assert segments(tmp_path / "buildings.gpkg")[1] == pytest.approx(80 + 32, abs=0.01)


def test_cuts_between_road_pieces_and_along_the_frame_are_dropped(tmp_path, segments):
    bow_tie = shapely.Polygon([(X + 9, Y + 1), (X + 12, Y + 4), (X + 12, Y + 1), (X + 9, Y + 4)])
    frame([shapely.box(X, Y, X + 60, Y + 6), shapely.box(X + 60, Y, X + 100, Y + 6), bow_tie]).to_file(
        tmp_path / "N3A_A0010000.shp"
    )
    frame([shapely.box(X, Y - 50, X + 100, Y + 50).boundary]).to_file(tmp_path / "N3L_H0010000.shp")
    assert segments(tmp_path)[1] == pytest.approx(200, abs=0.01)


def test_an_openstreetmap_extract(tmp_path, segments):
    corners = convert(shapely.get_coordinates(HOUSES[0])[:4].T, town.CRS, WGS84).T
    nodes = "".join(f'<node id="{i}" lon="{lon:.7f}" lat="{lat:.7f}"/>' for i, (lon, lat) in enumerate(corners, 1))
    ways = [
        ([1, 2, 3, 4, 1], {"building": "yes", "building:levels": "4"}),
        ([1, 2], {"highway": "primary", "width": "7.5 m"}),
    ]
    ways += [([2, 3], {"highway": "footway"}), ([3, 4], {"boundary": "administrative"})]
    body = "".join(
        f'<way id="{n}">'
        + "".join(f'<nd ref="{i}"/>' for i in refs)
        + "".join(f'<tag k="{k}" v="{v}"/>' for k, v in tags.items())
        + "</way>"
        for n, (refs, tags) in enumerate(ways, 10)
    )
    (tmp_path / "town.osm").write_text(f'<?xml version="1.0"?><osm version="0.6">{nodes}{body}</osm>')
    found, metres = segments(tmp_path / "town.osm")
    assert metres == pytest.approx(50, abs=0.1)
    assert set(zip(found["kind"], found["metres"], strict=True)) == {(Kind.BUILDINGS, 12), (Kind.CENTRELINES, 7.5)}


def test_options_name_the_layers_of_any_other_map(tmp_path, segments):
    for layer, houses in (("bati", HOUSES[:1]), ("parcelles", HOUSES)):
        frame(houses).to_file(tmp_path / "carte.gpkg", layer=layer)
    found, metres = segments(tmp_path / "carte.gpkg", map_layers=["buildings=BAT*"])
    assert metres == pytest.approx(40, abs=0.01) and set(found["kind"]) == {Kind.BUILDINGS}
    with pytest.raises(InputError, match="KIND=NAME"):
        segments(tmp_path / "carte.gpkg", map_layers=["houses=bati"])


def test_a_map_across_the_date_line(tmp_path, segments):
    houses = [shapely.box(lon, -16.6, lon + 1e-4, -16.5999) for lon in (179.999, -179.999)]
    geopandas.GeoDataFrame(geometry=houses, crs=4326).to_file(tmp_path / "buildings.gpkg")
    assert len(segments(tmp_path / "buildings.gpkg", np.array([[179.99, 180.01], [-16.61, -16.59]]))[0]) == 8


@pytest.fixture
def contours(site, tmp_path):
    with zipfile.ZipFile(f"{site.map}/sheet_0000.zip") as archive:
        archive.extractall(tmp_path / "sheet")
    return geopandas.read_file(tmp_path / "sheet/N3L_F0010000.shp")


def dem_error(path):
    with rasterio.open(path) as file:
        xy = np.array(file.xy(*np.indices(file.shape).reshape(2, -1)))
        errors = file.read(1).ravel() - town.height(xy) + undulation("egm96", convert(xy, town.CRS, WGS84))
    return np.median(np.abs(errors))


def test_a_dem_from_a_sheet(site, tmp_path):
    assert dem_error(coreg_dask.dem(site.map, tmp_path / "dem.tif")) < 0.15


def test_a_dem_from_dxf_and_from_a_named_field(tmp_path, contours):
    lines = shapely.force_3d(contours.geometry.to_numpy(), contours["등고수치"].to_numpy())
    frame(lines, Layer=["F0017111"] * len(lines)).to_file(tmp_path / "sheet.dxf")
    assert dem_error(coreg_dask.dem(tmp_path / "sheet.dxf", tmp_path / "a.tif", map_crs="EPSG:5186")) < 0.3
    frame(contours.geometry, Hoehe=contours["등고수치"]).to_file(tmp_path / "linien.gpkg")
    coreg_dask.dem(tmp_path / "linien.gpkg", tmp_path / "b.tif", height_field="hoehe")
    assert read(tmp_path / "b.tif") == pytest.approx(read(tmp_path / "a.tif"), abs=0.01)


def test_contours_without_heights_say_what_is_missing(tmp_path, contours):
    (tmp_path / "sheet/N3L_F0010000.dbf").unlink()
    with pytest.raises(InputError, match=r"N3L_F0010000\.shp.*--height-field"):
        coreg_dask.dem(tmp_path / "sheet", tmp_path / "dem.tif")
    shutil.copy(tmp_path / "sheet/N3L_F0010000.prj", tmp_path / "broken.gpkg")
    with pytest.raises(InputError, match=r"broken\.gpkg: cannot be read"):
        coreg_dask.dem(tmp_path / "broken.gpkg", tmp_path / "dem.tif")
    assert not list(tmp_path.glob("*dem.tif*"))
