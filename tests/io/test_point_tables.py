import json

import numpy as np
import pytest
from pyproj import Transformer

from coreg_dask import InputError
from coreg_dask.io.tables.control_points import read_control_points

PLAIN = "id,col,row,lon,lat,height\n가,1200.5,30.25,127.4125,36.3501,71.5\nb,18,2999.75,127.3011,36.2875,140.25\n"
X, Y = Transformer.from_crs(4326, 5186, always_xy=True).transform([127.4125, 127.3011], [36.3501, 36.2875])


def load(tmp_path, content, crs=None):
    path = tmp_path / "points.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_control_points(str(path), crs)


def assert_right(points, heights=(71.5, 140.25)):
    assert points.positions.tolist() == [[30.25, 2999.75], [1200.5, 18]]
    assert points.lonlat == pytest.approx(np.array([[127.4125, 127.3011], [36.3501, 36.2875]]), abs=1e-9)
    assert points.heights == pytest.approx(heights, nan_ok=True)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp949")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.upper(),
        PLAIN.encode().replace(b"\nb,", b"\n\xe9,"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " , "),
        "Survey of Daejeon, 2024\n\n" + PLAIN.replace("\n", "\n,,,,,\n\n"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        PLAIN.replace("lon,lat,height", "Longitude (deg),Latitude (deg),Height [m]"),
        PLAIN.replace("1200.5", '"1,200.5"'),
    ],
)
def test_a_table_as_people_save_it(tmp_path, content):
    assert_right(load(tmp_path, content))


def test_projected_points_need_their_crs(tmp_path):
    table = f"col,row,x,y\n1200.5,30.25,{X[0]},{Y[0]}\n18,2999.75,{X[1]},{Y[1]}\n"
    with pytest.raises(InputError, match="--gcps-crs"):
        load(tmp_path, table)
    assert_right(load(tmp_path, table, "EPSG:5186"), [np.nan] * 2)


def test_qgis_points_count_from_the_corner_with_y_up(tmp_path):
    rows = f"{X[0]},{Y[0]},1201,-30.75,1,0,0,0\n1,2,3,-4,0,0,0,0\n{X[1]},{Y[1]},18.5,-3000.25,1,0,0,0\n"
    assert_right(
        load(tmp_path, "#CRS: EPSG:5186\nmapX,mapY,sourceX,sourceY,enable,dX,dY,residual\n" + rows), [np.nan] * 2
    )


def test_geojson(tmp_path):
    features = [
        {
            "properties": {"ji": [1200.5, 30.25], "filename": "a.tif"},
            "geometry": {"coordinates": [127.4125, 36.3501, 71.5]},
        },
        {
            "properties": {"Col": 18, "Row": 2999.75, "scene": "b"},
            "geometry": {"coordinates": [127.3011, 36.2875, 140.25]},
        },
    ]
    points = load(tmp_path, json.dumps({"features": features}))
    assert_right(points)
    assert points.among({"a": "/a.tif"}).of_scene("a").heights.tolist() == [71.5]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN.replace("30.25", "about 30"), "line 2 has 'about 30' for row"),
        (PLAIN.replace("1200.5", '"1,200"'), "thousands or decimals"),
        (PLAIN.replace(",", ";").replace(".", ",").replace("1200,5", "1.200"), "thousands or decimals"),
        (PLAIN.replace(".", ","), "more cells than the header"),
        (PLAIN.replace("lon,lat", "lat,lon"), "not on the Earth"),
        (PLAIN.partition("\n")[2], "no header row"),
        (PLAIN.partition("\n")[0], "no points"),
        ('{"features": [{}]}', "not a GeoJSON collection"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"points.csv.*{cause}"):
        load(tmp_path, content)
