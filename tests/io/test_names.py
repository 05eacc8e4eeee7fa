"""What publishers call things: Overture, OpenStreetMap, layers of a GeoPackage, Sentinel-2 and STAC's angles."""

import json
import shutil
import uuid

import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine
from support import GRID, placed, town, write

import coreg_dask
from coreg_dask import InputError
from coreg_dask.cli.main import main
from coreg_dask.io.vectors.map_kinds import NGII_CODE
from coreg_dask.sensors.acquisition import checked_incidence
from coreg_dask.sensors.opening import open_scene

BOX, LINE = shapely.box(127, 37.5, 127.001, 37.501), shapely.LineString([(127, 37.5), (127.01, 37.5)])


def saved(path, geometry, rows, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame = geopandas.GeoDataFrame(rows, geometry=[geometry] * len(rows), crs=4326)
    frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_file(path, **options)
    return path


def kinds(path):
    return sorted((layer["kind"], layer["features"], layer.get("metres")) for layer in coreg_dask.info(path)["layers"])


def test_overture_as_published_and_as_downloaded(tmp_path):
    houses = [{"height": 12.0, "num_floors": 2}, {"num_floors": 10}, {"height": 5.0, "is_underground": True}]
    tunnel = [{"values": ["is_tunnel"], "between": None}]
    segments = [
        {"subtype": "road", "class": "residential"},
        {"subtype": "road", "class": "primary", "road_flags": tunnel},
        {"subtype": "road", "class": "steps"},
        {"subtype": "water", "class": None},
    ]
    for kind, geometry, rows in (
        ("theme=buildings/type=building", BOX, houses),
        ("theme=buildings/type=building_part", BOX, houses),
        ("theme=transportation/type=segment", LINE, segments),
        ("theme=divisions/type=division_area", BOX, [{"subtype": "county", "class": "land"}]),
    ):
        saved(
            tmp_path / "release" / kind / "part-00000-b0010000-df8b-51bf-bf04-9eca0f9b119c-c000.zstd.parquet",
            geometry,
            rows,
        )
    saved(tmp_path / "download/a.geojson", BOX, houses)
    saved(tmp_path / "download/b.parquet", LINE, segments)
    for folder in ("release", "download"):
        assert kinds(tmp_path / folder) == [("buildings", 2, [12, 30]), ("centrelines", 1, None)]


def test_no_uuid_is_taken_for_a_code_of_the_survey():
    rng = np.random.default_rng(0)
    for _ in range(300):
        text = "".join(rng.choice(list("0000012345678abf"), 32))
        assert not NGII_CODE.search(f"part-00000-{uuid.UUID(text)}-c000")


@pytest.mark.parametrize(
    ("geometry", "tags", "expected"),
    [
        (BOX, {"building": "yes", "height": "20 m", "building:levels": "3"}, [("buildings", 1, [20, 20])]),
        (BOX, {"building": "yes", "height": "0", "building:levels": "3"}, [("buildings", 1, [9, 9])]),
        (BOX, {"building": "yes", "location": "underground"}, []),
        (BOX, {"waterway": "riverbank"}, [("water", 1, None)]),
        (LINE, {"highway": "primary", "tunnel": "no"}, [("centrelines", 1, None)]),
        (LINE, {"highway": "primary", "tunnel": "yes"}, []),
        (LINE, {"highway": "service", "covered": "yes"}, []),
        (LINE, {"highway": "pedestrian", "area": "yes"}, []),
        (LINE, {"highway": "planned"}, []),
    ],
)
def test_tags_mean_the_same_as_columns_and_among_the_other_tags(tmp_path, geometry, tags, expected):
    others = ",".join(f'"{key}"=>"{value}"' for key, value in tags.items())
    assert kinds(saved(tmp_path / "a.gpkg", geometry, [{"highway": None} | tags])) == expected
    assert kinds(saved(tmp_path / "b.gpkg", geometry, [{"other_tags": others}])) == expected


@pytest.mark.parametrize(
    ("file", "layer", "geometry", "expected"),
    [
        ("export", "buildings", BOX, ["buildings"]),
        ("buildings", "layer1", BOX, ["buildings"]),
        ("lakeside", "buildings", BOX, ["buildings"]),
        ("SPOT6_area", "SPOT6_area", BOX, ["outlines"]),
        ("export", "railroads", LINE, []),
    ],
)
def test_a_lone_layer_goes_by_whichever_name_tells_its_kind(tmp_path, file, layer, geometry, expected):
    assert [
        kind for kind, *_ in kinds(saved(tmp_path / f"{file}.gpkg", geometry, [{"id": 1}], layer=layer))
    ] == expected


def test_a_sentinel_2_product_is_its_bands_however_it_is_named(tmp_path):
    product = tmp_path / "order/S2B_MSIL2A_20230115T051121.SAFE"
    for band, metres in (
        ("B04", 10),
        ("B02", 10),
        ("TCI", 10),
        ("AOT", 10),
        ("B04", 20),
        ("B8A", 20),
        ("SCL", 20),
        ("B01", 60),
    ):
        path = product / f"GRANULE/L2A_T43/IMG_DATA/R{metres}m/T43PGQ_20230115T051121_{band}_{metres}m.jp2"
        place = GRID | {"transform": Affine(metres, 0, 350_000, 0, -metres, 4_025_000)}
        write(path, np.full((600 // metres,) * 2, 4, "uint16"), driver="JP2OpenJPEG", **place)
    (product / "GRANULE/L2A_T43/MTD_TL.xml").write_text("<a/>")
    (product / "MTD_MSIL2A.xml").write_text(
        '<n1:Level-2A_User_Product xmlns:n1="x"><PRODUCT_START_TIME>2023-01-15T05:11:21.024Z</PRODUCT_START_TIME>'
        '<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE><BOA_ADD_OFFSET band_id="3">-1000</BOA_ADD_OFFSET>'
        "</n1:Level-2A_User_Product>"
    )
    archive = shutil.make_archive(product.parent.parent / product.name, "zip", product.parent)
    for path in (product, archive, product / "MTD_MSIL2A.xml", product / "GRANULE/L2A_T43/MTD_TL.xml"):
        described = coreg_dask.info(path)
        assert (described["bands"], described["ms_bands"]) == (["B02", "B04"], ["B8A", "SCL", "B01"])
        assert (described["name"], described["acquired"], described["nodata"]) == (
            product.stem,
            "2023-01-15T05:11:21",
            0,
        )
    assert open_scene(product).all_bands.bands.scalings == ((1e-4, 0), (1e-4, -0.1))
    assert coreg_dask.info(f"{product}#B8A")["pixel_metres"] == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_the_incidence_is_found_whatever_stands_under_its_name(seed):
    rng = np.random.default_rng(seed)
    off_nadir = rng.uniform(1, 35)
    truth = np.degrees(np.arcsin(np.sin(np.radians(off_nadir)) * (1 + rng.uniform(450, 780) / 6371)))
    for stated in (truth, 90 - truth, -truth, None, 89.9):
        assert checked_incidence(stated, off_nadir) == pytest.approx(truth, abs=1.6)


@pytest.mark.parametrize("depth", [400, 900, 50_000])
def test_deep_nesting_gets_a_message(tmp_path, capsys, depth):
    nested, scene = "[" * depth + "]" * depth, placed(tmp_path / "a.tif", town((64, 64)))
    item = {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": "a",
        "assets": {"pan": {"href": str(scene), "bands": "HERE"}},
    }
    (tmp_path / "item.json").write_text(json.dumps(item).replace('"HERE"', nested))
    with pytest.raises(InputError, match=r"item\.json"):
        coreg_dask.info(tmp_path / "item.json")
    (tmp_path / "job.toml").write_text(f"scenes = {nested}\nout = 'out'")
    assert (
        main(["run", "--config", str(tmp_path / "job.toml")]) == 2 and "RecursionError" not in capsys.readouterr().err
    )
